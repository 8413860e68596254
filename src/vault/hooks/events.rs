//! The events, and the JSON that a hook gets for each.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::{FileId, Md5, TransactionId, VaultId, Xxh3};
use chunkvault_storage::store::Manifest;
use chunkvault_wire::commit::DeclaredFile;
use chunkvault_wire::time::Timestamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::vault::transactions::Transaction;

/// The bytes of JSON that a name, a path or a login may take in a queued event, which must fit a journal record.
const MAX_TEXT_BYTES: usize = 1000;

/// The `type` of an event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum EventType {
    #[serde(rename = "upload.requested")]
    UploadRequested,
    #[serde(rename = "commit.requested")]
    CommitRequested,
    #[serde(rename = "file.committed")]
    FileCommitted,
    #[serde(rename = "file.deleted")]
    FileDeleted,
    #[serde(rename = "file.restored")]
    FileRestored,
    #[serde(rename = "file.damaged")]
    FileDamaged,
}

impl EventType {
    pub const ALL: [Self; 6] = [
        Self::UploadRequested,
        Self::CommitRequested,
        Self::FileCommitted,
        Self::FileDeleted,
        Self::FileRestored,
        Self::FileDamaged,
    ];

    /// Its name in JSON, in `--hook-events` and in the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::UploadRequested => "upload.requested",
            Self::CommitRequested => "commit.requested",
            Self::FileCommitted => "file.committed",
            Self::FileDeleted => "file.deleted",
            Self::FileRestored => "file.restored",
            Self::FileDamaged => "file.damaged",
        }
    }
}

/// A user, as an event names them.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Person {
    pub id: String,
    pub login: Option<String>,
}

impl Person {
    /// The user whose transaction this is.
    pub fn owning(transaction: &Transaction) -> Self {
        Self { id: transaction.user.clone(), login: transaction.login.clone() }
    }
}

/// A file, as an event describes it. A name or a size that is not known is null, and the other fields are left out.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FileFacts {
    pub id: FileId,
    pub name: Option<String>,
    pub size: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub xxh3: Option<Xxh3>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub md5: Option<Md5>,
    /// Where in the folders it goes, or has been.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// Whether it is only a part of a tus upload, which never becomes a File itself.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub partial: bool,
    /// Where the hook can read the bytes, until it has answered.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
}

impl FileFacts {
    /// A file of which only the id is known.
    pub fn of_id(id: FileId) -> Self {
        Self { id, name: None, size: None, xxh3: None, md5: None, path: None, partial: false, url: None }
    }

    /// A file of a commit.
    pub fn of_declared(declared: &DeclaredFile, manifest: &Manifest) -> Self {
        Self { name: Some(declared.name.clone()), path: declared.path.clone().map(String::from), ..Self::of(manifest) }
    }

    /// A file whose bytes have been measured.
    pub fn of(manifest: &Manifest) -> Self {
        Self {
            name: Some(manifest.name.clone()),
            size: Some(manifest.size),
            xxh3: Some(manifest.xxh3),
            md5: manifest.md5,
            ..Self::of_id(manifest.id)
        }
    }
}

/// Something that has happened to a file. It is the `data` of an event that is told afterwards.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct News {
    pub database: String,
    pub file: FileFacts,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<Person>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transaction: Option<TransactionId>,
}

/// What the journal keeps of an event until the hook has taken it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct QueuedEvent {
    pub id: String,
    pub kind: EventType,
    pub happened_millis: u64,
    pub news: News,
}

impl QueuedEvent {
    /// `occasion` tells this event from any other of its kind about the file. An event that is queued again after a
    /// crash has the same occasion, and so the same id, by which the hook can tell that it is a repeat.
    pub fn new(vault: VaultId, kind: EventType, occasion: &str, mut news: News, now: Duration) -> Self {
        let texts = [&mut news.file.name, &mut news.file.path];
        let login = news.user.as_mut().map(|user| &mut user.login);
        texts.into_iter().chain(login).flatten().for_each(shorten);

        let identity = format!("{vault} {} {} {occasion}", kind.name(), news.file.id);
        Self { id: message_id(xxh3_128(identity.as_bytes())), kind, happened_millis: now.as_millis() as u64, news }
    }
}

/// Cuts the middle out of a text that is too long, since its end says what kind of file it is.
fn shorten(text: &mut String) {
    while serde_json::to_vec(text).is_ok_and(|json| json.len() > MAX_TEXT_BYTES) {
        let kept_bytes = text.len() * 2 / 5;
        let cut = text.floor_char_boundary(kept_bytes)..text.ceil_char_boundary(text.len() - kept_bytes);
        text.replace_range(cut, "…");
    }
}

/// Writes a number as a `webhook-id`.
pub(super) fn message_id(number: u128) -> String {
    format!("msg_{number:032x}")
}

/// Writes an event's body. `data` gets the vault's id as one more field.
pub(super) fn body(kind: EventType, happened: Duration, vault: VaultId, data: &impl Serialize) -> Bytes {
    #[derive(Serialize)]
    struct Event<'a, Fields> {
        r#type: EventType,
        timestamp: String,
        data: Data<'a, Fields>,
    }
    #[derive(Serialize)]
    struct Data<'a, Fields> {
        vault: VaultId,
        #[serde(flatten)]
        fields: &'a Fields,
    }

    let timestamp = Timestamp::from_nanos(happened.as_nanos() as i64).to_millis_text();
    let event = Event { r#type: kind, timestamp, data: Data { vault, fields: data } };
    serde_json::to_vec(&event).unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_type_has_one_name() {
        for kind in EventType::ALL {
            assert_eq!(serde_json::to_value(kind).unwrap(), kind.name());
        }
    }

    #[test]
    fn the_longest_texts_fit_a_journal_record_and_keep_their_ends() {
        for letter in ["a", "\u{1}", "語"] {
            let long = Some(format!("{}.stp", letter.repeat(4096)));
            let file = FileFacts { name: long.clone(), path: long.clone(), ..FileFacts::of_id(FileId(1)) };
            let user = Some(Person { id: "u".repeat(128), login: long });
            let news = News { database: "d".repeat(80), file, user, transaction: Some(TransactionId(1)) };
            let event = QueuedEvent::new(VaultId(1), EventType::FileCommitted, "", news, Duration::ZERO);
            assert!(serde_json::to_vec(&event).unwrap().len() < 3800);
            assert!(event.news.file.name.unwrap().ends_with(".stp"));
        }
    }
}
