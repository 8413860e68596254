//! Calls of methods, as in `POST Part('id')/method.Name`.

use chunkvault_wire::commit_batch::type_of;
use chunkvault_wire::json::Json;
use chunkvault_wire::odata::path;
use chunkvault_wire::text::query_value;

use super::operation::{Operation, Unparsed};
use super::resource::{References, Resource, Suffix};
use crate::Items;
use crate::error::{Result, bad_request, not_implemented};
use crate::model::{Authority, MethodCall, MethodRequest, Session, type_name};
use crate::protocols::reply::Reply;

/// What a call is about, as far as its URL or its body says.
#[derive(Default)]
struct Subject {
    kind: Option<String>,
    id: Option<String>,
}

impl Items {
    /// Answers a POST to a method with the JSON that the method returns.
    pub(super) async fn call_odata_method(&self, who: &Authority, request: Unparsed) -> Result<Reply> {
        let call = self.read(who, move |session| session.method_call(&request.parse(session)?)).await?;
        Ok(match &self.methods.call(who, &call).await?.json {
            Some(json) => Reply::json_text(200, json.to_string()),
            None => Reply::empty(204),
        })
    }
}

impl Session<'_> {
    fn method_call(&self, operation: &Operation) -> Result<MethodCall> {
        let (_, query) = path::split_query(&operation.url);
        if query.split('&').any(|pair| !pair.is_empty() && query_value(pair, "$format").is_none()) {
            return not_implemented("a query on a method, whose input goes in the body,");
        }
        let in_url = self.subject_in_url(operation)?;
        let in_body = operation.json.as_ref().map(subject_in_body).transpose()?.unwrap_or_default();
        if let (Some(addressed), Some(given)) = (&in_url.id, &in_body.id)
            && !addressed.eq_ignore_ascii_case(given)
        {
            return bad_request("the id in the body differs from the one in the URL");
        }
        let id = in_url.id.or(in_body.id);
        let item = id.as_deref().map(|id| self.find(None, id)).transpose()?.flatten();
        self.require_match(operation, item.as_ref())?;
        self.prepare_method(&MethodRequest {
            name: operation.method_name().unwrap_or_default(),
            kind: in_url.kind.or(in_body.kind).as_deref(),
            id: id.as_deref(),
            input: operation.json.as_ref(),
        })
    }

    fn subject_in_url(&self, operation: &Operation) -> Result<Subject> {
        let [before @ .., _] = &operation.path[..] else { return Ok(Subject::default()) };
        if before.is_empty() {
            return Ok(Subject::default());
        }
        match self.resolve(before, &References::new())? {
            (Resource::Set { kind, source: None }, Suffix::None) => Ok(Subject { kind: Some(kind), id: None }),
            (Resource::Set { .. }, Suffix::None) => not_implemented("a method on the rows of one item"),
            (resource, Suffix::None) => {
                let item = self.entity(resource)?;
                Ok(Subject { kind: Some(item.kind), id: Some(item.id) })
            }
            _ => bad_request("a method follows a set or an item"),
        }
    }
}

fn subject_in_body(json: &Json) -> Result<Subject> {
    if !matches!(json, Json::Object(_)) {
        return bad_request("a method's input is an item, and so must be a JSON object");
    }
    let kind = type_of(json).map(|kind| type_name(&kind)).transpose()?;
    let id = match json.get("id").filter(|id| !id.is_blank()).map(Json::text) {
        Some(None) => return bad_request("id must be text"),
        given => given.flatten(),
    };
    Ok(Subject { kind, id })
}
