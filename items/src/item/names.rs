//! The types and properties that the server knows by name, and the form that any other name must have.
//!
//! A type need not be declared, so a name alone has to tell what it stands for.

use chunkvault_base::FileId;
use chunkvault_wire::language::ENGLISH;
pub use chunkvault_wire::text::capitalised;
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

/// The type of a file or a folder at a path. No type that a client makes can have a dot in its name.
pub const ENTRY: &str = "chunkvault.Entry";

/// The type of an object of ARIS.
pub const ARIS_OBJECT: &str = "ARIS_Object";
/// The type of a model of ARIS.
pub const ARIS_MODEL: &str = "ARIS_Model";

/// The type that declares another.
pub const ITEM_TYPE: &str = "ItemType";
/// The type of an ItemType's row that declares a property.
pub const PROPERTY: &str = "Property";
/// The type of a poly type's row that names one of its types.
pub const MORPHAE: &str = "Morphae";
/// The type of a counter from which items are numbered.
pub const SEQUENCE: &str = "Sequence";
/// The type of a group of users, and of the alias that stands for one user.
pub const IDENTITY: &str = "Identity";
/// The type of an Identity's row that puts another into that group.
pub const MEMBER: &str = "Member";
/// The type of a User's row that leads to the Identity which stands for them.
pub const ALIAS: &str = "Alias";
/// The type that defines an xProperty, which is a property whose name starts with `xp-`.
pub const EXTENDED_PROPERTY: &str = "xPropertyDefinition";
/// The type of a class, which gives xProperties to the items in it.
pub const CLASS: &str = "xClass";
/// The type of an ItemType's row that assigns an xProperty to its type.
pub const TYPE_EXTENSION: &str = "ItemType_xPropertyDefinition";
/// The type of an xClass's row that gives its items an xProperty.
pub const CLASS_EXTENSION: &str = "XClass_xPropertyDefinition";
/// What follows a type's name in that of the rows which put its items into classes.
pub const CLASSIFICATION_SUFFIX: &str = "_xClass";
/// The poly type that spans all types with xProperties.
pub const CONTAINER: &str = "xPropertyContainerItem";
/// The type of a set of rights to the value of an xProperty.
pub const VALUE_PERMISSION: &str = "Permission_PropertyValue";

/// The types whose items say how other items behave. Only admins change those and their rows. A row that happens to
/// have such a type is an ordinary one.
pub const DECLARING_TYPES: [&str; 6] = [ITEM_TYPE, SEQUENCE, IDENTITY, EXTENDED_PROPERTY, CLASS, VALUE_PERMISSION];
/// The types that only admins change, along with their relationship rows.
pub const ADMIN_TYPES: [&str; 5] = [USER, VAULT, PERMISSION, REPLICATION_RULE, VARIABLE];

/// The link from a relationship row to the item that it stands under.
pub const SOURCE: &str = "source_id";
/// The link from a relationship row to the item that it relates its source to.
pub const RELATED: &str = "related_id";
/// The link to the user who has locked an item.
pub const LOCKED_BY: &str = "locked_by_id";
/// The link from an xClass to the one that it inherits from.
pub const PARENT: &str = "parent_id";
/// The link from an object or a model of ARIS to the folder that it is filed in.
pub const GROUP: &str = "group_id";
/// The link from a model of ARIS to its picture.
pub const GRAPHIC: &str = "graphic";
/// The link from a User to the vault that they upload to.
pub const DEFAULT_VAULT: &str = "default_vault";

/// The properties that can name an item. The first that an item has is its `keyed_name`.
pub const NAMING_PROPERTIES: [&str; 4] = ["item_number", "name", "filename", "login_name"];
/// The properties that only the server sets.
pub const SYSTEM_PROPERTIES: [&str; 7] =
    ["id", "keyed_name", "created_on", "created_by_id", "modified_on", "modified_by_id", LOCKED_BY];
/// The properties that every item answers. Only the server sets them on an item with versions. On any other, a value
/// that a client has stored takes the place of the server's.
pub const STANDARD_PROPERTIES: [&str; 5] = [GENERATION, CONFIG_ID, IS_CURRENT, MAJOR_REV, TYPE_ID];
/// The number of a generation, from 1.
pub const GENERATION: &str = "generation";
/// The id that all generations of an item share, which is the first one's.
pub const CONFIG_ID: &str = "config_id";
/// Whether a generation is the newest.
pub const IS_CURRENT: &str = "is_current";
/// The revision, which advances when a released item is changed.
pub const MAJOR_REV: &str = "major_rev";
/// The id of the item's type.
pub const TYPE_ID: &str = "itemtype";
/// Whether an item has been promoted to the state `Released`.
pub const IS_RELEASED: &str = "is_released";
/// Where an item is in its life.
pub const STATE: &str = "state";
/// The place of a row among those of its relationship.
pub const SORT_ORDER: &str = "sort_order";
/// A File's media type.
pub const MIMETYPE: &str = "mimetype";

/// The server's note that an item has the Permission of the folder which it is filed in.
pub const INHERITS_NOTE: &str = "@inherits";

const MAX_NAME_BYTES: usize = 128;

/// Whether a name within an item stands for its relationship rows. Those are capitalised, and properties are not.
pub fn is_relationship(name: &str) -> bool {
    name.starts_with(char::is_uppercase)
}

/// Whether a type is that of the objects or the models of ARIS.
pub fn is_of_aris(kind: &str) -> bool {
    kind.eq_ignore_ascii_case(ARIS_OBJECT) || kind.eq_ignore_ascii_case(ARIS_MODEL)
}

/// Whether a name is that of an xProperty.
pub fn is_extended(name: &str) -> bool {
    name.starts_with("xp-")
}

/// Whether a key of an item's stored properties, or the name of a link, is the server's note about a property. No
/// property's own name can hold an `@`.
pub fn is_note(key: &str) -> bool {
    key.contains('@')
}

/// Returns the key under which an item notes whether an xProperty is defined explicitly.
pub fn explicit_key(name: &str) -> String {
    format!("{name}@explicit")
}

/// Returns the name of the link from an item to the Permission_PropertyValue that guards one of its xProperties.
pub fn guard_name(name: &str) -> String {
    format!("{name}@permission")
}

/// Returns the key under which a multilingual property has its text in a language. English has the name itself.
pub fn translation_key(name: &str, language: &str) -> String {
    if language == ENGLISH { name.into() } else { language_key(name, language) }
}

/// Returns the name by which a condition asks for a property in one language, whatever the caller's own is.
pub fn language_key(name: &str, language: &str) -> String {
    format!("{name}@lang.{language}")
}

/// Splits the result of [`translation_key`] into the name and the language.
pub fn split_translation_key(key: &str) -> (&str, &str) {
    key.split_once("@lang.").unwrap_or((key, ENGLISH))
}

/// Returns the one spelling of a type: `Part CAD` is `Part_CAD`, and `file` is `File`.
pub fn type_name(name: &str) -> Result<String> {
    let name = name.trim().replace(' ', "_");
    if let Some(known) = built_in_type(&name) {
        return Ok(known.into());
    }
    check_name(&name)?;
    Ok(name)
}

/// Returns the spelling of a type on which the server itself depends, or none for any other.
pub fn built_in_type(name: &str) -> Option<&'static str> {
    let mut known = ADMIN_TYPES.into_iter().chain(DECLARING_TYPES).chain([FILE, LOCATED, ACCESS, READ_PRIORITY, ENTRY]);
    known.find(|known| known.eq_ignore_ascii_case(name))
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
