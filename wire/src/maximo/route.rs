//! What a request is about, and what it wants done.

use super::DOCLINKS;
use super::scope::{require_ordinary_child, require_ordinary_path};
use super::sets::Set;
use crate::adapters::{Request, segments};
use crate::text::{excerpt, parse_unsigned, strip_prefix_any_case, url_escape};
use crate::{Result, malformed, too_complex};

const ROOTS: [&str; 2] = ["/maximo/oslc", "/maximo/api"];
/// The segment before the number of an attachment's description.
const META: &str = "meta";
/// How many levels of child rows a path may go down.
const MAX_ROW_STEPS: usize = 8;

/// A path below the root.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Route {
    Home,
    Login,
    Logout,
    Profile,
    CreateKey,
    RevokeKey,
    Set(Set),
    /// A part of the record with this id.
    Record(Set, String, Part),
}

/// What a path names within a record.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Part {
    /// The row that these steps lead to. With none, it is the record itself.
    Row(Vec<RowStep>),
    /// All rows of one child of that.
    Rows(Vec<RowStep>, String),
    Attachments,
    Attachment(u64),
    Description(u64),
}

/// The way from a record or a row to one of its child rows.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RowStep {
    pub child: String,
    pub id: String,
}

/// Splits a path into its root and the rest, if it lies under one of the two roots.
pub fn split_root(path: &str) -> Option<(&str, &str)> {
    let rest = ROOTS.iter().find_map(|root| strip_prefix_any_case(path, root))?;
    (rest.is_empty() || rest.starts_with(['/', ';'])).then(|| path.split_at(path.len() - rest.len()))
}

/// Returns a text as a segment of a link. One client finds a description by the word `meta`, so no other segment has it.
pub fn link_segment(text: &str) -> String {
    url_escape(text).replace(META, "%6Deta")
}

impl Route {
    /// Reads a path below the root. It gives none if there is no such route.
    pub fn parse(path: &str) -> Result<Option<Self>> {
        let segments = segments(path)?;
        let lower_case: Vec<_> = segments.iter().map(|segment| segment.to_lowercase()).collect();
        let words: Vec<_> = lower_case.iter().map(String::as_str).collect();
        Ok(match words[..] {
            [] => Some(Self::Home),
            ["login"] => Some(Self::Login),
            ["logout"] => Some(Self::Logout),
            ["whoami"] => Some(Self::Profile),
            ["apitoken", "create"] => Some(Self::CreateKey),
            ["apitoken", "revoke"] => Some(Self::RevokeKey),
            ["os", set] => Some(Self::Set(Set::named(set)?)),
            ["os", set, _, ..] => {
                let set = Set::named(set)?;
                Part::parse(&words[3..], &segments[3..])?.map(|part| Self::Record(set, segments[2].clone(), part))
            }
            [first, ..] => {
                require_ordinary_path(first)?;
                None
            }
        })
    }

    /// Reads a link that a client has been given, whatever its root is.
    pub fn of_link(url: &str) -> Result<Self> {
        let path = url.split(['?', '#']).next().unwrap_or(url);
        let lower_case = path.to_ascii_lowercase();
        let after_root = ROOTS.iter().find_map(|root| Some(lower_case.find(&format!("{root}/os/"))? + root.len()));
        let start = after_root.or(lower_case.find("/os/")).or(lower_case.starts_with("os/").then_some(0));
        match start.map(|start| Self::parse(&path[start..])).transpose()?.flatten() {
            Some(route) => Ok(route),
            None => malformed(format!("{} is not the href of a record", excerpt(path))),
        }
    }
}

impl Part {
    /// `words` are the `segments` in lower case. Only an id keeps its own.
    fn parse(words: &[&str], segments: &[String]) -> Result<Option<Self>> {
        match words {
            [DOCLINKS] => return Ok(Some(Self::Attachments)),
            [DOCLINKS, number] => return Ok(parse_unsigned(number).map(Self::Attachment)),
            [DOCLINKS, META, number] => return Ok(parse_unsigned(number).map(Self::Description)),
            [DOCLINKS, ..] => return Ok(None),
            _ if words.len() > 2 * MAX_ROW_STEPS => {
                return too_complex(format!("a path goes down at most {MAX_ROW_STEPS} levels of child rows"));
            }
            _ => {}
        }

        let mut steps = Vec::new();
        for (index, child) in words.iter().enumerate().step_by(2) {
            require_ordinary_child(child)?;
            match segments.get(index + 1) {
                Some(id) => steps.push(RowStep { child: child.to_string(), id: id.clone() }),
                None => return Ok(Some(Self::Rows(steps, child.to_string()))),
            }
        }
        Ok(Some(Self::Row(steps)))
    }
}

/// What a request does, by its method and the headers that change the meaning of that.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Get,
    Post,
    /// Sets fields, and replaces the rows of each child that is given.
    Patch,
    /// Sets fields, and keeps the rows that are not given.
    Merge,
    /// Changes the record that has the given key, or else creates it.
    Sync {
        merges: bool,
    },
    Delete,
    Bulk,
    /// A method that nothing takes.
    Other,
}

impl Verb {
    /// Reads it from a request.
    pub fn of(request: &Request) -> Result<Self> {
        let merges = Self::asks_for_merge(request);
        let overriding = request.header("x-method-override").filter(|_| request.method == "POST");
        let Some(overriding) = overriding.filter(|name| !name.eq_ignore_ascii_case("null")) else {
            return Ok(Self::named(&request.method, merges).unwrap_or(Self::Other));
        };
        match Self::named(overriding, merges) {
            // Its query would be in the body, and passing that over would find every record.
            Some(verb) if verb != Self::Get => Ok(verb),
            _ => malformed(format!("x-method-override takes PATCH, SYNC, BULK or DELETE, not {}", excerpt(overriding))),
        }
    }

    /// Whether a request's `patchtype` says MERGE. Clients send junk there when they mean no merge.
    pub fn asks_for_merge(request: &Request) -> bool {
        request.header("patchtype").is_some_and(|kind| kind.eq_ignore_ascii_case("merge"))
    }

    pub(super) fn named(name: &str, merges: bool) -> Option<Self> {
        Some(match name.to_ascii_uppercase().as_str() {
            "GET" | "HEAD" => Self::Get,
            "POST" => Self::Post,
            "PATCH" if !merges => Self::Patch,
            "PATCH" | "MERGE" => Self::Merge,
            "SYNC" => Self::Sync { merges },
            "DELETE" => Self::Delete,
            "BULK" => Self::Bulk,
            _ => return None,
        })
    }
}
