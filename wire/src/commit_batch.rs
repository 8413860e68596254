//! The commit of the OData route: finds its Files, and completes them for the item server.

use std::collections::HashSet;

use bytes::Bytes;
use chunkvault_base::VaultId;

use super::batch::{Message, Part};
use super::commit::{CommitBody, DIGEST_ANNOTATION, DeclaredFile, Forward, Measurements, check_list, not_vouched};
use super::json::{Checked, Json};
use super::odata::path;
use super::odata::path::Segment;
use super::text::{excerpt, url_mend};
use super::{Result, WireError, batch, malformed};

/// Every other inner header is dropped, so that none can carry credentials or another method.
const KEPT_HEADERS: [&str; 6] = ["Accept", "Content-Type", "If-Match", "If-None-Match", "OData-Version", "Prefer"];
/// What a request takes besides its text, in two copies.
const REQUEST_BYTES: usize = 1000;
const FILE_PROPERTIES: [&str; 4] = ["id", "filename", "file_size", "checksum"];

/// Its JSON is parsed again to be forwarded. Ten thousand trees would take many times the memory of their text.
struct Request {
    message: Message,
    has_json: bool,
    posts_file: bool,
}

pub struct BatchCommit {
    requests: Vec<Request>,
    files: Vec<DeclaredFile>,
    vault: VaultId,
    minimal: bool,
    max_nesting: usize,
    /// The weight of the largest request's JSON.
    largest_json: usize,
}

impl BatchCommit {
    pub fn parse(content_type: &str, body: &Bytes, vault: VaultId, minimal: bool, max_nesting: usize) -> Result<Self> {
        let mut commit = Self { requests: Vec::new(), files: Vec::new(), vault, minimal, max_nesting, largest_json: 0 };
        for (index, message) in batch::flatten(batch::parse(content_type, body, max_nesting)?).into_iter().enumerate() {
            commit.add(message).map_err(|error| match error {
                WireError::Malformed(why) => WireError::Malformed(format!("request {} of the batch: {why}", index + 1)),
                other => other,
            })?;
        }
        check_list(&commit.files)?;
        commit.number_requests();
        Ok(commit)
    }

    fn add(&mut self, mut message: Message) -> Result<()> {
        let (method, url) = message.request_line()?;
        let url = path::relative(url).to_string();
        let segments = path::parse(path::split_query(&url).0)?;
        let names = |name| segments.iter().any(|segment| segment.is(name));
        let posts_file =
            method == "POST" && matches!(&segments[..], [only @ Segment { key: None, .. }] if only.is("File"));
        let deletes_file = method == "DELETE" && segments.len() == 1;
        if !matches!(method.as_str(), "POST" | "PATCH" | "PUT" | "DELETE") {
            return malformed(format!("a commit is one change set, which cannot hold a {method} request"));
        }
        if names("Located") || names("$batch") || names("File") && !posts_file && !deletes_file {
            return not_vouched(&format!("{method} {}", excerpt(&url)));
        }
        let is_raw = segments.last().is_some_and(|last| last.is("$value"));
        let has_json = !is_raw && (posts_file || !message.body.trim_ascii().is_empty());
        if has_json {
            let json = Checked::new(&message.body, self.max_nesting)?;
            self.largest_json = self.largest_json.max(json.weight());
            self.find_files(&json.build()?, posts_file)?;
        }
        message.first_line = format!("{method} {} HTTP/1.1", url_mend(&url));
        let replaced = |name: &str| match name {
            "Content-Type" => has_json,
            "Prefer" => self.minimal,
            _ => false,
        };
        message
            .headers
            .retain(|(name, _)| KEPT_HEADERS.iter().any(|kept| kept.eq_ignore_ascii_case(name) && !replaced(kept)));
        message.headers.extend(has_json.then(|| ("Content-Type".into(), "application/json".into())));
        message.headers.extend(self.minimal.then(|| ("Prefer".into(), "return=minimal".into())));
        self.requests.push(Request { message, has_json, posts_file });
        Ok(())
    }

