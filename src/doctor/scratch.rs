//! A data folder and a store for the trials alone, on the same disks or in the same bucket as the real ones.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::Result;
use chunkvault_storage::store::Location;
use chunkvault_storage::{blocking, durable};
use futures_util::TryStreamExt;
use object_store::ObjectStoreExt;

use super::report::Report;
use crate::settings::Settings;

pub struct Scratch {
    /// The real settings, with the scratch places, on a free loopback port.
    pub settings: Settings,
    /// Set once something may have been written to the scratch store.
    pub used_store: OnceLock<Location>,
}

/// The folder itself, or else the one in which a first start would create it. Blocks.
fn nearest_existing(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path)?;
    Ok(path.ancestors().find(|folder| folder.exists()).unwrap_or(&path).to_owned())
}

impl Scratch {
    /// Creates nothing yet.
    pub async fn beside(real: &Settings) -> Result<Self> {
        let real = real.clone();
        tokio::task::spawn_blocking(move || {
            // With its dot, the name cannot be taken for a database's.
            let name = format!("chunkvault-doctor.{:08x}", rand::random::<u32>());
            let data = nearest_existing(&real.data)?.join(&name);
            let store = match &real.store {
                Some(place) => match Location::folder_in(place) {
                    Some(folder) => nearest_existing(&folder)?.join(format!("{name}.store")).display().to_string(),
                    None => format!("{}/{name}", place.trim_end_matches('/')),
                },
                None => nearest_existing(&real.data.join("store"))?.join(format!("{name}.store")).display().to_string(),
            };
            let settings = Settings {
                data,
                store: Some(store),
                listen: (std::net::Ipv4Addr::LOCALHOST, 0).into(),
                public_url: None,
                node_url: None,
                tls_cert: None,
                tls_key: None,
                ..real
            };
            Ok(Self { settings, used_store: OnceLock::new() })
        })
        .await?
    }

    pub async fn clear_away(&self, report: &mut Report<'_>) {
        let remove = async |folder: PathBuf| Ok(blocking(move || durable::remove_tree(&folder)).await?);
        let emptied: Result<()> = match self.used_store.get() {
            None => Ok(()),
            Some(Location::Folder(folder)) => remove(folder.clone()).await,
            // These clients see only what is under the scratch prefix.
            Some(Location::Bucket { objects, .. }) => {
                let delete = async |object: object_store::ObjectMeta| objects.delete(&object.location).await;
                objects.list(None).try_for_each(delete).await.map_err(Into::into)
            }
        };
        let data = &self.settings.data;
        let removed = if data.exists() { remove(data.clone()).await } else { Ok(()) };
        for (place, outcome) in
            [(self.settings.store.clone().unwrap_or_default(), emptied), (data.display().to_string(), removed)]
        {
            if let Err(error) = outcome {
                report.note(
                    "doctor",
                    format!("{place} may be left over: {error:#}"),
                    Some("Nothing needs it; delete it."),
                );
            }
        }
    }
}
