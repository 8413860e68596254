//! Poly types. One is a union of other types, and has no items of its own.

use super::session::Session;
use crate::error::Result;
use crate::item::Item;

impl Session<'_> {
    /// Whether a type is a poly type.
    pub fn is_poly(&self, kind: &str) -> Result<bool> {
        Ok(self.db.declaration(kind)?.members.is_some())
    }

    /// Whether the items of the type `kind` count as those of `wider`, which may be a poly type.
    pub fn counts_as(&self, kind: &str, wider: &str) -> Result<bool> {
        if kind.eq_ignore_ascii_case(wider) {
            return Ok(true);
        }
        Ok(self.db.concrete_types(wider)?.iter().any(|member| member.eq_ignore_ascii_case(kind)))
    }

    /// Whether an item property is declared to point to a poly type.
    pub fn leads_to_poly(&self, owner: &Item, name: &str) -> Result<bool> {
        let declaration = self.db.declaration(&owner.kind)?;
        match declaration.property(name).and_then(|property| property.target.as_ref()) {
            Some(target) => self.is_poly(target),
            None => Ok(false),
        }
    }
}
