//! Parsing a commit within its request's memory, on either route.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::commit::{CommitBody, DeclaredFile, Forward, Measurements};

use crate::vault::Result;

/// What the vault needs for each file of a commit: its manifest, its claim and their records.
const FILE_BYTES: usize = 2 << 10;
const COPIES_OF_A_NAME: usize = 4;

/// A commit goes on when its client hangs up, so the charge has to stay with it.
struct Charged<Commit> {
    commit: Commit,
    _charge: Charge,
}

impl<Commit: CommitBody> CommitBody for Charged<Commit> {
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

/// `weigh` tells what `parse` needs while it runs.
pub async fn parse<Commit: CommitBody + 'static>(
    memory: &Budget,
    body: Bytes,
    weigh: fn(&[u8]) -> usize,
    parse: impl FnOnce(&Bytes) -> chunkvault_wire::Result<Commit> + Send + 'static,
) -> Result<Arc<dyn CommitBody>> {
    let memory = memory.clone();
    let length = body.len();
    let work = move || {
        let parsing = memory.charge(weigh(&body))?;
        let commit = parse(&body)?;
        drop(parsing);
        let files: usize = commit.files().iter().map(|file| FILE_BYTES + COPIES_OF_A_NAME * file.name.len()).sum();
        let charge = memory.charge(commit.weight() + files)?;
        Ok(Arc::new(Charged { commit, _charge: charge }) as Arc<dyn CommitBody>)
    };
    chunkvault_base::cpu::sized(length, work).await?
}
