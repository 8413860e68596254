//! The item server's half of the adapters: the way in, and what Maximo's and ARIS's translations share.
//!
//! Only a vault calls this, so an interface is off unless some vault's `--protocols` names it.

use bytes::Bytes;
use chunkvault_base::{FileId, cpu};
use chunkvault_wire::adapters::{self, Adapter, Answer, Call, Refusal, Request, SessionTask, Task};
use chunkvault_wire::json::{Checked, Json};
use chunkvault_wire::weight;
use serde_json::{Map, Value};

use super::reply::{Reply, log_if_internal, retry_after_seconds};
use crate::Items;
use crate::error::{ItemError, Result, bad_request, forbidden};
use crate::model::{Action, Authority, Draft, FILE, Field, Item, LOCATED, RELATED, Scope, Seq, Session};

/// A body's tree, what the interface's parser makes of that, and the drafts.
const TREES_OF_A_BODY: usize = 4;
/// More rows than a reply has room for, so the reply's own limit is what refuses.
pub const MAX_ROWS: u64 = 100_000;

/// A JSON object of a reply.
pub type Object = Map<String, Value>;

impl From<ItemError> for Refusal {
    fn from(error: ItemError) -> Self {
        log_if_internal(&error);
        let (status, code) = error.status_and_code();
        Self { retry_after_seconds: retry_after_seconds(&error), ..Self::new(status, code, error.to_string()) }
    }
}

impl Items {
    /// Answers a call that has come over HTTP.
    pub(super) async fn adapt_for_remote_vault(&self, who: &Authority, body: &Bytes) -> Result<Reply> {
        if who.endorsing_vaults().is_empty() {
            return forbidden("only a vault makes this call. One in another process needs --service-user");
        }
        let _charge = who.memory.charge(2 * body.len())?;
        let written = body.clone();
        let call = cpu::run_by_size(body.len(), move || Call::read(&written)).await??;
        let reply = Answer::write(&self.adapt(who, call).await.map_err(Refusal::from));
        Ok(Reply::new(reply.status, adapters::CONTENT_TYPE, reply.body))
    }

    /// Answers a vault's call.
    pub(crate) async fn adapt(&self, who: &Authority, call: Call) -> Result<Answer> {
        let (adapter, request) = match call.task {
            Task::Session(adapter, task) => return self.attend_to_session(adapter, task).await,
            Task::Request(adapter, request) => (adapter, request),
        };
        let mut who = Authority { body_bytes: call.body.len(), ..who.clone() };
        // Only in a commit does the vault's word stand for any File.
        who.endorsement.take_if(|endorsement| endorsement.files.is_none());
        match adapter {
            Adapter::Maximo => self.maximo(&who, request, call.body).await,
            Adapter::Aris => self.aris(who, request, call.body).await,
        }
    }

    async fn attend_to_session(&self, adapter: Adapter, task: SessionTask) -> Result<Answer> {
        let signed_in = match task {
            SessionTask::Begin { user, password, is_lean } => {
                self.authenticator.begin_session(adapter, user, password, is_lean).await?
            }
            SessionTask::Resume(session) => self.authenticator.resume_session(adapter, session).await?,
            SessionTask::End(session) => {
                self.authenticator.end_session(adapter, &session).await?;
                return Ok(Answer::empty(204));
            }
        };
        Ok(Answer::json(200, &signed_in))
    }
}

/// Marks the places in one reply where the vault is to put the bytes of Files.
pub struct FileMarker(String);

impl FileMarker {
    /// Returns the text that stands for a File's bytes in base64.
    pub fn place_of(&self, file: &Item) -> String {
        format!("{}{}", self.0, file.id)
    }

    /// Tells the vault of the places in an answer.
    pub fn mark(&self, answer: Answer) -> Answer {
        Answer { file_marker: Some(self.0.clone()), ..answer }
    }
}

impl Session<'_> {
    /// Makes a marker that no stored text can hold.
    pub(super) fn file_marker(&self) -> FileMarker {
        FileMarker(format!("file-{:032x}-", self.context.environment.random()))
    }

    /// Parses a request's body, within its budget. An empty one is an empty object.
    pub(super) fn parse_body(&self, body: &[u8]) -> Result<Json> {
        if body.trim_ascii().is_empty() {
            return Ok(Json::Object(Vec::new()));
        }
        let checked = Checked::new(body, self.context.max_nesting)?;
        self.reserve(TREES_OF_A_BODY * checked.weight())?;
        Ok(checked.build()?)
    }

    /// Charges for the parsed form of a request's query and headers.
    pub(super) fn reserve_for_options(&self, request: &Request) -> Result<()> {
        // A separator may have come as an escape, such as `%2C`.
        let query = request.query.replace('%', ",");
        let texts = request.headers.iter().map(|(_, value)| value).chain([&query]);
        self.reserve(texts.map(|text| weight::of_names(text)).sum())
    }

    /// Charges for keeping an item in memory, among many others.
    pub(super) fn reserve_for_item(&self, item: &Item) -> Result<()> {
        let properties = item.props.iter().map(|(name, value)| weight::of_property(name, value));
        self.reserve(size_of::<Item>() + properties.sum::<usize>())
    }

    /// Sets a member of a reply, and charges for it. What is nested in it has been charged for already.
    pub(super) fn set_member(
        &self,
        object: &mut Object,
        name: impl Into<String>,
        value: impl Into<Value>,
    ) -> Result<()> {
        let (name, value) = (name.into(), value.into());
        self.reserve(weight::of_property(&name, &value))?;
        self.count_in_reply(name.len())?;
        object.insert(name, value);
        Ok(())
    }

    /// Returns the row numbers of those rows of one relationship that the caller may read.
    pub(super) fn readable_rows(&self, source: &Item, relationship: &str) -> Result<Vec<Seq>> {
        self.first_readable(&Scope { kind: relationship.into(), source: Some(source.seq) }, u32::MAX.into())
    }
}

/// Returns the draft of a File whose bytes have come with the request.
pub fn new_file(request: &Request, id: FileId) -> Result<Draft> {
    let file = request.files.iter().find(|file| file.id == id);
    let Some((file, measured)) = file.and_then(|file| Some((file, file.measured?))) else {
        return bad_request("a file must come with its request, as base64");
    };
    let located = Draft::default().with(RELATED, Field::Value(file.vault.to_string().into()));
    let mut draft = Draft {
        kind: Some(FILE.into()),
        id: Some(id.to_string()),
        action: Some(Action::Add),
        xxh3: measured.xxh3,
        ..Draft::default()
    }
    .with("filename", Field::Value(file.name.as_str().into()))
    .with("file_size", Field::Value(measured.size.into()))
    .with(LOCATED, Field::Rows(vec![located]));
    if let Some(md5) = measured.md5 {
        draft = draft.with("checksum", Field::Value(md5.to_string().into()));
    }
    Ok(draft)
}

/// Returns the draft that does this to a stored item.
pub fn draft_for(item: &Item, action: Action) -> Draft {
    Draft { id: Some(item.id.clone()), action: Some(action), ..Draft::default() }
}

/// Returns the id that stays with an item or a row through all generations.
pub fn lasting_id(item: &Item) -> &str {
    item.config.as_ref().unwrap_or(&item.id)
}

/// Fails for a path that exists, but not for this method.
pub fn wrong_method<T>(request: &Request) -> Result<T> {
    let overriding = request.header("x-method-override").map(|_| " with this x-method-override").unwrap_or_default();
    Err(ItemError::MethodNotAllowed(format!("this path does not take {}{overriding}", request.method)))
}
