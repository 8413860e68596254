//! The requests of an OData commit together with the vault's measurements, and how those complete its Files.

use std::sync::Arc;

use chunkvault_base::{FileId, VaultId};

use super::json_files::{is_located, is_nested_file};
use super::{DIGEST_ANNOTATION, Measured, Measurements, WrittenCommit};
use crate::batch::{Message, Part};
use crate::json::Json;
use crate::{Result, batch, too_deep};

/// About how much longer a File's JSON gets when it is completed.
const ADDED_TEXT_BYTES: usize = 150;
/// About how much memory one added value takes in a tree, with its name.
const ADDED_VALUE_BYTES: usize = 200;
/// A Located list, its row, and the two properties of that.
const VALUES_IN_LOCATED: usize = 4;
/// A Located list and its row lie this much deeper than their File.
const LEVELS_OF_LOCATED: usize = 2;

/// One request of a commit. It keeps the text of its JSON, which is parsed again in its turn, since ten thousand trees
/// would take many times the memory of their text.
pub(crate) struct Request {
    pub message: Message,
    pub has_json: bool,
    /// Whether its JSON as a whole is a new File.
    pub posts_file: bool,
    /// How many new Files its JSON holds, at any depth.
    pub file_count: usize,
}

/// The requests of a commit, checked and ready for the item server but for the measurements.
pub(crate) struct CheckedBatch {
    pub requests: Vec<Request>,
    pub vault: VaultId,
    pub wants_minimal_reply: bool,
    pub max_nesting: usize,
}

impl CheckedBatch {
    pub fn length(&self) -> usize {
        self.requests.iter().map(|request| request.message.length()).sum()
    }
}

/// An OData commit with the vault's measurements. Its clones share both.
#[derive(Clone)]
pub struct MeasuredBatch {
    checked: Arc<CheckedBatch>,
    measured: Arc<Measurements>,
}

impl MeasuredBatch {
    pub(crate) fn new(checked: Arc<CheckedBatch>, measured: &Measurements) -> Self {
        Self { checked, measured: Arc::new(measured.clone()) }
    }

    /// Returns how many requests it has. More than one form a change set.
    pub fn request_count(&self) -> usize {
        self.checked.requests.len()
    }

    /// Tells whether the client has asked for `return=minimal`.
    pub fn wants_minimal_reply(&self) -> bool {
        self.checked.wants_minimal_reply
    }

    /// Returns the length of its requests in bytes, before they are completed.
    pub fn length(&self) -> usize {
        self.checked.length()
    }

    /// Returns each request as the client has sent it, with what must be done to its JSON once that is parsed.
    pub fn requests(&self) -> impl Iterator<Item = (&Message, Completion)> {
        self.checked.requests.iter().map(|request| (&request.message, self.completion_of(request)))
    }

    fn completion_of(&self, request: &Request) -> Completion {
        Completion { batch: self.clone(), posts_file: request.posts_file, file_count: request.file_count }
    }

    /// Writes the completed requests as one batch, for an item server in another process.
    pub(super) fn write(&self) -> WrittenCommit {
        let mut parts = Vec::with_capacity(self.request_count());
        for request in &self.checked.requests {
            let mut message = request.message.clone();
            if request.has_json
                && let Ok(mut json) = Json::parse(&message.body, self.checked.max_nesting)
            {
                self.complete(&mut json, request.posts_file);
                message.body = json.to_string().into();
            }
            parts.push(Part::Message(message));
        }
        if parts.len() > 1 {
            parts = vec![Part::ChangeSet(parts)];
        }
        let (content_type, body) = batch::write(&parts);
        WrittenCommit { content_type, body: body.into() }
    }

    /// Fills the measurements into each new File of a request's JSON.
    fn complete(&self, json: &mut Json, is_new_file: bool) -> Growth {
        let mut growth = Growth::default();
        self.complete_at(1, json, is_new_file, &mut growth);
        growth
    }

    fn complete_at(&self, depth: usize, json: &mut Json, is_new_file: bool, growth: &mut Growth) {
        let file = if is_new_file { self.measured_file(json) } else { None };
        match json {
            Json::Scalar(_) => {}
            Json::Array(items) => {
                for item in items {
                    self.complete_at(depth + 1, item, is_nested_file(item), growth);
                }
            }
            Json::Object(members) => {
                if let Some((id, measured)) = file {
                    normalise_file(members, *id);
                    self.fill_file(depth, members, measured, growth);
                }
                for (_, value) in members {
                    self.complete_at(depth + 1, value, is_nested_file(value), growth);
                }
            }
        }
    }

    fn measured_file(&self, file: &Json) -> Option<(&FileId, &Measured)> {
        let id: FileId = file.get("id")?.text()?.trim().parse().ok()?;
        self.measured.get_key_value(&id)
    }

    fn fill_file(&self, depth: usize, members: &mut Vec<(String, Json)>, measured: &Measured, growth: &mut Growth) {
        if fill(members, "file_size", Json::number(measured.size)) {
            growth.values += 1;
        }
        if fill(members, "Located", located_at(self.checked.vault)) {
            growth.values += VALUES_IN_LOCATED;
            growth.deepest_level = growth.deepest_level.max(depth + LEVELS_OF_LOCATED);
        }
        if let Some(md5) = measured.md5
            && fill(members, "checksum", Json::string(&md5.to_string()))
        {
            growth.values += 1;
        }
        if let Some(xxh3) = measured.xxh3 {
            members.retain(|(name, _)| name != DIGEST_ANNOTATION);
            members.push((DIGEST_ANNOTATION.into(), Json::string(&xxh3.to_string())));
            growth.values += 1;
        }
    }
}

/// What the measurements have added to one request's JSON.
#[derive(Default)]
struct Growth {
    values: usize,
    deepest_level: usize,
}

/// Completes the new Files in one request of a [`MeasuredBatch`], for an item server that parses the request itself.
pub struct Completion {
    batch: MeasuredBatch,
    posts_file: bool,
    file_count: usize,
}

impl Completion {
    /// Returns about how many bytes longer the request would be if it were completed and written out.
    pub fn added_length(&self) -> usize {
        self.file_count * ADDED_TEXT_BYTES
    }

    /// Fills the measurements into the request's JSON, and returns how many bytes of memory that has added.
    /// It fails if the JSON has become too deep, as it would if it were written out and parsed.
    pub fn apply(&self, json: &mut Json, max_nesting: usize) -> Result<usize> {
        if self.file_count == 0 {
            return Ok(0);
        }
        let growth = self.batch.complete(json, self.posts_file);
        if growth.deepest_level > max_nesting {
            return too_deep("the JSON", max_nesting);
        }
        Ok(growth.values * ADDED_VALUE_BYTES)
    }
}

/// Gives the File's id, and the name of its Located list, the one spelling that every item server takes.
fn normalise_file(members: &mut [(String, Json)], id: FileId) {
    for (name, value) in members {
        if name == "id" {
            *value = Json::string(&id.to_string());
        } else if is_located(name) {
            *name = "Located".into();
        }
    }
}

fn located_at(vault: VaultId) -> Json {
    let version = ("file_version".into(), Json::number(1));
    let related = ("related_id".into(), Json::string(&vault.to_string()));
    Json::Array(vec![Json::Object(vec![version, related])])
}

/// Sets a member that is absent or blank, and tells whether it did.
fn fill(members: &mut Vec<(String, Json)>, name: &str, value: Json) -> bool {
    match members.iter_mut().find(|(key, _)| key == name) {
        Some((_, present)) if present.is_blank() => *present = value,
        Some(_) => return false,
        None => members.push((name.into(), value)),
    }
    true
}
