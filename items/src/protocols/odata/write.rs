//! POST, PATCH, PUT and DELETE.

use chunkvault_wire::json::Json;
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::odata::{path, prefers_minimal};
use chunkvault_wire::text::{decode, url_escape};
use serde_json::Value;

use super::resource::{Reference, References, Resource, Suffix};
use super::{Operation, body};
use crate::error::{ItemError, Result, bad_request, forbidden, not_implemented};
use crate::model;
use crate::model::{Action, Draft, FILE, Field, Item, Parent, Session};
use crate::protocols::reply::Reply;

pub struct Changed {
    pub reply: Reply,
    /// What `$1` then refers to.
    pub item: Option<Reference>,
}

impl Changed {
    fn nothing_left() -> Self {
        Self { reply: Reply::empty(204), item: None }
    }
}

impl Operation {
    fn json(&self) -> Result<&Json> {
        self.json.as_ref().ok_or_else(|| ItemError::BadRequest(format!("{} needs a JSON body", self.method)))
    }

    fn member(&self, name: &str) -> Result<&Json> {
        self.json()?.get(name).ok_or_else(|| ItemError::BadRequest(format!("the body must be an object with {name:?}")))
    }
}

impl Session<'_> {
    pub fn change(&self, operation: &Operation, references: &References) -> Result<Changed> {
        let method = operation.method.as_str();
        let (resource, suffix) = match self.resolve(&operation.path, references)? {
            // A PATCH of an item property changes the item that it points to.
            (Resource::Property(owner, name), Suffix::None)
                if method == "PATCH" && self.link_seq(&owner, &name)?.is_some() =>
            {
                (Resource::Entity(self.entity(Resource::Property(owner, name))?), Suffix::None)
            }
            other => other,
        };
        self.require_preconditions(operation, &resource)?;
        match (method, resource, suffix) {
            ("POST", Resource::Set { .. }, Suffix::Ref) => not_implemented("POST to a relationship's $ref"),
            ("POST", Resource::Set { kind, source }, Suffix::None) => {
                let draft = body::draft(operation.json()?, references)?;
                self.change_entity(operation, &kind, &draft, Action::Add, source.as_ref())
            }
            ("DELETE", Resource::Set { kind, source: Some(source) }, Suffix::Ref) => {
                let Some(id) = operation.options.id.as_deref().and_then(path::last_key) else {
                    return bad_request(format!("name the row to remove, as in $id={kind}('id')"));
                };
                let row = Draft { id: Some(id), ..Draft::default() };
                self.change_entity(operation, &kind, &row, Action::Delete, Some(&source))
            }
            ("DELETE", Resource::Vacant { .. }, Suffix::None | Suffix::Ref) => Ok(Changed::nothing_left()),
            ("DELETE", Resource::Entity(row), Suffix::Ref) if operation.path.len() > 2 => {
                self.delete(&row).map(|()| Changed::nothing_left())
            }
            ("PATCH" | "PUT" | "POST", Resource::Vacant { kind, id, source }, Suffix::None) => {
                self.change_addressed(operation, &kind, id, source.as_ref(), references)
            }
            ("DELETE" | "PATCH" | "PUT" | "POST", Resource::Entity(item), Suffix::None) => {
                self.change_addressed(operation, &item.kind, item.id.clone(), None, references)
            }
            (
                "DELETE" | "PATCH" | "PUT",
                Resource::Property(item, name),
                Suffix::None | Suffix::Value | Suffix::Ref,
            ) => self.change_property(operation, &item, &name, suffix, references),
            _ => Err(ItemError::MethodNotAllowed(format!(
                "{method} does not apply to this path: POST goes to a set, and PATCH, PUT and DELETE to one item or property"
            ))),
        }
    }

    fn change_addressed(
        &self,
        operation: &Operation,
        kind: &str,
        id: String,
        source: Option<&Item>,
        references: &References,
    ) -> Result<Changed> {
        let mut draft = match (operation.method.as_str(), &operation.json) {
            ("DELETE", None) => Draft::default(),
            _ => body::draft(operation.json()?, references)?,
        };
        if draft.id.as_ref().is_some_and(|given| !given.eq_ignore_ascii_case(&id)) {
            return bad_request("the id in the body differs from the one in the URL");
        }
        draft.id = Some(id);
        let default = match (operation.method.as_str(), draft.action) {
            ("DELETE", None | Some(Action::Delete)) => Action::Delete,
            ("DELETE", _) | (_, Some(Action::Delete | Action::Add)) => {
                return bad_request("@aras.action contradicts the HTTP method");
            }
            // The vault verifies only a File that is posted to the set.
            _ if kind == FILE => return forbidden("a File can be read and deleted, never changed; upload a new one"),
            ("POST", None) => {
                return Err(ItemError::MethodNotAllowed("POST to one item needs an @aras.action; or use PATCH".into()));
            }
            _ if operation.matches_any() => Action::Merge,
            _ => Action::Edit,
        };
        self.change_entity(operation, kind, &draft, default, source)
    }

    fn change_entity(
        &self,
        operation: &Operation,
        kind: &str,
        draft: &Draft,
        default: Action,
        source: Option<&Item>,
    ) -> Result<Changed> {
        if draft.kind.as_ref().is_some_and(|stated| !stated.eq_ignore_ascii_case(kind)) {
            return not_implemented("an @odata.type other than the set's own (poly items)");
        }
        let action = draft.action.unwrap_or(default);
        let existed = match &draft.id {
            Some(id) if action != Action::Add => self.find(Some(kind), id)?.is_some(),
            _ => false,
        };
        let Some(item) = self.apply(kind, draft, default, source.map(|item| Parent { item, is_new: false }))? else {
            return Ok(Changed::nothing_left());
        };
        // A row that is posted under its source is a change to the source, and Location says so.
        let location = source.filter(|_| operation.method == "POST").unwrap_or(&item).url();
        let reply = self.represent(operation, &location, || {
            let options = &operation.options;
            let shape = match () {
                // The change may have hidden it from the one who made it.
                () if existed && self.readable(item.seq)?.is_none() => {
                    &Options { select: Some(Vec::new()), ..Options::default() }
                }
                () if options.expand.is_empty() => {
                    self.reserve(draft.weight_of_shape())?;
                    &Options { select: options.select.clone(), ..draft.shape() }
                }
                () => options,
            };
            Ok(Reply::json_text(
                if existed || operation.method != "POST" { 200 } else { 201 },
                self.render_alone(&item, shape)?,
            ))
        })?;
        Ok(Changed { reply: self.tagged(reply, &item)?, item: Some(Reference { seq: item.seq, id: item.id }) })
    }

    fn change_property(
        &self,
        operation: &Operation,
        item: &Item,
        name: &str,
        suffix: Suffix,
        references: &References,
    ) -> Result<Changed> {
        if model::SYSTEM_PROPERTIES.contains(&name) {
            return bad_request(format!("{name} is set by the server"));
        }
        let deletes = operation.method == "DELETE";
        let field = match suffix {
            _ if deletes && operation.json.is_some() => {
                return bad_request("clearing a property takes no body and no action");
            }
            _ if deletes => Field::Value(Value::Null),
            Suffix::Value => Field::Value(decode(&operation.body)?.into()),
            Suffix::Ref => {
                Field::Item(body::reference(&operation.member("@odata.id")?.text().unwrap_or_default(), references)?)
            }
            _ => body::field(name, operation.member("value")?, references)?,
        };
        let draft = Draft { id: Some(item.id.clone()), ..Draft::default() }.with(name, field);
        let item = self.apply(&item.kind, &draft, Action::Edit, None)?.unwrap_or_default();
        let location = match suffix {
            Suffix::Ref => item.url(),
            Suffix::Value => format!("{}/{}/$value", item.url(), url_escape(name)),
            _ => format!("{}/{}", item.url(), url_escape(name)),
        };
        let reply = match deletes {
            true => Reply::empty(204),
            false => self.represent(operation, &location, || self.property(&item, name, suffix))?,
        };
        Ok(Changed { reply: self.tagged(reply, &item)?, item: Some(Reference { seq: item.seq, id: item.id }) })
    }

    fn represent(&self, operation: &Operation, location: &str, full: impl FnOnce() -> Result<Reply>) -> Result<Reply> {
        let reply = match prefers_minimal(&operation.prefer) {
            true => Reply::empty(204).with("Preference-Applied", "return=minimal"),
            false => full()?.with("Preference-Applied", "return=representation"),
        };
        Ok(reply.with("Location", format!("{}{location}", self.service_root())))
    }
}
