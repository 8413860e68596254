//! Holding a body against the `Upload-Checksum` that its client has declared.

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};
use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_wire::tus::{Algorithm, Checksum};
use md5::{Digest, Md5};

use crate::vault::error::{Code, Result};

enum Hasher {
    Md5(Md5),
    Sha(Context),
}

/// Hashes a body as it arrives.
pub(super) struct Verifier {
    hasher: Hasher,
    declared: Vec<u8>,
}

impl Verifier {
    pub fn new(checksum: Checksum) -> Self {
        let hasher = match checksum.algorithm {
            Algorithm::Md5 => Hasher::Md5(Md5::new()),
            Algorithm::Sha1 => Hasher::Sha(Context::new(&SHA1_FOR_LEGACY_USE_ONLY)),
            Algorithm::Sha256 => Hasher::Sha(Context::new(&SHA256)),
            Algorithm::Sha512 => Hasher::Sha(Context::new(&SHA512)),
        };
        Self { hasher, declared: checksum.digest }
    }

    /// Takes in the next piece. These hashes are slow, so a large one goes to another thread.
    pub async fn update(mut self, piece: Bytes) -> Result<Self> {
        let piece_bytes = piece.len();
        let hash = move || {
            match &mut self.hasher {
                Hasher::Md5(hasher) => hasher.update(&piece),
                Hasher::Sha(hasher) => hasher.update(&piece),
            }
            self
        };
        Ok(cpu::run_by_size(piece_bytes, hash).await?)
    }

    /// Fails unless the pieces have the declared digest.
    pub fn require_match(self) -> Result<()> {
        let matches = match self.hasher {
            Hasher::Md5(hasher) => hasher.finalize()[..] == self.declared,
            Hasher::Sha(hasher) => hasher.finish().as_ref() == self.declared,
        };
        if !matches {
            return Code::UploadChecksumMismatch.fail("the body differs from its Upload-Checksum; send it again");
        }
        Ok(())
    }
}
