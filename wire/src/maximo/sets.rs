//! Which type a set's records have, and by which fields they are known.

use base64::Engine;

use super::scope::require_ordinary_set;
use crate::Result;
use crate::text::LENIENT_BASE64;

/// Sets that hold the same records.
struct Group {
    /// The first is the type of the items.
    names: &'static [&'static str],
    keys: &'static [&'static str],
    children: &'static [&'static str],
}

/// The item database has an index for the keys of each.
const GROUPS: [Group; 5] = [
    Group { names: &["mxasset", "mxapiasset"], keys: &["assetnum", "siteid"], children: &["assetmeter", "assetspec"] },
    Group { names: &["mxwo", "mxwodetail", "mxapiwodetail"], keys: &["wonum", "siteid"], children: &["woactivity"] },
    Group { names: &["mxoperloc"], keys: &["location", "siteid"], children: &["locationmeter", "locationspec"] },
    Group { names: &["mxitem"], keys: &["itemnum", "itemsetid"], children: &["itemspec"] },
    Group { names: &["mxsr"], keys: &["ticketid"], children: &["worklog"] },
];

/// The fields that tell the rows of a child apart, by the end of the child's name.
const CHILD_KEYS: [(&str, &str); 6] = [
    ("meter", "metername"),
    ("spec", "assetattrid"),
    ("activity", "taskid"),
    ("usercust", "personid"),
    ("sparepart", "itemnum"),
    ("material", "wpitemid"),
];

/// A set of records.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Set {
    /// Its name in links.
    pub name: String,
    /// The type of its items.
    pub kind: String,
    /// The fields whose values make a record's **key**. With none, the key is the item's id.
    pub keys: &'static [&'static str],
    /// The children to which a record has links even while it has no such rows.
    pub usual_children: &'static [&'static str],
}

impl Set {
    /// Returns the set of this name, whatever the case of its letters.
    pub fn named(name: &str) -> Result<Self> {
        let name = name.trim().to_lowercase();
        require_ordinary_set(&name)?;
        Ok(match GROUPS.iter().find(|group| group.names.contains(&name.as_str())) {
            Some(group) => Self { name, kind: group.names[0].into(), keys: group.keys, usual_children: group.children },
            None => Self { kind: name.clone(), name, keys: &[], usual_children: &[] },
        })
    }
}

/// Whether a name is the type of some group's records.
pub(super) fn is_keyed_type(name: &str) -> bool {
    GROUPS.iter().any(|group| group.names[0] == name.trim())
}

/// Returns the fields by which a child's row may be known. The first that a request gives counts.
pub fn child_keys(child: &str) -> Vec<String> {
    let mut keys = vec![format!("{child}id"), format!("{child}num")];
    keys.extend(CHILD_KEYS.iter().filter(|(end, _)| child.ends_with(end)).map(|(_, key)| key.to_string()));
    keys
}

/// Returns the id by which a path names a key. A slash would end the segment, so `_` stands for it.
pub fn encode_key(key: &str) -> String {
    format!("_{}", LENIENT_BASE64.encode(key).replace('=', "-").replace('/', "_"))
}

/// Returns the key that an id in a path stands for, if it has that form.
pub fn decode_key(id: &str) -> Option<String> {
    let encoded = id.strip_prefix('_')?.replace('-', "=").replace('_', "/");
    String::from_utf8(LENIENT_BASE64.decode(encoded).ok()?).ok()
}
