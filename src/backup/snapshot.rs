//! The copy of the item database that a backup is built around. It says which Files the backup must hold.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use chunkvault_base::cpu;
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::MemoryPool;
use chunkvault_items::{Descent, Items, ItemsLocation, ItemsSettings, TimeLimits};
use chunkvault_storage::{IoContext, blocking, durable};

use super::folder::Folder;
use super::source::Source;
use crate::client::Client;
use crate::upstream::{ServiceAccount, Upstream};

/// How long the server may take to begin its reply. It makes the whole copy before it sends the first byte.
const COPY_TIMEOUT: Duration = Duration::from_secs(3600);
/// The endings of the files that SQLite keeps beside a database.
const LOG_ENDINGS: [&str; 3] = ["sqlite-wal", "sqlite-shm", "sqlite-journal"];

/// A copy of the server's item database, open in a built-in item server of its own.
pub struct Snapshot {
    pub items: Arc<Items>,
    /// Asks the copy what a vault would ask its item server.
    pub upstream: Upstream,
    /// Where the copy waits, among the folder's unfinished downloads.
    path: PathBuf,
}

impl Snapshot {
    /// Downloads and opens a copy, and makes sure that it may take the place of the folder's item database.
    pub async fn fetch(client: &Client, folder: &Folder, source: &Source) -> Result<Self> {
        let data = folder.incoming();
        let path = Items::path_in(&data);
        download(client, &path).await?;

        let settings = settings_for_copy(data, source);
        let environment = Environment::system();
        let items = Arc::new(Items::open(&settings, Arc::new(client.http.clone()), environment.clone()).await?);
        require_descent(&items, folder).await?;

        let account = ServiceAccount::InProcess;
        let upstream =
            Upstream::new(items.clone(), source.vault, &source.database, account, environment, Arc::default());
        Ok(Self { items, upstream, path })
    }

    /// Makes the copy the folder's item database. After a crash the folder has this one or the earlier one, whole.
    pub async fn put_in_place(self, folder: &Folder) -> Result<()> {
        let Self { items, upstream, path: new } = self;
        let old = Items::path_in(&folder.path);
        let replace = move || {
            drop(items);
            drop(upstream);
            Items::close_log(&new)?;
            remove_logs_of(&old)?;

            let file = std::fs::File::open(&new).doing("open", &new)?;
            durable::replace(&file, &new, &old)?;
            Ok(())
        };
        cpu::off_thread(replace).await?
    }
}

/// Downloads the server's item database to `path`, in place of all that an earlier run has left beside it.
async fn download(client: &Client, path: &Path) -> Result<()> {
    let dir = path.parent().unwrap_or(path).to_owned();
    let start_afresh = move || {
        durable::remove_tree(&dir)?;
        durable::create_dir(&dir)
    };
    blocking(start_afresh).await?;

    let url = format!("{}/admin/backup/items", client.url);
    match client.retrying(|| client.download_once(&url, path, COPY_TIMEOUT)).await {
        Err(error) if error.status() == Some(401) => {
            Err(error).context("the item server needs the same CHUNKVAULT_ADMIN_TOKEN, or an admin's sign-in")
        }
        outcome => outcome.context("cannot copy the item database"),
    }
}

/// Returns the settings of an item server that has no caller but the backup, and so needs no passwords or tight limits.
fn settings_for_copy(data: PathBuf, source: &Source) -> ItemsSettings {
    ItemsSettings {
        location: ItemsLocation::Folder(data.clone()),
        data,
        database: source.database.clone(),
        vault: source.vault,
        public_url: String::new(),
        admin_password: None,
        resets_admin_password: false,
        service_password: None,
        max_nesting: 16,
        time_limits: TimeLimits::all(COPY_TIMEOUT),
        memory: MemoryPool::unlimited(),
        unattached_files_are_private: false,
        min_password_length: 0,
        default_quota_bytes: None,
        methods: None,
    }
}

/// Sets the copy up as a backup, and fails if replacing the folder's item database with it could lose Files.
async fn require_descent(copy: &Items, folder: &Folder) -> Result<()> {
    let descent = copy.begin_as_backup(Items::path_in(&folder.path)).await?;
    let folder = folder.path.display();
    match descent {
        Descent::Direct => Ok(()),
        Descent::Unrelated => bail!(
            "the server's item database is another one, or an older one, than that in {folder}, \
             which may hold the only copy of some files; back up into another folder"
        ),
        Descent::EarlierWasUsed => {
            bail!("a server has run on {folder} and taken files there; back up into another folder")
        }
    }
}

/// Removes any logs that a trial start has left beside a database. This blocks the thread.
///
/// SQLite would apply them to the database that takes its place.
fn remove_logs_of(database: &Path) -> Result<()> {
    let logs = LOG_ENDINGS.map(|ending| database.with_extension(ending));
    if !logs.iter().any(|log| log.exists()) {
        return Ok(());
    }
    // A failure is no reason to stop: an earlier database that is damaged is all the more in need of replacing.
    _ = Items::close_log(database);
    for log in &logs {
        durable::remove(log)?;
    }
    durable::sync_dir(database.parent().unwrap_or(database))?;
    Ok(())
}
