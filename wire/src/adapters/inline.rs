//! Files that stand in a JSON body as base64. The vault takes them out, so the item server sees only their ids.

use chunkvault_base::FileId;

use super::base64;
use crate::json::Json;
use crate::{Result, WireError, malformed};

/// The members of a JSON object.
pub type Members = [(String, Json)];

/// A file that has been taken out of a body.
pub struct InlineFile {
    pub id: FileId,
    pub name: String,
    pub bytes: Vec<u8>,
}

/// Where an object has a file.
pub struct FileMember {
    /// The index of the member that holds the base64.
    pub member: usize,
    pub name: String,
}

/// Tells where an object has a file, if it has one. It is given the name of the list that the object stands in.
pub type Finder = fn(&str, &Members) -> Result<Option<FileMember>>;

/// Takes all files out of a body, and leaves a new id in the place of each.
pub fn take_files(json: &mut Json, find: Finder, new_id: &mut dyn FnMut() -> FileId) -> Result<Vec<InlineFile>> {
    let mut taker = Taker { find, new_id, files: Vec::new() };
    taker.visit("", json)?;
    Ok(taker.files)
}

struct Taker<'a> {
    find: Finder,
    new_id: &'a mut dyn FnMut() -> FileId,
    files: Vec<InlineFile>,
}

impl Taker<'_> {
    /// `name` is that of the member which the value stands in.
    fn visit(&mut self, name: &str, json: &mut Json) -> Result<()> {
        match json {
            Json::Scalar(_) => Ok(()),
            Json::Array(values) => values.iter_mut().try_for_each(|value| self.visit(name, value)),
            Json::Object(members) => match (self.find)(name, members)? {
                Some(place) => self.take(place, members),
                None => members.iter_mut().try_for_each(|(name, value)| self.visit(name, value)),
            },
        }
    }

    fn take(&mut self, place: FileMember, members: &mut Members) -> Result<()> {
        let (key, value) = &mut members[place.member];
        let Some(text) = value.string_contents() else { return malformed(format!("{key} must be text in base64")) };
        let bytes = base64::decode(&text).map_err(|_| WireError::Malformed(format!("{key} is not valid base64")))?;

        let id = (self.new_id)();
        *value = Json::string(&id.to_string());
        self.files.push(InlineFile { id, name: place.name, bytes });
        Ok(())
    }
}
