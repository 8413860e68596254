//! `chunkvault backup`: runs a backup, shows its progress, and says how to restore from it.

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use indicatif::ProgressBar;

use super::connect::Connection;
use super::output;
use super::output::size;
use crate::backup;
use crate::backup::{EarlierBytes, Event, ItemsAt, Source};
use crate::settings::{STOCK_DATABASE, STOCK_VAULT_ID};

/// How long the backup waits for a server that has stopped answering.
const PATIENCE: Duration = Duration::from_secs(60);

/// The arguments of `chunkvault backup`.
#[derive(Args)]
#[command(
    after_help = "It works through the running server, as an admin. Run it again, and it copies only what is new.\n\
                        If it is interrupted, the earlier backup in the folder stays usable.\n\n\
                        Examples:\n  chunkvault backup /mnt/backup/vault\n  \
                        chunkvault serve --data /mnt/backup/vault    (to restore)"
)]
pub struct Backup {
    /// An empty folder, or that of an earlier backup
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Also read what the folder has already, and copy again what is damaged there
    #[arg(long)]
    deep: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Backup {
    /// Brings the folder up to date. It fails if any File's bytes are not in the backup afterwards.
    pub async fn run(self) -> Result<()> {
        if self.folder.to_string_lossy().contains("://") {
            bail!("a backup goes into a folder, not a bucket or a URL");
        }
        let mut client = self.connection.connect_as_admin().await?;
        client.patience = PATIENCE;

        let progress = Progress::new();
        let earlier_bytes = if self.deep { EarlierBytes::Verify } else { EarlierBytes::Trust };
        let outcome = backup::run(&client, &self.folder, earlier_bytes, &|event| progress.show(event)).await;
        let summary = outcome.with_context(|| format!("the backup into {} is not finished", self.folder.display()))?;
        progress.bar.finish_and_clear();

        output::line(format!(
            "{} files copied and verified ({}); the backup holds {} files ({}) and the trash",
            progress.copied_files.get(),
            size(progress.bar.position()),
            summary.files,
            size(summary.bytes)
        ))?;
        if summary.source.store.as_ref().is_some_and(|store| store.has_existing_vault) {
            output::note(
                "The files that --existing-vault serves in place are not in the backup; \
                 a restore needs that flag again.",
            );
        }
        say_how_to_restore(&self.folder, &summary.source);

        let lacking_files = progress.lacking_files.get();
        if lacking_files > 0 {
            bail!("the backup lacks {lacking_files} files; run `chunkvault check --deep`");
        }
        Ok(())
    }
}

/// Shows and counts the events of a running backup.
struct Progress {
    /// Its position is the number of bytes copied.
    bar: ProgressBar,
    copied_files: Cell<u64>,
    lacking_files: Cell<u64>,
}

impl Progress {
    fn new() -> Self {
        Self { bar: output::counter(), copied_files: Cell::new(0), lacking_files: Cell::new(0) }
    }

    fn show(&self, event: Event) {
        match event {
            Event::Copied { bytes } => {
                self.copied_files.update(|count| count + 1);
                self.bar.inc(bytes);
                self.bar.set_message(format!("{} files", self.copied_files.get()));
            }
            Event::Lacking(id) => {
                self.lacking_files.update(|count| count + 1);
                let text = format!("{id} is missing or damaged at the server, and not in the backup");
                self.bar.suspend(|| output::note(text));
            }
            Event::Note(text) => self.bar.suspend(|| output::note(text)),
        }
    }
}

/// Prints the command that starts a server on the backup, in place of the one that it was made from.
fn say_how_to_restore(folder: &Path, source: &Source) {
    let mut serve = format!("chunkvault serve --data {}", shell_quoted(&folder.to_string_lossy()));
    if source.vault.to_string() != STOCK_VAULT_ID {
        serve += &format!(" --vault-id {}", source.vault);
    }
    if source.database != STOCK_DATABASE {
        serve += &format!(" --database {}", shell_quoted(&source.database));
    }

    match &source.items {
        ItemsAt::Here { .. } if source.store.is_none() => output::note(format!("To restore: {serve} --items-only")),
        ItemsAt::Here { .. } => output::note(format!("To restore: {serve}")),
        ItemsAt::BuiltInElsewhere { url } => {
            say_how_to_rejoin(&serve, url, source);
            output::note(format!("Only if the item server is lost too, and this vault is to take its place: {serve}"));
        }
        ItemsAt::Foreign { url } => {
            say_how_to_rejoin(&serve, url, source);
            output::note(
                "The item database is not in the backup: the item server is not the built-in one, \
                 or the vault has no service user.",
            );
        }
    }
}

/// Prints the `serve` command with the flags that join the vault to its item server again.
fn say_how_to_rejoin(serve: &str, item_server_url: &str, source: &Source) {
    let mut command = format!("{serve} --item-server {}", shell_quoted(item_server_url));
    if let Some(user) = &source.service_user {
        command += &format!(" --service-user {}", shell_quoted(user));
    }
    output::note(format!("To restore, with any CHUNKVAULT_SERVICE_PASSWORD as before: {command}"));
}

/// Quotes text if a shell would not take it as one plain word.
fn shell_quoted(text: &str) -> String {
    let is_plain = text.chars().all(|character| character.is_alphanumeric() || "/._-:".contains(character));
    if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
