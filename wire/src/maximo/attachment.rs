//! What a client says about a new attachment, in the headers of an upload or inside a record.

use chunkvault_base::FileId;

use super::DOCLINKS;
use super::form::plain_name;
use super::record::{RecordAction, member};
use super::route::{Part, Route, Verb};
use super::sets::Set;
use crate::adapters::Request;
use crate::adapters::base64::decode_text;
use crate::adapters::inline::{FileMember, Members};
use crate::commit::declared::require_usable_name;
use crate::json::Json;
use crate::text::excerpt;
use crate::{Result, malformed};

const DEFAULT_FOLDER: &str = "Attachments";
/// The member that holds a file in base64.
const DATA: &str = "documentdata";

/// A new attachment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Attachment {
    pub title: String,
    pub description: String,
    /// What Maximo calls its `docType`. It is only a word, and none of the vault's folders.
    pub folder: String,
    pub media_type: Option<String>,
    pub content: Content,
}

/// What an attachment holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Content {
    /// The file that has come with the request under this id.
    File(FileId),
    /// An address, which is stored and never fetched.
    Url(String),
}

/// An attachment that a client has read and sent back, perhaps changed. What it has left out is none.
#[derive(Debug, Clone)]
pub struct SentBack {
    /// The set and the id of the record that it was read from.
    pub record: (Set, String),
    pub number: u64,
    /// A reply has the title under two names, and a client may change either.
    pub titles: Vec<String>,
    pub description: Option<String>,
    pub folder: Option<String>,
    /// The name of the file, or the address.
    pub name: Option<String>,
    /// The same as a new attachment, if it has come with its content.
    pub copy: Option<Attachment>,
}

impl SentBack {
    /// Reads an entry of `doclinks`, or a member of the list of attachments.
    pub(super) fn parse(record: (Set, String), number: u64, entry: &Members) -> Result<Self> {
        let members = match member(entry, "describedBy") {
            Some(Json::Object(description)) => description,
            _ => entry,
        };
        Ok(Self {
            record,
            number,
            titles: ["title", "document"].iter().filter_map(|name| first_text(members, &[name])).collect(),
            description: member(members, "description").map(|text| text.text().unwrap_or_default()),
            folder: first_text(members, &["doctype"]),
            name: first_text(members, &["urlname"]),
            copy: has_content(entry).then(|| Attachment::inline(entry)).transpose()?,
        })
    }
}

/// A request whose body is an attachment.
pub struct Upload<'a>(&'a Request);

impl<'a> Upload<'a> {
    /// Returns the upload that a request is, if it is one. One client sends it to the record itself, as a change.
    pub fn of(request: &'a Request, route: &Route, verb: Verb) -> Option<Self> {
        let has_name = request.header("slug").or(request.header("encslug")).is_some();
        let is_upload = match (route, verb) {
            (Route::Record(_, _, Part::Attachments), Verb::Post | Verb::Patch | Verb::Merge) => true,
            (Route::Record(_, _, Part::Row(steps)), Verb::Patch | Verb::Merge) => steps.is_empty() && has_name,
            _ => false,
        };
        is_upload.then_some(Self(request))
    }

    /// Returns the address of an attachment that is only an address.
    pub fn url(&self) -> Result<Option<&str>> {
        let kind = self.0.header("x-document-meta").and_then(|meta| meta.split('/').next());
        match self.0.header("content-location") {
            None if kind.is_some_and(|kind| kind.eq_ignore_ascii_case("URL")) => {
                malformed("a URL attachment needs its address in the content-location header")
            }
            url => Ok(url),
        }
    }

    /// Returns the name of the file, or the title of the address.
    pub fn name(&self) -> Result<String> {
        let Some(name) = self.text("slug", "encslug")?.or(self.url()?.map(String::from)) else {
            return malformed("an attachment needs its file name in the slug header, or in base64 in encslug");
        };
        require_usable_name(&name)?;
        Ok(name)
    }

