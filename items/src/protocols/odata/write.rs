//! POST, PATCH, PUT and DELETE. Each becomes a draft and an action, which the model then judges.

use chunkvault_wire::odata::options::Options;
use chunkvault_wire::odata::{path, prefers_minimal};
use chunkvault_wire::text::{decode, url_escape};
use serde_json::Value;

use super::body;
use super::operation::Operation;
use super::resource::{Reference, References, Resource, Suffix, Way};
use crate::error::{ItemError, Result, bad_request, forbidden, not_implemented};
use crate::model::{Action, Draft, FILE, Field, Item, Parent, Session};
use crate::protocols::reply::Reply;

/// The outcome of one request that changes something.
pub struct Changed {
    pub reply: Reply,
    /// The item that later requests of the change set may refer to, as in `$1`.
    pub item: Option<Reference>,
}

impl Changed {
    fn deleted() -> Self {
        Self { reply: Reply::empty(204), item: None }
    }
}

impl Session<'_> {
    /// Runs a request of any method but GET and HEAD.
    pub(super) fn change(&self, operation: &Operation, references: &References) -> Result<Changed> {
        if operation.is_for_metadata() {
            return Err(ItemError::MethodNotAllowed("$metadata takes GET".into()));
        }
        match operation.method_name() {
            Some(name) if operation.method == "POST" => return Err(self.refuse_method_in_change(name)),
            Some(_) => return Err(ItemError::MethodNotAllowed("a method takes POST".into())),
            None => {}
        }
        let (resource, suffix) = self.resource_to_change(operation, references)?;
        self.require_preconditions(operation, &resource)?;

        let method = operation.method.as_str();
        match (method, resource, suffix) {
            ("POST", Resource::Set { .. }, Suffix::Ref) => not_implemented("POST to a relationship's $ref"),
            ("POST", Resource::Set { kind, source }, Suffix::None) => {
                let draft = body::draft(operation.required_json()?, references)?;
                let source = source.map(|source| self.open_for_new_row(source)).transpose()?;
                self.change_entity(operation, &kind, &draft, Action::Add, source.as_ref())
            }
            ("DELETE", Resource::Set { kind, source: Some(source) }, Suffix::Ref) => {
                let Some(id) = operation.options.id.as_deref().and_then(path::last_key) else {
                    return bad_request(format!("name the row to remove, as in $id={kind}('id')"));
                };
                let row = Draft { id: Some(id), ..Draft::default() };
                self.change_entity(operation, &kind, &row, Action::Delete, Some(&source))
            }
            ("DELETE", Resource::Vacant { .. }, Suffix::None | Suffix::Ref) => Ok(Changed::deleted()),
            // The path names a row below its source, as in `Part('a')/Part_BOM('b')/$ref`.
            ("DELETE", Resource::Entity(row), Suffix::Ref) if operation.path.len() > 2 => {
                self.delete(&self.latest_in_this_change(row)?)?;
                Ok(Changed::deleted())
            }
            ("PATCH" | "PUT" | "POST", Resource::Vacant { kind, id, source }, Suffix::None) => {
                self.change_addressed(operation, &kind, id, source.as_ref(), references)
            }
            ("DELETE" | "PATCH" | "PUT" | "POST", Resource::Entity(item), Suffix::None) => {
                self.change_addressed(operation, &item.kind, item.id.clone(), None, references)
            }
            ("DELETE" | "PATCH" | "PUT", Resource::Property(item, name), _) if suffix != Suffix::Count => {
                self.change_property(operation, &item, &name, suffix, references)
            }
            _ => Err(ItemError::MethodNotAllowed(format!(
                "{method} does not apply to this path: POST goes to a set, and PATCH, PUT and DELETE to one item or property"
            ))),
        }
    }

    fn resource_to_change(&self, operation: &Operation, references: &References) -> Result<(Resource, Suffix)> {
        let (resource, suffix) = self.resolve(&operation.path, references)?;
        // A PATCH of an item property changes the item that it points to.
        if operation.method == "PATCH"
            && suffix == Suffix::None
            && let Resource::Property(owner, name) = &resource
            && self.link_seq(owner, name)?.is_some()
        {
            return Ok((Resource::Entity(self.entity(resource)?), suffix));
        }
        Ok((resource, suffix))
    }

    /// Changes the item whose id is in the URL.
    fn change_addressed(
        &self,
        operation: &Operation,
        kind: &str,
        id: String,
        source: Option<&Item>,
        references: &References,
    ) -> Result<Changed> {
        let mut draft = if operation.method == "DELETE" && operation.json.is_none() {
            Draft::default()
        } else {
            body::draft(operation.required_json()?, references)?
        };
        if draft.id.as_ref().is_some_and(|given| !given.eq_ignore_ascii_case(&id)) {
            return bad_request("the id in the body differs from the one in the URL");
        }
        draft.id = Some(id);
        let default_action = action_of_method(operation, kind, draft.action)?;
        self.change_entity(operation, kind, &draft, default_action, source)
    }

    fn change_entity(
        &self,
        operation: &Operation,
        kind: &str,
        draft: &Draft,
        default_action: Action,
        source: Option<&Item>,
    ) -> Result<Changed> {
        let kind = self.narrower_type(kind, draft.kind.as_deref())?;
        let action = draft.action.unwrap_or(default_action);
        let existed = match &draft.id {
            Some(id) if action != Action::Add => self.find(Some(kind), id)?.is_some(),
            _ => false,
        };
        let parent = source.map(Parent::existing);
        let Some(item) = self.apply(kind, draft, default_action, parent)? else { return Ok(Changed::deleted()) };

        let is_post = operation.method == "POST";
        // A row that is posted under its source is a change to the source, and Location says so.
        let location = match source {
            Some(source) if is_post => source.url(),
            _ => item.url(),
        };
        let reply = self.as_preferred(operation, &location, || {
            // The change may have hidden the item from the one who made it.
            let is_hidden = existed && self.readable(item.seq)?.is_none();
            let way = self.way_of(&operation.path, None)?;
            let json = if is_hidden {
                self.render_alone(&item, &Options { select: Some(Vec::new()), ..Options::default() }, &way)?
            } else {
                self.render_changed(&item, draft, &operation.options, &way)?
            };
            let status = if is_post && !existed { 201 } else { 200 };
            Ok(Reply::json_text(status, json))
        })?;
        self.changed(reply, item)
    }

    /// Returns the type of the item that a request is about. The `@odata.type` that it has `stated` may narrow a poly set.
    fn narrower_type<'k>(&self, kind: &'k str, stated: Option<&'k str>) -> Result<&'k str> {
        let Some(stated) = stated else { return Ok(kind) };
        if self.counts_as(kind, stated)? {
            Ok(kind)
        } else if self.counts_as(stated, kind)? {
            Ok(stated)
        } else {
            not_implemented(&format!("the @odata.type {stated} in the set {kind}"))
        }
    }

    /// Without an `$expand`, the reply to a change shows what its body has nested.
    fn render_changed(&self, item: &Item, draft: &Draft, options: &Options, way: &Way) -> Result<String> {
        if !options.expand.is_empty() {
            return self.render_alone(item, options, way);
        }
        self.reserve(draft.weight_of_shape())?;
        let mut shown =
            Options { select: options.select.clone(), languages: options.languages.clone(), ..draft.shape() };
        shown.pass_languages_down();
        self.render_alone(item, &shown, way)
    }

    fn change_property(
        &self,
        operation: &Operation,
        item: &Item,
        name: &str,
        suffix: Suffix,
        references: &References,
    ) -> Result<Changed> {
        if self.is_set_by_server(item, name)? {
            return bad_request(format!("{name} is set by the server"));
        }
        let field = new_value(operation, name, suffix, references)?;
        let draft = Draft { id: Some(item.id.clone()), ..Draft::default() }.with(name, field);
        let item = self.apply(&item.kind, &draft, Action::Edit, None)?.unwrap_or_default();
        if operation.method == "DELETE" {
            let mut reply = Reply::empty(204);
            // The change may have made a new generation.
            if item.generation.is_some() {
                reply = reply.with("Location", format!("{}{}", self.service_root(), item.url()));
            }
            return self.changed(reply, item);
        }

        let location = match suffix {
            Suffix::Ref => item.url(),
            Suffix::Value => format!("{}/{}/$value", item.url(), url_escape(name)),
            _ => format!("{}/{}", item.url(), url_escape(name)),
        };
        let reply = self.as_preferred(operation, &location, || self.property(&item, name, suffix))?;
        self.changed(reply, item)
    }

    /// Returns the reply that `full` makes, or an empty one if the client has asked for `return=minimal`.
    fn as_preferred(
        &self,
        operation: &Operation,
        location: &str,
        full: impl FnOnce() -> Result<Reply>,
    ) -> Result<Reply> {
        let reply = if prefers_minimal(&operation.prefer) {
            Reply::empty(204).with("Preference-Applied", "return=minimal")
        } else {
            full()?.with("Preference-Applied", "return=representation")
        };
        Ok(reply.with("Location", format!("{}{location}", self.service_root())))
    }

    fn changed(&self, reply: Reply, item: Item) -> Result<Changed> {
        let reply = self.tagged(reply, &item)?;
        Ok(Changed { reply, item: Some(Reference { seq: item.seq, id: item.id }) })
    }
}

