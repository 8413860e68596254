//! Gathers the status of this node, and that of the vault's other nodes.

use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_storage::store::NodeRecord;
use chunkvault_wire::odata::read_error;
use futures_util::{StreamExt, stream};
use http::Request;

use crate::server::app::App;
use crate::server::request::Call;
use crate::vault::{OtherNode, Result, Status};

/// How long another node may take to tell its status.
const PATIENCE: Duration = Duration::from_secs(5);
const NODES_ASKED_AT_ONCE: usize = 16;

/// What a call asks for, and with which credentials.
#[derive(Clone)]
pub struct Question {
    pub credentials: Option<Credentials>,
    wants_all_nodes: bool,
}

impl Question {
    /// Reads a call, whose query may have `nodes=all`.
    pub fn of(call: &Call) -> Self {
        Self { credentials: call.credentials(), wants_all_nodes: call.query("nodes").as_deref() == Some("all") }
    }

    /// Returns this node's status, with the others' if those are wanted. Each of them judges the credentials for itself.
    pub async fn answer(&self, app: &App) -> Result<Status> {
        let vault = app.vault()?;
        let mut status = vault.monitor.status().await?;
        if self.wants_all_nodes {
            // The list is in the store, and the status is wanted most of all while that is down.
            match tokio::time::timeout(PATIENCE, vault.nodes.records_of_others()).await {
                Ok(Ok(others)) => {
                    let answers = stream::iter(others).map(|node| self.ask(app, node));
                    status.other_nodes = answers.buffered(NODES_ASKED_AT_ONCE).collect().await;
                }
                Ok(Err(error)) => _ = status.store_error.get_or_insert(error.message),
                Err(_) => _ = status.store_error.get_or_insert("it has not listed the other nodes in time".into()),
            }
        }
        Ok(status)
    }

    async fn ask(&self, app: &App, node: NodeRecord) -> OtherNode {
        let answer = match self.status_at(app, &node.url).await {
            Ok(status) if status.node != node.id => Err(format!("its --node-url leads to node {}", status.node)),
            answer => answer,
        };
        OtherNode { node: node.id, url: node.url, error: answer.as_ref().err().cloned(), status: answer.ok() }
    }

    async fn status_at(&self, app: &App, url: &str) -> Result<Status, String> {
        let request = Request::get(format!("{url}/admin/status")).body(Bytes::new());
        let mut request = request.map_err(|error| error.to_string())?;
        if let Some(credentials) = &self.credentials {
            credentials.apply(request.headers_mut());
        }
        let client = app.node.client.without_proxy();
        let response = client.fetch(request, PATIENCE).await.map_err(|error| error.to_string())?;
        serde_json::from_slice(response.body()).map_err(|_| {
            let why = read_error(response.body()).map(|(_, message)| format!(": {message}")).unwrap_or_default();
            format!("it answers {}{why}", response.status())
        })
    }
}
