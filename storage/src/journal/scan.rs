//! Reading all records under a prefix, a slice at a time.

use std::ops::Bound;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::batch::decode;
use super::state::{Record, State};
use crate::{Result, blocking};

/// A place in the records whose keys start with one prefix. It holds no lock between its steps.
#[derive(Clone)]
pub struct Scan {
    state: Arc<State>,
    prefix: String,
    /// Where the next slice begins, or `None` once the end has been seen.
    from: Option<Bound<String>>,
}

impl Scan {
    pub(super) fn new(state: Arc<State>, prefix: String) -> Self {
        Self { state, from: Some(Bound::Included(prefix.clone())), prefix }
    }

    /// Returns the next slice of keys and values, or `None` at the end. After a failure the scan is where it was.
    pub async fn next<T: DeserializeOwned + Send + 'static>(&mut self) -> Result<Option<Vec<(String, T)>>> {
        if self.from.is_none() {
            return Ok(None);
        }
        let mut scan = self.clone();
        let (slice, advanced) = blocking(move || Ok((scan.next_decoded()?, scan))).await?;
        *self = advanced;
        Ok(slice)
    }

    /// Returns all remaining keys and values. Use it only for a prefix whose size a limit bounds.
    pub async fn all<T: DeserializeOwned + Send + 'static>(mut self) -> Result<Vec<(String, T)>> {
        let mut all = Vec::new();
        while let Some(slice) = self.next().await? {
            all.extend(slice);
        }
        Ok(all)
    }

    /// Returns the next slice that has any records, or `None` at the end. This function blocks.
    pub(super) fn next_slice(&mut self) -> Result<Option<Vec<Record>>> {
        while let Some(from) = self.from.take() {
            let slice = self.state.slice(from.as_ref().map(String::as_str), &self.prefix)?;
            self.from = slice.resume_after.map(Bound::Excluded);
            if !slice.records.is_empty() {
                return Ok(Some(slice.records));
            }
        }
        Ok(None)
    }

    fn next_decoded<T: DeserializeOwned>(&mut self) -> Result<Option<Vec<(String, T)>>> {
        let Some(records) = self.next_slice()? else { return Ok(None) };
        let mut decoded = Vec::with_capacity(records.len());
        for Record { key, value } in records {
            let value = decode(&key, &value)?;
            decoded.push((key, value));
        }
        Ok(Some(decoded))
    }
}