/// Returns what the HTTP method of a request to one item means. `stated` is the `@aras.action` in its body.
fn action_of_method(operation: &Operation, kind: &str, stated: Option<Action>) -> Result<Action> {
    match (operation.method.as_str(), stated) {
        ("DELETE", None | Some(Action::Delete | Action::Purge)) => Ok(Action::Delete),
        ("DELETE", _) | (_, Some(Action::Delete | Action::Purge | Action::Add)) => {
            bad_request("@aras.action contradicts the HTTP method")
        }
        // The vault verifies only a File that is posted to the set.
        _ if kind == FILE => forbidden("a File can be read and deleted, never changed; upload a new one"),
        ("POST", None) => {
            Err(ItemError::MethodNotAllowed("POST to one item needs an @aras.action; or use PATCH".into()))
        }
        _ if operation.matches_any() => Ok(Action::Merge),
        _ => Ok(Action::Edit),
    }
}

/// Returns what a request to one property sets it to.
fn new_value(operation: &Operation, name: &str, suffix: Suffix, references: &References) -> Result<Field> {
    if operation.method == "DELETE" {
        if operation.json.is_some() {
            return bad_request("clearing a property takes no body and no action");
        }
        return Ok(Field::Value(Value::Null));
    }
    match suffix {
        Suffix::Value => Ok(Field::Value(decode(&operation.body)?.into())),
        Suffix::Ref => {
            let url = operation.required_member("@odata.id")?.text().unwrap_or_default();
            Ok(Field::Item(body::reference(&url, references)?))
        }
        _ => body::field(name, operation.required_member("value")?, references),
    }
}
