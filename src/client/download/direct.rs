//! Following the links to its bucket with which a vault answers under `--direct-downloads`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use http::header::ETAG;
use http::{HeaderMap, Method, Uri};

use super::SILENCE;
use super::incoming::{IncomingFile, request};
use crate::client::{Client, ClientError, exchange};

/// How long a bucket may take to begin its reply before the vault is asked for the bytes instead.
const BUCKET_PATIENCE: Duration = Duration::from_secs(10);

/// How a client has fared with such links. After one has failed, it follows no more.
#[derive(Default)]
pub struct DirectLinks {
    followed: AtomicBool,
    given_up: AtomicBool,
}

impl DirectLinks {
    pub(super) fn have_been_followed(&self) -> bool {
        self.followed.load(Ordering::SeqCst)
    }

    pub(super) fn are_given_up(&self) -> bool {
        self.given_up.load(Ordering::SeqCst)
    }
}

/// Returns the address of a download at which the vault sends the bytes itself.
pub fn through_the_vault(url: &str) -> String {
    format!("{url}&direct=false")
}

impl Client {
    /// Begins to fetch the bytes from the bucket to which a vault has redirected. Returns none if the vault has to be asked
    /// instead: the bucket may be out of this machine's reach, or have lost a blob that the vault can heal.
    pub(super) async fn follow_direct_link(
        &self,
        vault: &Uri,
        redirect: &HeaderMap,
        offset: u64,
    ) -> Option<IncomingFile> {
        if self.direct_links.are_given_up() {
            return None;
        }
        let incoming = self.open_direct_link(vault, redirect, offset).await;
        match incoming {
            Some(_) => self.direct_links.followed.store(true, Ordering::SeqCst),
            None => self.give_up_direct_links("has not delivered a file"),
        }
        incoming
    }

    /// No credentials go to the bucket, and errors name the vault's address, since the link is a secret.
    async fn open_direct_link(&self, vault: &Uri, redirect: &HeaderMap, offset: u64) -> Option<IncomingFile> {
        let request = request(Method::GET, &header_text(redirect, "location")?, offset).body(Bytes::new()).ok()?;
        let mut response = exchange::open(&self.http, request, BUCKET_PATIENCE).await.ok()?;
        // Only the vault knows the digest.
        response.headers_mut().insert(ETAG, redirect.get(ETAG)?.clone());
        IncomingFile::new(vault.clone(), response, offset, SILENCE).ok()
    }

    /// Has all further bytes come through the vault, and tells the user once.
    pub(super) fn give_up_direct_links(&self, what_the_bucket_did: &str) {
        if !self.direct_links.given_up.swap(true, Ordering::SeqCst) {
            let warning = format!("the vault's bucket {what_the_bucket_did}, so the vault itself is asked from now on");
            (self.on_retry)(&ClientError::Other(warning));
        }
    }
}
