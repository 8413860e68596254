//! What a path addresses.

use std::collections::HashMap;

use chunkvault_wire::odata::path::Segment;
use chunkvault_wire::text::excerpt;

use crate::error::{ItemError, Result, bad_request};
use crate::model::{Item, Link, Scope, Seq, Session, check_name, is_relationship, item_id, type_name};

/// The items that earlier requests of a change set have made or changed, by Content-ID.
pub type References = HashMap<String, Reference>;

/// Names an item without holding it, since its properties may be large.
pub struct Reference {
    pub seq: Seq,
    pub id: String,
}

/// What a path leads to, apart from its [`Suffix`].
pub enum Resource {
    /// All items of a type, or with a source, that item's rows of one relationship.
    Set { kind: String, source: Option<Item> },
    /// One item.
    Entity(Item),
    /// An address with nothing behind it that the caller may see. An upsert can fill it.
    Vacant { kind: String, id: String, source: Option<Item> },
    /// A plain property or an item property.
    Property(Item, String),
}

/// The last segment of a path, where that says which side of the resource is meant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Suffix {
    None,
    /// `$value`: a property's raw text, or a File's bytes.
    Value,
    /// `$ref`: the address of an item, and not the item itself.
    Ref,
    /// `$count`: how many items a set has.
    Count,
}

/// How a path has reached its item, where the reply has to say so.
pub enum Way {
    /// Through the item's own type.
    Plain,
    PolySet(String),
    /// Through a property of the type `owner` that points to a poly type.
    PolyProperty {
        owner: String,
        name: String,
    },
}

/// Returns the items of a [`Resource::Set`], as a query names them.
pub fn scope(kind: &str, source: Option<&Item>) -> Scope {
    Scope { kind: kind.into(), source: source.map(|source| source.seq) }
}

/// Returns what a name such as `$1` refers to.
pub fn referenced<'a>(references: &'a References, name: &str) -> Result<&'a Reference> {
    match name.strip_prefix('$').and_then(|content_id| references.get(content_id)) {
        Some(reference) => Ok(reference),
        None => bad_request(format!("{} names no earlier request of this change set", excerpt(name))),
    }
}

fn split_suffix(path: &[Segment]) -> (&[Segment], Suffix) {
    match path {
        [before @ .., last] if last.is("$value") => (before, Suffix::Value),
        [before @ .., last] if last.is("$ref") => (before, Suffix::Ref),
        [before @ .., last] if last.is("$count") => (before, Suffix::Count),
        _ => (path, Suffix::None),
    }
}

impl Session<'_> {
    /// Follows a path through the items that the caller may read.
    pub(super) fn resolve(&self, path: &[Segment], references: &References) -> Result<(Resource, Suffix)> {
        let (path, suffix) = split_suffix(path);
        let Some((first, rest)) = path.split_first() else {
            return bad_request("the path must start with an item type, such as Part");
        };
        let mut resource = if first.name.starts_with('$') {
            let earlier = self.load(referenced(references, &first.name)?.seq)?;
            Resource::Entity(self.current_generation(earlier)?)
        } else {
            self.set_or_member(first, None)?
        };
        for segment in rest {
            resource = self.resolve_below(self.entity(resource)?, segment)?;
        }
        Ok((resource, suffix))
    }

    fn resolve_below(&self, item: Item, segment: &Segment) -> Result<Resource> {
        if is_relationship(&segment.name) {
            return self.set_or_member(segment, Some(item));
        }
        if segment.key.is_some() {
            return bad_request(format!("the property {} takes no key", excerpt(&segment.name)));
        }
        check_name(&segment.name)?;
        Ok(Resource::Property(item, segment.name.clone()))
    }

    /// Resolves `Part` or `Part('id')`. With a source, only that item's rows count.
    fn set_or_member(&self, segment: &Segment, source: Option<Item>) -> Result<Resource> {
        let kind = type_name(&segment.name)?;
        let Some(id) = &segment.key else { return Ok(Resource::Set { kind, source }) };
        let belongs = |item: &Item| source.as_ref().is_none_or(|source| item.source == Some(source.seq));
        Ok(match self.find(Some(&kind), id)? {
            Some(item) if belongs(&item) => Resource::Entity(item),
            _ => Resource::Vacant { kind, id: item_id(id)?, source },
        })
    }

    /// Returns whether a path ends with a poly set or with a property that points to one. `resource` is where it leads.
    pub(super) fn way_of(&self, path: &[Segment], resource: Option<&Resource>) -> Result<Way> {
        if let Some(Resource::Property(owner, name)) = resource
            && self.leads_to_poly(owner, name)?
        {
            return Ok(Way::PolyProperty { owner: owner.kind.clone(), name: name.clone() });
        }
        if let [only] = path
            && let Ok(kind) = type_name(&only.name)
            && self.is_poly(&kind)?
        {
            return Ok(Way::PolySet(kind));
        }
        Ok(Way::Plain)
    }

    /// Returns the one item that the resource is or points to.
    pub(super) fn entity(&self, resource: Resource) -> Result<Item> {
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
