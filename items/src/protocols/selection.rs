//! Which properties a reply shows, for OData's `$select` and AML's `select` alike.

use std::collections::HashMap;

use chunkvault_wire::text::excerpt;

use crate::error::{Result, not_implemented};
use crate::model::{Item, Session, check_name, is_extended};

/// What a property adds to a reply besides its name and its value.
const PROPERTY_OVERHEAD_BYTES: usize = 32;
/// What stands between the name of an xProperty and one of its attributes in a selection.
pub const ATTRIBUTE_MARK: &str = "@aras.";

/// A property that a reply shows, and which sides of it.
#[derive(Default)]
pub struct Selected {
    pub name: String,
    pub shows_value: bool,
    /// For an xProperty: the id of its guard.
    pub shows_guard: bool,
    /// For an xProperty: whether it is defined explicitly.
    pub shows_explicit: bool,
}

/// The properties that a reply shows of one item, each once and in the order in which they were first asked for.
pub struct Selection<'a> {
    session: &'a Session<'a>,
    item: &'a Item,
    selected: Vec<Selected>,
    positions: HashMap<String, usize>,
}

impl<'a> Selection<'a> {
    /// Starts with no properties.
    pub fn new(session: &'a Session<'a>, item: &'a Item) -> Self {
        Self { session, item, selected: Vec::new(), positions: HashMap::new() }
    }

    /// Adds what one entry of a selection stands for. That is a name, or with a last `*`, every property of the item
    /// that starts with what comes before it. For xProperties, an attribute may follow.
    pub fn add(&mut self, entry: &str) -> Result<()> {
        self.session.check_time()?;
        let (pattern, attribute) = entry.split_once(ATTRIBUTE_MARK).unwrap_or((entry, ""));
        let is_known_attribute = is_extended(pattern) && matches!(attribute, "permission_id" | "explicit");
        if entry.contains('@') && !is_known_attribute {
            return not_implemented(&format!("selecting {}", excerpt(entry)));
        }
        let Some(prefix) = pattern.strip_suffix('*') else {
            check_name(pattern)?;
            return self.add_name(pattern, attribute);
        };
        self.add_present(prefix, attribute)?;
        for name in self.session.declared_names(self.item)? {
            if name.starts_with(prefix) {
                self.add_name(&name, attribute)?;
            }
        }
        Ok(())
    }

    /// Adds the properties under which the item has something, which are fewer than `*` stands for.
    pub fn add_all_present(&mut self) -> Result<()> {
        self.add_present("", "")
    }

    /// Returns the properties.
    pub fn into_list(self) -> Vec<Selected> {
        self.selected
    }

    fn add_present(&mut self, prefix: &str, attribute: &str) -> Result<()> {
        let link_names = self.session.link_names(self.item)?;
        for name in self.session.shown_names(self.item).chain(link_names.iter().map(String::as_str)) {
            if name.starts_with(prefix) {
                self.add_name(name, attribute)?;
            }
        }
        Ok(())
    }

    fn add_name(&mut self, name: &str, attribute: &str) -> Result<()> {
        // What every item answers is part of its overhead, so that it does not lower how many items a reply can hold.
        let is_standard = self.item.has_standard_name(name);
        self.session.count_in_reply(if is_standard { 0 } else { name.len() + PROPERTY_OVERHEAD_BYTES })?;
        let position = *self.positions.entry(name.into()).or_insert(self.selected.len());
        if position == self.selected.len() {
            self.selected.push(Selected { name: name.into(), ..Selected::default() });
        }
        let selected = &mut self.selected[position];
        match attribute {
            "permission_id" => selected.shows_guard = true,
            "explicit" => selected.shows_explicit = true,
            _ => selected.shows_value = true,
        }
        Ok(())
    }
}
