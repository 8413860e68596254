//! The clock by which things grow old enough to be removed.
//!
//! The machine's clock can be set to anything, and after a restart a jump looks just like downtime. So this one
//! counts only the seconds for which the node has run, and the journal carries it from one start to the next.

use std::sync::{Arc, Weak};
use std::time::Duration;

use chunkvault_base::BlobId;
use chunkvault_base::environment::Environment;
use chunkvault_storage::Result;
use chunkvault_storage::journal::{Batch, Journal, Survives};
use chunkvault_storage::store::Stamp;
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::Instant;

use super::records;

const TICK: Duration = Duration::from_secs(1);
const TICKS_BETWEEN_SAVES: u64 = 10;
/// A longer gap between two readings means that the machine was suspended or moved, and does not count.
const LONGEST_STEP: Duration = Duration::from_secs(2);

/// Counts the seconds for which this node has run.
pub struct RunningClock {
    /// Readings of different clocks cannot be compared, and a node that loses its journal gets a new clock.
    id: BlobId,
    last_reading: Mutex<Reading>,
    journal: Journal,
}

struct Reading {
    taken: Instant,
    time: Duration,
}

impl RunningClock {
    /// Goes on from the reading that the journal has, or starts a new clock.
    pub async fn load(journal: &Journal, environment: &Environment) -> Result<Arc<Self>> {
        let stamp = match journal.get(records::CLOCK.into()).await? {
            Some(stamp) => stamp,
            None => {
                let seconds = newest_time_in(journal).await?.unwrap_or_else(|| environment.now_unix());
                Stamp { clock: BlobId(environment.random() as u64), seconds }
            }
        };
        let reading = Reading { taken: Instant::now(), time: Duration::from_secs(stamp.seconds) };
        let clock = Arc::new(Self { id: stamp.clock, last_reading: Mutex::new(reading), journal: journal.clone() });
        clock.save().await;
        Ok(clock)
    }

    /// Reads the clock. Only differences between two readings mean anything.
    pub fn seconds(&self) -> u64 {
        let mut reading = self.last_reading.lock();
        let now = Instant::now();
        let step = now.duration_since(reading.taken).min(LONGEST_STEP);
        *reading = Reading { taken: now, time: reading.time.saturating_add(step) };
        reading.time.as_secs()
    }

    /// The time since an earlier reading.
    pub fn seconds_since(&self, earlier: u64) -> u64 {
        self.seconds().saturating_sub(earlier)
    }

    /// A reading that says which clock it is of, for a record that other nodes see.
    pub fn stamp(&self) -> Stamp {
        Stamp { clock: self.id, seconds: self.seconds() }
    }

    /// The seconds since a stamp was taken. None for the stamp of another clock.
    pub fn age_of(&self, stamp: Stamp) -> Option<u64> {
        if stamp.clock == self.id { Some(self.seconds_since(stamp.seconds)) } else { None }
    }

    /// Journals the reading. A kill or a full disk loses the time since the last save, which only keeps things a little longer.
    pub async fn save(&self) {
        let batch = Batch::default().put(records::CLOCK.into(), &self.stamp());
        _ = self.journal.write(batch, Survives::Kill).await;
    }

    /// Reads the clock often enough that idle time counts. It ends with the vault.
    pub async fn keep_ticking(clock: Weak<Self>) {
        for tick in 1_u64.. {
            tokio::time::sleep(TICK).await;
            let Some(clock) = clock.upgrade() else { return };
            clock.seconds();
            if tick.is_multiple_of(TICKS_BETWEEN_SAVES) {
                clock.save().await;
            }
        }
    }
}

/// A journal of format 1 has times of the machine's clock. A new clock goes on from the newest of them.
async fn newest_time_in(journal: &Journal) -> Result<Option<u64>> {
    #[derive(Deserialize)]
    struct Dated {
        active_unix: Option<u64>,
        ended_unix: Option<u64>,
    }
    let mut newest = None;
    for prefix in [records::TRANSACTIONS, records::ENDINGS] {
        let mut scan = journal.scan(prefix.into());
        while let Some(slice) = scan.next::<Dated>().await? {
            for (_, record) in slice {
                newest = newest.max(record.active_unix).max(record.ended_unix);
            }
        }
    }
    Ok(newest)
}
