//! The copy of the item database that a backup is built around. It says which Files the backup must hold.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::MemoryPool;
use chunkvault_items::{Descent, Items, ItemsSettings, TimeLimits};
use chunkvault_storage::{IoContext, blocking, durable};

use super::Source;
use super::folder::Folder;
use crate::client::Client;
use crate::upstream::{ServiceAccount, Upstream};

/// The server makes the whole copy before it sends the first byte.
const COPY_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct Snapshot {
    pub items: Arc<Items>,
    /// Asks the copy what a vault would ask.
    pub upstream: Upstream,
    path: PathBuf,
}

impl Snapshot {
    pub async fn fetch(client: &Client, folder: &Folder, source: &Source) -> Result<Self> {
        let data = folder.incoming();
        let path = Items::path_in(&data);
        let dir = path.parent().unwrap_or(&data).to_owned();
        let start_afresh = move || {
            durable::remove_tree(&dir)?;
            durable::create_dir(&dir)
        };
        blocking(start_afresh).await?;
        let url = format!("{}/admin/backup/items", client.url);
        match client.retrying(|| client.download_once(&url, &path, COPY_TIMEOUT)).await {
            Err(error) if error.status() == Some(401) => {
                return Err(error)
                    .context("the item server needs the same CHUNKVAULT_ADMIN_TOKEN, or an admin's sign-in");
            }
            other => other.context("cannot copy the item database")?,
        }
        let settings = ItemsSettings {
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
        };
        let environment = Environment::system();
        let items = Arc::new(Items::open(&settings, Arc::new(client.http.clone()), environment.clone()).await?);
        let shown = folder.path.display();
        match items.begin_as_backup(Items::path_in(&folder.path)).await? {
            Descent::Direct => {}
            Descent::Unrelated => bail!(
                "the server's item database is another one, or an older one, than that in {shown}, which may hold the only \
                 copy of some files; back up into another folder"
            ),
            Descent::EarlierWasUsed => {
                bail!("a server has run on {shown} and taken files there; back up into another folder")
            }
        }
        let account = ServiceAccount::InProcess;
        let upstream =
            Upstream::new(items.clone(), source.vault, &source.database, account, environment, Arc::default());
        Ok(Self { items, upstream, path })
    }

    /// Makes it the folder's item database. After a crash the folder has this one or the earlier one, whole.
    pub async fn put_in_place(self, folder: &Folder) -> Result<()> {
        let Self { items, upstream, path: new } = self;
        let old = Items::path_in(&folder.path);
        let replace = move || {
            drop((items, upstream));
            Items::close_log(&new)?;
            // A trial start may have left a log, which must not be applied to the new database.
            let logs = ["sqlite-wal", "sqlite-shm", "sqlite-journal"].map(|ending| old.with_extension(ending));
            if logs.iter().any(|log| log.exists()) {
                // An earlier database that is damaged is all the more in need of replacing.
                _ = Items::close_log(&old);
                logs.iter().try_for_each(|log| durable::remove(log))?;
                durable::sync_dir(old.parent().unwrap_or(&old))?;
            }
            let file = std::fs::File::open(&new).doing("open", &new)?;
            anyhow::Ok(durable::replace(&file, &new, &old)?)
        };
        tokio::task::spawn_blocking(replace).await?
    }
}
