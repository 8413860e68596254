//! Limits what a request may send before it has said who it is from.
//!
//! A SOAP client may put its credentials at the end of its form, after the files. Those files have to be staged
//! before the caller is known, so without a limit anyone could fill the disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::settings::Settings;
use crate::vault::{Code, Result};

/// The bytes that all requests without credentials share. Its clones share them too.
#[derive(Clone)]
pub struct AnonymousAllowance {
    max_request_bytes: u64,
    max_total_bytes: u64,
    used_bytes: Arc<AtomicU64>,
}

impl AnonymousAllowance {
    /// Takes its limits from `--max-anonymous-size` and `--max-anonymous-total`.
    pub fn new(settings: &Settings) -> Self {
        Self {
            max_request_bytes: settings.limits.max_anonymous_size,
            max_total_bytes: settings.limits.max_anonymous_total,
            used_bytes: Arc::default(),
        }
    }

    /// Starts one request's share, at no bytes.
    pub fn share(&self) -> AnonymousShare {
        AnonymousShare { allowance: self.clone(), bytes: 0 }
    }
}

/// One request's part of the [`AnonymousAllowance`], which is given back on drop.
pub struct AnonymousShare {
    allowance: AnonymousAllowance,
    bytes: u64,
}

impl AnonymousShare {
    /// Counts more bytes, and fails if this request or all of them together are then over their limit.
    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        let bytes = bytes as u64;
        self.bytes += bytes;
        let used_before = self.allowance.used_bytes.fetch_add(bytes, Ordering::Relaxed);

        let max_bytes = self.allowance.max_request_bytes;
        if self.bytes > max_bytes {
            return Code::BodyTooLarge.fail(format!(
                "more than --max-anonymous-size ({max_bytes} bytes) came before the credentials; send them first"
            ));
        }
        if used_before + bytes > self.allowance.max_total_bytes {
            return Code::Busy.fail(
                "requests without credentials have used up --max-anonymous-total; send yours first, or try again",
            );
        }
        Ok(())
    }
}

impl Drop for AnonymousShare {
    fn drop(&mut self) {
        self.allowance.used_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}
