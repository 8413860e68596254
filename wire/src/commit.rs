//! What a commit says about its files, on either route.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use chunkvault_base::{FileId, Md5, VaultId, Xxh3};

use super::text::{excerpt, unsigned};
use super::{Result, WireError, malformed};

/// Where a File's content digest stands in JSON, and in AML. No property can have either name.
pub const DIGEST_ANNOTATION: &str = "@chunkvault.xxh3";
pub const DIGEST_ELEMENT: &str = "chunkvault.xxh3";
/// Where a client asks that only a new File's creator and the admins read it until it is attached to an item.
pub const PRIVATE_ANNOTATION: &str = "@chunkvault.private";
pub const PRIVATE_ELEMENT: &str = "chunkvault.private";
const MAX_NAME_BYTES: usize = 4096;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeclaredFile {
    pub id: FileId,
    pub name: String,
    pub size: Option<u64>,
    pub md5: Option<Md5>,
}

/// What the vault has measured, to fill in where the commit is silent.
#[derive(Debug, Clone, Copy)]
pub struct Measured {
    pub size: u64,
    pub md5: Option<Md5>,
    /// Only for an item server that keeps it. It replaces whatever the client has said.
    pub xxh3: Option<Xxh3>,
}

pub type Measurements = HashMap<FileId, Measured>;

/// A commit as it goes to the item server.
#[derive(Debug, Clone)]
pub enum Forward {
    Batch { content_type: String, body: Bytes, requests: usize, minimal: bool },
    Aml { action: &'static str, body: Bytes },
}

pub trait CommitBody: Send + Sync {
    fn files(&self) -> &[DeclaredFile];
    /// In bytes, as it came.
    fn length(&self) -> usize;
    /// The memory that it keeps, and that [`Self::forward`] takes besides.
    fn weight(&self) -> usize;
    fn forward(&self, measured: &Measurements) -> Forward;
}

impl DeclaredFile {
    /// Blank values count as absent.
    pub(super) fn from_text(id: &str, name: Option<String>, size: Option<String>, md5: Option<String>) -> Result<Self> {
        let id: FileId =
            id.trim().parse().map_err(|why| WireError::Malformed(format!("File id {} {why}", excerpt(id))))?;
        let bad = |what: &str| WireError::Malformed(format!("File {id}: {what}"));
        let given = |value: Option<String>| value.filter(|value| !value.trim().is_empty());
        let name = given(name).ok_or_else(|| bad("filename is missing"))?;
        if name.len() > MAX_NAME_BYTES {
            return Err(bad(&format!("filename is longer than {MAX_NAME_BYTES} bytes")));
        }
        let size =
            given(size).map(|size| unsigned(&size).ok_or_else(|| bad("file_size must be a whole number of bytes")));
        let md5 = given(md5).map(|md5| md5.trim().parse().map_err(|_| bad("checksum must be an MD5 in 32 hex digits")));
        Ok(Self { id, name, size: size.transpose()?, md5: md5.transpose()? })
    }

    /// One of the File's Located rows may name only this vault and this File.
    pub(super) fn check_located(&self, vault: VaultId, related: Option<&str>, source: Option<&str>) -> Result<()> {
        if related.and_then(|related| related.trim().parse().ok()) != Some(vault) {
            let named = related.map_or("no vault".into(), excerpt);
            return malformed(format!(
                "File {}: Located names {named}; its related_id must be this vault, {vault}",
                self.id
            ));
        }
        match source.filter(|source| !source.is_empty() && source.trim().parse().ok() != Some(self.id)) {
            Some(source) => {
                malformed(format!("File {}: its Located row has the source_id {}", self.id, excerpt(source)))
            }
            None => Ok(()),
        }
    }
}

pub(super) fn check_list(files: &[DeclaredFile]) -> Result<()> {
    let mut seen = HashSet::new();
    match files.iter().find(|file| !seen.insert(file.id)) {
        Some(file) => malformed(format!("File {} is created twice; create it once and link to it", file.id)),
        None if files.is_empty() => malformed("the commit names no File: add one with the uploaded id and a filename"),
        None => Ok(()),
    }
}

/// The vault's token vouches for all that it forwards.
pub(super) fn not_vouched<T>(what: &str) -> Result<T> {
    malformed(format!(
        "a commit cannot hold {what}: it may only add uploaded Files, each with its id, its filename and its own Located row"
    ))
}
