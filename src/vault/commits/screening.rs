//! The last checks of a commit's files, before any of them is stored: those that an operator has switched on.

use std::collections::HashMap;
use std::sync::Arc;

use chunkvault_base::FileId;
use chunkvault_base::environment::Environment;
use chunkvault_storage::staging::StagedFile;
use chunkvault_storage::store::{Manifest, NewFile};
use chunkvault_wire::commit::DeclaredFile;
use parking_lot::Mutex;

use crate::vault::error::{Code, Result};
use crate::vault::hooks::{EventType, FileFacts, Questions};
use crate::vault::resources::Resources;
use crate::vault::scanning::Scanning;
use crate::vault::transactions::{Exclusive, Transaction};

/// The route at which the hook reads the bytes of a commit that it is asked about.
pub const STAGED_PATH: &str = "/vault/staged";

/// Shows a commit's files to whoever has to allow them.
pub struct Screening {
    public_url: String,
    /// The commits that the hook is being asked about, each by the secret in its addresses.
    open_to_hook: Mutex<HashMap<String, Arc<Transaction>>>,
    questions: Arc<Questions>,
    scanning: Arc<Scanning>,
    environment: Environment,
}

/// Lets the hook read a transaction's files, for as long as it lives.
struct Pass<'a> {
    screening: &'a Screening,
    token: String,
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.screening.open_to_hook.lock().remove(&self.token);
    }
}

impl Screening {
    pub(in crate::vault) fn new(
        resources: &Resources,
        questions: &Arc<Questions>,
        scanning: &Arc<Scanning>,
    ) -> Arc<Self> {
        Arc::new(Self {
            public_url: resources.settings.hook.public_url.clone(),
            open_to_hook: Mutex::default(),
            questions: questions.clone(),
            scanning: scanning.clone(),
            environment: resources.environment.clone(),
        })
    }

    /// Fails unless all of the files may be committed. The scan comes first, so that the hook reads no virus.
    pub(super) async fn screen(
        &self,
        transaction: &Exclusive<'_>,
        declared: &[DeclaredFile],
        files: &[NewFile],
    ) -> Result<()> {
        if self.scanning.is_on() {
            Box::pin(self.scanning.require_clean(transaction, files)).await?;
        }
        self.ask_hook(transaction, declared, files.iter().map(manifest_of)).await
    }

    /// Fails unless the hook allows the commit. The manifests are in the order of the declared files.
    pub(super) async fn ask_hook(
        &self,
        transaction: &Exclusive<'_>,
        declared: &[DeclaredFile],
        manifests: impl Iterator<Item = &Manifest>,
    ) -> Result<()> {
        if !self.questions.asks(EventType::CommitRequested) {
            return Ok(());
        }
        let pass = Pass { screening: self, token: format!("{:032x}", self.environment.random()) };
        self.open_to_hook.lock().insert(pass.token.clone(), Arc::clone(transaction));

        let address = format!("{}{STAGED_PATH}?transactionid={}&token={}", self.public_url, transaction.id, pass.token);
        let mut facts = Vec::new();
        for (file, manifest) in declared.iter().zip(manifests) {
            let url = format!("{address}&fileId={}", file.id);
            facts.push(FileFacts { url: Some(url), ..FileFacts::of_declared(file, manifest) });
        }
        Box::pin(self.questions.ask(EventType::CommitRequested, transaction, &facts)).await
    }

    /// The bytes of a file, for a hook that is being asked about its commit at this moment.
    pub fn staged_for_hook(&self, token: &str, id: FileId) -> Result<Arc<StagedFile>> {
        let transaction = self.open_to_hook.lock().get(token).cloned();
        match transaction.and_then(|transaction| transaction.upload(id)) {
            Some(upload) if upload.staged.missing().is_empty() => Ok(upload.staged),
            _ => Code::FileNotFound.fail("this address works only while the hook is being asked about the commit"),
        }
    }
}

fn manifest_of(file: &NewFile) -> &Manifest {
    &file.manifest
}
