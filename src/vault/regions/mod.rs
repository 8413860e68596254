//! Copies between regions. The source keeps a queue and asks; the target pulls, verifies and records.
//!
//! | Component | Side | Job |
//! |---|---|---|
//! | [`CopyQueue`] | source | Applies the rules to new files, and keeps asking each target until it has its copies |
//! | [`Moves`] | source | Gives up this vault's copy once the target of a Move has proved its own |
//! | [`PeerTasks`] | target | Runs what other regions ask for, once for all who ask |
//! | [`Replicas`] | target | Gets, proves or replaces this vault's copy of one File |
//! | [`Transfers`] | target | Fetches a file into staging, for a replica and for readers |
//! | [`Healing`] | target | Replaces the copies that reads and checks have found damaged |
//! | [`OnDemand`] | both | Starts the copies that a read calls for |

mod fetcher;
mod healing;
mod moves;
mod on_demand;
mod peer_tasks;
mod queue;
mod replicas;
mod transfer;
mod transfers;

pub use fetcher::Fetcher;
pub use healing::Healing;
pub use moves::Moves;
pub use on_demand::OnDemand;
pub use peer_tasks::PeerTasks;
pub use queue::{CopyQueue, RegionStatus};
pub use replicas::Replicas;
pub use transfer::Relay;
pub use transfers::Transfers;
