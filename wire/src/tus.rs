//! The headers of tus 1.0, the open protocol for resumable uploads, and the commit that a finished upload stands for.

use std::collections::HashSet;

use base64::Engine;
use chunkvault_base::{FileId, TransactionId, VaultId};
use serde_json::json;

use crate::batch::{self, Message, Part};
use crate::commit::declared::MAX_NAME_BYTES;
use crate::commit_batch::BatchCommit;
use crate::folders::{PATH_ANNOTATION, VaultPath};
use crate::text::{LENIENT_BASE64, excerpt, strip_prefix_any_case};
use crate::{Result, malformed};

/// The only version that there is.
pub const VERSION: &str = "1.0.0";
/// The content type of a body that holds an upload's bytes.
pub const BYTES_TYPE: &str = "application/offset+octet-stream";

/// The vault keeps the header for as long as it remembers the upload. The longest folder and name fit.
const MAX_METADATA_BYTES: usize = 16 << 10;
const MAX_PARTS: usize = 256;
/// The commit is one request with one flat object.
const COMMIT_NESTING: usize = 8;

/// What `Upload-Metadata` says about the File to be.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub name: Option<String>,
    pub folder: Option<VaultPath>,
}

impl Metadata {
    /// Reads `filename`, or else `name`, and `folder`. A blank value counts as absent. The other keys are only checked.
    pub fn parse(header: &str) -> Result<Self> {
        if header.len() > MAX_METADATA_BYTES {
            return malformed(format!("Upload-Metadata is longer than {MAX_METADATA_BYTES} bytes"));
        }
        let mut keys = HashSet::new();
        let (mut filename, mut name, mut folder) = (None, None, None);
        for pair in header.split(',').map(str::trim).filter(|pair| !pair.is_empty()) {
            let (key, encoded) = pair.split_once(' ').unwrap_or((pair, ""));
            let Ok(value) = LENIENT_BASE64.decode(encoded.trim()) else {
                return malformed(format!("Upload-Metadata: the value of {} is not base64", excerpt(key)));
            };
            if !keys.insert(key) {
                return malformed(format!("Upload-Metadata has the key {} twice", excerpt(key)));
            }
            match key {
                "filename" => filename = text_of(key, value)?,
                "name" => name = text_of(key, value)?,
                "folder" => folder = text_of(key, value)?,
                _ => {}
            }
        }

        let name = filename.or(name);
        if name.as_ref().is_some_and(|name| name.len() > MAX_NAME_BYTES) {
            return malformed(format!("Upload-Metadata: the file's name is longer than {MAX_NAME_BYTES} bytes"));
        }
        // A doubled slash means nothing, so the first one may be left out.
        let folder = folder.map(|folder| format!("/{folder}").parse()).transpose()?;
        Ok(Self { name, folder })
    }

    /// Returns where in the folders the file goes, if anywhere. It fails for a name that no folder can hold.
    pub fn path(&self, id: FileId) -> Result<Option<VaultPath>> {
        self.folder.as_ref().map(|folder| folder.join(&self.name_or(id))).transpose()
    }

    /// A file that nobody has named is called by its id.
    fn name_or(&self, id: FileId) -> String {
        self.name.clone().unwrap_or_else(|| id.to_string())
    }

    /// Returns the commit that an OData client would send for this file.
    pub fn commit(&self, id: FileId, size: u64, vault: VaultId) -> Result<BatchCommit> {
        let mut file = json!({ "id": id, "filename": self.name_or(id), "file_size": size });
        if let Some(path) = self.path(id)? {
            file[PATH_ANNOTATION] = path.as_str().into();
        }
        let request =
            Message { first_line: "POST File HTTP/1.1".into(), body: file.to_string().into(), ..Message::default() };
        let (content_type, body) = batch::write(&[Part::Message(request)]);
        let wants_minimal_reply = true;
        BatchCommit::parse(&content_type, &body.into(), vault, wants_minimal_reply, COMMIT_NESTING)
    }
}

fn text_of(key: &str, value: Vec<u8>) -> Result<Option<String>> {
    match String::from_utf8(value) {
        Ok(text) => Ok(Some(text).filter(|text| !text.trim().is_empty())),
        Err(_) => malformed(format!("Upload-Metadata: the value of {key} is not UTF-8")),
    }
}