    fn find_files(&mut self, json: &Json, is_file: bool) -> Result<()> {
        if is_file {
            self.files.push(declared(json, self.vault)?);
        } else if let Some(kind) =
            type_of(json).filter(|kind| is(kind, "Located") || is(kind, "File") && !is_link(json))
        {
            return not_vouched(&format!("a {kind} in this place"));
        }
        match json {
            Json::Scalar(_) => Ok(()),
            Json::Array(items) => items.iter().try_for_each(|item| self.find_files(item, is_nested_file(item))),
            Json::Object(members) => members.iter().try_for_each(|(name, value)| {
                let relationship = name.split('@').next().unwrap_or(name);
                match value {
                    _ if is_file && is(name, "Located") => Ok(()),
                    // A plain property may be called `located`.
                    Json::Scalar(_) if name == "located" => Ok(()),
                    _ if is(relationship, "Located") => not_vouched("Located outside a File"),
                    _ => self.find_files(value, is_nested_file(value)),
                }
            }),
        }
    }

    /// A change set needs a Content-ID on each request. The client's own stay, since `$1` may refer to them.
    fn number_requests(&mut self) {
        if self.requests.len() > 1 {
            let taken: HashSet<_> =
                self.requests.iter().filter_map(|request| request.message.content_id.clone()).collect();
            let mut free = (1u32..).map(|number| number.to_string()).filter(|id| !taken.contains(id));
            for Request { message, .. } in &mut self.requests {
                message.content_id = message.content_id.take().or_else(|| free.next());
            }
        }
    }

    fn complete(&self, json: &mut Json, is_file: bool, measured: &Measurements) {
        let id = json.get("id").and_then(Json::text).and_then(|id| id.trim().parse().ok());
        let children: Vec<_> = match json {
            Json::Scalar(_) => return,
            Json::Array(items) => items.iter_mut().collect(),
            Json::Object(members) => {
                if let Some((id, facts)) = id.and_then(|id| measured.get_key_value(&id)).filter(|_| is_file) {
                    for (name, value) in members.iter_mut() {
                        match name.as_str() {
                            "id" => *value = Json::string(&id.to_string()),
                            _ if is(name, "Located") => *name = "Located".into(),
                            _ => {}
                        }
                    }
                    let vault = Json::string(&self.vault.to_string());
                    let row = vec![("file_version".into(), Json::number(1)), ("related_id".into(), vault)];
                    fill(members, "file_size", Json::number(facts.size));
                    fill(members, "Located", Json::Array(vec![Json::Object(row)]));
                    facts.md5.into_iter().for_each(|md5| fill(members, "checksum", Json::string(&md5.to_string())));
                    if let Some(xxh3) = facts.xxh3 {
                        members.retain(|(name, _)| name != DIGEST_ANNOTATION);
                        members.push((DIGEST_ANNOTATION.into(), Json::string(&xxh3.to_string())));
                    }
                }
                members.iter_mut().map(|(_, value)| value).collect()
            }
        };
        children.into_iter().for_each(|child| self.complete(child, is_nested_file(child), measured));
    }
}

impl CommitBody for BatchCommit {
    fn files(&self) -> &[DeclaredFile] {
        &self.files
    }

    fn length(&self) -> usize {
        self.requests.iter().map(|request| request.message.length()).sum()
    }

    fn weight(&self) -> usize {
        // Writing a batch takes three copies of it.
        self.requests.len() * REQUEST_BYTES + 4 * self.length() + self.largest_json
    }

    fn forward(&self, measured: &Measurements) -> Forward {
        let part = |request: &Request| {
            let mut message = request.message.clone();
            if request.has_json
                && let Ok(mut json) = Json::parse(&message.body, self.max_nesting)
            {
                self.complete(&mut json, request.posts_file, measured);
                message.body = json.to_string().into();
            }
            Part::Message(message)
        };
        let parts: Vec<_> = self.requests.iter().map(part).collect();
        let requests = parts.len();
        let (content_type, body) = batch::write(&if requests > 1 { vec![Part::ChangeSet(parts)] } else { parts });
        Forward::Batch { content_type, body: body.into(), requests, minimal: self.minimal }
    }
}

