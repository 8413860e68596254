//! Finding the new Files in the JSON of a commit, and refusing what the vault cannot vouch for.

use chunkvault_base::VaultId;

use super::declared::{DeclaredFile, FileProperties, LocatedLinks, not_vouched};
use crate::folders::PATH_ANNOTATION;
use crate::json::Json;
use crate::odata::path;
use crate::text::excerpt;
use crate::{Result, malformed};

/// The properties that the vault verifies. They must be spelt so, or the item server might read other ones.
const FILE_PROPERTIES: [&str; 4] = ["id", "filename", "file_size", "checksum"];

/// Tells whether a value inside another item is a new File. Clients state no type there, so its properties must tell.
pub fn is_nested_file(json: &Json) -> bool {
    json.get("id").is_some() && json.get("filename").is_some()
}

/// Returns the item type that an object's `@odata.type` names, without any namespace.
pub fn type_of(json: &Json) -> Option<String> {
    let qualified = json.get("@odata.type")?.text()?;
    qualified.rsplit(['#', '.']).next().map(str::to_string)
}

pub(super) fn is_located(name: &str) -> bool {
    name.eq_ignore_ascii_case("Located")
}

fn is_file(kind: &str) -> bool {
    kind.eq_ignore_ascii_case("File")
}

fn is_scalar(json: &Json) -> bool {
    matches!(json, Json::Scalar(_))
}

/// Tells whether an object only points at an existing item.
fn is_link(json: &Json) -> bool {
    let Json::Object(members) = json else { return false };
    members.iter().all(|(name, _)| name == "id" || name.starts_with("@odata."))
}

/// Adds the new Files in `json` to `files`. `is_new_file` says whether `json` itself is one.
pub(crate) fn find_files(json: &Json, is_new_file: bool, vault: VaultId, files: &mut Vec<DeclaredFile>) -> Result<()> {
    if is_new_file {
        files.push(read_file(json, vault)?);
    } else if let Some(kind) = type_of(json)
        && (is_located(&kind) || is_file(&kind) && !is_link(json))
    {
        return not_vouched(&format!("a {kind} in this place"));
    }

    match json {
        Json::Scalar(_) => {}
        Json::Array(items) => {
            for item in items {
                find_files(item, is_nested_file(item), vault, files)?;
            }
        }
        Json::Object(members) => {
            for (name, value) in members {
                let is_checked_row = is_new_file && is_located(name);
                // A plain property may be called `located`.
                let is_plain_property = name == "located" && is_scalar(value);
                if is_checked_row || is_plain_property {
                    continue;
                }
                let before_annotation = name.split('@').next().unwrap_or(name);
                if is_located(before_annotation) {
                    return not_vouched("Located outside a File");
                }
                find_files(value, is_nested_file(value), vault, files)?;
            }
        }
    }
    Ok(())
}

fn read_file(json: &Json, vault: VaultId) -> Result<DeclaredFile> {
    let text = |name| json.get(name).and_then(Json::text);
    let (Json::Object(members), Some(id)) = (json, text("id")) else {
        return malformed("a File must be a JSON object whose id is the fileId of its upload");
    };
    require_plain_properties(members)?;
    let mut file = DeclaredFile::from_properties(FileProperties {
        id: &id,
        filename: text("filename"),
        file_size: text("file_size"),
        checksum: text("checksum"),
    })?;
    // The item server refuses one that is no path.
    file.path = text(PATH_ANNOTATION).and_then(|path| path.parse().ok());

    // Any other action could succeed on a File that someone else created.
    if let Some(action) = text("@aras.action")
        && action != "add"
    {
        return not_vouched(&format!("a File with the action {}", excerpt(&action)));
    }
    if let Some(kind) = type_of(json)
        && !is_file(&kind)
    {
        let kind = excerpt(&kind);
        return malformed(format!("an object with id and filename is a File, but {} has the type {kind}", file.id));
    }

    let located: Vec<_> = members.iter().filter(|(name, _)| is_located(name)).map(|(_, rows)| rows).collect();
    match located[..] {
        [] => {}
        [rows] if rows.is_blank() => {}
        [Json::Array(rows)] if rows.len() == 1 => check_located_row(&file, &rows[0], vault)?,
        _ => return malformed(format!("File {}: Located must be a list of one row, for this vault", file.id)),
    }
    Ok(file)
}

fn require_plain_properties(members: &[(String, Json)]) -> Result<()> {
    for (name, value) in members {
        let Some(known) = FILE_PROPERTIES.iter().find(|known| name.eq_ignore_ascii_case(known)) else { continue };
        if known != name {
            return malformed(format!("write the File's {name} as {known}"));
        }
        if !is_scalar(value) {
            return malformed(format!("{known} must be a plain value"));
        }
    }
    Ok(())
}

fn check_located_row(file: &DeclaredFile, row: &Json, vault: VaultId) -> Result<()> {
    let Json::Object(members) = row else { return file.check_located(vault, &LocatedLinks::default()) };

    let mut related_ids = Vec::new();
    let mut source_ids = Vec::new();
    for (name, value) in members {
        let (property, annotation) = name.split_once('@').unwrap_or((name, ""));
        if annotation == "aras.action" && value.text().as_deref() != Some("add") {
            return not_vouched("a change to a Located row");
        }
        // A link can be written in three ways.
        let target = if annotation == "odata.bind" {
            value.text().map(|url| path::last_key(&url).unwrap_or(url))
        } else if annotation.is_empty() && is_link(value) {
            value.get("id").and_then(Json::text)
        } else if !is_scalar(value) {
            return not_vouched("items inside a Located row");
        } else if annotation.is_empty() {
            value.text()
        } else {
            continue;
        };
        if property.eq_ignore_ascii_case("related_id") {
            related_ids.push(target);
        } else if property.eq_ignore_ascii_case("source_id") {
            source_ids.push(target);
        }
    }

    if related_ids.len() > 1 || source_ids.len() > 1 {
        return malformed(format!("File {}: its Located row gives a link twice", file.id));
    }
    let links = LocatedLinks {
        related_id: related_ids.first().and_then(Option::as_deref),
        source_id: source_ids.first().and_then(Option::as_deref),
    };
    file.check_located(vault, &links)
}
