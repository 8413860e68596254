//! SQLite, which keeps the items in one file of the data folder. The statements are written in its dialect.

pub mod backup;
mod connection;
pub mod format;
mod functions;

pub use self::connection::SqliteConnection;
