//! The other regions: which there are, which rules lead to them, and how they are asked.

mod cache;
mod new_files;
mod peers;

pub use cache::{SkippedRuleStatus, Topology, TopologyCache, USUAL_MAX_AGE};
pub use new_files::NewFiles;
pub use peers::{CopyState, Fetched, OtherRegions, Peers, Task};
