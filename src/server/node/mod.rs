//! Puts a vault and its item server together from the settings, for a server or for an offline command.

mod conversions;
mod database_name;
mod item_database;
mod last_run;
mod methods;

use std::sync::Arc;

use anyhow::{Context, Result, bail};
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::MemoryPool;
use chunkvault_base::{Database, cpu};
use chunkvault_items::{Items, ItemsLocation, ItemsSettings, MethodService};
use chunkvault_storage::store::Location;
use object_store::ObjectStore;

pub use self::conversions::{location, postgres_location};
pub use self::item_database::refuse_lost_items;
pub use self::last_run::{SERVER_ONLY_KEYS, backup_marker_path, item_database_of_last_run, last_run_path};
use crate::client::clamd::Clamd;
use crate::client::hook::HttpHook;
use crate::client::peers::HttpPeers;
use crate::metrics::Metrics;
use crate::settings::{Settings, UnattachedFiles, secret};
use crate::upstream::http_client::HttpClient;
use crate::upstream::{Account, ItemServer, RemoteItemServer, ServiceAccount, Upstream};
use crate::vault::{Registration, SHARED_ITEM_SERVER, Services, Vault, VaultSettings};

/// The login of the service account when `--service-user` names none.
const DEFAULT_SERVICE_USER: &str = "vault";
const HOOK_SECRET_VARIABLE: &str = "CHUNKVAULT_HOOK_SECRET";

/// What a node is opened for.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    /// A server, which clients reach at `public_url`, and other nodes at `node_url`.
    Serve { public_url: &'a str, node_url: &'a str },
    /// A command that works on the data folder while no server does. It sets nothing up and records nothing.
    Offline,
}

impl Purpose<'_> {
    fn is_serving(self) -> bool {
        matches!(self, Self::Serve { .. })
    }
}

/// The parts of one process, without a listener.
pub struct Node {
    /// `None` with `--items-only`.
    pub vault: Option<Arc<Vault>>,
    /// The built-in item server, if it runs in this process.
    pub items: Option<Arc<Items>>,
    /// The calls to the item server, wherever it runs.
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<Metrics>,
    pub client: HttpClient,
    /// The memory that all requests share.
    pub memory: MemoryPool,
    pub environment: Environment,
    /// The id that this process adds to its calls to the item server, to recognise one that comes back.
    pub via: String,
}

/// What [`Node::open`] returns.
pub struct Opened {
    pub node: Node,
    /// The admin's password, if this start has generated it.
    pub generated_password: Option<String>,
}

impl Node {
    /// Opens the item server and the vault, and refuses settings that do not fit the data folder.
    ///
    /// A `store` replaces `--store`.
    pub async fn open(
        settings: &Settings,
        purpose: Purpose<'_>,
        store: Option<Arc<dyn ObjectStore>>,
    ) -> Result<Opened> {
        check_item_server_flags(settings)?;
        let environment = Environment::system();
        let metrics = Arc::new(Metrics::default());
        let Inputs {
            client,
            location,
            items_location,
            admin_password,
            service_password,
            methods,
            hook_key,
            has_item_database,
        } = Inputs::gather(settings, purpose, store).await?;

        let public_url = match purpose {
            Purpose::Serve { public_url, .. } => public_url.to_string(),
            Purpose::Offline => String::new(),
        };
        let items_settings = ItemsSettings {
            location: items_location,
            public_url,
            admin_password,
            service_password: service_password.clone(),
            methods,
            ..ItemsSettings::from(settings)
        };
        // An offline command uses an item database that is there, but creates none.
        let runs_items = settings.item_server.is_none() && (purpose.is_serving() || has_item_database);
        let items = if runs_items {
            let items = Items::open(&items_settings, Arc::new(client.clone()), environment.clone()).await?;
            Some(Arc::new(items))
        } else {
            None
        };

        let account = match items {
            Some(_) => ServiceAccount::InProcess,
            None => remote_service_account(settings, purpose, service_password)?,
        };
        let via = format!("{:016x}", environment.random() as u64);
        let server = item_server(settings, items.as_ref(), &client, &via);
        let upstream = Arc::new(Upstream::new(
            server,
            settings.vault_id,
            &settings.database,
            account,
            environment.clone(),
            metrics.clone(),
        ));

        let memory = items_settings.memory.clone();
        let mut node = Self { vault: None, items, upstream, metrics, client, memory, environment, via };
        if let Some(location) = location {
            let services = node.services(settings, hook_key);
            node.vault = Some(node.open_vault(settings, purpose, location, services).await?);
        }
        item_database::refuse_empty_or_old_one(settings, node.vault.as_deref(), node.items.as_deref()).await?;
        if purpose.is_serving() || node.items.is_some() {
            database_name::refuse_another(settings, node.vault.as_deref(), node.items.as_deref()).await?;
        }

        let Purpose::Serve { public_url, node_url } = purpose else {
            return Ok(Opened { node, generated_password: None });
        };
        node.record_start(settings, public_url, node_url).await?;
        // This comes last, so that a refused start does not use up the one showing of a generated password.
        let generated_password = match &node.items {
            Some(items) => items.set_up(&items_settings).await?,
            None => None,
        };
        Ok(Opened { node, generated_password })
    }

