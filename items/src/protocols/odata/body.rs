//! From a JSON body to a [`Draft`].

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use chunkvault_base::extension::WITHHELD;
use chunkvault_wire::commit::{DIGEST_ANNOTATION, PRIVATE_ANNOTATION};
use chunkvault_wire::commit_batch::{is_nested_file, type_of};
use chunkvault_wire::folders::requests::Placement;
use chunkvault_wire::folders::{
    Attributes, EXECUTABLE_ANNOTATION, MODIFIED_ANNOTATION, PATH_ANNOTATION, STAMP_ANNOTATION, WITHIN_ANNOTATION,
};
use chunkvault_wire::json::Json;
use chunkvault_wire::language::parse_code;
use chunkvault_wire::odata::path;
use chunkvault_wire::odata::path::Segment;
use chunkvault_wire::text::excerpt;
use serde_json::Value;

use super::resource::{References, referenced};
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{Action, Draft, FILE, Field, LOCATED, Translation, is_relationship, parse_flag, type_name};
use crate::protocols::extended::{SetParts, explicit_field, guard_field};

const SET_ANNOTATION: &str = "@aras.set";

/// Reads an item, with the items that are nested in it.
pub fn draft(json: &Json, references: &References) -> Result<Draft> {
    let Json::Object(members) = json else { return bad_request("an item must be a JSON object") };
    let mut draft = Draft::default();
    if let Some(kind) = type_of(json) {
        draft.kind = Some(type_name(&kind)?);
    }

    let keys = LazyCell::new(|| members.iter().map(|(key, _)| key.as_str()).collect());
    let languages = stated_languages(members);
    for (key, value) in members {
        match key.as_str() {
            "id" if value.is_blank() => {}
            "id" => draft.id = Some(text_of(key, value)?),
            "@aras.action" => draft.action = Some(Action::parse(&text_of(key, value)?)?),
            "@odata.id" if json.get("id").is_none() => {
                let target = address(&text_of(key, value)?, references)?;
                draft.kind = target.kind;
                draft.id = target.id;
                draft.means_current = target.means_current;
            }
            WITHHELD => draft.is_private = true,
            DIGEST_ANNOTATION => draft.set_digest(&text_of(key, value)?)?,
            _ if key.eq_ignore_ascii_case(PRIVATE_ANNOTATION) => draft.set_private(&text_of(key, value)?)?,
            _ if key.ends_with(SET_ANNOTATION) => require_named_parts(key, value, &keys)?,
            _ => {
                if let Some((name, field)) = property(key, value, references)? {
                    draft = draft.with(name, in_language(field, languages.get(name))?);
                }
            }
        }
    }
    draft.placement = placement(json)?.map(Box::new);
    draft.fields.shrink_to_fit();
    Ok(draft)
}

/// Reads where in the folders a new File is to go, if it says so.
fn placement(json: &Json) -> Result<Option<Placement>> {
    let annotation = |key| json.get(key).map(|value| text_of(key, value)).transpose();
    let Some(path) = annotation(PATH_ANNOTATION)? else { return Ok(None) };
    let executable = annotation(EXECUTABLE_ANNOTATION)?.map(|flag| parse_flag(EXECUTABLE_ANNOTATION, &flag));
    let attributes = Attributes {
        modified: annotation(MODIFIED_ANNOTATION)?.map(|time| time.parse()).transpose()?,
        executable: executable.transpose()?.unwrap_or(false),
        stamp: annotation(STAMP_ANNOTATION)?,
    };
    Ok(Some(Placement { path: path.parse()?, attributes, private: false, within: annotation(WITHIN_ANNOTATION)? }))
}

