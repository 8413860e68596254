//! Entity tags, and the If-Match and If-None-Match that hold a request against them.

use chunkvault_wire::etag;
use chunkvault_wire::etag::Comparison;

use super::operation::Operation;
use super::resource::Resource;
use crate::error::{ItemError, Result};
use crate::model::{Item, Session};
use crate::protocols::reply::Reply;

impl Operation {
    /// Tells whether it has `If-Match: *`, which turns a PATCH into an upsert.
    pub fn matches_any(&self) -> bool {
        self.if_match.as_deref().is_some_and(etag::is_any)
    }

    /// Returns the tags of an If-Match that names some.
    fn required_tags(&self) -> Option<&str> {
        self.if_match.as_deref().filter(|tags| !etag::is_any(tags))
    }
}

fn failed<T>(why: &str) -> Result<T> {
    Err(ItemError::PreconditionFailed(why.into()))
}

impl Session<'_> {
    /// Adds the item's ETag to a reply. It is weak, since `$select` and `$expand` change the body and not the item.
    pub(super) fn tagged(&self, reply: Reply, item: &Item) -> Result<Reply> {
        let reply = reply.with("ETag", format!("W/\"{}\"", self.tag_of(item)?));
        Ok(if item.has_translations() { reply.with("Vary", "Accept-Language, LOCALE") } else { reply })
    }

    /// Fails if If-Match names tags and the item has none of them, or if there is no item.
    pub(super) fn require_match(&self, operation: &Operation, item: Option<&Item>) -> Result<()> {
        let Some(tags) = operation.required_tags() else { return Ok(()) };
        let Some(item) = item else { return failed("If-Match names an ETag, and there is no item at this address") };
        if !self.has_one_of(tags, item)? {
            if item.is_old {
                let current = self.current_generation(item.clone())?;
                return failed(&format!("the item has changed; its current generation is {}", current.id));
            }
            return failed("the item has changed since it had the ETag that If-Match names; read it again");
        }
        Ok(())
    }

    /// Tells whether If-None-Match names the item as it is.
    pub(super) fn is_known_to_caller(&self, operation: &Operation, item: &Item) -> Result<bool> {
        let Some(tags) = &operation.if_none_match else { return Ok(false) };
        self.has_one_of(tags, item)
    }

    /// Holds both headers of a change against the item that it addresses.
    pub(super) fn require_preconditions(&self, operation: &Operation, resource: &Resource) -> Result<()> {
        if operation.required_tags().is_none() && operation.if_none_match.is_none() {
            return Ok(());
        }
        let item = self.item_to_change(operation, resource)?;
        // A new row is a change to its source.
        let source = match resource {
            Resource::Set { source, .. } => source.as_ref(),
            _ => None,
        };
        self.require_match(operation, item.as_ref().or(source))?;
        if let Some(item) = &item
            && self.is_known_to_caller(operation, item)?
        {
            return failed("the item exists as If-None-Match says that it must not");
        }
        Ok(())
    }

    fn item_to_change(&self, operation: &Operation, resource: &Resource) -> Result<Option<Item>> {
        match resource {
            Resource::Entity(item) | Resource::Property(item, _) => Ok(Some(item.clone())),
            // With an @aras.action, a POST to a set changes the item whose id is in its body.
            Resource::Set { kind, .. } => match operation.json.as_ref().and_then(|body| body.get("id")?.text()) {
                Some(id) => self.find(Some(kind), &id),
                None => Ok(None),
            },
            Resource::Vacant { .. } => Ok(None),
        }
    }

    /// OData compares tags weakly.
    fn has_one_of(&self, tags: &str, item: &Item) -> Result<bool> {
        Ok(etag::lists(tags, &self.tag_of(item)?, Comparison::Weak))
    }

    fn tag_of(&self, item: &Item) -> Result<String> {
        Ok(format!("{:016x}", self.state_digest(item)?))
    }
}
