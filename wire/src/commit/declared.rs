//! What a commit may say about a new File, whether in JSON or in AML.

use std::collections::HashSet;

use chunkvault_base::{FileId, Md5, VaultId};

use crate::folders::VaultPath;
use crate::text::{excerpt, parse_unsigned};
use crate::{Result, WireError, malformed};

pub(crate) const MAX_NAME_BYTES: usize = 4096;

/// A File that a commit creates, as the client describes it. The vault holds this against the uploaded bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct DeclaredFile {
    pub id: FileId,
    pub name: String,
    pub size: Option<u64>,
    pub md5: Option<Md5>,
    /// Where in the folders it goes, if anywhere.
    pub path: Option<VaultPath>,
}

/// The properties of a new File, as the client has written them.
pub(super) struct FileProperties<'a> {
    pub id: &'a str,
    pub filename: Option<String>,
    pub file_size: Option<String>,
    pub checksum: Option<String>,
}

/// The ids that a new File's Located row links to, as the client has written them.
#[derive(Default)]
pub(super) struct LocatedLinks<'a> {
    pub related_id: Option<&'a str>,
    pub source_id: Option<&'a str>,
}

impl DeclaredFile {
    /// Reads the properties. Blank values count as absent.
    pub(super) fn from_properties(properties: FileProperties<'_>) -> Result<Self> {
        let id: FileId = match properties.id.trim().parse() {
            Ok(id) => id,
            Err(why) => return malformed(format!("File id {} {why}", excerpt(properties.id))),
        };
        let refusal = |why: &str| WireError::Malformed(format!("File {id}: {why}"));

        let name = unless_blank(properties.filename).ok_or_else(|| refusal("filename is missing"))?;
        if name.len() > MAX_NAME_BYTES {
            return Err(refusal(&format!("filename is longer than {MAX_NAME_BYTES} bytes")));
        }

        let mut file = Self { id, name, size: None, md5: None, path: None };
        if let Some(text) = unless_blank(properties.file_size) {
            let size = parse_unsigned(&text).ok_or_else(|| refusal("file_size must be a whole number of bytes"))?;
            file.size = Some(size);
        }
        if let Some(text) = unless_blank(properties.checksum) {
            let md5 = text.trim().parse().map_err(|_| refusal("checksum must be an MD5 in 32 hex digits"))?;
            file.md5 = Some(md5);
        }
        Ok(file)
    }

    /// Fails unless the File's Located row names this vault, and no other File.
    pub(super) fn check_located(&self, vault: VaultId, links: &LocatedLinks<'_>) -> Result<()> {
        let id = self.id;
        let related: Option<VaultId> = links.related_id.and_then(|related| related.trim().parse().ok());
        if related != Some(vault) {
            let named = links.related_id.map_or("no vault".into(), excerpt);
            return malformed(format!("File {id}: Located names {named}; its related_id must be this vault, {vault}"));
        }
        if let Some(source) = links.source_id
            && !source.is_empty()
            && source.trim().parse().ok() != Some(id)
        {
            return malformed(format!("File {id}: its Located row has the source_id {}", excerpt(source)));
        }
        Ok(())
    }
}

/// Fails for a name that no File can have.
pub(crate) fn require_usable_name(name: &str) -> Result<()> {
    if name.trim().is_empty() || name.len() > MAX_NAME_BYTES {
        return malformed(format!("a file needs a name, of at most {MAX_NAME_BYTES} bytes"));
    }
    Ok(())
}

fn unless_blank(value: Option<String>) -> Option<String> {
    value.filter(|value| !value.trim().is_empty())
}

/// Refuses a commit that asks for nothing at all.
pub(crate) fn empty_commit<T>() -> Result<T> {
    malformed("the commit is empty, and names no File: add one with the uploaded id and a filename")
}

/// Fails if the commit creates a File twice.
pub(crate) fn require_distinct_files(files: &[DeclaredFile]) -> Result<()> {
    let mut seen = HashSet::new();
    for file in files {
        if !seen.insert(file.id) {
            return malformed(format!("File {} is created twice; create it once and link to it", file.id));
        }
    }
    Ok(())
}

/// Refuses a part of a commit that the vault cannot verify, since its token vouches for all that it forwards.
pub(crate) fn not_vouched<T>(what: &str) -> Result<T> {
    malformed(format!(
        "a commit cannot hold {what}: it may only add uploaded Files, each with its id, its filename and its own Located row"
    ))
}
