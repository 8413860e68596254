//! Describing the types that a caller can see, for clients that build their classes from a description.
//!
//! A type need not be declared, so what its ItemType says is completed from a sample of its items. Nothing is taken from
//! an item that the caller may not read.

use std::collections::BTreeMap;

use serde_json::Value;

use super::link_rules::guess_target;
use super::lookup::Link;
use super::session::Session;
use crate::database::Scope;
use crate::error::Result;
use crate::item::Item;
use crate::item::data_type::DataType;
use crate::item::names::{
    FILE, GENERATION, ITEM_TYPE, LOCATED, LOCKED_BY, PERMISSION, RELATED, SOURCE, STANDARD_PROPERTIES, USER, VAULT,
    capitalised, is_relationship, type_name,
};

/// Anyone can make a new type by storing an item, so only so many of those are looked at.
const MAX_STORED_TYPES: u32 = 500;
const MAX_DECLARED_TYPES: u64 = 2000;
const SAMPLED_ITEMS: u64 = 20;
/// A type gets no more members from its sample once it has this many.
const MAX_MEMBERS: usize = 200;
/// The memory of a member besides its name: here, and twice in the text that it becomes.
const MEMBER_BYTES: usize = 500;

/// One type, with all that its items are known to have.
pub struct DescribedType {
    pub name: String,
    pub members: BTreeMap<String, Member>,
}

/// What a type has under one name.
#[derive(Clone, PartialEq, Eq)]
pub enum Member {
    Value(ValueKind),
    /// A value that only the server sets.
    Computed(ValueKind),
    /// An item property, with the type that it points to if that is known.
    Link(Option<String>),
    /// The rows of the relationship that has the member's name.
    Rows,
}

/// The kind of a plain value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ValueKind {
    Text,
    Integer,
    Decimal,
    Boolean,
    Date,
}

