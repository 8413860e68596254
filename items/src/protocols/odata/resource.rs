//! What a path addresses.

use std::collections::HashMap;

use chunkvault_wire::odata::path::Segment;
use chunkvault_wire::text::excerpt;

use crate::error::{ItemError, Result, bad_request};
use crate::model;
use crate::model::{Item, Link, Scope, Seq, Session};

/// The entities that earlier requests of a change set made, by Content-ID.
pub type References = HashMap<String, Reference>;

/// Not the item itself, whose properties may be large.
pub struct Reference {
    pub seq: Seq,
    pub id: String,
}

pub enum Resource {
    Set {
        kind: String,
        source: Option<Item>,
    },
    Entity(Item),
    /// An address with nothing behind it that the caller may see. An upsert can fill it.
    Vacant {
        kind: String,
        id: String,
        source: Option<Item>,
    },
    /// A plain property or an item property.
    Property(Item, String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suffix {
    None,
    Value,
    Ref,
    Count,
}

pub fn scope(kind: &str, source: Option<&Item>) -> Scope {
    Scope { kind: kind.into(), source: source.map(|source| source.seq) }
}

pub fn referenced<'a>(references: &'a References, name: &str) -> Result<&'a Reference> {
    let missing = || ItemError::BadRequest(format!("{} names no earlier request of this change set", excerpt(name)));
    name.strip_prefix('$').and_then(|id| references.get(id)).ok_or_else(missing)
}

impl Session<'_> {
    pub fn resolve(&self, path: &[Segment], references: &References) -> Result<(Resource, Suffix)> {
        let suffixes = [("$value", Suffix::Value), ("$ref", Suffix::Ref), ("$count", Suffix::Count)];
        let suffix = suffixes.into_iter().find(|(name, _)| path.last().is_some_and(|last| last.is(name)));
        let Some((first, rest)) = path[..path.len() - usize::from(suffix.is_some())].split_first() else {
            return bad_request("the path must start with an item type, such as Part");
        };
        let mut resource = match first.name.starts_with('$') {
            true => Resource::Entity(self.load(referenced(references, &first.name)?.seq)?),
            false => self.member(first, None)?,
        };
        for segment in rest {
            let item = self.entity(resource)?;
            resource = match model::is_relationship(&segment.name) {
                true => self.member(segment, Some(item))?,
                false if segment.key.is_some() => {
                    return bad_request(format!("the property {} takes no key", excerpt(&segment.name)));
                }
                false => model::check_name(&segment.name).map(|()| Resource::Property(item, segment.name.clone()))?,
            };
        }
        Ok((resource, suffix.map_or(Suffix::None, |(_, suffix)| suffix)))
    }

    pub fn member(&self, segment: &Segment, source: Option<Item>) -> Result<Resource> {
        let kind = model::type_name(&segment.name)?;
        let Some(id) = &segment.key else { return Ok(Resource::Set { kind, source }) };
        let belongs = |item: &Item| source.as_ref().is_none_or(|source| item.source == Some(source.seq));
        Ok(match self.find(Some(&kind), id)?.filter(belongs) {
            Some(item) => Resource::Entity(item),
            None => Resource::Vacant { kind, id: model::item_id(id)?, source },
        })
    }

    /// The one item that the resource is or points to.
    pub fn entity(&self, resource: Resource) -> Result<Item> {
        match resource {
            Resource::Entity(item) => Ok(item),
            Resource::Set { kind, .. } => bad_request(format!("{kind} is a set; pick one item, as in {kind}('id')")),
            Resource::Vacant { kind, id, .. } => Err(ItemError::NotFound(format!("there is no {kind} {id}"))),
            Resource::Property(item, name) => match self.link(&item, &name)? {
                Link::To(target) => Ok(*target),
                Link::Unset | Link::Hidden => {
                    Err(ItemError::NotFound(format!("{name} points to no item that you may read")))
                }
            },
        }
    }
}
