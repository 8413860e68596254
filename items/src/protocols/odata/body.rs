//! From a JSON body to a [`Draft`].

use chunkvault_base::extension::WITHHELD;
use chunkvault_wire::commit::{DIGEST_ANNOTATION, PRIVATE_ANNOTATION};
use chunkvault_wire::commit_batch::{is_nested_file, type_of};
use chunkvault_wire::json::Json;
use chunkvault_wire::odata::path;
use chunkvault_wire::text::excerpt;
use serde_json::Value;

use super::resource::{References, referenced};
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model;
use crate::model::{Action, Draft, FILE, Field, LOCATED};

pub fn draft(json: &Json, references: &References) -> Result<Draft> {
    let Json::Object(members) = json else { return bad_request("an item must be a JSON object") };
    let mut draft = Draft { kind: type_of(json).map(|kind| model::type_name(&kind)).transpose()?, ..Draft::default() };
    for (key, value) in members {
        let text = || value.text().ok_or_else(|| ItemError::BadRequest(format!("{} must be text", excerpt(key))));
        let (name, annotation) = key.split_once('@').unwrap_or((key, ""));
        let field = match (name, annotation) {
            _ if key.ends_with('@') => return bad_request(format!("the annotation in {} has no name", excerpt(key))),
            ("id", "") if value.is_blank() => continue,
            ("id", "") => {
                draft.id = Some(text()?);
                continue;
            }
            ("", "aras.action") => {
                draft.action = Some(Action::parse(&text()?)?);
                continue;
            }
            _ if key == WITHHELD => {
                draft.is_private = true;
                continue;
            }
            _ if key.eq_ignore_ascii_case(PRIVATE_ANNOTATION) => {
                draft.set_private(&text()?)?;
                continue;
            }
            _ if key == DIGEST_ANNOTATION => {
                draft.set_digest(&text()?)?;
                continue;
            }
            ("", "odata.id") if json.get("id").is_none() => {
                let target = reference(&text()?, references)?;
                (draft.kind, draft.id) = (target.kind, target.id);
                continue;
            }
            (_, "odata.bind") if model::is_relationship(name) => {
                return not_implemented("binding a relationship's rows (add a row with related_id@odata.bind)");
            }
            (_, "odata.bind") if value.is_blank() => Field::Value(Value::Null),
            (_, "odata.bind") => Field::Item(reference(&text()?, references)?),
            _ if key.contains("aras.lang.") => return not_implemented("a multilingual string"),
            (_, "aras.permission_id" | "aras.explicit" | "aras.set") => {
                return not_implemented("an attribute of an extended property");
            }
            ("located", "") if matches!(value, Json::Array(_)) => {
                draft = draft.with(LOCATED, field(LOCATED, value, references)?);
                continue;
            }
            (_, "") => field(name, value, references)?,
            // The other annotations only describe what a client has read.
            _ => continue,
        };
        draft = draft.with(name, field);
    }
    draft.fields.shrink_to_fit();
    Ok(draft)
}

pub fn field(name: &str, value: &Json, references: &References) -> Result<Field> {
    match value {
        Json::Array(rows) if model::is_relationship(name) => {
            let mut drafts = Vec::with_capacity(rows.len());
            for row in rows {
                drafts.push(draft(row, references)?);
            }
            Ok(Field::Rows(drafts))
        }
        Json::Array(values) if values.iter().any(|value| !matches!(value, Json::Scalar(_))) => bad_request(format!(
            "{} holds a list of items, so it is a relationship and must be capitalised",
            excerpt(name)
        )),
        Json::Object(_) => {
            let mut nested = draft(value, references)?;
            if is_nested_file(value) {
                nested.kind.get_or_insert(FILE.into());
            } else if nested.id.is_some() && nested.fields.is_empty() {
                nested.action.get_or_insert(Action::Get);
            }
            Ok(Field::Item(nested))
        }
        _ => serde_json::from_str(&value.to_string())
            .map(Field::Value)
            .map_err(|error| ItemError::BadRequest(format!("{} is not valid JSON: {error}", excerpt(name)))),
    }
}

/// `Type('id')`, absolute or relative, or `$1`.
pub fn reference(url: &str, references: &References) -> Result<Draft> {
    match &path::parse(path::relative(url))?[..] {
        [only] if only.name.starts_with('$') => {
            Ok(Draft::reference(None, referenced(references, &only.name)?.id.clone()))
        }
        [.., path::Segment { name, key: Some(id) }] => Ok(Draft::reference(Some(model::type_name(name)?), id.clone())),
        _ => bad_request(format!("{} is not a reference such as Part('id')", excerpt(url))),
    }
}