/// What `Upload-Concat` says that an upload is.
#[derive(Debug, PartialEq, Eq)]
pub enum Concat {
    /// A part of a file.
    Partial,
    /// The file that these parts make, in this order.
    Final(Vec<TransactionId>),
}

impl Concat {
    /// Only the last segment of each part's URL is read, so no caller can make the vault call an address.
    pub fn parse(header: &str) -> Result<Self> {
        let header = header.trim();
        if header.eq_ignore_ascii_case("partial") {
            return Ok(Self::Partial);
        }
        let Some(urls) = strip_prefix_any_case(header, "final;") else {
            return malformed("Upload-Concat must be `partial`, or `final;` and then the URLs of the parts");
        };

        let mut parts = Vec::new();
        for url in urls.split_whitespace().take(MAX_PARTS + 1) {
            let path = url.split(['?', '#']).next().unwrap_or_default();
            match path.trim_end_matches('/').rsplit('/').next().unwrap_or_default().parse() {
                Ok(id) => parts.push(id),
                Err(_) => return malformed(format!("Upload-Concat: {} is not the URL of an upload", excerpt(url))),
            }
        }
        if parts.is_empty() || parts.len() > MAX_PARTS {
            return malformed(format!("Upload-Concat must name 1 to {MAX_PARTS} parts"));
        }
        Ok(Self::Final(parts))
    }
}

/// A way to compute an `Upload-Checksum`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Md5,
    Sha1,
    Sha256,
    Sha512,
}

/// The value of `Tus-Checksum-Algorithm`.
pub const ALGORITHMS: &str = "md5,sha1,sha256,sha512";

/// The digest that a client has declared for one body.
#[derive(Debug, PartialEq, Eq)]
pub struct Checksum {
    pub algorithm: Algorithm,
    pub digest: Vec<u8>,
}

impl Checksum {
    /// Reads `Upload-Checksum`: an algorithm, a space, and the digest in base64.
    pub fn parse(header: &str) -> Result<Self> {
        let (name, encoded) = header.trim().split_once(' ').unwrap_or((header, ""));
        let algorithm = match name.to_ascii_lowercase().replace('-', "").as_str() {
            "md5" => Algorithm::Md5,
            "sha1" => Algorithm::Sha1,
            "sha256" => Algorithm::Sha256,
            "sha512" => Algorithm::Sha512,
            _ => return malformed(format!("Upload-Checksum: {} is not one of {ALGORITHMS}", excerpt(name))),
        };
        match LENIENT_BASE64.decode(encoded.trim()) {
            Ok(digest) if !digest.is_empty() => Ok(Self { algorithm, digest }),
            _ => malformed("Upload-Checksum must have the digest in base64, after its algorithm and a space"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filename_wins_over_name_and_a_blank_value_is_none() {
        let named = |header| Metadata::parse(header).unwrap().name;
        assert_eq!(named("name Yg==, filename YQ").as_deref(), Some("a"));
        assert_eq!(named("filename,name Yg==,private").as_deref(), Some("b"));
        assert_eq!(named("filename IA==,other /w=="), None);
        assert_eq!(Metadata::parse(""), Ok(Metadata::default()));
    }

    #[test]
    fn unusable_metadata_is_refused() {
        // In turn: no base64, no UTF-8, a key twice, and the folder `a/../b`.
        for header in ["filename a.stp", "filename /w==", "a YQ==,a YQ==", "folder YS8uLi9i"] {
            assert!(Metadata::parse(header).is_err(), "{header}");
        }
        // The name `a/b` will do for a File, but not in a folder.
        assert!(Metadata::parse("filename YS9i,folder YQ==").unwrap().path(FileId(1)).is_err());
    }

    #[test]
    fn parts_are_named_by_absolute_or_relative_urls() {
        let (one, two) = (TransactionId(1), TransactionId(2));
        let header = format!("final; https://vault.example.com/tus/{one}  /tus/{two}/ {one}?x=/");
        assert_eq!(Concat::parse(&header), Ok(Concat::Final(vec![one, two, one])));
        for wrong in ["", "final", "final;", "final;/tus/a", &format!("final;{}", format!("{one} ").repeat(257))] {
            assert!(Concat::parse(wrong).is_err(), "{wrong}");
        }
    }
}