    fn services(&self, settings: &Settings, hook_key: Option<Vec<u8>>) -> Services {
        let integrations = &settings.integrations;
        let mut services = Services::only(Arc::new(HttpPeers::new(self.client.clone(), settings.limits.body_timeout)));
        if let Some((url, key)) = integrations.hook_url.clone().zip(hook_key) {
            let hook =
                HttpHook::new(self.client.clone(), url, &key, integrations.hook_timeout, self.environment.clone());
            services.hook = Some(Arc::new(hook));
        }
        if let Some(address) = integrations.clamd.clone() {
            services.scanner = Some(Arc::new(Clamd::new(address, integrations.clamd_timeout)));
        }
        services
    }

    async fn open_vault(
        &self,
        settings: &Settings,
        purpose: Purpose<'_>,
        location: Location,
        services: Services,
    ) -> Result<Arc<Vault>> {
        let mut vault_settings = VaultSettings::from(settings);
        // An offline command runs no job that would settle the log.
        vault_settings.uses_commit_log &= purpose.is_serving();
        if let Purpose::Serve { public_url, .. } = purpose {
            vault_settings.hook.public_url = public_url.into();
            vault_settings.first_database = Some(Database::named(&settings.database));
        }
        let upstream = self.upstream.clone();
        let metrics = self.metrics.clone();
        let environment = self.environment.clone();
        Vault::open(vault_settings, location, upstream, services, metrics, environment).await
    }

    /// Writes down what this start was made with: in the store for other nodes, and in the data folder for commands.
    async fn record_start(&self, settings: &Settings, public_url: &str, node_url: &str) -> Result<()> {
        if let Some(vault) = &self.vault {
            let shared_items = self.items.as_ref().filter(|items| items.is_shared());
            let item_server = match shared_items {
                Some(items) => format!("{SHARED_ITEM_SERVER} {}", items.fingerprint()),
                None => settings.item_server.clone().unwrap_or_else(|| format!("{public_url}/Server")),
            };
            let registration = Registration {
                url: node_url,
                item_server: &item_server,
                hosts_item_server: self.items.is_some() && shared_items.is_none(),
                is_switching: settings.switch_item_server,
            };
            vault.nodes.register(registration).await?;
            vault.databases.record_own().await?;
            if shared_items.is_some()
                && settings.public_url.is_none()
                && !vault.nodes.records_of_others().await?.is_empty()
            {
                tracing::warn!(
                    "clients may be sent to this one node; give every node the balancer's address as --public-url"
                );
            }
        }
        last_run::write(settings).await
    }
}

/// Objects to flags for the built-in item server when `--item-server` names another, and to those for a vault when there
/// is none.
fn check_item_server_flags(settings: &Settings) -> Result<()> {
    if settings.items_only && settings.integrations.is_any_on() {
        tracing::warn!("--protocols, --hook-url and --clamd do nothing with --items-only; set them on each vault");
    }
    if settings.item_server.is_none() {
        return Ok(());
    }
    if settings.items_only {
        bail!("--items-only runs the built-in item server, so it cannot go with --item-server");
    }
    if settings.item_database.is_some() {
        bail!("--item-database is for the built-in item server, so it cannot go with --item-server");
    }
    if settings.methods_url.is_some() {
        tracing::warn!("--methods-url does nothing here; set it on the server that runs the built-in item server");
    }
    if settings.unattached_files == UnattachedFiles::Creator || settings.min_password_length > 1 {
        tracing::warn!(
            "--unattached-files and --min-password-length do nothing here; set them on the server that runs the \
             built-in item server"
        );
    }
    Ok(())
}

