//! From a path to a record or a row, and back.

use std::collections::HashMap;

use chunkvault_wire::maximo::{RowStep, Set, decode_key, encode_key, link_segment};
use chunkvault_wire::text::excerpt;

use super::Maximo;
use crate::error::{ItemError, Result};
use crate::model::{Item, Keyed, capitalised, item_id, type_name};
use crate::protocols::adapters::lasting_id;

/// A record or a row, with the way to it.
#[derive(Clone)]
pub struct Addressed {
    pub item: Item,
    pub href: String,
    /// The record and the rows above it, the record first. For a record itself there are none.
    pub above: Vec<Item>,
    pub set: Set,
}

impl Addressed {
    /// Goes on to one of its rows.
    pub fn down_to(mut self, child: &str, row: Item) -> Self {
        self.href = row_href(&self.href, child, &row);
        self.above.push(std::mem::replace(&mut self.item, row));
        self
    }
}

/// The names of an item's fields that another protocol has stored with capitals, by their lower-case forms.
#[derive(Default)]
pub struct Spellings(HashMap<String, String>);

impl Spellings {
    pub fn of(item: &Item) -> Self {
        let with_capitals = item.props.keys().filter(|name| name.contains(char::is_uppercase));
        let pairs = with_capitals.map(|name| (name.to_lowercase(), name.clone()));
        Self(pairs.filter(|(lower_case, _)| !item.props.contains_key(lower_case)).collect())
    }

    /// Returns a field's name as the item has it.
    pub fn stored<'a>(&'a self, name: &'a str) -> &'a str {
        self.0.get(name).map_or(name, String::as_str)
    }
}

/// Returns the type of a child's rows.
pub fn row_type(child: &str) -> Result<String> {
    type_name(&capitalised(child))
}

/// Returns how the model knows the records of a set.
pub fn keyed(set: &Set) -> Keyed<'_> {
    Keyed { kind: &set.kind, names: set.keys }
}

/// Returns the address of a row under that of its source.
pub fn row_href(source_href: &str, child: &str, row: &Item) -> String {
    format!("{source_href}/{}/{}", link_segment(child), link_segment(&encode_key(lasting_id(row))))
}

/// Returns the item's id that a segment of a path stands for, as it is or encoded.
pub fn id_in(segment: &str) -> Option<String> {
    item_id(&decode_key(segment).unwrap_or_else(|| segment.into())).ok()
}

impl Maximo<'_> {
    pub(super) fn set_href(&self, set: &Set) -> String {
        format!("{}/os/{}", self.request.root, link_segment(&set.name))
    }

    /// Returns a record's address. One that its key does not lead to is addressed by its id.
    pub(super) fn record_href(&self, set: &Set, item: &Item) -> Result<String> {
        let id = match keyed(set).key_of(item) {
            None if set.keys.is_empty() => encode_key(lasting_id(item)),
            Some(key) if self.session.find_by_key(keyed(set), &key)?.is_none_or(|found| found.seq == item.seq) => {
                encode_key(&key)
            }
            _ => lasting_id(item).into(),
        };
        Ok(format!("{}/{}", self.set_href(set), link_segment(&id)))
    }

    pub(super) fn addressed(&self, set: &Set, item: Item) -> Result<Addressed> {
        Ok(Addressed { href: self.record_href(set, &item)?, item, above: Vec::new(), set: set.clone() })
    }

    /// Returns the record that a path names.
    pub(super) fn record(&self, set: &Set, id: &str) -> Result<Addressed> {
        let found = match decode_key(id) {
            Some(key) if !set.keys.is_empty() => self.session.find_by_key(keyed(set), &key)?,
            _ => self.record_with_id(set, id_in(id))?,
        };
        match found {
            Some(item) => self.addressed(set, item),
            None => Err(ItemError::NotFound(format!("{} has no record {}", excerpt(&set.name), excerpt(id)))),
        }
    }

    /// Returns the current generation of the record that has an item's id.
    pub(super) fn record_with_id(&self, set: &Set, id: Option<String>) -> Result<Option<Item>> {
        let kind = type_name(&set.kind)?;
        let found = id.map(|id| self.session.find(Some(&kind), &id)).transpose()?.flatten();
        found.map(|item| self.session.current_generation(item)).transpose()
    }

    /// Goes down from a record to one of its rows.
    pub(super) fn row(&self, mut addressed: Addressed, steps: &[RowStep]) -> Result<Addressed> {
        for RowStep { child, id } in steps {
            let Some(row) = self.row_with_id(&addressed.item, child, id_in(id))? else {
                return Err(ItemError::NotFound(format!("there is no row {} in {}", excerpt(id), excerpt(child))));
            };
            addressed = addressed.down_to(child, row);
        }
        Ok(addressed)
    }

    pub(super) fn row_with_id(&self, source: &Item, child: &str, id: Option<String>) -> Result<Option<Item>> {
        let kind = row_type(child)?;
        match id {
            Some(id) => self.session.find_row(source, &kind, &id),
            None => Ok(None),
        }
    }
}
