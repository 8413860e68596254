//! Query options, at the top of a request and nested inside `$expand`.

use super::super::text::{excerpt, unsigned};
use super::super::{Result, WireError, malformed, too_deep};
use super::filter;
use super::filter::Filter;

const MAX_NAMES: usize = 200;
const MAX_EXPAND_BYTES: usize = 128 << 10;
/// What a `$skiptoken` starts with, unless it is a number.
pub const BOOKMARK_PREFIX: char = 'k';

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Options {
    pub filter: Option<Filter>,
    /// None selects the default properties.
    pub select: Option<Vec<String>>,
    pub expand: Vec<(String, Options)>,
    pub order: Vec<Order>,
    pub top: Option<u64>,
    pub skip: u64,
    /// A `$skiptoken` that is a number: how many items came on earlier pages.
    pub skip_token: u64,
    /// Any other, without its prefix.
    pub bookmark: Option<String>,
    pub count: bool,
    /// `$id`, which names the row to unlink.
    pub id: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Order {
    pub path: Vec<String>,
    pub descending: bool,
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(WireError::Unsupported(format!("{what} is not supported")))
}

impl Options {
    pub fn parse(query: &str, max_nesting: usize) -> Result<Self> {
        let pairs: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
        Self::from_pairs(pairs.iter().map(|(name, value)| (&**name, &**value)), 0, max_nesting)
    }

    fn from_pairs<'a>(
        pairs: impl Iterator<Item = (&'a str, &'a str)>,
        depth: usize,
        max_nesting: usize,
    ) -> Result<Self> {
        if depth == max_nesting {
            return too_deep("$expand", max_nesting);
        }
        let (mut options, mut seen) = (Self::default(), Vec::new());
        for (name, value) in pairs {
            let (name, value) = (name.trim().to_ascii_lowercase(), value.trim());
            let number = || match unsigned(value).filter(|number| *number <= u64::from(u32::MAX)) {
                Some(number) => Ok(number),
                None => {
                    malformed(format!("{name} must be a whole number from 0 to {}, not {}", u32::MAX, excerpt(value)))
                }
            };
            match name.as_str() {
                _ if seen.contains(&name) => return malformed(format!("{name} is given twice")),
                "$filter" => options.filter = Some(filter::parse(value, max_nesting)?),
                "$select" if value.contains('@') => {
                    return unsupported("selecting an attribute of an extended property");
                }
                "$select" => options.select = Some(split(&name, value, ',')?.into_iter().map(bare).collect()),
                // Each level reads all that is nested in it again.
                "$expand" if value.len() > MAX_EXPAND_BYTES => {
                    return Err(WireError::TooComplex(format!("$expand is longer than {MAX_EXPAND_BYTES} bytes")));
                }
                "$expand" => {
                    let expansions =
                        split(&name, value, ',')?.into_iter().map(|item| expansion(item, depth, max_nesting));
                    options.expand = expansions.collect::<Result<_>>()?;
                    options.expand.shrink_to_fit();
                }
                "$orderby" => options.order = Order::parse_list(value)?,
                "$top" => options.top = Some(number()?),
                "$skip" => options.skip = number()?,
                "$skiptoken" => match value.strip_prefix(BOOKMARK_PREFIX) {
                    Some(bookmark) => options.bookmark = Some(bookmark.into()),
                    None => options.skip_token = number()?,
                },
                "$count" => match value.to_ascii_lowercase().parse() {
                    Ok(count) => options.count = count,
                    Err(_) => return malformed("$count must be true or false"),
                },
                "$id" => options.id = Some(value.into()),
                "$format" if matches!(value.split(';').next(), Some("json" | "application/json")) => {}
                "$format" => return unsupported("a $format other than json"),
                "$deltatoken" | "$search" | "$apply" | "$compute" | "$levels" => return unsupported(&name),
                "lang" => return unsupported("lang (multilingual strings)"),
                _ if name.starts_with('$') || depth > 0 => {
                    return malformed(format!("{} is not a query option", excerpt(&name)));
                }
                _ => continue,
            }
            seen.push(name);
        }
        Ok(options)
    }
}

impl Order {
    pub fn parse_list(text: &str) -> Result<Vec<Self>> {
        let order = |item: &str| {
            let (path, descending) = match item.rsplit_once(' ').filter(|_| !item.ends_with(']')) {
                Some((path, way)) if way.eq_ignore_ascii_case("desc") => (path, true),
                Some((path, way)) if way.eq_ignore_ascii_case("asc") => (path, false),
                Some((_, way)) => {
                    let position = way.as_ptr().addr() - text.as_ptr().addr() + 1;
                    return malformed(format!("$orderby: expected asc or desc at position {position}"));
                }
                None => (item, false),
            };
            match path.contains("$count") {
                true => unsupported("ordering by a count of related items"),
                false => Ok(Self { path: split("$orderby", path, '/')?.into_iter().map(bare).collect(), descending }),
            }
        };
        split("$orderby", text, ',')?.into_iter().map(order).collect()
    }
}

fn bare(name: &str) -> String {
    name.trim().trim_start_matches('[').trim_end_matches(']').into()
}

fn expansion(item: &str, depth: usize, max_nesting: usize) -> Result<(String, Options)> {
    let Some((name, nested)) = item.split_once('(') else { return Ok((bare(item), Options::default())) };
    let Some(nested) = nested.strip_suffix(')') else {
        return malformed(format!("$expand: nothing may follow the `)` in {}", excerpt(item)));
    };
    let nested = if nested.trim().is_empty() { Vec::new() } else { split("$expand", nested, ';')? };
    let pairs = nested.into_iter().map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    Ok((bare(name), Options::from_pairs(pairs, depth + 1, max_nesting)?))
}

/// Splits at each separator that is outside quotes and parentheses.
fn split<'a>(option: &str, text: &'a str, separator: char) -> Result<Vec<&'a str>> {
    let (mut items, mut start, mut depth, mut quote) = (Vec::new(), 0, 0usize, None);
    let refuse =
        |what: &str, at: usize| malformed(format!("{option}: {what} at position {}", text[..at].chars().count() + 1));
    for (at, character) in text.char_indices().chain([(text.len(), separator)]) {
        match character {
            _ if at == text.len() && (depth > 0 || quote.is_some()) => return refuse("a `)` or quote is missing", at),
            _ if quote == Some(character) => quote = None,
            _ if quote.is_some() => {}
            '\'' | '"' => quote = Some(character),
            '(' => depth += 1,
            ')' if depth == 0 => return refuse("unexpected `)`", at),
            ')' => depth -= 1,
            _ if character != separator || depth > 0 => {}
            _ if text[start..at].trim().is_empty() => return refuse("expected a name", at),
            _ if items.len() == MAX_NAMES => return refuse("too many names", at),
            _ => {
                items.push(text[start..at].trim());
                start = at + 1;
            }
        }
    }
    Ok(items)
}