/// What a node needs from files and variables. Reading those blocks, so all of it is gathered in one step.
struct Inputs {
    client: HttpClient,
    /// Where the store is, or `None` with `--items-only`.
    location: Option<Location>,
    items_location: ItemsLocation,
    admin_password: Option<String>,
    service_password: Option<String>,
    methods: Option<Arc<dyn MethodService>>,
    /// What signs the calls to the hook, if this node makes any.
    hook_key: Option<Vec<u8>>,
    has_item_database: bool,
}

impl Inputs {
    async fn gather(settings: &Settings, purpose: Purpose<'_>, store: Option<Arc<dyn ObjectStore>>) -> Result<Self> {
        let settings = settings.clone();
        let calls_hook = purpose.is_serving() && settings.integrations.hook_url.is_some();
        cpu::off_thread(move || Self::read(&settings, calls_hook, store)).await?
    }

    fn read(settings: &Settings, calls_hook: bool, store: Option<Arc<dyn ObjectStore>>) -> Result<Self> {
        let location = match store {
            _ if settings.items_only => None,
            Some(objects) => Some(Location::Bucket { objects, cloud: None }),
            None => Some(location(settings)?),
        };
        if settings.direct_downloads && location.as_ref().is_some_and(|location| !location.signs_links()) {
            bail!("--direct-downloads needs a --store on S3 or GCS, or on Azure with AZURE_STORAGE_ACCOUNT_KEY");
        }
        refuse_lost_items(settings)?;

        let client = HttpClient::new(settings.proxy.clone())?;
        Ok(Self {
            location,
            items_location: match settings.item_database.clone() {
                Some(url) => postgres_location(url)?,
                None => ItemsLocation::Folder(settings.data.clone()),
            },
            admin_password: secret("CHUNKVAULT_ADMIN_PASSWORD")?,
            service_password: secret("CHUNKVAULT_SERVICE_PASSWORD")?,
            methods: methods::service(settings, &client)?,
            hook_key: if calls_hook && !settings.items_only { Some(hook_key()?) } else { None },
            client,
            has_item_database: settings.item_database.is_some() || Items::exist_in(&settings.data),
        })
    }
}

/// Reads the hook's secret. Without one, anyone who can reach the hook could pass for the vault. This blocks.
pub fn hook_key() -> Result<Vec<u8>> {
    let Some(secret) = secret(HOOK_SECRET_VARIABLE)? else {
        bail!("--hook-url needs a secret in {HOOK_SECRET_VARIABLE}, such as whsec_$(openssl rand -base64 32)");
    };
    chunkvault_wire::hook::signing_key(&secret).context(HOOK_SECRET_VARIABLE)
}

/// Returns the account with which the vault calls an item server in another process on its own behalf.
fn remote_service_account(
    settings: &Settings,
    purpose: Purpose<'_>,
    password: Option<String>,
) -> Result<ServiceAccount> {
    match password {
        Some(password) if settings.item_server.is_some() => {
            let user = settings.service_user.as_deref().unwrap_or(DEFAULT_SERVICE_USER);
            Ok(ServiceAccount::Password(Account::new(user, &password, &settings.database)))
        }
        None if settings.service_user.is_some() && purpose.is_serving() => {
            bail!("--service-user needs its password in CHUNKVAULT_SERVICE_PASSWORD")
        }
        _ => Ok(ServiceAccount::None),
    }
}

/// Returns the built-in item server if it runs here, and otherwise the one that `--item-server` names.
fn item_server(settings: &Settings, items: Option<&Arc<Items>>, client: &HttpClient, via: &str) -> Arc<dyn ItemServer> {
    if let Some(items) = items {
        return items.clone();
    }
    let url = settings.item_server.clone().unwrap_or_default();
    Arc::new(RemoteItemServer::new(client.clone(), url, settings.limits.item_server_timeout, via.to_string()))
}