fn is(name: &str, expected: &str) -> bool {
    name.eq_ignore_ascii_case(expected)
}

pub fn is_nested_file(json: &Json) -> bool {
    json.get("id").is_some() && json.get("filename").is_some()
}

/// An object that only points at an existing item.
fn is_link(json: &Json) -> bool {
    matches!(json, Json::Object(members) if members.iter().all(|(name, _)| name == "id" || name.starts_with("@odata.")))
}

/// The item type that `@odata.type` names.
pub fn type_of(json: &Json) -> Option<String> {
    Some(json.get("@odata.type")?.text()?.rsplit('#').next()?.to_string())
}

fn fill(members: &mut Vec<(String, Json)>, name: &str, value: Json) {
    match members.iter_mut().find(|(key, _)| key == name) {
        Some((_, present)) if present.is_blank() => *present = value,
        Some(_) => {}
        None => members.push((name.into(), value)),
    }
}

fn declared(json: &Json, vault: VaultId) -> Result<DeclaredFile> {
    let (Json::Object(members), Some(id)) = (json, json.get("id").and_then(Json::text)) else {
        return malformed("a File must be a JSON object whose id is the fileId of its upload");
    };
    for (name, value) in members {
        match FILE_PROPERTIES.iter().find(|known| is(name, known)) {
            Some(known) if known != name => return malformed(format!("write the File's {name} as {known}")),
            Some(known) if !matches!(value, Json::Scalar(_)) => {
                return malformed(format!("{known} must be a plain value"));
            }
            _ => {}
        }
    }
    let text = |name| json.get(name).and_then(Json::text);
    let file = DeclaredFile::from_text(&id, text("filename"), text("file_size"), text("checksum"))?;
    // Any other action could succeed on a File that someone else created.
    if let Some(action) = text("@aras.action").filter(|action| action != "add") {
        return not_vouched(&format!("a File with the action {}", excerpt(&action)));
    }
    if let Some(kind) = type_of(json).filter(|kind| !is(kind, "File")) {
        return malformed(format!(
            "an object with id and filename is a File, but {} has the type {}",
            file.id,
            excerpt(&kind)
        ));
    }
    let located: Vec<_> = members.iter().filter(|(name, _)| is(name, "Located")).map(|(_, rows)| rows).collect();
    match located[..] {
        [] => {}
        [rows] if rows.is_blank() => {}
        [Json::Array(rows)] if rows.len() == 1 => check_located(&file, &rows[0], vault)?,
        _ => return malformed(format!("File {}: Located must be a list of one row, for this vault", file.id)),
    }
    Ok(file)
}

fn check_located(file: &DeclaredFile, row: &Json, vault: VaultId) -> Result<()> {
    let Json::Object(members) = row else { return file.check_located(vault, None, None) };
    let (mut related, mut source) = (Vec::new(), Vec::new());
    for (name, value) in members {
        let (property, annotation) = name.split_once('@').unwrap_or((name, ""));
        let target = match annotation {
            "aras.action" if value.text().as_deref() != Some("add") => return not_vouched("a change to a Located row"),
            "odata.bind" => value.text().map(|url| path::last_key(&url).unwrap_or(url)),
            "" if is_link(value) => value.get("id").and_then(Json::text),
            _ if !matches!(value, Json::Scalar(_)) => return not_vouched("items inside a Located row"),
            "" => value.text(),
            _ => continue,
        };
        match property {
            _ if is(property, "related_id") => related.push(target),
            _ if is(property, "source_id") => source.push(target),
            _ => {}
        }
    }
    if related.len() > 1 || source.len() > 1 {
        return malformed(format!("File {}: its Located row gives a link twice", file.id));
    }
    file.check_located(vault, related.pop().flatten().as_deref(), source.pop().flatten().as_deref())
}
