//! A data folder and a store for the trials alone, on the same disks or in the same bucket as the real ones.

use std::fmt::Display;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::Result;
use chunkvault_base::cpu;
use chunkvault_storage::store::Location;
use chunkvault_storage::{blocking, durable};
use futures_util::TryStreamExt;
use object_store::ObjectStoreExt;

use super::report::Report;
use crate::settings::Settings;

/// The places that the trials may write to, and that are removed at the end.
pub struct Scratch {
    /// The real settings, but with the scratch places, and on a free loopback port without TLS.
    pub settings: Settings,
    /// The scratch store, once something may have been written to it.
    used_store: OnceLock<Location>,
}

impl Scratch {
    /// Chooses scratch places beside the real ones. It creates nothing yet.
    pub async fn beside(real: &Settings) -> Result<Self> {
        let real = real.clone();
        let settings = cpu::off_thread(move || scratch_settings(real)).await??;
        Ok(Self { settings, used_store: OnceLock::new() })
    }

    /// Notes that the scratch store may have been written to, and so has to be cleared away.
    pub fn mark_store_used(&self, location: Location) {
        _ = self.used_store.set(location);
    }

    /// Removes the scratch store and data folder, and reports any that may be left.
    pub async fn clear_away(&self, report: &mut Report<'_>) {
        if let Some(store) = self.used_store.get()
            && let Err(error) = remove_store(store).await
        {
            report_leftover(self.settings.store.as_deref().unwrap_or_default(), &error, report);
        }
        let data = &self.settings.data;
        if data.exists()
            && let Err(error) = remove_folder(data).await
        {
            report_leftover(data.display(), &error, report);
        }
    }
}

/// Turns the real settings into those of the scratch server. This blocks the thread.
fn scratch_settings(mut real: Settings) -> Result<Settings> {
    // A trial's file is no news for the company's other systems.
    real.integrations.hook_url = None;
    // With its dot, the name cannot be taken for a database's.
    let name = format!("chunkvault-doctor.{:08x}", rand::random::<u32>());
    Ok(Settings {
        data: nearest_existing(&real.data)?.join(&name),
        store: Some(scratch_store(&real, &name)?),
        listen: (Ipv4Addr::LOCALHOST, 0).into(),
        item_database: None,
        public_url: None,
        node_url: None,
        tls_cert: None,
        tls_key: None,
        ..real
    })
}

/// Returns the `--store` of the scratch server: a folder on the real store's disk, or a prefix in its bucket. This
/// blocks the thread.
fn scratch_store(real: &Settings, name: &str) -> Result<String> {
    let real_folder = match &real.store {
        None => real.data.join("store"),
        Some(place) => match Location::folder_in(place) {
            Some(folder) => folder,
            None => return Ok(format!("{}/{name}", place.trim_end_matches('/'))),
        },
    };
    let folder = nearest_existing(&real_folder)?.join(format!("{name}.store"));
    Ok(folder.display().to_string())
}

/// Returns the folder itself, or else the one in which a first start would create it. This blocks the thread.
fn nearest_existing(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let existing = path.ancestors().find(|folder| folder.exists());
    Ok(existing.unwrap_or(&path).to_owned())
}

async fn remove_store(location: &Location) -> Result<()> {
    match location {
        Location::Folder(folder) => remove_folder(folder).await,
        // This client sees only what is under the scratch prefix.
        Location::Bucket { objects, .. } => {
            let mut listing = objects.list(None);
            while let Some(object) = listing.try_next().await? {
                objects.delete(&object.location).await?;
            }
            Ok(())
        }
    }
}

async fn remove_folder(folder: &Path) -> Result<()> {
    let folder = folder.to_owned();
    blocking(move || durable::remove_tree(&folder)).await?;
    Ok(())
}

fn report_leftover(place: impl Display, error: &anyhow::Error, report: &mut Report<'_>) {
    report.note("doctor", format!("{place} may be left over: {error:#}"), Some("Nothing needs it; delete it."));
}
