//! Having a commit's files scanned for viruses, and acting on what is found.

use std::sync::Arc;

use chunkvault_storage::ByteStream;
use chunkvault_storage::store::{Manifest, NewFile};
use chunkvault_wire::clamd::Finding;
use chunkvault_wire::text::{excerpt, short_name};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use super::error::{Code, Result};
use super::resources::Resources;
use super::transactions::Transaction;
use crate::metrics::Metrics;

/// Fewer than the ten threads that clamd has by default.
const SCANS_AT_ONCE: usize = 8;
/// So a commit of many files leaves turns for the others.
const SCANS_OF_A_COMMIT_AT_ONCE: usize = 4;
const FILES_IN_A_MESSAGE: usize = 100;

/// Looks at one file's bytes.
#[async_trait::async_trait]
pub trait Scanner: Send + Sync {
    async fn scan(&self, bytes: ByteStream) -> Result<Finding, ScanFailure>;
}

/// Why a scan has no finding.
pub enum ScanFailure {
    /// The file could not be read.
    Unreadable(chunkvault_storage::Error),
    /// The scanner has failed. The text is for the operator.
    Unavailable(String),
}

/// What happens to large files.
#[derive(Debug, Clone, Copy)]
pub struct ScanSettings {
    /// A larger file is not shown to the scanner.
    pub max_bytes: u64,
    /// Whether such a file is stored unscanned, where it would otherwise be refused.
    pub accepts_too_large: bool,
}

/// Decides by the scanner's findings. Without a scanner, everything passes.
pub struct Scanning {
    settings: ScanSettings,
    turns: Semaphore,
    scanner: Option<Arc<dyn Scanner>>,
    metrics: Arc<Metrics>,
}

impl Scanning {
    pub fn new(resources: &Resources) -> Arc<Self> {
        Arc::new(Self {
            settings: resources.settings.scan,
            turns: Semaphore::new(SCANS_AT_ONCE),
            scanner: resources.scanner.clone(),
            metrics: resources.metrics.clone(),
        })
    }

    /// Whether there is a scanner.
    pub fn is_on(&self) -> bool {
        self.scanner.is_some()
    }

    /// Fails for a size that the commit would refuse, so that nobody sends such a file in vain.
    pub fn require_acceptable_size(&self, name: Option<&str>, size: u64) -> Result<()> {
        let ScanSettings { max_bytes, accepts_too_large } = self.settings;
        if !self.is_on() || size <= max_bytes || accepts_too_large {
            return Ok(());
        }
        self.count("too_large");
        let file = name.map_or("the file".into(), |name| format!("the file {}", excerpt(name)));
        Code::TooLargeToScan
            .fail(format!("{file} is larger than the virus scanner takes (--clamd-max-size, {max_bytes} bytes)"))
    }

    /// Fails unless each file is clean, or is too large and may go unscanned.
    pub async fn require_clean(&self, transaction: &Transaction, files: &[NewFile]) -> Result<()> {
        let Some(scanner) = self.scanner.as_deref() else { return Ok(()) };
        let scans = stream::iter(0..files.len()).map(|index| self.scan(scanner, &files[index]));
        let findings: Vec<_> = scans.buffered(SCANS_OF_A_COMMIT_AT_ONCE).try_collect().await?;

        let mut infected = Vec::new();
        let mut too_large = Vec::new();
        for (NewFile { manifest, .. }, finding) in files.iter().zip(findings) {
            let file = format!("{} ({})", excerpt(&manifest.name), manifest.id);
            match finding {
                Finding::Clean => self.count("clean"),
                Finding::Infected(virus) => {
                    self.report("infected", transaction, manifest, Some(&virus), None);
                    infected.push(format!("the file {file} is infected with {virus}"));
                }
                Finding::TooLarge(limit) if self.settings.accepts_too_large => {
                    self.report("unscanned", transaction, manifest, None, Some(&limit));
                }
                Finding::TooLarge(limit) => {
                    self.report("too_large", transaction, manifest, None, Some(&limit));
                    too_large.push(format!("the file {file} is beyond the virus scanner's limit {limit}"));
                }
            }
        }
        refuse_if_any(Code::FileInfected, &infected)?;
        refuse_if_any(Code::TooLargeToScan, &too_large)
    }

    async fn scan(&self, scanner: &dyn Scanner, NewFile { manifest, staged }: &NewFile) -> Result<Finding> {
        if manifest.size > self.settings.max_bytes {
            return Ok(Finding::TooLarge("--clamd-max-size".into()));
        }
        let _turn = self.turns.acquire().await;
        match scanner.scan(staged.reader().await?.read(0..manifest.size)).await {
            Ok(finding) => Ok(finding),
            Err(ScanFailure::Unreadable(error)) => Err(error.into()),
            Err(ScanFailure::Unavailable(cause)) => {
                self.count("failed");
                tracing::warn!(cause, file = %manifest.id, "the virus scanner has given no verdict");
                Code::ScannerUnavailable.fail("the virus scanner does not answer; nothing is lost, repeat the commit")
            }
        }
    }

    /// Counts and audits a file that is not known to be clean.
    fn report(
        &self,
        outcome: &'static str,
        transaction: &Transaction,
        file: &Manifest,
        virus: Option<&str>,
        limit: Option<&str>,
    ) {
        self.count(outcome);
        tracing::info!(
            target: "audit",
            event = format!("scan_{outcome}"),
            file = %file.id,
            name = short_name(&file.name),
            bytes = file.size,
            virus,
            limit,
            transaction = %transaction.id,
            user = ?transaction.user,
            login = transaction.login
        );
    }

    fn count(&self, outcome: &'static str) {
        self.metrics.scans.get_or_create(&[("outcome", outcome)]).inc();
    }
}

fn refuse_if_any(code: Code, reasons: &[String]) -> Result<()> {
    if reasons.is_empty() {
        return Ok(());
    }
    let mut message = reasons[..reasons.len().min(FILES_IN_A_MESSAGE)].join("; ");
    if reasons.len() > FILES_IN_A_MESSAGE {
        message += &format!("; and so are {} more", reasons.len() - FILES_IN_A_MESSAGE);
    }
    code.fail(message)
}
