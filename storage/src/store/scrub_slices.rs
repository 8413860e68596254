//! The records by which the nodes of one store share its scrub.

use chunkvault_base::NodeId;
use serde::{Deserialize, Serialize};

use super::encoding::encode;
use super::{Store, keys};
use crate::{Error, Result};

/// What is known of the scrub of one **slice**, which is a fixed range of file ids.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ScrubSlice {
    /// The node that is reading it now, and when it began.
    pub taken: Option<(NodeId, u64)>,
    /// When it was last read to its end. The figures are from then.
    pub finished_unix: Option<u64>,
    pub files: u64,
    pub bytes: u64,
    pub problems: u64,
}

impl Store {
    /// Returns a slice's record. One that is missing or damaged says that the slice has never been read.
    pub async fn scrub_slice(&self, number: u8) -> Result<ScrubSlice> {
        match self.objects.record(&keys::scrub_slice(number)).await {
            Err(Error::Damaged(_)) => Ok(ScrubSlice::default()),
            other => Ok(other?.unwrap_or_default()),
        }
    }

    /// Writes a slice's record, in place of the earlier one.
    pub async fn put_scrub_slice(&self, number: u8, slice: &ScrubSlice) -> Result<()> {
        self.objects.put(&keys::scrub_slice(number), encode(slice)?).await
    }
}
