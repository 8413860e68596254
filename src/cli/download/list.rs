//! Reading the list of `download --list`: what `upload` or `ls` has printed, after whatever an editor or a spreadsheet
//! has done to it.
//!
//! Quotes, columns and spaces can all be part of a name, so a line alone does not tell where its path is. The File's own
//! name does: the path is the reading of the line that ends in that name.

use std::path::{Component, Path, PathBuf};

use anyhow::{Result, anyhow, bail, ensure};
use chunkvault_base::FileId;
use chunkvault_wire::text::{excerpt, split_date};

use crate::cli::output::plain;
use crate::client::download::safe_name;
use crate::settings::read_text;

/// What may stand between the id and the rest.
const SEPARATORS: [char; 5] = ['\t', ' ', ',', ';', '|'];

/// A line that names a file.
pub struct Line {
    pub number: usize,
    pub id: FileId,
    separator: char,
    /// All that follows the id and its separator.
    rest: String,
}

/// Where a line's file goes.
#[derive(Debug, PartialEq, Eq)]
pub struct Destination {
    /// It stays inside the folder to which it is joined.
    pub path: PathBuf,
    /// Whether the list gives it another name than the vault has.
    pub is_renamed: bool,
}

/// Reads the lines of a list. It passes over those that are empty, a heading, and the folders that `ls` has listed.
pub fn read(list: &Path) -> Result<Vec<Line>> {
    let mut lines = Vec::new();
    for (index, text) in read_text(list)?.lines().enumerate() {
        let parsed = Line::parse(index + 1, text);
        lines.extend(parsed.map_err(|why| anyhow!("{}, line {}: {why}", list.display(), index + 1))?);
    }
    ensure!(!lines.is_empty(), "{} lists no file", list.display());
    Ok(lines)
}

impl Line {
    fn parse(number: usize, text: &str) -> Result<Option<Self>> {
        let is_gap = |character: char| character.is_whitespace() || SEPARATORS.contains(&character);
        // Lists that are joined have a byte order mark in their middle.
        let text = text.trim_start_matches(|character| is_gap(character) || character == '\u{feff}');
        let text = &with_id_first(text);
        let (id, rest) = text.split_at(text.find(SEPARATORS).unwrap_or(text.len()));
        let id = id.trim_matches('"');
        if text.trim_matches(|character| is_gap(character) || character == '"').is_empty()
            || id.eq_ignore_ascii_case("id")
        {
            return Ok(None);
        }

        let id = id
            .parse()
            .map_err(|why| anyhow!("the id {why}, and is {}; a line has an id, a tab and a name", excerpt(id)))?;
        let mut characters = rest.chars();
        let (Some(separator), false) = (characters.next(), characters.as_str().is_empty()) else {
            bail!("expected an id, a tab and a name");
        };
        let line = Self { number, id, separator, rest: characters.as_str().into() };
        Ok((!line.is_folder()).then_some(line))
    }

    /// Whether it is a folder's line from `ls`, which has a dash for its size and a slash after its name.
    fn is_folder(&self) -> bool {
        if self.separator == ' ' {
            return self.name_from_ls().is_some_and(|name| name.trim_end().ends_with('/'));
        }
        let cells: Vec<_> = self.columns().into_iter().map(|column| unquoted(column).trim().to_string()).collect();
        cells.iter().any(|cell| cell == "-") && cells.iter().any(|cell| cell.ends_with('/'))
    }

