//! Open transactions, and the bytes that clients send into them. How they end is the matter of `commits`.

mod admission;
mod gate;
mod incoming;
mod open;
mod progress;
mod quotas;
mod spool;
mod transaction;
mod uploads;

pub use admission::{Admission, Announced};
pub use gate::Exclusive;
pub use open::{Transactions, already_ended};
pub use progress::Progress;
pub use spool::Spooled;
pub use transaction::{StoppedCommit, TRANSFER_USER, Transaction, UPLOAD_BYTES, Upload};
pub use uploads::Uploads;
