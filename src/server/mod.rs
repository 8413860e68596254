//! hyper: the listener, routing, limits, CORS and TLS, and thin handlers over the vault.

mod admin;
mod audit;
mod backup;
mod body;
mod commit;
mod cors;
mod download;
mod encoding;
mod form;
mod forward;
mod item_routes;
pub mod node;
mod odata;
mod origin;
mod page;
mod reply;
mod request;
mod router;
mod soap;
mod transport;
mod trash;
mod upload;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::{Context, bail};
use chunkvault_base::credentials::{Fingerprint, sha256};
use tokio::net::TcpSocket;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::body::Allowance;
use self::node::{Node, Purpose};
use self::transport::listener;
pub use self::transport::{descriptors, tls};
use crate::settings::{Settings, secret};
use crate::vault::{Code, Result, Vault};

/// How long a stop waits for requests and commits. What is cut off then is as safe as in a crash.
const STOP_PATIENCE: Duration = Duration::from_secs(10);

/// What every handler shares.
pub struct App {
    settings: Settings,
    node: Node,
    public_url: String,
    admin_token: Option<Fingerprint>,
    anonymous_bytes: Allowance,
    has_warned_of_proxy: AtomicBool,
    stopping: CancellationToken,
}

impl App {
    fn vault(&self) -> Result<&Arc<Vault>> {
        self.node
            .vault
            .as_ref()
            .ok_or_else(|| Code::NotFound.because("this is an item server alone (--items-only); call a vault"))
    }

    fn readiness(&self) -> Result<()> {
        if self.node.items.as_ref().is_some_and(|items| items.has_failed()) {
            return Code::Busy.fail("the item database has failed; repair the disk and restart");
        }
        self.node.vault.as_ref().map_or(Ok(()), |vault| vault.readiness())
    }

    fn max_nesting(&self) -> usize {
        self.settings.limits.max_nesting.into()
    }
}

pub struct Running {
    app: Arc<App>,
    connections: TaskTracker,
    /// Where it listens.
    pub url: String,
    pub generated_password: Option<String>,
}

pub fn url_of(mut address: SocketAddr, has_tls: bool) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() {
            std::net::Ipv4Addr::LOCALHOST.into()
        } else {
            std::net::Ipv6Addr::LOCALHOST.into()
        });
    }
    format!("{}://{address}", if has_tls { "https" } else { "http" })
}

/// `store` replaces `--store`.
pub async fn start(settings: Settings, store: Option<Arc<dyn object_store::ObjectStore>>) -> anyhow::Result<Running> {
    let running = start_without_jobs(settings, store).await?;
    let node = running.node();
    if let Some(vault) = &node.vault {
        vault.jobs.start(node.items.as_ref().map(|items| items.files_removed.clone()));
    }
    Ok(running)
}

/// A server that answers requests and does nothing by itself: it follows no deletion and copies no file.
pub async fn start_without_jobs(
    mut settings: Settings,
    store: Option<Arc<dyn object_store::ObjectStore>>,
) -> anyhow::Result<Running> {
    let budget = descriptors::Budget::for_connections(settings.limits.max_connections);
    settings.limits.max_connections = budget.connections;
    if let Some(shortfall) = budget.shortfall() {
        tracing::warn!("{shortfall}");
    }
    let stopping = CancellationToken::new();
    let tls = match (&settings.tls_cert, &settings.tls_key) {
        (Some(cert), Some(key)) => Some(tls::acceptor(cert, key, stopping.clone()).await?),
        (None, None) => None,
        _ => bail!("--tls-cert and --tls-key go together"),
    };
    let admin_token = secret("CHUNKVAULT_ADMIN_TOKEN")?.map(|token| sha256(token.as_bytes()));
    let bind = || {
        let socket = if settings.listen.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(settings.listen)?;
        Ok::<_, std::io::Error>((socket.local_addr()?, socket.listen(4096)?))
    };
    let (address, listener) = bind().with_context(|| {
        format!("cannot listen on {}; is another server there? --listen sets the address", settings.listen)
    })?;
    let url = url_of(address, tls.is_some());
    let public_url = settings.public_url.clone().unwrap_or_else(|| url.clone());
    if !address.ip().is_loopback() && tls.is_none() {
        tracing::warn!(
            "listening beyond loopback without TLS: passwords and files travel in the clear unless a proxy encrypts them"
        );
    }
    if address.ip().is_unspecified() && settings.public_url.is_none() {
        tracing::warn!(
            "links and redirects point to {public_url}; set --public-url to where clients reach this server"
        );
    }
    let node_url = settings.node_url.clone().unwrap_or_else(|| url.clone());
    let (node, generated_password) =
        Node::open(&settings, Purpose::Serve { public_url: &public_url, node_url: &node_url }, store).await?;
    let limits = &settings.limits;
    let anonymous_bytes = Allowance::new(limits.max_anonymous_total);
    let app = Arc::new(App {
        settings,
        node,
        public_url,
        admin_token,
        anonymous_bytes,
        has_warned_of_proxy: AtomicBool::new(false),
        stopping,
    });
    let connections = TaskTracker::new();
    connections.spawn(listener::accept(app.clone(), listener, tls, budget, connections.clone()));
    Ok(Running { app, connections, url, generated_password })
}

impl Running {
    pub fn node(&self) -> &Node {
        &self.app.node
    }

    pub async fn stop(self) {
        self.app.stopping.cancel();
        self.connections.close();
        let vault = self.app.node.vault.as_ref();
        vault.inspect(|vault| vault.stop_background_work());
        let finished = async {
            self.connections.wait().await;
            if let Some(vault) = vault {
                vault.wait_for_tasks().await;
            }
        };
        if tokio::time::timeout(STOP_PATIENCE, finished).await.is_err() {
            tracing::warn!("stopping with requests still under way; their clients can repeat them");
        }
        if let Some(vault) = vault {
            vault.close().await;
        }
    }
}
