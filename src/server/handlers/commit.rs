//! Parses the body of a commit within its request's memory budget, for OData and SOAP alike.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::commit::{CommitBody, DeclaredFile, Forward, Measurements};

use crate::vault::Result;

/// The memory that the vault needs for each file of a commit: its manifest, its claim and their records.
const BYTES_PER_FILE: usize = 2 << 10;
/// Those hold the file's name this many times.
const COPIES_OF_A_NAME: usize = 4;

/// Parses a commit, and charges `memory` first for the parsing and then for as long as the result lives.
///
/// `weigh` estimates the bytes that `parse` needs while it runs. A large body is parsed off the async threads.
pub async fn parse_within_budget<Commit: CommitBody + 'static>(
    memory: &Budget,
    body: Bytes,
    weigh: fn(&[u8]) -> usize,
    parse: impl FnOnce(&Bytes) -> chunkvault_wire::Result<Commit> + Send + 'static,
) -> Result<Arc<dyn CommitBody>> {
    let memory = memory.clone();
    let body_bytes = body.len();
    let work = move || -> Result<Arc<dyn CommitBody>> {
        let parsing_charge = memory.charge(weigh(&body))?;
        let commit = parse(&body)?;
        drop(parsing_charge);

        let charge = memory.charge(commit.weight() + bytes_for_files(commit.files()))?;
        Ok(Arc::new(ChargedCommit { commit, _charge: charge }))
    };
    cpu::run_by_size(body_bytes, work).await?
}

fn bytes_for_files(files: &[DeclaredFile]) -> usize {
    let path_bytes = |file: &DeclaredFile| file.path.as_ref().map_or(0, |path| path.as_str().len());
    files.iter().map(|file| BYTES_PER_FILE + COPIES_OF_A_NAME * file.name.len() + path_bytes(file)).sum()
}

/// A commit together with its charge. A commit goes on when its client hangs up, so the request cannot hold the charge.
struct ChargedCommit<Commit> {
    commit: Commit,
    _charge: Charge,
}

impl<Commit: CommitBody> CommitBody for ChargedCommit<Commit> {
    fn files(&self) -> &[DeclaredFile] {
        self.commit.files()
    }

    fn length(&self) -> usize {
        self.commit.length()
    }

    fn weight(&self) -> usize {
        self.commit.weight()
    }

    fn forward(&self, measured: &Measurements) -> Forward {
        self.commit.forward(measured)
    }
}