/// Reads a member such as `name` or `name@odata.bind`, and returns the property's name and what it is set to.
/// It gives none for the annotations that only describe what a client has read.
fn property<'a>(key: &'a str, value: &Json, references: &References) -> Result<Option<(&'a str, Field)>> {
    if key.ends_with('@') {
        return bad_request(format!("the annotation in {} has no name", excerpt(key)));
    }
    // The vendor's documents have both spellings.
    if let Some((name, language)) = key.split_once("#@aras.lang.").or(key.split_once("@#aras.lang."))
        && !name.contains('@')
    {
        let Field::Value(text) = field(name, value, references)? else { return bad_request("a translation is text") };
        let translation = Translation { language: parse_code(language)?, text, is_main: false };
        return Ok(Some((name, Field::Translation(translation))));
    }
    let (name, annotation) = key.split_once('@').unwrap_or((key, ""));
    Ok(match annotation {
        "odata.bind" if is_relationship(name) => {
            return not_implemented("binding a relationship's rows (add a row with related_id@odata.bind)");
        }
        "odata.bind" if value.is_blank() => Some((name, Field::Value(Value::Null))),
        "odata.bind" => Some((name, Field::Item(reference(&text_of(key, value)?, references)?))),
        _ if key.contains("aras.lang.") => return not_implemented(&format!("the annotation in {}", excerpt(key))),
        "aras.permission_id" => Some((name, guard_field(name, value.text().as_deref())?)),
        "aras.explicit" => Some((name, explicit_field(name, value.text().as_deref())?)),
        "" if name == "located" && matches!(value, Json::Array(_)) => {
            Some((LOCATED, field(LOCATED, value, references)?))
        }
        "" => Some((name, field(name, value, references)?)),
        _ => None,
    })
}

/// Checks a member such as `"xp-cost@aras.set": "explicit"`. Each part has a member of its own, which is what sets it.
fn require_named_parts(key: &str, value: &Json, keys: &HashSet<&str>) -> Result<()> {
    let name = key.trim_end_matches(SET_ANNOTATION);
    let parts = SetParts::parse(name, &text_of(key, value)?)?;
    for (is_named, suffix) in
        [(parts.value, ""), (parts.guard, "@aras.permission_id"), (parts.explicit, "@aras.explicit")]
    {
        let member = format!("{name}{suffix}");
        if is_named && !keys.contains(member.as_str()) {
            return bad_request(format!("{} names {}, which is missing", excerpt(key), excerpt(&member)));
        }
    }
    Ok(())
}

/// Returns the languages that members such as `"label@aras.lang": "de"` state, by the names of their properties.
fn stated_languages(members: &[(String, Json)]) -> HashMap<&str, String> {
    let mut languages = HashMap::new();
    for (key, value) in members {
        if let Some(name) = key.strip_suffix("@aras.lang")
            && let Some(language) = value.text()
        {
            languages.insert(name, language);
        }
    }
    languages
}

/// Marks a plain value with the language that is stated for it, if one is.
fn in_language(field: Field, language: Option<&String>) -> Result<Field> {
    Ok(match (field, language) {
        (Field::Value(text), Some(language)) => {
            Field::Translation(Translation { language: parse_code(language)?, text, is_main: true })
        }
        (other, _) => other,
    })
}

fn text_of(key: &str, value: &Json) -> Result<String> {
    value.text().ok_or_else(|| ItemError::BadRequest(format!("{} must be text", excerpt(key))))
}

/// Reads the value of a property: a relationship's rows, a nested item, or a plain value.
pub fn field(name: &str, value: &Json, references: &References) -> Result<Field> {
    match value {
        Json::Array(rows) if is_relationship(name) => {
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
        Json::Object(_) => Ok(Field::Item(nested_item(value, references)?)),
        _ => match serde_json::from_str(&value.to_string()) {
            Ok(value) => Ok(Field::Value(value)),
            Err(error) => bad_request(format!("{} is not valid JSON: {error}", excerpt(name))),
        },
    }
}

fn nested_item(json: &Json, references: &References) -> Result<Draft> {
    let mut nested = draft(json, references)?;
    let only_points = nested.id.is_some() && nested.fields.is_empty();
    if is_nested_file(json) {
        nested.kind.get_or_insert(FILE.into());
    } else if only_points {
        nested.action.get_or_insert(Action::Get);
    }
    Ok(nested)
}

/// Reads the target of a link. Its id decides, since clients make up the name of the set.
pub fn reference(url: &str, references: &References) -> Result<Draft> {
    Ok(Draft { kind: None, ..address(url, references)? })
}

/// Reads the address of an existing item: `Type('id')`, absolute or relative, or `$1`.
fn address(url: &str, references: &References) -> Result<Draft> {
    match &path::parse(path::relative(url))?[..] {
        [only] if only.name.starts_with('$') => {
            let earlier = referenced(references, &only.name)?;
            // A request between the two may have made a new generation.
            Ok(Draft { means_current: true, ..Draft::reference(None, earlier.id.clone()) })
        }
        [.., Segment { name, key: Some(id) }] => Ok(Draft::reference(Some(type_name(name)?), id.clone())),
        _ => bad_request(format!("{} is not a reference such as Part('id')", excerpt(url))),
    }
}
