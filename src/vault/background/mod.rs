//! The means of work that no request waits for: starting it, pacing it, retrying it and watching it.

mod backoff;
mod jobs;
mod pace;
mod signal;
mod tasks;
mod turns;

pub use backoff::Backoff;
pub use jobs::{Job, JobStatus, Jobs, Wake};
pub use pace::{Pace, wait_until};
pub use signal::Signal;
pub use tasks::Tasks;
pub use turns::{Turn, Turns};
