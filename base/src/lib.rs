//! What the vault and the built-in item server both stand on: ids, time, memory budgets, and the messages that they
//! exchange. Nothing here touches a disk or a socket.

pub mod allocator;
pub mod calls;
pub mod cpu;
pub mod credentials;
pub mod deletions;
pub mod environment;
pub mod expiring;
pub mod extension;
mod file_record;
mod ids;
pub mod memory;
mod region;
pub mod usage;

pub use credentials::Credentials;
pub use file_record::{FileRecord, Located};
pub use ids::{BadId, BlobId, Database, FileId, FileKey, Md5, NodeId, TransactionId, VaultId, Xxh3};
pub use region::{Region, VAULT_SERVER_PATH};