    /// Whether the body is in base64. It fails for a body that is not the whole file in either form.
    pub fn is_encoded(&self) -> Result<bool> {
        if self.0.header("content-range").is_some() {
            return malformed("an attachment comes whole, in one request without a Content-Range");
        }
        match self.0.header("custom-encoding") {
            None => Ok(false),
            Some(encoding) if encoding.eq_ignore_ascii_case("base64") => Ok(true),
            Some(other) => malformed(format!("custom-encoding takes base64, not {}", excerpt(other))),
        }
    }

    /// Describes the attachment. `file` is the id of the body, if it has been received.
    pub fn attachment(&self, file: Option<FileId>) -> Result<Attachment> {
        let content = match (self.url()?, file) {
            (Some(url), _) => Content::Url(url.into()),
            (None, Some(id)) => Content::File(id),
            (None, None) => return malformed("the attachment has neither a file nor an address"),
        };
        let meta = self.0.header("x-document-meta").unwrap_or_default();
        let folder = match meta.split_once('/') {
            Some((kind, folder)) if ["FILE", "URL"].iter().any(|known| known.eq_ignore_ascii_case(kind)) => folder,
            _ => meta,
        };
        Ok(Attachment {
            title: self.name()?,
            description: self.text("x-document-description", "x-document-encdescription")?.unwrap_or_default(),
            folder: if folder.is_empty() { DEFAULT_FOLDER } else { folder }.into(),
            media_type: self.0.header("content-type").map(String::from),
            content,
        })
    }

    /// Returns a text that may come as it is or in base64.
    fn text(&self, plain: &str, encoded: &str) -> Result<Option<String>> {
        match self.0.header(encoded) {
            Some(text) => decode_text(encoded, text).map(Some),
            None => Ok(self.0.header(plain).map(String::from)),
        }
    }
}

/// Finds the file in an entry of `doclinks`.
pub fn find_inline_file(list: &str, members: &Members) -> Result<Option<FileMember>> {
    if plain_name(list) != DOCLINKS || is_url(members) || RecordAction::of(members)? == Some(RecordAction::Delete) {
        return Ok(None);
    }
    let Some(index) = members.iter().position(|(key, _)| plain_name(key).eq_ignore_ascii_case(DATA)) else {
        return Ok(None);
    };
    match first_text(members, &["urlname", "filename", "document", "title"]) {
        Some(name) => Ok(Some(FileMember { member: index, name })),
        None => malformed("an attachment needs its file name in urlname"),
    }
}

impl Attachment {
    /// Reads an entry of `doclinks` whose file the vault has taken out.
    pub(super) fn inline(members: &Members) -> Result<Self> {
        let content = if is_url(members) {
            if first_text(members, &[DATA]).is_some() {
                return malformed(format!("an attachment whose urltype is URL has no {DATA}"));
            }
            first_text(members, &["urlname", "newurlname"]).map(Content::Url)
        } else {
            first_text(members, &[DATA]).and_then(|id| id.parse().ok()).map(Content::File)
        };
        let Some(content) = content else {
            return malformed(format!("an attachment needs {DATA}, or the urltype URL and its address in urlname"));
        };
        Ok(Self {
            title: first_text(members, &["title", "document", "urlname", "filename", "newurlname"]).unwrap_or_default(),
            description: first_text(members, &["description"]).unwrap_or_default(),
            folder: first_text(members, &["doctype"]).unwrap_or(DEFAULT_FOLDER.into()),
            media_type: None,
            content,
        })
    }
}

/// Whether an entry of `doclinks` holds a file or an address, and does not only point to an attachment.
pub(super) fn has_content(members: &Members) -> bool {
    is_url(members) || member(members, DATA).is_some()
}

fn is_url(members: &Members) -> bool {
    first_text(members, &["urltype"]).is_some_and(|kind| ["URL", "WWW"].contains(&kind.to_uppercase().as_str()))
}

/// Returns the first of these members that has a text.
fn first_text(members: &Members, names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| member(members, name)?.text().filter(|text| !text.trim().is_empty()))
}