impl Session<'_> {
    /// Returns the types whose ItemType the caller may read, and those of which they may read an item.
    pub fn visible_types(&self) -> Result<Vec<String>> {
        let mut names = vec![FILE.to_string(), LOCATED.into(), USER.into(), VAULT.into(), PERMISSION.into()];
        for seq in self.first_readable(&all_of(ITEM_TYPE), MAX_DECLARED_TYPES)? {
            let item_type = self.load(seq)?;
            if item_type.is_declaring() && !self.is_dormant(&item_type)? {
                names.extend(item_type.text("name").and_then(|name| type_name(&name).ok()));
            }
        }
        for name in self.db.stored_types(MAX_STORED_TYPES)? {
            if !self.first_readable(&all_of(&name), 1)?.is_empty() {
                names.push(name);
            }
        }
        // The sort is stable, so an ItemType's spelling wins over that of an item.
        names.sort_by_key(|name| name.to_ascii_lowercase());
        names.dedup_by_key(|name| name.to_ascii_lowercase());
        Ok(names)
    }

    /// Describes each of the [`Self::visible_types`].
    pub fn catalogue(&self) -> Result<Vec<DescribedType>> {
        let mut types = Vec::new();
        let mut relationships = Vec::new();
        for name in self.visible_types()? {
            let mut described = DescribedType { name, members: BTreeMap::new() };
            self.add_members_of_all_types(&mut described)?;
            if let Some(item_type) = self.readable_item_type(&described.name)? {
                self.add_declared_members(&mut described)?;
                if item_type.flag("is_relationship") == Some(true) {
                    relationships.push(described.name.clone());
                    self.add_member(&mut described, SOURCE, Member::Link(None))?;
                    self.add_member(&mut described, RELATED, Member::Link(None))?;
                }
            }
            for seq in self.first_readable(&all_of(&described.name), SAMPLED_ITEMS)? {
                self.add_members_of_item(&mut described, &self.load(seq)?)?;
            }
            types.push(described);
        }

        for relationship in relationships {
            self.join_to_source(&mut types, &relationship)?;
        }
        Ok(types)
    }

    /// Adds a declared relationship to the type that it belongs to, and says what its rows link if no row has shown that.
    /// Only its name can tell either, as in `Part_CAD`.
    fn join_to_source(&self, types: &mut [DescribedType], relationship: &str) -> Result<()> {
        self.check_time()?;
        let sources = types.iter_mut().filter(|source| relationship.starts_with(&format!("{}_", source.name)));
        let Some(source) = sources.max_by_key(|source| source.name.len()) else { return Ok(()) };
        self.add_member(source, &capitalised(relationship), Member::Rows)?;

        let ends = [(SOURCE, source.name.clone()), (RELATED, guess_target(relationship, Some(&source.name), RELATED))];
        let Some(rows) = types.iter_mut().find(|described| described.name == relationship) else { return Ok(()) };
        for (name, kind) in ends {
            if let Some(link) = rows.members.get_mut(name) {
                link.widen(Member::Link(Some(kind)));
            }
        }
        Ok(())
    }

    fn readable_item_type(&self, kind: &str) -> Result<Option<Item>> {
        match self.db.declaration(kind)?.item_type {
            Some(seq) => self.readable(seq),
            None => Ok(None),
        }
    }

    fn add_members_of_all_types(&self, described: &mut DescribedType) -> Result<()> {
        self.add_member(described, "id", Member::Value(ValueKind::Text))?;
        self.add_member(described, "keyed_name", Member::Computed(ValueKind::Text))?;
        for name in ["created_on", "modified_on"] {
            self.add_member(described, name, Member::Computed(ValueKind::Date))?;
        }
        for name in STANDARD_PROPERTIES {
            let kind = if name == GENERATION { ValueKind::Integer } else { ValueKind::Text };
            self.add_member(described, name, Member::Computed(kind))?;
        }
        for name in ["created_by_id", "modified_by_id", LOCKED_BY] {
            self.add_member(described, name, Member::Link(Some(USER.into())))?;
        }
        self.add_member(described, "permission_id", Member::Link(Some(PERMISSION.into())))?;
        if described.name == USER {
            for name in ["login_name", "password", "first_name", "last_name"] {
                self.add_member(described, name, Member::Value(ValueKind::Text))?;
            }
        }
        if described.name == FILE {
            self.add_member(described, "filename", Member::Value(ValueKind::Text))?;
            self.add_member(described, "file_size", Member::Value(ValueKind::Integer))?;
            self.add_member(described, LOCATED, Member::Rows)?;
        }
        Ok(())
    }

    fn add_declared_members(&self, described: &mut DescribedType) -> Result<()> {
        for property in &self.db.declaration(&described.name)?.properties {
            let member = match property.data_type {
                DataType::Item => {
                    let guess = || guess_target(&described.name, None, &property.name);
                    Member::Link(Some(property.target.clone().unwrap_or_else(guess)))
                }
                DataType::Integer => Member::Value(ValueKind::Integer),
                DataType::Decimal => Member::Value(ValueKind::Decimal),
                DataType::Date => Member::Value(ValueKind::Date),
                // Aras's booleans are the texts "1" and "0".
                DataType::Boolean | DataType::Text | DataType::Multilingual | DataType::Sequence => {
                    Member::Value(ValueKind::Text)
                }
            };
            self.add_member(described, &property.name, member)?;
        }
        Ok(())
    }

    fn add_members_of_item(&self, described: &mut DescribedType, item: &Item) -> Result<()> {
        let mut found = Vec::new();
        for name in item.value_names().take(MAX_MEMBERS) {
            if let Some(kind) = self.value(item, name)?.as_ref().and_then(kind_of) {
                found.push((name.to_string(), Member::Value(kind)));
            }
        }
        for name in self.link_names(item)?.into_iter().take(MAX_MEMBERS) {
            if let Link::To(target) = self.link(item, &name)? {
                found.push((name, Member::Link(Some(target.kind))));
            }
        }
        for name in self.relationship_names(item)?.into_iter().take(MAX_MEMBERS) {
            let rows = Scope { kind: name.clone(), source: Some(item.seq) };
            if is_relationship(&name) && !self.first_readable(&rows, 1)?.is_empty() {
                found.push((name, Member::Rows));
            }
        }

        let declaration = self.db.declaration(&described.name)?;
        for (name, member) in found {
            let has_room = described.members.len() < MAX_MEMBERS;
            match described.members.get_mut(&name) {
                Some(known) if declaration.property(&name).is_none() => known.widen(member),
                None if has_room => self.add_member(described, &name, member)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Adds a member, unless the type has one of that name.
    fn add_member(&self, described: &mut DescribedType, name: &str, member: Member) -> Result<()> {
        if !described.members.contains_key(name) {
            self.reserve(MEMBER_BYTES + 3 * name.len())?;
            described.members.insert(name.into(), member);
        }
        Ok(())
    }
}

impl Member {
    /// Takes in what another item has under the same name.
    fn widen(&mut self, other: Self) {
        use ValueKind::{Decimal, Integer, Text};
        match (&*self, other) {
            (Self::Value(known), Self::Value(found)) if *known != found => {
                let are_numbers = matches!((known, found), (Integer, Decimal) | (Decimal, Integer));
                *self = Self::Value(if are_numbers { Decimal } else { Text });
            }
            (Self::Link(None), link @ Self::Link(_)) => *self = link,
            _ => {}
        }
    }
}

fn all_of(kind: &str) -> Scope {
    Scope { kind: kind.into(), source: None }
}

/// Returns none for a null and for a list, which tell no kind.
fn kind_of(value: &Value) -> Option<ValueKind> {
    match value {
        Value::String(_) => Some(ValueKind::Text),
        Value::Bool(_) => Some(ValueKind::Boolean),
        Value::Number(number) if number.is_i64() => Some(ValueKind::Integer),
        Value::Number(_) => Some(ValueKind::Decimal),
        Value::Null | Value::Array(_) | Value::Object(_) => None,
    }
}
