//! Which properties a reply shows, for OData's `$select` and AML's `select` alike.

use crate::error::Result;
use crate::model::{Item, Session, check_name};

/// What a property adds to a reply besides its name and its value.
const PROPERTY_OVERHEAD_BYTES: usize = 32;

impl Session<'_> {
    /// Returns the names that a selection stands for. A last `*` stands for every property of the item that starts
    /// with what comes before it.
    pub(super) fn selected_names(&self, item: &Item, selection: &[String]) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for selected in selection {
            self.check_time()?;
            let Some(prefix) = selected.strip_suffix('*') else {
                check_name(selected)?;
                self.add_selected(&mut names, selected)?;
                continue;
            };
            let other_names = [self.link_names(item)?, self.declared_names(item)?].concat();
            for name in item.value_names().chain(other_names.iter().map(String::as_str)) {
                if name.starts_with(prefix) {
                    self.add_selected(&mut names, name)?;
                }
            }
        }
        Ok(names)
    }

    /// Returns the names under which the item has something, which are fewer than `*` stands for.
    pub(super) fn present_names(&self, item: &Item) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for name in item.value_names().chain(self.link_names(item)?.iter().map(String::as_str)) {
            self.add_selected(&mut names, name)?;
        }
        Ok(names)
    }

    fn add_selected(&self, names: &mut Vec<String>, name: &str) -> Result<()> {
        self.count_in_reply(name.len() + PROPERTY_OVERHEAD_BYTES)?;
        names.push(name.into());
        Ok(())
    }
}
