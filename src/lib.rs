//! A durable file vault server that speaks the Aras Innovator vault protocol.
//!
//! The library runs the same server as the `chunkvault` binary, on any [`ObjectStore`]:
//!
//! ```
//! # #[tokio::main]
//! # async fn main() -> Result<(), chunkvault::Error> {
//! # let folder = tempfile::tempdir()?;
//! # let data = folder.path().to_str().unwrap();
//! let store = std::sync::Arc::new(chunkvault::object_store::memory::InMemory::new());
//! let server = chunkvault::Server::start(["--listen", "127.0.0.1:0", "--data", data], Some(store)).await?;
//! assert!(server.url().starts_with("http://127.0.0.1:"));
//! server.stop().await;
//! # Ok(())
//! # }
//! ```

mod backup;
mod cli;
mod client;
mod doctor;
mod metrics;
mod server;
mod settings;
mod upstream;
mod vault;

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::Arc;

pub use object_store;
use object_store::ObjectStore;

/// The error that tells why a server did not start.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// Runs the command line. The first argument is the program's name.
pub fn run(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> ExitCode {
    cli::run(arguments.into_iter().map(Into::into).collect())
}

/// A running vault. It serves until [`Server::stop`], or until its runtime ends.
pub struct Server(server::Running);

impl Server {
    /// Starts a server with the flags and the environment variables of `chunkvault serve`.
    ///
    /// A `store` replaces `--store`. It must support create-only puts, and what it has acknowledged must be durable.
    pub async fn start(
        flags: impl IntoIterator<Item = impl Into<OsString>>,
        store: Option<Arc<dyn ObjectStore>>,
    ) -> Result<Self, Error> {
        let settings = cli::settings(flags.into_iter().map(Into::into))?;
        let running = server::start(settings, store).await?;
        Ok(Self(running))
    }

    /// Returns the URL at which the server listens, such as `http://127.0.0.1:8080`.
    pub fn url(&self) -> &str {
        &self.0.url
    }

    /// Returns the password of the user `admin`, if this start has generated it.
    pub fn generated_password(&self) -> Option<&str> {
        self.0.generated_password.as_deref()
    }

    /// Stops the server, after letting the requests that are under way finish.
    pub async fn stop(self) {
        self.0.stop().await;
    }
}
