//! The commit of the OData route: a batch of requests, which goes on to the item server as one change set.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::VaultId;

use super::batch::Message;
use super::commit::declared::{empty_commit, not_vouched, require_distinct_files};
pub use super::commit::json_files::{is_nested_file, type_of};
use super::commit::measured_batch::{CheckedBatch, Request};
use super::commit::{CommitBody, DeclaredFile, Forward, MeasuredBatch, Measurements, json_files};
use super::json::Checked;
use super::odata::path;
use super::odata::path::Segment;
use super::text::{escape_for_request_line, excerpt};
use super::{Result, WireError, batch, malformed};

/// Every other inner header is dropped, so that none can carry credentials or another method.
const KEPT_HEADERS: [&str; 6] = ["Accept", "Content-Type", "If-Match", "If-None-Match", "OData-Version", "Prefer"];
/// The memory that a request takes besides its text, in two copies.
const REQUEST_BYTES: usize = 1000;
/// The requests themselves, and the three copies that writing a batch takes.
const COPIES_OF_THE_TEXT: usize = 4;

/// The batch of a commit, checked to hold nothing that the vault cannot vouch for.
pub struct BatchCommit {
    checked: Arc<CheckedBatch>,
    files: Vec<DeclaredFile>,
    /// The memory that the tree of the largest request's JSON takes.
    largest_json_bytes: usize,
}

impl BatchCommit {
    /// Reads the body of a `vault.CommitTransaction`. Its Located rows may name only `vault`.
    /// `minimal` says that the client has asked for `return=minimal`.
    pub fn parse(content_type: &str, body: &Bytes, vault: VaultId, minimal: bool, max_nesting: usize) -> Result<Self> {
        let mut reader = BatchReader {
            batch: CheckedBatch { requests: Vec::new(), vault, wants_minimal_reply: minimal, max_nesting },
            files: Vec::new(),
            largest_json_bytes: 0,
        };
        let messages = batch::flatten(batch::parse(content_type, body, max_nesting)?);
        if messages.is_empty() {
            return empty_commit();
        }
        for (index, message) in messages.into_iter().enumerate() {
            reader.add(message).map_err(|error| in_request(index + 1, error))?;
        }

        let BatchReader { mut batch, files, largest_json_bytes } = reader;
        require_distinct_files(&files)?;
        give_content_ids(&mut batch.requests);
        Ok(Self { checked: Arc::new(batch), files, largest_json_bytes })
    }
}

impl CommitBody for BatchCommit {
    fn files(&self) -> &[DeclaredFile] {
        &self.files
    }

    fn length(&self) -> usize {
        self.checked.length()
    }

    fn weight(&self) -> usize {
        self.checked.requests.len() * REQUEST_BYTES + COPIES_OF_THE_TEXT * self.length() + self.largest_json_bytes
    }

    fn forward(&self, measured: &Measurements) -> Forward {
        Forward::Batch(MeasuredBatch::new(self.checked.clone(), measured))
    }
}

/// A commit whose requests are being read, one at a time.
struct BatchReader {
    batch: CheckedBatch,
    files: Vec<DeclaredFile>,
    largest_json_bytes: usize,
}

impl BatchReader {
    fn add(&mut self, mut message: Message) -> Result<()> {
        let (method, url) = message.request_line()?;
        let url = path::relative(url);
        let (resource, _) = path::split_query(url);
        let segments = path::parse(resource)?;
        require_vouchable(&method, url, &segments)?;

        let posts_file = posts_file(&method, &segments);
        let is_raw_value = segments.last().is_some_and(|last| last.is("$value"));
        let has_json = !is_raw_value && (posts_file || !message.body.trim_ascii().is_empty());
        let files_before = self.files.len();
        if has_json {
            let json = Checked::new(&message.body, self.batch.max_nesting)?;
            self.largest_json_bytes = self.largest_json_bytes.max(json.weight());
            json_files::find_files(&json.build()?, posts_file, self.batch.vault, &mut self.files)?;
        }
        let file_count = self.files.len() - files_before;

        message.first_line = format!("{method} {} HTTP/1.1", escape_for_request_line(url));
        message.headers.retain(|(name, _)| KEPT_HEADERS.iter().any(|kept| kept.eq_ignore_ascii_case(name)));
        if has_json {
            replace_header(&mut message, "Content-Type", "application/json");
        }
        if self.batch.wants_minimal_reply {
            replace_header(&mut message, "Prefer", "return=minimal");
        }
        self.batch.requests.push(Request { message, has_json, posts_file, file_count });
        Ok(())
    }
}

/// Makes an error say which request of the batch it is about.
fn in_request(number: usize, error: WireError) -> WireError {
    match error {
        WireError::Malformed(why) => WireError::Malformed(format!("request {number} of the batch: {why}")),
        other => other,
    }
}

fn posts_file(method: &str, segments: &[Segment]) -> bool {
    method == "POST" && matches!(segments, [only] if only.is("File") && only.key.is_none())
}

/// Refuses a request that reads, or whose URL could reach a File or a Located row that the vault has not verified.
fn require_vouchable(method: &str, url: &str, segments: &[Segment]) -> Result<()> {
    if !matches!(method, "POST" | "PATCH" | "PUT" | "DELETE") {
        return malformed(format!("a commit is one change set, which cannot hold a {method} request"));
    }
    let names = |name| segments.iter().any(|segment| segment.is(name));
    let deletes_one_item = method == "DELETE" && segments.len() == 1;
    let changes_a_file = names("File") && !posts_file(method, segments) && !deletes_one_item;
    if names("Located") || names("$batch") || changes_a_file {
        return not_vouched(&format!("{method} {}", excerpt(url)));
    }
    Ok(())
}

fn replace_header(message: &mut Message, name: &str, value: &str) {
    message.headers.retain(|(present, _)| !present.eq_ignore_ascii_case(name));
    message.headers.push((name.into(), value.into()));
}

/// A change set needs a Content-ID on each request. The client's own stay, since `$1` may refer to them.
fn give_content_ids(requests: &mut [Request]) {
    if requests.len() <= 1 {
        return;
    }
    let taken: HashSet<_> = requests.iter().filter_map(|request| request.message.content_id.clone()).collect();
    let mut free = (1u32..).map(|number| number.to_string()).filter(|id| !taken.contains(id));
    for request in requests {
        if request.message.content_id.is_none() {
            request.message.content_id = free.next();
        }
    }
}
