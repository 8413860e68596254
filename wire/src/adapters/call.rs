//! What the vault's half of an adapter asks of the item server's half.

use std::num::IntErrorKind;

use bytes::Bytes;
use chunkvault_base::{FileId, VaultId};
use serde::{Deserialize, Serialize};

use super::{Adapter, read_framed, write_framed};
use crate::commit::declared::require_usable_name;
use crate::commit::{CommitBody, DeclaredFile, Forward, Measured, Measurements};
use crate::text::query_value;
use crate::{Result, batch, malformed};

/// A commit's call, its copy with the measurements, and that written out.
const COPIES_OF_A_CALL: usize = 3;

/// One call. It has no `Debug`, since it may hold a password.
#[derive(Clone)]
pub struct Call {
    pub task: Task,
    /// The JSON of a client's request. Where that had a file in base64, this has the id of a [`NewFile`].
    pub body: Bytes,
}

/// What a call is for.
#[derive(Clone, Serialize, Deserialize)]
pub enum Task {
    /// The vault makes this call in its own name.
    Session(Adapter, SessionTask),
    /// The vault makes this call with its caller's rights.
    Request(Adapter, Request),
}

/// Something to do about a **session**, which is a sign-in that a cookie or a token stands for.
#[derive(Clone, Serialize, Deserialize)]
pub enum SessionTask {
    Begin {
        user: String,
        password: String,
        /// Whether its replies have Maximo's lean form.
        is_lean: bool,
    },
    Resume(String),
    End(String),
}

/// A client's request, without its credentials.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Request {
    pub method: String,
    /// The path below the interface's root, as the client has written it.
    pub path: String,
    pub query: String,
    /// Those that the interface gives a meaning to.
    pub headers: Vec<(String, String)>,
    /// The URL that links start with.
    pub root: String,
    pub is_lean: bool,
    /// Asks only whether an upload would be refused, before its bytes are received.
    pub is_trial: bool,
    /// The Files that it is to create. The vault holds their bytes.
    pub files: Vec<NewFile>,
}

/// A file that has come with a request.
#[derive(Clone, Serialize, Deserialize)]
pub struct NewFile {
    pub id: FileId,
    pub name: String,
    pub vault: VaultId,
    /// It is filled in when the commit is forwarded.
    pub measured: Option<Measured>,
}

impl Request {
    /// Returns the text of a header.
    pub fn header(&self, name: &str) -> Option<&str> {
        batch::header(&self.headers, name)
    }

    /// Returns a value from the query. A blank one counts as absent.
    pub fn parameter(&self, name: &str) -> Option<String> {
        query_value(&self.query, name).filter(|value| !value.trim().is_empty())
    }

    /// Returns each value of a parameter that may be repeated.
    pub fn all_values(&self, name: &str) -> impl Iterator<Item = String> {
        let pairs = form_urlencoded::parse(self.query.as_bytes());
        let named = pairs.filter(move |(key, value)| key.eq_ignore_ascii_case(name) && !value.trim().is_empty());
        named.map(|(_, value)| value.into_owned())
    }

    /// Reads a parameter that is true or false, if it is given.
    pub fn flag(&self, name: &str) -> Result<Option<bool>> {
        self.parameter(name).map(|text| crate::text::parse_flag(name, &text)).transpose()
    }

    /// Whether a parameter is given as true.
    pub fn has_flag(&self, name: &str) -> Result<bool> {
        Ok(self.flag(name)? == Some(true))
    }

    /// Reads a parameter that is a whole number from 1, if it is given.
    pub fn count(&self, name: &str) -> Result<Option<u32>> {
        match self.parameter(name).map(|text| text.trim().parse::<u32>()) {
            None => Ok(None),
            Some(Ok(count @ 1..)) => Ok(Some(count)),
            Some(Err(error)) if *error.kind() == IntErrorKind::PosOverflow => Ok(Some(u32::MAX)),
            Some(_) => malformed(format!("{name} must be a whole number from 1")),
        }
    }
}

impl Call {
    /// Writes it for an item server in another process.
    pub fn write(&self) -> Bytes {
        write_framed(&self.task, &self.body)
    }

    /// Reads what [`Self::write`] has written.
    pub fn read(written: &Bytes) -> Result<Self> {
        match read_framed(written) {
            Some((task, body)) => Ok(Self { task, body }),
            None => malformed("this is no call of an adapter; run the same version in the vault and the item server"),
        }
    }
}

/// A request that has brought files, as a commit for the vault.
pub struct FileCommit {
    adapter: Adapter,
    request: Request,
    body: Bytes,
    files: Vec<DeclaredFile>,
}

impl FileCommit {
    /// Fails if a file has no usable name.
    pub fn new(adapter: Adapter, request: Request, body: Bytes) -> Result<Self> {
        let mut files = Vec::new();
        for file in &request.files {
            require_usable_name(&file.name)?;
            files.push(DeclaredFile { id: file.id, name: file.name.clone(), size: None, md5: None, path: None });
        }
        Ok(Self { adapter, request, body, files })
    }
}

impl CommitBody for FileCommit {
    fn files(&self) -> &[DeclaredFile] {
        &self.files
    }

    fn length(&self) -> usize {
        self.body.len()
    }

    fn weight(&self) -> usize {
        COPIES_OF_A_CALL * (self.body.len() + self.request.query.len())
    }

    fn forward(&self, measured: &Measurements) -> Forward {
        let mut request = self.request.clone();
        for file in &mut request.files {
            file.measured = measured.get(&file.id).copied();
        }
        Forward::Adapter(Box::new(Call { task: Task::Request(self.adapter, request), body: self.body.clone() }))
    }
}
