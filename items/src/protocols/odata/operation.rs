//! One OData request, before and after it is parsed.

use bytes::Bytes;
use chunkvault_base::credentials::header_list;
use chunkvault_wire::batch::{Message, header};
use chunkvault_wire::commit::Completion;
use chunkvault_wire::json::{Checked, Json};
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::odata::path::Segment;
use chunkvault_wire::odata::{path, preference};
use chunkvault_wire::text::strip_prefix_any_case;
use chunkvault_wire::weight;
use http::Request;

use crate::error::{ItemError, Result, not_implemented};
use crate::model::Session;

/// The headers that an operation reads.
const HEADERS: [&str; 3] = ["prefer", "if-match", "if-none-match"];
const UNSUPPORTED_SEGMENTS: [&str; 3] = ["$all", "$crossjoin", "$entity"];
const UNSUPPORTED_PREFERENCES: [&str; 2] = ["respond-async", "odata.track-changes"];
/// A JSON body becomes a tree, and then a draft.
const COPIES_OF_A_BODY: usize = 2;

/// A parsed request, which reads or changes one resource.
pub struct Operation {
    pub method: String,
    /// Relative to the service root, with its query.
    pub url: String,
    pub path: Vec<Segment>,
    pub options: Options,
    /// The Prefer header, which is empty if there was none.
    pub prefer: String,
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub body: Bytes,
    /// The parsed body. It is none for a read, for a blank body, and for a raw `$value`.
    pub json: Option<Json>,
}

impl Operation {
    /// Returns the name of the server's method that its path ends with, if it ends with one.
    pub fn method_name(&self) -> Option<&str> {
        method_in(self.path.last()?)
    }

    /// Whether it is addressed to `$metadata`.
    pub fn is_for_metadata(&self) -> bool {
        is_metadata(&self.path)
    }

    /// Returns the body, and fails if there is none.
    pub fn required_json(&self) -> Result<&Json> {
        self.json.as_ref().ok_or_else(|| ItemError::BadRequest(format!("{} needs a JSON body", self.method)))
    }

    /// Returns a member of the body, and fails if there is none.
    pub fn required_member(&self, name: &str) -> Result<&Json> {
        let member = self.required_json()?.get(name);
        member.ok_or_else(|| ItemError::BadRequest(format!("the body must be an object with {name:?}")))
    }
}

/// A request whose URL and body are not parsed yet. That waits for its turn, so that a change set of thousands
/// has only one tree in memory at a time.
pub struct Unparsed {
    method: String,
    /// Relative to the service root, with its query.
    url: String,
    /// Its first line is not used.
    message: Message,
    /// For a request of a commit from the vault in this process: the measurements that its JSON still lacks.
    pub completion: Option<Completion>,
}

impl Unparsed {
    /// Takes a request that stands alone. `resource` is its path below the service root.
    pub fn from_request(resource: &str, request: &Request<Bytes>) -> Self {
        let url = match request.uri().query() {
            Some(query) => format!("{resource}?{query}"),
            None => resource.into(),
        };
        let mut message = Message { body: request.body().clone(), ..Message::default() };
        for name in HEADERS {
            if let Some(value) = header_list(request.headers(), name) {
                message.headers.push((name.into(), value));
            }
        }
        Self { method: request.method().to_string(), url, message, completion: None }
    }

    /// Takes a request from a batch.
    pub fn from_message(mut message: Message) -> Result<Self> {
        let (method, url) = message.request_line()?;
        let url = path::relative(url).to_string();
        message.first_line = String::new();
        Ok(Self { method, url, message, completion: None })
    }

    /// Makes a GET with no headers.
    pub fn get(url: &str) -> Self {
        Self { method: "GET".into(), url: path::relative(url).into(), message: Message::default(), completion: None }
    }

    /// Tells whether its method changes nothing.
    pub fn is_read(&self) -> bool {
        self.method == "GET" || self.method == "HEAD"
    }

    /// Tells whether it calls one of the server's methods.
    pub fn calls_method(&self) -> bool {
        let (resource, _) = path::split_query(&self.url);
        self.method == "POST" && path::parse(resource).is_ok_and(|path| path.last().and_then(method_in).is_some())
    }

    /// Returns the name by which later requests of its change set may refer to it.
    pub fn content_id(&self) -> Option<&str> {
        self.message.content_id.as_deref()
    }

    /// Returns the bytes of its URL and its body, by which a long job is told from a quick one.
    pub fn length(&self) -> usize {
        let added = self.completion.as_ref().map_or(0, Completion::added_length);
        self.url.len() + self.message.body.len() + added
    }

    /// Parses it, and charges the session for the memory of the result.
    pub fn parse(&self, session: &Session<'_>) -> Result<Operation> {
        let header = |name| header(&self.message.headers, name).map(str::to_string);
        session.reserve(weight::of_names(&self.url))?;
        let (resource, query) = path::split_query(&self.url);
        let path = path::parse(resource)?;
        let prefer = header("prefer").unwrap_or_default();
        require_supported(&path, &prefer)?;
        // Clients add `$format=xml` and the like, and the document has only one form.
        let query = if is_metadata(&path) { "" } else { query };
        let options = Options::parse(query, session.context.max_nesting)?;

        let body = self.message.body.clone();
        let is_raw_value = path.last().is_some_and(|last| last.is("$value"));
        let json = if self.is_read() || is_raw_value || body.trim_ascii().is_empty() {
            session.reserve(COPIES_OF_A_BODY * body.len())?;
            None
        } else {
            Some(self.parse_json(session)?)
        };
        Ok(Operation {
            method: self.method.clone(),
            url: self.url.clone(),
            path,
            options,
            prefer,
            if_match: header("if-match"),
            if_none_match: header("if-none-match"),
            body,
            json,
        })
    }

    fn parse_json(&self, session: &Session<'_>) -> Result<Json> {
        let max_nesting = session.context.max_nesting;
        let checked = Checked::new(&self.message.body, max_nesting)?;
        let Some(completion) = &self.completion else {
            session.reserve(COPIES_OF_A_BODY * checked.weight())?;
            return Ok(checked.build()?);
        };

        // The vault has charged the commit for the copies of its text, so only the tree is new.
        let tree_bytes = checked.weight().saturating_sub(self.message.body.len());
        session.reserve(COPIES_OF_A_BODY * tree_bytes)?;
        let mut json = checked.build()?;
        let added_bytes = completion.apply(&mut json, max_nesting)?;
        session.reserve(COPIES_OF_A_BODY * added_bytes)?;
        Ok(json)
    }
}

fn method_in(segment: &Segment) -> Option<&str> {
    strip_prefix_any_case(&segment.name, "method.")
}

fn is_metadata(path: &[Segment]) -> bool {
    matches!(path, [only] if only.is("$metadata"))
}

/// Refuses by name what OData has and this server lacks, so that no request is taken for something else.
fn require_supported(path: &[Segment], prefer: &str) -> Result<()> {
    for (index, segment) in path.iter().enumerate() {
        if UNSUPPORTED_SEGMENTS.iter().any(|name| segment.is(name)) {
            return not_implemented(&segment.name);
        }
        let is_last = index + 1 == path.len();
        if method_in(segment).is_some() && (!is_last || segment.key.is_some()) {
            return not_implemented("a method with parameters or a path after its name");
        }
    }
    for wish in UNSUPPORTED_PREFERENCES {
        if preference(prefer, wish).is_some() {
            return not_implemented(&format!("Prefer: {wish}"));
        }
    }
    Ok(())
}
