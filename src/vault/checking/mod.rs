//! Holding the store and the item server against each other, for `chunkvault check` and for the scrub.
//!
//! [`Checker`] walks the ids, [`Examiner`] judges each one, and [`Repairs`] acts on what is found. A check runs beside
//! uploads, so each suspect is looked at again by itself before it is reported.

mod checker;
mod examine;
mod repair;
mod report;
mod scrub;
mod walk;

pub use checker::Checker;
pub use examine::Examiner;
pub use repair::Repairs;
pub use report::Report;
pub use scrub::{Scrub, ScrubRecord};
pub use walk::CheckOptions;
