//! Query options such as `$select` and `$top`, both at the top of a request and nested inside `$expand`.

use std::sync::Arc;

use super::filter;
use super::filter::Filter;
use crate::language::Languages;
use crate::text::{excerpt, parse_unsigned};
use crate::{Result, WireError, malformed, too_complex, too_deep};

/// The most entries in one list, such as that of `$select`.
const MAX_NAMES: usize = 200;
/// The longest `$expand`. Each of its levels reads all that is nested in it again.
const MAX_EXPAND_BYTES: usize = 128 << 10;
/// The first character of a `$skiptoken` that is a bookmark, and not a number.
pub const BOOKMARK_PREFIX: char = 'k';

/// The query options of a request, or of one expanded property.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Options {
    pub filter: Option<Filter>,
    /// The properties to return. `None` selects the default ones.
    pub select: Option<Vec<String>>,
    /// The links and relationships whose items are returned too, each with its own options.
    pub expand: Vec<(String, Options)>,
    /// The keys of `$orderby`, the most significant first.
    pub order: Vec<Order>,
    /// The most items to return.
    pub top: Option<u64>,
    /// How many items to leave out at the start.
    pub skip: u64,
    /// A `$skiptoken` that is a number. It says how many items came on earlier pages.
    pub skip_token: u64,
    /// A `$skiptoken` that starts with [`BOOKMARK_PREFIX`], without that prefix. It says where the last page ended.
    pub bookmark: Option<String>,
    /// Whether the reply is to say how many items match.
    pub count: bool,
    /// The value of `$id`, which names the row to unlink.
    pub id: Option<String>,
    /// The value of `lang`, which also counts for all that is expanded.
    pub languages: Option<Arc<Languages>>,
}

/// One key of `$orderby`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Order {
    /// The names that lead from the item to the property to sort by.
    pub path: Vec<String>,
    pub descending: bool,
}

/// How many levels of `$expand` stand around some options, and how many may.
#[derive(Clone, Copy)]
struct Nesting {
    depth: usize,
    max: usize,
}

impl Options {
    /// Parses the query string of a URL. Parameters that are not OData's are ignored.
    pub fn parse(query: &str, max_nesting: usize) -> Result<Self> {
        let decoded: Vec<_> = form_urlencoded::parse(query.as_bytes()).collect();
        let pairs = decoded.iter().map(|(name, value)| (name.as_ref(), value.as_ref()));
        let mut options = Self::from_pairs(pairs, Nesting { depth: 0, max: max_nesting })?;
        options.pass_languages_down();
        Ok(options)
    }

    /// Gives [`Self::languages`] to each expansion that has none of its own.
    pub fn pass_languages_down(&mut self) {
        for (_, nested) in &mut self.expand {
            nested.languages = nested.languages.take().or_else(|| self.languages.clone());
            nested.pass_languages_down();
        }
    }

    fn from_pairs<'a>(pairs: impl Iterator<Item = (&'a str, &'a str)>, nesting: Nesting) -> Result<Self> {
        if nesting.depth == nesting.max {
            return too_deep("$expand", nesting.max);
        }

        let mut options = Self::default();
        let mut seen = Vec::new();
        for (name, value) in pairs {
            let name = name.trim().to_ascii_lowercase();
            let is_odata_option = name.starts_with('$') || name == "lang";
            if nesting.depth == 0 && !is_odata_option {
                continue;
            }

            if seen.contains(&name) {
                return malformed(format!("{name} is given twice"));
            }
            options.set(&name, value.trim(), nesting)?;
            seen.push(name);
        }
        Ok(options)
    }

    /// Parses the value of one option, whose name is in lower case.
    fn set(&mut self, name: &str, value: &str, nesting: Nesting) -> Result<()> {
        match name {
            // Clients write these even when they have nothing to put in them.
            "$filter" | "$select" | "$expand" | "$orderby" | "lang" if value.is_empty() => {}
            "$filter" => self.filter = Some(filter::parse(value, nesting.max)?),
            "$select" => self.select = Some(split_names(name, value, ',')?),
            "$expand" => self.expand = parse_expand(value, nesting)?,
            "$orderby" => self.order = Order::parse_list(value)?,
            "$top" => self.top = Some(parse_number(name, value)?),
            "$skip" => self.skip = parse_number(name, value)?,
            "$skiptoken" => match value.strip_prefix(BOOKMARK_PREFIX) {
                Some(bookmark) => self.bookmark = Some(bookmark.into()),
                None => self.skip_token = parse_number(name, value)?,
            },
            "$count" => self.count = parse_count(value)?,
            "$id" => self.id = Some(value.into()),
            "$format" => require_json_format(value)?,
            "$deltatoken" | "$search" | "$apply" | "$compute" | "$levels" => return unsupported(name),
            "lang" => self.languages = Some(Languages::parse(value)?.into()),
            _ => return malformed(format!("{} is not a query option", excerpt(name))),
        }
        Ok(())
    }
}

impl Order {
    /// Parses a list of sort keys, such as `name desc, created_by_id/login_name`.
    pub fn parse_list(text: &str) -> Result<Vec<Self>> {
        let keys = split_list("$orderby", text, ',')?;
        keys.into_iter().map(|key| Self::parse(key, text)).collect()
    }

