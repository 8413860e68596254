//! The trials of what the vault needs of its own machine: open files, a certificate, and a disk for its data folder.

use std::path::PathBuf;

use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::{Error as StorageError, blocking, durable};
use indicatif::BinaryBytes;
use tokio_util::sync::CancellationToken;

use super::report::Report;
use super::scratch::Scratch;
use crate::server::{descriptors, tls};
use crate::settings::Settings;

/// Raises the limit on open files as a server does, and checks that it then has room for `--max-connections`.
pub fn check_open_file_limit(settings: &Settings, report: &mut Report<'_>) {
    const SUBJECT: &str = "open files";
    const ADVICE: &str = "`ulimit -n` sets it, or LimitNOFILE in a systemd unit.";

    let connections = settings.limits.max_connections;
    descriptors::raise_limit(connections);
    match descriptors::Budget::for_connections(connections).shortfall() {
        None => report.ok(SUBJECT, format!("the limit has room for {connections} connections")),
        Some(shortfall) => report.note(SUBJECT, shortfall, Some(ADVICE)),
    }
}

/// Loads the certificate and its key as a server does, if any are set.
pub async fn check_certificate(settings: &Settings, report: &mut Report<'_>) {
    const SUBJECT: &str = "TLS";
    const ADVICE: &str = "--tls-cert takes a PEM certificate chain, and --tls-key its unencrypted PEM key.";

    let (certificate, key) = match (&settings.tls_cert, &settings.tls_key) {
        (Some(certificate), Some(key)) => (certificate, key),
        (None, None) => return,
        _ => return report.fail(SUBJECT, "--tls-cert and --tls-key go together", ADVICE),
    };
    // An acceptor watches its files for changes until it is stopped, and this one is not going to be used.
    let stopped = CancellationToken::new();
    stopped.cancel();
    let loaded = tls::acceptor(certificate, key, stopped).await;
    if report.require(SUBJECT, loaded, ADVICE).is_some() {
        report.ok(SUBJECT, "the certificate and its key belong together");
    }
}

/// Tries a journal on the data folder's disk, and checks the free space. Returns none if the disk cannot be used.
pub async fn try_data_folder(settings: &Settings, scratch: &Scratch, report: &mut Report<'_>) -> Option<()> {
    const SUBJECT: &str = "data folder";
    const ADVICE: &str = "--data must be a folder that this user may write, on a file system with locks and fsync.";

    let tried = try_journal(scratch.settings.data.join("journal-trial")).await;
    let free_bytes = report.require(SUBJECT, tried, ADVICE)?;

    let data = settings.data.display();
    let free = BinaryBytes(free_bytes);
    if free_bytes < settings.limits.min_free_disk {
        let detail = format!("{data} has only {free} free, so uploads get 507");
        report.fail(SUBJECT, detail, "Make room, or lower --min-free-disk.");
    } else {
        report.ok(SUBJECT, format!("{data} can be written, locked and synced, and has {free} free"));
    }
    Some(())
}

/// Opens a journal in a new folder and writes a record durably. Returns the free bytes on that disk.
async fn try_journal(folder: PathBuf) -> Result<u64, StorageError> {
    let open = move || {
        let journal = Journal::open(&folder)?;
        let free_bytes = durable::free_bytes(&folder)?;
        Ok((journal, free_bytes))
    };
    let (journal, free_bytes) = blocking(open).await?;
    journal.write(Batch::default().put("trial".into(), &true), Survives::PowerCut).await?;
    Ok(free_bytes)
}
