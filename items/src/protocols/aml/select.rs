//! The attribute `select`, which says what a reply shows of each item.

use chunkvault_wire::text::excerpt;

use super::query::Query;
use crate::error::{Result, bad_request};
use crate::model::{check_name, is_extended};
use crate::protocols::selection::ATTRIBUTE_MARK;

const MAX_SELECT_DEPTH: usize = 16;

impl Query {
    /// Applies a `select` attribute, such as `name,related_id(name,vault_url)`.
    pub fn select(&mut self, list: &str) -> Result<()> {
        let mut names = Vec::new();
        let mut entry_start = 0;
        let mut depth = 0usize;
        for (at, character) in list.char_indices() {
            match character {
                '(' if depth == MAX_SELECT_DEPTH => return bad_request("select is nested too deep"),
                '(' => depth += 1,
                ')' => depth = depth.saturating_sub(1),
                ',' if depth == 0 => {
                    self.select_entry(&list[entry_start..at], &mut names)?;
                    entry_start = at + 1;
                }
                _ => {}
            }
        }
        if depth > 0 {
            return bad_request("select lacks a `)`");
        }
        self.select_entry(&list[entry_start..], &mut names)?;

        names.shrink_to_fit();
        self.links.shrink_to_fit();
        self.options.select = if names.is_empty() { None } else { Some(names) };
        Ok(())
    }

    /// Applies one entry of a `select`: a name, which may be followed by a list in brackets.
    fn select_entry(&mut self, entry: &str, names: &mut Vec<String>) -> Result<()> {
        let entry = entry.trim();
        let with_list = entry.strip_suffix(')').and_then(|entry| entry.split_once('('));
        let (name, nested_list) = with_list.unwrap_or((entry, ""));
        if is_extended(name) && nested_list.trim_start().starts_with(['$', '@']) {
            return select_parts(name.trim(), nested_list, names);
        }
        if !nested_list.is_empty() {
            let mut linked = Self::default();
            linked.select(nested_list)?;
            self.links.push((name.trim().into(), linked));
        }
        if !name.is_empty() {
            names.push(name.trim().into());
        }
        Ok(())
    }
}

/// Applies an entry such as `xp-cost($value,@permission_id)`, which lists what to show of an xProperty.
fn select_parts(name: &str, list: &str, names: &mut Vec<String>) -> Result<()> {
    // Each part is an entry of its own, with a copy of the name.
    check_name(name.trim_end_matches('*'))?;
    for part in list.split(',').map(str::trim) {
        match part.strip_prefix('@') {
            Some(attribute) => names.push(format!("{name}{ATTRIBUTE_MARK}{attribute}")),
            None if part == "$value" => names.push(name.into()),
            None => {
                return bad_request(format!(
                    "select takes $value or an @attribute of an xProperty, not {}",
                    excerpt(part)
                ));
            }
        }
    }
    Ok(())
}
