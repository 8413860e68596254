//! PostgreSQL, in which several nodes share the items.
//!
//! Every change runs in a serializable transaction, so changes on different nodes act as if one had come after the
//! other. Where two cannot, PostgreSQL undoes one, and its job runs again.
//!
//! | Module | Job |
//! |---|---|
//! | `address`, `tls`, `server` | Reaching the server, and the pool of connections |
//! | `connection`, `writing`, `held_back` | One job's statements and transactions |
//! | `translate`, `values`, `fields`, `patterns` | From what is written for SQLite to what PostgreSQL takes |
//! | `format` | Making the tables |

mod address;
mod connection;
pub mod fields;
pub mod format;
mod held_back;
pub mod patterns;
mod server;
mod tls;
mod translate;
mod values;
mod writing;

pub use self::address::PostgresUrl;
pub use self::connection::PostgresConnection;
pub use self::server::{Purpose, Server, Stamps};
pub use self::writing::News;
