use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;

use super::connect::Connection;
use super::output;
use super::output::size;
use crate::backup;
use crate::backup::{Event, ItemsAt, Source};
use crate::settings::{STOCK_DATABASE, STOCK_VAULT_ID};

/// How long the backup waits for a server that has stopped answering.
const PATIENCE: Duration = Duration::from_secs(60);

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

/// As a shell needs it.
fn quoted(text: &str) -> String {
    match text.chars().all(|character| character.is_alphanumeric() || "/._-:".contains(character)) {
        true => text.into(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}

impl Backup {
    fn say_how_to_restore(&self, source: &Source) {
        let mut serve = format!("chunkvault serve --data {}", quoted(&self.folder.to_string_lossy()));
        if source.vault.to_string() != STOCK_VAULT_ID {
            serve += &format!(" --vault-id {}", source.vault);
        }
        if source.database != STOCK_DATABASE {
            serve += &format!(" --database {}", quoted(&source.database));
        }
        let url = match &source.items {
            ItemsAt::Here { .. } if source.store.is_none() => {
                return output::note(format!("To restore: {serve} --items-only"));
            }
            ItemsAt::Here { .. } => return output::note(format!("To restore: {serve}")),
            ItemsAt::BuiltInElsewhere { url } | ItemsAt::Foreign { url } => quoted(url),
        };
        let user = source.service_user.as_deref().map(|user| format!(" --service-user {}", quoted(user)));
        output::note(format!(
            "To restore, with any CHUNKVAULT_SERVICE_PASSWORD as before: {serve} --item-server {url}{}",
            user.unwrap_or_default()
        ));
        match source.items {
            ItemsAt::Foreign { .. } => output::note(
                "The item database is not in the backup: the item server is not the built-in one, or the vault has no service user.",
            ),
            _ => output::note(format!(
                "Only if the item server is lost too, and this vault is to take its place: {serve}"
            )),
        }
    }

    pub async fn run(self) -> Result<()> {
        if self.folder.to_string_lossy().contains("://") {
            bail!("a backup goes into a folder, not a bucket or a URL");
        }
        let mut client = self.connection.connect_as_admin().await?;
        client.patience = PATIENCE;
        let bar = output::counter();
        let copied = Cell::new(0_u64);
        let lacking = Cell::new(0_u64);
        let tell = |event| match event {
            Event::Copied(bytes) => {
                copied.update(|count| count + 1);
                bar.inc(bytes);
                bar.set_message(format!("{} files", copied.get()));
            }
            Event::Lacking(id) => {
                lacking.update(|count| count + 1);
                bar.suspend(|| {
                    output::note(format!("{id} is missing or damaged at the server, and not in the backup"))
                });
            }
            Event::Note(text) => bar.suspend(|| output::note(text)),
        };
        let summary = backup::run(&client, &self.folder, self.deep, &tell).await;
        let summary = summary.with_context(|| format!("the backup into {} is not finished", self.folder.display()))?;
        bar.finish_and_clear();
        output::line(format!(
            "{} files copied and verified ({}); the backup holds {} files ({}) and the trash",
            copied.get(),
            size(bar.position()),
            summary.files,
            size(summary.bytes)
        ))?;
        if summary.source.store.as_ref().is_some_and(|store| store.has_existing_vault) {
            output::note(
                "The files that --existing-vault serves in place are not in the backup; a restore needs that flag again.",
            );
        }
        self.say_how_to_restore(&summary.source);
        if lacking.get() > 0 {
            bail!("the backup lacks {} files; run `chunkvault check --deep`", lacking.get());
        }
        Ok(())
    }
}
