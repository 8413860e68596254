//! The HTTP server, which translates requests into calls to the vault and the item server.
//!
//! A request passes through three layers:
//!
//! 1. [`transport`] accepts the connection and speaks TLS and HTTP.
//! 2. [`router`] looks the request up in the table of [`route`], and adds what every reply gets.
//! 3. One of the [`handlers`] reads the request's values, calls the vault, and writes the reply.
//!
//! [`node`] puts the vault and the item server together from the settings. This file starts and stops the whole.

mod allowance;
mod app;
mod audit;
pub mod backup_source;
mod body;
mod cors;
mod encoding;
mod forward;
mod handlers;
pub mod node;
mod origin;
mod reply;
mod request;
mod route;
mod router;
pub mod signals;
mod transport;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use chunkvault_base::credentials::sha256;
use object_store::ObjectStore;
use tokio::net::{TcpListener, TcpSocket};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::allowance::AnonymousAllowance;
use self::app::App;
use self::node::{Node, Opened, Purpose};
use self::transport::listener;
pub use self::transport::{descriptors, tls};
use crate::settings::{Settings, secret};

/// How long a stop waits for requests and commits. What is cut off then is as safe as in a crash.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);
/// How many connections the kernel may hold until they are accepted.
const LISTEN_BACKLOG: u32 = 4096;

/// A server that has started, and serves until [`Running::stop`].
pub struct Running {
    app: Arc<App>,
    /// The task that accepts connections, the task of each connection, and the job that empties the folders' trash.
    tasks: TaskTracker,
    /// The URL at which it listens.
    pub url: String,
    /// The admin's password, if this start has generated it.
    pub generated_password: Option<String>,
}

/// Starts a server and its background jobs. A `store` replaces `--store`.
pub async fn start(settings: Settings, store: Option<Arc<dyn ObjectStore>>) -> Result<Running> {
    let running = start_without_jobs(settings, store).await?;
    let node = running.node();
    if let Some(vault) = &node.vault {
        let files_removed = node.items.as_ref().map(|items| items.files_removed.clone());
        vault.jobs.start(files_removed);
    }
    if let Some(items) = node.items.clone() {
        let keep = running.app.settings.trash_ttl;
        let job = async move { items.empty_folder_trash(keep).await };
        running.tasks.spawn(running.app.stopping.clone().run_until_cancelled_owned(job));
    }
    Ok(running)
}

/// Starts a server that answers requests and does nothing by itself: it follows no deletion and copies no file.
pub async fn start_without_jobs(mut settings: Settings, store: Option<Arc<dyn ObjectStore>>) -> Result<Running> {
    let budget = descriptors::Budget::for_connections(settings.limits.max_connections);
    settings.limits.max_connections = budget.connections;
    if let Some(shortfall) = budget.shortfall() {
        tracing::warn!("{shortfall}");
    }

    let stopping = CancellationToken::new();
    let tls = tls_acceptor(&settings, &stopping).await?;
    let admin_token = secret("CHUNKVAULT_ADMIN_TOKEN")?.map(|token| sha256(token.as_bytes()));

    let listener = listen(settings.listen).with_context(|| {
        format!("cannot listen on {}; is another server there? --listen sets the address", settings.listen)
    })?;
    let address = listener.local_addr()?;
    let url = url_of(address, tls.is_some());
    let public_url = settings.public_url.clone().unwrap_or_else(|| url.clone());
    let node_url = settings.node_url.clone().unwrap_or_else(|| url.clone());
    warn_of_risky_address(&settings, address.ip(), &public_url);

    let purpose = Purpose::Serve { public_url: &public_url, node_url: &node_url };
    let Opened { node, generated_password } = Node::open(&settings, purpose, store).await?;
    let app = Arc::new(App {
        anonymous_allowance: AnonymousAllowance::new(&settings),
        settings,
        node,
        public_url,
        admin_token,
        has_warned_of_proxy: AtomicBool::new(false),
        stopping,
    });

    let tasks = TaskTracker::new();
    tasks.spawn(listener::accept(app.clone(), listener, tls, budget, tasks.clone()));
    Ok(Running { app, tasks, url, generated_password })
}

async fn tls_acceptor(settings: &Settings, stopping: &CancellationToken) -> Result<Option<TlsAcceptor>> {
    match (&settings.tls_cert, &settings.tls_key) {
        (Some(cert), Some(key)) => Ok(Some(tls::acceptor(cert, key, stopping.clone()).await?)),
        (None, None) => Ok(None),
        _ => bail!("--tls-cert and --tls-key go together"),
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}

fn warn_of_risky_address(settings: &Settings, address: IpAddr, public_url: &str) {
    if !address.is_loopback() && settings.tls_cert.is_none() {
        tracing::warn!(
            "listening beyond loopback without TLS: passwords and files travel in the clear unless a proxy encrypts them"
        );
    }
    if address.is_unspecified() && settings.public_url.is_none() {
        tracing::warn!(
            "links and redirects point to {public_url}; set --public-url to where clients reach this server"
        );
    }
}

/// Returns the URL of a server that listens on `address`. One that listens on all addresses is named by loopback.
pub fn url_of(mut address: SocketAddr, has_tls: bool) -> String {
    if address.ip().is_unspecified() {
        let loopback = match address {
            SocketAddr::V4(_) => IpAddr::V4(Ipv4Addr::LOCALHOST),
            SocketAddr::V6(_) => IpAddr::V6(Ipv6Addr::LOCALHOST),
        };
        address.set_ip(loopback);
    }
    let scheme = if has_tls { "https" } else { "http" };
    format!("{scheme}://{address}")
}

impl Running {
    /// Returns the vault and the item server behind this server.
    pub fn node(&self) -> &Node {
        &self.app.node
    }

    /// Stops taking connections, waits a while for the work that is under way, and closes the vault.
    pub async fn stop(self) {
        self.app.stopping.cancel();
        self.tasks.close();
        if let Some(vault) = &self.node().vault {
            vault.stop_background_work();
        }

        if tokio::time::timeout(STOP_TIMEOUT, self.wait_for_work()).await.is_err() {
            tracing::warn!("stopping with requests still under way; their clients can repeat them");
        }

        if let Some(vault) = &self.node().vault {
            vault.close().await;
        }
    }

    /// Waits for the connections, and then for the vault's own tasks, such as a commit whose client has hung up.
    async fn wait_for_work(&self) {
        self.tasks.wait().await;
        if let Some(vault) = &self.node().vault {
            vault.wait_for_tasks().await;
        }
    }
}
