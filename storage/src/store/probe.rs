//! Trying a bucket at each start, so that a missing permission or feature shows before the first upload.

use std::sync::Arc;

use chunkvault_base::NodeId;

use super::encoding::encode;
use super::{CloudClients, Store, Uploader, keys};
use crate::{Error, Result};

impl Store {
    /// Tries each thing that the vault needs of a bucket, and names the one that fails. For a cloud's bucket, it
    /// returns the client that blobs are to go through.
    pub(super) async fn probe_bucket(
        &self,
        node: NodeId,
        cloud: Option<CloudClients>,
    ) -> Result<Option<Arc<dyn Uploader>>> {
        self.probe_create_only_puts().await?;
        self.nodes().await.map_err(|error| cannot("list objects", error))?;
        // GCS allows one change a second to a name. So the probe object stays, and the delete is of another name.
        self.objects.delete(&keys::delete_probe(node)).await.map_err(|error| cannot("delete objects", error))?;

        let Some(cloud) = cloud else { return Ok(None) };
        let uploader = cloud.choose_uploader().await.map_err(|error| cannot("do puts", error))?;
        Ok(Some(uploader))
    }

    async fn probe_create_only_puts(&self) -> Result<()> {
        // The first call may find the object of an earlier start. The second must find one in any case.
        self.create_probe().await?;
        let is_created_again = self.create_probe().await?;
        if is_created_again {
            return Err(Error::Settings(
                "the store ignores create-only puts (If-None-Match), so two uploads could claim one file id".into(),
            ));
        }
        Ok(())
    }

    async fn create_probe(&self) -> Result<bool> {
        let empty_record = encode(&serde_json::json!({}))?;
        self.objects.create(&keys::probe(), empty_record).await.map_err(|error| cannot("do create-only puts", error))
    }
}

fn cannot(what: &str, error: Error) -> Error {
    Error::Settings(format!("the store cannot {what}: {error}"))
}
