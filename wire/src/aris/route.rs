//! What a method and a path ask for.

use super::guid::Guid;
use crate::Result;
use crate::adapters::segments;

/// The three kinds of item.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Group,
    Object,
    Model,
}

impl Kind {
    /// Reads a word such as `OBJECT`, or the segment `objects`.
    pub fn named(word: &str) -> Option<Self> {
        let word = word.trim().to_ascii_uppercase();
        let singular = word.strip_suffix('S').unwrap_or(&word);
        [Self::Group, Self::Object, Self::Model].into_iter().find(|kind| kind.word() == singular)
    }

    /// Returns the `kind` of such an item in a reply.
    pub fn word(self) -> &'static str {
        match self {
            Self::Group => "GROUP",
            Self::Object => "OBJECT",
            Self::Model => "MODEL",
        }
    }
}

/// A request below [`API_ROOT`](super::API_ROOT).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Route {
    /// The database that it names. Only the list of databases names none.
    pub database: Option<String>,
    /// None if the path exists, but not for this method.
    pub call: Option<Call>,
}

/// One of the calls.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Databases,
    Database,
    Find,
    Get(Kind, Guid),
    Children(Guid),
    Graphic(Guid),
    Query(Kind),
    Create(Kind),
    Update(Kind, Guid),
    Delete(Kind, Guid),
    DeleteAttributes(Kind, Guid),
    Assign { object: Guid, model: Guid },
    Unassign { object: Guid, model: Guid },
    DeleteOccurrences(Guid),
    DeleteConnections(Guid),
}

impl Route {
    /// Reads a request. It gives none if there is no such path.
    pub fn parse(method: &str, path: &str) -> Result<Option<Self>> {
        let segments = segments(path)?;
        let lower_case: Vec<_> = segments.iter().map(|segment| segment.to_ascii_lowercase()).collect();
        let words: Vec<_> = lower_case.iter().map(String::as_str).collect();
        let calls = match words[..] {
            ["databases"] => vec![("GET", Call::Databases)],
            ["databases", _] => vec![("GET", Call::Database)],
            ["databases", _, "find"] => vec![("GET", Call::Find)],
            [kind, _, ref rest @ ..] if let Some(kind) = Kind::named(kind) => calls_about(kind, rest)?,
            _ => Vec::new(),
        };
        let method = if method == "HEAD" { "GET" } else { method };
        let call = calls.iter().find(|(offered, _)| *offered == method).map(|(_, call)| *call);
        Ok((!calls.is_empty()).then(|| Self { database: segments.get(1).cloned(), call }))
    }
}

/// Returns the calls on the path that follows the database, each with its method.
fn calls_about(kind: Kind, rest: &[&str]) -> Result<Vec<(&'static str, Call)>> {
    let (guid, rest) = match rest {
        [] => return Ok(vec![("POST", Call::Create(kind))]),
        ["query"] if kind != Kind::Group => return Ok(vec![("POST", Call::Query(kind))]),
        [guid, rest @ ..] => (guid.parse()?, rest),
    };
    Ok(match (kind, rest) {
        (_, []) => {
            vec![
                ("GET", Call::Get(kind, guid)),
                ("PUT", Call::Update(kind, guid)),
                ("DELETE", Call::Delete(kind, guid)),
            ]
        }
        (_, ["attributes"]) => vec![("DELETE", Call::DeleteAttributes(kind, guid))],
        (Kind::Group, ["children"]) => vec![("GET", Call::Children(guid))],
        (Kind::Object, ["assignment", model]) => {
            let model = model.parse()?;
            vec![("POST", Call::Assign { object: guid, model }), ("DELETE", Call::Unassign { object: guid, model })]
        }
        (Kind::Model, ["objects"]) => vec![("DELETE", Call::DeleteOccurrences(guid))],
        (Kind::Model, ["connections"]) => vec![("DELETE", Call::DeleteConnections(guid))],
        (Kind::Model, ["graphic"]) => vec![("GET", Call::Graphic(guid))],
        _ => Vec::new(),
    })
}

impl Call {
    /// Returns its name in a reply.
    pub fn name(self) -> &'static str {
        match self {
            Self::Databases | Self::Database => "abs#databases",
            Self::Find => "abs#find",
            Self::Get(..) => "abs#get",
            Self::Children(_) => "abs#children",
            Self::Graphic(_) => "abs#graphic",
            Self::Query(_) => "abs#query",
            Self::Create(_) => "abs#create",
            Self::Update(..) => "abs#update",
            Self::Assign { .. } => "abs#assign",
            _ => "abs#delete",
        }
    }

    /// Whether its body may have attributes, and so files.
    pub fn takes_attributes(self) -> bool {
        matches!(self, Self::Create(_) | Self::Update(..))
    }
}

/// A request below [`TOKENS_ROOT`](super::TOKENS_ROOT). It has no `Debug`, since it may hold a token.
pub enum TokenRoute {
    Tokens,
    Token(String),
}

impl TokenRoute {
    /// Reads a path. It gives none if there is no such path.
    pub fn parse(path: &str) -> Option<Self> {
        let segments = segments(path).ok()?;
        let skipped = usize::from(segments.first()?.eq_ignore_ascii_case("v2"));
        match &segments[skipped..] {
            [tokens] if tokens.eq_ignore_ascii_case("tokens") => Some(Self::Tokens),
            [tokens, token] if tokens.eq_ignore_ascii_case("tokens") => Some(Self::Token(token.clone())),
            _ => None,
        }
    }
}