    /// Returns where the file goes, given the name that it has in the vault.
    pub fn destination(&self, name: &str) -> Result<Destination> {
        let own_name = safe_name(name, self.id);
        let from_ls = self.name_from_ls();
        // Only a File's own name can tell an escape from a backslash, and only the last part of a path may have that.
        if let Some(path) = &from_ls
            && ["\\t", "\\n", "\\r", "\\u{"].iter().any(|escape| path.trim_end_matches(&plain(name)).contains(escape))
        {
            bail!(
                "its path may have a control character, which a list cannot keep; download it by its path in the vault"
            );
        }
        let readings = match &from_ls {
            Some(name) => vec![name.clone(), unquoted(name)],
            None => self.readings(),
        };
        // A reading that fits exactly is worth more than one that fits but for its spaces.
        for trim in [|text| text, str::trim] as [fn(&str) -> &str; 2] {
            let is_the_name = |text: &str| [name, &plain(name)].iter().any(|form| trim(form) == trim(text));
            for reading in &readings {
                let (folders, last) = reading.rsplit_once('/').unwrap_or(("", reading));
                if is_the_name(reading) {
                    return Ok(Destination { path: own_name.into(), is_renamed: false });
                }
                if is_the_name(last) {
                    // Spaces before a path are padding, except in the columns of `ls`.
                    let folders = if from_ls.is_some() { folders } else { folders.trim_start() };
                    return Ok(Destination {
                        path: inside(&format!("{folders}/{own_name}"), from_ls.is_some())?,
                        is_renamed: false,
                    });
                }
            }
        }
        let renamed = self.other_name(name, from_ls.as_deref())?;
        Ok(Destination { path: inside(&renamed, from_ls.is_some())?, is_renamed: true })
    }

    /// Returns the path of a line that does not have the file's own name, if it is plain that this is meant.
    fn other_name(&self, name: &str, from_ls: Option<&str>) -> Result<String> {
        let columns = self.columns();
        let mut filled = columns.iter().map(|column| column.trim()).filter(|column| !column.is_empty());
        let path = match (from_ls, filled.next(), filled.next()) {
            (Some(name), ..) => return Ok(unquoted(name)),
            (None, Some(only), None) => only,
            _ => {
                bail!("none of its columns ends in the file's name, {}; leave only the id and the path", excerpt(name))
            }
        };

        let last = path.rsplit('/').next().unwrap_or(path);
        let after_name = last.trim_start_matches('"').strip_prefix(&plain(name));
        if after_name.is_some_and(|after| after.starts_with(SEPARATORS) || after.starts_with('"')) {
            bail!("the file's name is {}, and more text follows it; put a tab between them", excerpt(name));
        }
        Ok(unquoted(path.trim()))
    }

    /// Returns each text that may be the path.
    fn readings(&self) -> Vec<String> {
        let mut readings = Vec::new();
        // The whole line comes first only for a name with a separator in it, which a tab never is.
        if self.separator != '\t' {
            readings.push(self.rest.clone());
        }
        for column in self.columns() {
            readings.extend([column.to_string(), unquoted(column)]);
        }
        readings
    }

    /// Splits what follows the id at each tab, or at each other separator outside of quotes.
    fn columns(&self) -> Vec<&str> {
        if matches!(self.separator, '\t' | ' ') {
            return self.rest.split('\t').collect();
        }
        let mut is_quoted = false;
        let ends_a_column = |character| {
            is_quoted ^= character == '"';
            character == self.separator && !is_quoted
        };
        self.rest.split(ends_a_column).collect()
    }

    /// Returns the name if the line has the columns of `ls`, which are a size, a time and the name.
    fn name_from_ls(&self) -> Option<String> {
        let is_size = |text: &str| text == "-" || !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        if self.separator == ' ' {
            let (size, rest) = self.rest.trim_start().split_once(' ')?;
            let (time, name) = rest.trim_start().split_once(' ')?;
            return (is_size(size) && split_date(time).is_some()).then(|| name.trim_start().into());
        }
        let columns = self.columns();
        let [size, time, name, ..] = columns[..] else { return None };
        (is_size(unquoted(size).trim()) && split_date(unquoted(time).trim()).is_some()).then(|| name.into())
    }
}