    /// Parses one key. It must be a slice of `list`, so that an error can say where in the list it is.
    fn parse(key: &str, list: &str) -> Result<Self> {
        let mut path = key;
        let mut descending = false;

        // A name in brackets may hold spaces, so its last word is no direction.
        if !key.ends_with(']')
            && let Some((before, direction)) = key.rsplit_once(' ')
        {
            path = before;
            descending = direction.eq_ignore_ascii_case("desc");
            if !descending && !direction.eq_ignore_ascii_case("asc") {
                let position = direction.as_ptr().addr() - list.as_ptr().addr() + 1;
                return malformed(format!("$orderby: expected asc or desc at position {position}"));
            }
        }

        if path.contains("$count") {
            return unsupported("ordering by a count of related items");
        }
        Ok(Self { path: split_names("$orderby", path, '/')?, descending })
    }
}

fn parse_number(option: &str, value: &str) -> Result<u64> {
    match parse_unsigned(value) {
        Some(number) if number <= u64::from(u32::MAX) => Ok(number),
        _ => malformed(format!("{option} must be a whole number from 0 to {}, not {}", u32::MAX, excerpt(value))),
    }
}

fn parse_count(value: &str) -> Result<bool> {
    match value.to_ascii_lowercase().as_str() {
        "true" => Ok(true),
        "false" => Ok(false),
        _ => malformed("$count must be true or false"),
    }
}

fn require_json_format(value: &str) -> Result<()> {
    let media_type = value.split(';').next();
    match media_type {
        Some("json" | "application/json") => Ok(()),
        _ => unsupported("a $format other than json"),
    }
}

fn parse_expand(value: &str, nesting: Nesting) -> Result<Vec<(String, Options)>> {
    if value.len() > MAX_EXPAND_BYTES {
        return too_complex(format!("$expand is longer than {MAX_EXPAND_BYTES} bytes"));
    }

    let entries = split_list("$expand", value, ',')?;
    let mut expansions = Vec::with_capacity(entries.len());
    for entry in entries {
        expansions.push(parse_expansion(entry, nesting)?);
    }
    Ok(expansions)
}

/// Parses one entry of `$expand`, such as `Part_CAD($select=name;$top=5)`, into its name and its options.
fn parse_expansion(entry: &str, nesting: Nesting) -> Result<(String, Options)> {
    let Some((name, rest)) = entry.split_once('(') else {
        return Ok((without_brackets(entry), Options::default()));
    };
    let Some(in_parentheses) = rest.strip_suffix(')') else {
        return malformed(format!("$expand: nothing may follow the `)` in {}", excerpt(entry)));
    };

    let mut nested = Vec::new();
    if !in_parentheses.trim().is_empty() {
        nested = split_list("$expand", in_parentheses, ';')?;
    }
    let pairs = nested.into_iter().map(|option| option.split_once('=').unwrap_or((option, "")));
    let options = Options::from_pairs(pairs, Nesting { depth: nesting.depth + 1, ..nesting })?;
    Ok((without_brackets(name), options))
}

/// Splits a list of names, any of which may stand in square brackets.
fn split_names(option: &str, text: &str, separator: char) -> Result<Vec<String>> {
    let names = split_list(option, text, separator)?;
    Ok(names.into_iter().map(without_brackets).collect())
}

fn without_brackets(name: &str) -> String {
    name.trim().trim_start_matches('[').trim_end_matches(']').into()
}

/// Splits the value of an option at each separator that is outside quotes and parentheses. No entry may be empty.
fn split_list<'a>(option: &str, text: &'a str, separator: char) -> Result<Vec<&'a str>> {
    let error_at = |offset: usize, what: &str| {
        let position = text[..offset].chars().count() + 1;
        WireError::Malformed(format!("{option}: {what} at position {position}"))
    };

    let mut entries = Vec::new();
    let mut entry_start = 0;
    let mut end_entry_at = |offset: usize| {
        let entry = text[entry_start..offset].trim();
        if entry.is_empty() {
            return Err(error_at(offset, "expected a name"));
        }
        if entries.len() == MAX_NAMES {
            return Err(error_at(offset, "too many names"));
        }
        entries.push(entry);
        entry_start = offset + separator.len_utf8();
        Ok(())
    };

    let mut open_parentheses = 0usize;
    let mut open_quote = None;
    for (offset, character) in text.char_indices() {
        if let Some(quote) = open_quote {
            if character == quote {
                open_quote = None;
            }
            continue;
        }
        match character {
            '\'' | '"' => open_quote = Some(character),
            '(' => open_parentheses += 1,
            ')' if open_parentheses == 0 => return Err(error_at(offset, "unexpected `)`")),
            ')' => open_parentheses -= 1,
            _ if character == separator && open_parentheses == 0 => end_entry_at(offset)?,
            _ => {}
        }
    }

    if open_parentheses > 0 || open_quote.is_some() {
        return Err(error_at(text.len(), "a `)` or quote is missing"));
    }
    end_entry_at(text.len())?;
    Ok(entries)
}

fn unsupported<T>(what: &str) -> Result<T> {
    Err(WireError::Unsupported(format!("{what} is not supported")))
}
