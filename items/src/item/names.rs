//! The types and properties that the server knows by name, and the form that any other name must have.
//!
//! There is no schema, so a name alone has to tell what it stands for.

use chunkvault_base::FileId;
use chunkvault_wire::text::excerpt;

use crate::error::{Result, bad_request};

/// The type of an uploaded file.
pub const FILE: &str = "File";
/// The type of a File's row that says which vault holds its bytes.
pub const LOCATED: &str = "Located";
/// The type of someone who signs in.
pub const USER: &str = "User";
/// The type that describes a vault.
pub const VAULT: &str = "Vault";
/// The type of a set of rights, which items name in `permission_id`.
pub const PERMISSION: &str = "Permission";
/// The type of a Permission's row that gives one user their rights.
pub const ACCESS: &str = "Access";
/// The type of a User's row that ranks a vault for downloads.
pub const READ_PRIORITY: &str = "ReadPriority";
/// The type of a rule by which files are copied between vaults.
pub const REPLICATION_RULE: &str = "ReplicationRule";
/// The type of a named value. Variables tell clients which protocol to speak.
pub const VARIABLE: &str = "Variable";

/// The types that only admins change, along with their relationship rows.
pub const ADMIN_TYPES: [&str; 5] = [USER, VAULT, PERMISSION, REPLICATION_RULE, VARIABLE];

/// The link from a relationship row to the item that it stands under.
pub const SOURCE: &str = "source_id";
/// The link from a relationship row to the item that it relates its source to.
pub const RELATED: &str = "related_id";
/// The link to the user who has locked an item.
pub const LOCKED_BY: &str = "locked_by_id";
/// The link from a User to the vault that they upload to.
pub const DEFAULT_VAULT: &str = "default_vault";

/// The properties that can name an item. The first that an item has is its `keyed_name`.
pub const NAMING_PROPERTIES: [&str; 4] = ["item_number", "name", "filename", "login_name"];
/// The properties that only the server sets.
pub const SYSTEM_PROPERTIES: [&str; 7] =
    ["id", "keyed_name", "created_on", "created_by_id", "modified_on", "modified_by_id", LOCKED_BY];

const MAX_NAME_BYTES: usize = 128;

/// Whether a name within an item stands for its relationship rows. Those are capitalised, and properties are not.
pub fn is_relationship(name: &str) -> bool {
    name.starts_with(char::is_uppercase)
}

/// Returns a name with a capital first letter, as a type or a relationship has.
pub fn capitalised(name: &str) -> String {
    let mut letters = name.chars();
    let Some(first) = letters.next() else { return String::new() };
    format!("{}{}", first.to_uppercase(), letters.as_str())
}

/// Returns the one spelling of a type: `Part CAD` is `Part_CAD`, and `file` is `File`.
pub fn type_name(name: &str) -> Result<String> {
    let name = name.trim().replace(' ', "_");
    check_name(&name)?;

    let mut known_types = ADMIN_TYPES.into_iter().chain([FILE, LOCATED, ACCESS, READ_PRIORITY]);
    match known_types.find(|known| known.eq_ignore_ascii_case(&name)) {
        Some(known) => Ok(known.into()),
        None => Ok(name),
    }
}

/// Fails unless the text can be the name of a type or a property. Names stand in JSON paths, URLs and XML tags, so
/// they keep to what is plain in all three.
pub fn check_name(name: &str) -> Result<()> {
    let is_plain = name.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_alphanumeric() || "_- ".contains(c))
        && !name.ends_with(' ')
        && name.len() <= MAX_NAME_BYTES;
    if !is_plain {
        return bad_request(format!(
            "{} is not a name: start with a letter, and use up to {MAX_NAME_BYTES} letters, digits, `_` and `-`",
            excerpt(name)
        ));
    }
    Ok(())
}

/// Returns an id in the form in which it is stored, or fails if the text is no id.
pub fn item_id(text: &str) -> Result<String> {
    match text.trim().parse::<FileId>() {
        Ok(id) => Ok(id.to_string()),
        Err(why) => bad_request(format!("the id {} {why}", excerpt(text))),
    }
}
