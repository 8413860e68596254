//! A tus client.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;

pub const TUS: [&str; 2] = ["--protocols", "tus"];

/// The address of an upload, without its server, and the id of its File.
#[derive(Clone)]
pub struct TusUpload {
    pub path: String,
    pub file: String,
}

impl Message {
    pub fn metadata(self, pairs: &[(&str, &str)]) -> Self {
        let pairs: Vec<_> = pairs.iter().map(|(key, value)| format!("{key} {}", STANDARD.encode(value))).collect();
        self.header("Upload-Metadata", pairs.join(","))
    }

    pub fn tus_bytes(self, bytes: &[u8]) -> Self {
        self.header("Content-Type", "application/offset+octet-stream").body(bytes)
    }

    /// The upload that this reply has created.
    #[track_caller]
    pub fn created(self) -> TusUpload {
        let reply = self.is(201);
        let location = reply.get("Location").unwrap();
        let path = location[location.find("/tus/").unwrap()..].into();
        TusUpload { path, file: reply.get("File-Id").unwrap_or_default().into() }
    }

    #[track_caller]
    pub fn offset(&self) -> usize {
        self.get("Upload-Offset").unwrap_or_else(|| panic!("{} {}", self.status(), self.text())).parse().unwrap()
    }
}

impl Api {
    pub fn tus(&self, method: &str, path: &str) -> Message {
        self.request(method, path).header("Tus-Resumable", "1.0.0")
    }

    pub fn creation(&self, length: usize) -> Message {
        self.tus("POST", "/tus/").header("Upload-Length", length.to_string())
    }

    pub fn deferred_creation(&self) -> Message {
        self.tus("POST", "/tus/").header("Upload-Defer-Length", "1")
    }

    pub fn patch(&self, upload: &TusUpload, offset: usize, bytes: &[u8]) -> Message {
        self.tus("PATCH", &upload.path).header("Upload-Offset", offset.to_string()).tus_bytes(bytes)
    }

    pub fn head(&self, upload: &TusUpload) -> Message {
        self.tus("HEAD", &upload.path).send()
    }

    /// Uploads a whole part.
    #[track_caller]
    pub fn partial(&self, bytes: &[u8]) -> TusUpload {
        self.creation(bytes.len()).header("Upload-Concat", "partial").tus_bytes(bytes).send().created()
    }

    pub fn joining(&self, parts: &[&TusUpload]) -> Message {
        let paths: Vec<_> = parts.iter().map(|part| part.path.as_str()).collect();
        self.tus("POST", "/tus/").header("Upload-Concat", format!("final;{}", paths.join(" ")))
    }
}