/// Moves the id to the start of a line whose columns have been put in another order.
fn with_id_first(line: &str) -> String {
    let is_id = |text: &str| text.trim().trim_matches('"').parse::<FileId>().is_ok();
    let mut columns: Vec<_> = line.split('\t').collect();
    if !line.split(SEPARATORS).next().is_some_and(is_id)
        && let Some(index) = columns.iter().position(|column| is_id(column))
    {
        columns[..=index].rotate_right(1);
    }
    // Whatever has put spaces around the id has put them around the other columns too.
    if is_id(columns[0]) && columns[0] != columns[0].trim() {
        columns = columns.into_iter().map(str::trim).collect();
    }
    columns.join("\t")
}

/// Takes off the quotes that a spreadsheet puts around a cell, and undoubles those inside.
fn unquoted(cell: &str) -> String {
    match cell.trim().strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(inner) => inner.replace("\"\"", "\""),
        None => cell.into(),
    }
}

/// Fails unless a path stays inside the folder to which it is joined. One from `ls` may start at the vault's root.
fn inside(path: &str, is_from_ls: bool) -> Result<PathBuf> {
    let path = if is_from_ls { path.trim_start_matches('/') } else { path };
    let names: PathBuf = Path::new(path).components().filter(|component| *component != Component::CurDir).collect();
    ensure!(
        !names.has_root(),
        "the name leads out of the folder. A path in the vault is fetched with `chunkvault download PATH`"
    );
    let stays_inside = names.components().all(|component| matches!(component, Component::Normal(_)));
    ensure!(stays_inside && names.file_name().is_some(), "the name leads out of the folder");
    Ok(names)
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789ABCDEF0123456789ABCDEF";

    fn path_of(after_id: &str, name: &str) -> Result<String> {
        let line = Line::parse(1, &format!("{ID}{after_id}"))?.unwrap();
        Ok(line.destination(name)?.path.to_str().unwrap().into())
    }

    #[test]
    fn the_path_is_found_whatever_surrounds_it() {
        let name = "a \"b\", c.stp";
        for line in [
            "\td/a \"b\", c.stp",
            "\t\"d/a \"\"b\"\", c.stp\"",
            "\td/a \"b\", c.stp\tchecked\t\t",
            "\tchecked\t d/a \"b\", c.stp  ",
            "    d/a \"b\", c.stp",
            ",\"d/a \"\"b\"\", c.stp\",12",
            ";d/a \"b\", c.stp;",
            "\t12\t2026-01-02T03:04:05\t/d/a \"b\", c.stp",
            " \t 12 \t 2026-01-02T03:04:05 \t d/a \"b\", c.stp ",
            "  12  2026-01-02T03:04:05  d/a \"b\", c.stp",
        ] {
            assert_eq!(path_of(line, name).unwrap(), format!("d/{name}"), "{line}");
        }
        assert!(Line::parse(1, &format!("{ID}\t\"-\"\t1.2.2026\t\"d/\"")).unwrap().is_none());
        let reordered = Line::parse(1, &format!("d/a\t12\t{ID}")).unwrap().unwrap();
        assert_eq!(reordered.destination("a").unwrap().path, Path::new("d/a"));
    }

    #[test]
    fn a_name_comes_back_as_the_vault_has_it() {
        for name in ["a\tb", "a\\tb", "end ", " start", "\"quoted\"", " ", "a\nb", "back\\slash"] {
            assert_eq!(path_of(&format!("\td/{}", plain(name)), name).unwrap(), format!("d/{name}"));
            assert_eq!(path_of(&format!("\t{}", plain(name)), name).unwrap(), name);
        }
        assert_eq!(path_of("\t./ d/end", "end ").unwrap(), " d/end ");
        assert_eq!(path_of("\td/another", "name").unwrap(), "d/another");
        assert_eq!(path_of("\t1\t2026-01-02T03:04:05\t../../up", "../../up").unwrap(), "up");
    }

    #[test]
    fn a_path_that_is_unclear_or_leads_out_is_refused() {
        for line in
            ["\t../a", "\t/a", "\t/etc/a", "\td/../../a", "\t.", "\tone\ttwo", "\ta, checked", "\ta  12", "\t", ""]
        {
            assert!(path_of(line, "a").is_err(), "{line}");
        }
    }
}
