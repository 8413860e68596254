//! Open transactions, and the bytes that clients send into them. How they end is the matter of `commits`.

mod admission;
mod gate;
mod growing;
mod incoming;
mod open;
mod progress;
mod quotas;
mod session;
mod spool;
mod transaction;
mod uploads;

pub use admission::{Admission, Announced};
pub use gate::Exclusive;
pub use incoming::Incoming;
pub use open::{Transactions, already_ended};
pub use progress::Progress;
pub use session::{Plan, Session};
pub use spool::Spooled;
pub use transaction::{StoppedCommit, TRANSFER_USER, Transaction, UPLOAD_BYTES, Upload};
pub use uploads::Uploads;
