//! Putting a vault and its item server together from the settings, with or without a listener.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, bail};
use chunkvault_base::Database;
use chunkvault_base::environment::Environment;
use chunkvault_base::memory::MemoryPool;
use chunkvault_items::{Items, ItemsSettings, TimeLimits};
use chunkvault_storage::store::{CloudSettings, Location};
use chunkvault_storage::{blocking, durable};

use crate::client::peers::HttpPeers;
use crate::metrics::Metrics;
use crate::settings::{Md5Mode, Settings, UnattachedFiles, secret};
use crate::upstream::http_client::HttpClient;
use crate::upstream::{Account, ItemServer, RemoteItemServer, ServiceAccount, Upstream};
use crate::vault::{Registration, Vault, VaultSettings};

#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    Serve {
        public_url: &'a str,
        node_url: &'a str,
    },
    /// A command that works on the data folder while no server does.
    Offline,
}

pub struct Node {
    pub vault: Option<Arc<Vault>>,
    pub items: Option<Arc<Items>>,
    pub upstream: Arc<Upstream>,
    pub metrics: Arc<Metrics>,
    pub client: HttpClient,
    /// What all requests share.
    pub memory: MemoryPool,
    pub environment: Environment,
    /// What this process adds to its calls to the item server, to know one that comes back.
    pub via: String,
}

/// The settings that say what a data folder belongs to, kept so that offline commands need only `--data`.
pub fn last_run_path(data: &Path) -> PathBuf {
    data.join("last-run.toml")
}

/// A folder that has this is a backup.
pub fn backup_marker_path(data: &Path) -> PathBuf {
    data.join("backup.json")
}

/// The keys of that file that describe a server, and so do not apply to the offline commands.
pub const LAST_RUN_FOR_DOCTOR: [&str; 8] =
    ["items-only", "listen", "min-free-disk", "node-url", "public-url", "tls-cert", "tls-key", "trusted-proxies"];

fn last_run(settings: &Settings) -> String {
    let absolute = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.into()).display().to_string();
    let store =
        settings.store.clone().map(|store| if store.contains("://") { store } else { absolute(Path::new(&store)) });
    let trusted: Vec<_> = settings.trusted_proxies.iter().flatten().map(ToString::to_string).collect();
    let values = [
        ("vault-id", Some(settings.vault_id.to_string())),
        ("database", Some(settings.database.clone())),
        ("store", store),
        ("item-server", settings.item_server.clone()),
        ("service-user", settings.service_user.clone()),
        ("existing-vault", settings.existing_vault.as_deref().map(absolute)),
        ("transaction-ttl", Some(humantime::format_duration(settings.transaction_ttl).to_string())),
        ("trash-ttl", Some(humantime::format_duration(settings.trash_ttl).to_string())),
        ("instance-credentials", settings.instance_credentials.then(|| "true".into())),
        ("proxy", settings.proxy.as_ref().and_then(|proxy| proxy.plain_url.clone())),
        ("items-only", settings.items_only.then(|| "true".into())),
        ("listen", Some(settings.listen.to_string())),
        ("min-free-disk", Some(settings.limits.min_free_disk.to_string())),
        ("node-url", settings.node_url.clone()),
        ("public-url", settings.public_url.clone()),
        ("tls-cert", settings.tls_cert.as_deref().map(absolute)),
        ("tls-key", settings.tls_key.as_deref().map(absolute)),
        ("trusted-proxies", Some(trusted.join(",")).filter(|ranges| !ranges.is_empty())),
    ];
    let table: toml::Table = values.into_iter().filter_map(|(key, value)| Some((key.into(), value?.into()))).collect();
    format!(
        "# Written at each start, for check, doctor, import and export. The server never reads settings from it.\n{table}"
    )
}

impl From<&Settings> for ItemsSettings {
    /// Without the secrets, which are no settings.
    fn from(settings: &Settings) -> Self {
        Self {
            data: settings.data.clone(),
            database: settings.database.clone(),
            vault: settings.vault_id,
            public_url: settings.public_url.clone().unwrap_or_default(),
            admin_password: None,
            resets_admin_password: settings.reset_admin_password,
            service_password: None,
            max_nesting: settings.limits.max_nesting.into(),
            time_limits: TimeLimits {
                quick: TimeLimits::USUAL_QUICK,
                query: settings.limits.query_timeout,
                request: settings.limits.max_request_time,
                write_wait: settings.limits.max_write_wait,
            },
            memory: MemoryPool::new(settings.limits.request_memory()),
            unattached_files_are_private: settings.unattached_files == UnattachedFiles::Creator,
            min_password_length: settings.min_password_length,
        }
    }
}

impl From<&Settings> for VaultSettings {
    fn from(settings: &Settings) -> Self {
        Self {
            id: settings.vault_id,
            data: settings.data.clone(),
            first_database: None,
            existing_vault: settings.existing_vault.clone(),
            always_md5: settings.md5 == Md5Mode::Always,
            transaction_ttl: settings.transaction_ttl,
            trash_ttl: settings.trash_ttl,
            scrub_interval: settings.scrub_interval,
            scrub_bytes_per_second: settings.scrub_rate,
            replication_concurrency: settings.replication_concurrency,
            replication_bytes_per_second: settings.replication_bandwidth,
            max_file_bytes: settings.limits.max_file_size,
            max_files: settings.limits.max_files,
            max_ranges: settings.limits.max_ranges,
            max_open_transactions: settings.limits.max_open_transactions,
            max_open_files: settings.limits.max_connections.div_ceil(2),
            transaction_memory: settings.limits.transaction_memory(),
            min_free_bytes: settings.limits.min_free_disk,
        }
    }
}

/// Makes no call to the store. Blocks.
pub fn location(settings: &Settings) -> Result<Location> {
    let variables =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let cloud = CloudSettings {
        variables: variables.collect(),
        allow_instance_credentials: settings.instance_credentials,
        retry_time: settings.store_retry_time,
    };
    Ok(settings
        .store
        .as_ref()
        .map_or_else(|| Ok(Location::Folder(settings.data.join("store"))), |store| Location::parse(store, &cloud))?)
}

/// A new item database would call every stored file an orphan. Blocks.
pub fn refuse_lost_items(settings: &Settings) -> Result<()> {
    if settings.item_server.is_some() {
        return Ok(());
    }
    let had_items =
        std::fs::read_to_string(last_run_path(&settings.data)).is_ok_and(|text| !text.contains("\nitem-server ="));
    if had_items && !Items::exist_in(&settings.data) {
        if backup_marker_path(&settings.data).exists() {
            bail!(
                "the backup in {} has no item database; its first run may never have finished",
                settings.data.display()
            );
        }
        bail!(
            "the item database in {} is missing; restore items/ from a backup. To start with no items at all, delete {}",
            settings.data.display(),
            last_run_path(&settings.data).display()
        );
    }
    Ok(())
}

impl Node {
    /// Also returns the admin's password, if this start generated it.
    pub async fn open(
        settings: &Settings,
        purpose: Purpose<'_>,
        store: Option<Arc<dyn object_store::ObjectStore>>,
    ) -> Result<(Self, Option<String>)> {
        let serving = match purpose {
            Purpose::Serve { public_url, node_url } => Some((public_url, node_url)),
            Purpose::Offline => None,
        };
        if settings.items_only && settings.item_server.is_some() {
            bail!("--items-only runs the built-in item server, so it cannot go with --item-server");
        }
        let sets_access = settings.unattached_files == UnattachedFiles::Creator || settings.min_password_length > 1;
        if sets_access && settings.item_server.is_some() {
            tracing::warn!(
                "--unattached-files and --min-password-length do nothing here; set them on the server that runs the built-in item server"
            );
        }
        let (environment, metrics) = (Environment::system(), Arc::new(Metrics::default()));
        let owned = settings.clone();
        let (client, location, admin_password, service_password, has_items) = tokio::task::spawn_blocking(move || {
            let location = match store {
                _ if owned.items_only => None,
                Some(objects) => Some(Location::Bucket { objects, cloud: None }),
                None => Some(location(&owned)?),
            };
            refuse_lost_items(&owned)?;
            let (admin, service) = (secret("CHUNKVAULT_ADMIN_PASSWORD")?, secret("CHUNKVAULT_SERVICE_PASSWORD")?);
            anyhow::Ok((HttpClient::new(owned.proxy.clone())?, location, admin, service, Items::exist_in(&owned.data)))
        })
        .await??;
        let items_settings = ItemsSettings {
            public_url: serving.map(|(public_url, _)| public_url.into()).unwrap_or_default(),
            admin_password,
            service_password: service_password.clone(),
            ..settings.into()
        };
        let items = match settings.item_server.is_none() && (serving.is_some() || has_items) {
            true => Some(Arc::new(Items::open(&items_settings, Arc::new(client.clone()), environment.clone()).await?)),
            false => None,
        };
        let account =
            match (&items, settings.service_user.clone(), service_password) {
                (Some(_), ..) => ServiceAccount::InProcess,
                (None, user, Some(password)) if settings.item_server.is_some() => ServiceAccount::Password(
                    Account::new(user.as_deref().unwrap_or("vault"), &password, &settings.database),
                ),
                (None, Some(_), None) if serving.is_some() => {
                    bail!("--service-user needs its password in CHUNKVAULT_SERVICE_PASSWORD")
                }
                _ => ServiceAccount::None,
            };
        let base = settings.item_server.clone().unwrap_or_default();
        let via = format!("{:016x}", environment.random() as u64);
        let server: Arc<dyn ItemServer> = match &items {
            Some(items) => items.clone(),
            None => {
                Arc::new(RemoteItemServer::new(client.clone(), base, settings.limits.item_server_timeout, via.clone()))
            }
        };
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
            let peers = Arc::new(HttpPeers::new(node.client.clone(), settings.limits.body_timeout));
            let (upstream, metrics, environment) =
                (node.upstream.clone(), node.metrics.clone(), node.environment.clone());
            let first_database = serving.map(|_| Database::named(&settings.database));
            let settings = VaultSettings { first_database, ..settings.into() };
            node.vault = Some(Vault::open(settings, location, upstream, peers, metrics, environment).await?);
        }
        if serving.is_some() || node.items.is_some() {
            node.refuse_another_database(settings).await?;
        }
        let Some((public_url, node_url)) = serving else { return Ok((node, None)) };
        if let Some(vault) = &node.vault {
            let item_server = settings.item_server.clone().unwrap_or_else(|| format!("{public_url}/Server"));
            let registration = Registration {
                url: node_url,
                item_server: &item_server,
                hosts_item_server: node.items.is_some(),
                is_switching: settings.switch_item_server,
            };
            vault.nodes.register(registration).await?;
            vault.databases.record_own().await?;
        }
        // Last, so that a refused start does not use up the one showing of a generated password.
        let (path, text) = (last_run_path(&settings.data), last_run(settings));
        blocking(move || durable::write_private(&path, text.as_bytes())).await?;
        let generated = match &node.items {
            Some(items) => items.set_up(&items_settings).await?,
            None => None,
        };
        Ok((node, generated))
    }

    /// Files are stored under their database's name, so under another name every one of them would be 404.
    async fn refuse_another_database(&self, settings: &Settings) -> Result<()> {
        let stored = match &self.vault {
            Some(vault) => vault.databases.with_files().await?,
            None => Vec::new(),
        };
        let has_file_items = match &self.items {
            Some(items) => items.has_files().await?,
            None => false,
        };
        let earlier = match (self.earlier_database(&settings.data).await?, &stored[..]) {
            (Some(name), _) => name,
            // A backup of format 1 has no record of it, but the store's one folder tells.
            (None, [only]) if has_file_items => only.name(),
            (None, _) => return Ok(()),
        };
        let is_same = Database::named(&earlier) == Database::named(&settings.database);
        let has_files = has_file_items || stored.contains(&Database::named(&earlier));
        // A foreign item server has several databases, and each caller may name their own.
        let is_meant = self.items.is_none() && settings.switch_item_server;
        if is_same || !has_files || is_meant {
            return Ok(());
        }
        let way_out = match self.items {
            Some(_) => "",
            None => ". If the change is meant, start once with --switch-item-server",
        };
        bail!("this vault's files belong to database {earlier}, not {}; check --database{way_out}", settings.database)
    }

    /// The `--database` of the last start.
    async fn earlier_database(&self, data: &Path) -> Result<Option<String>> {
        if let Some(items) = &self.items
            && let Some(name) = items.recorded_database().await?
        {
            return Ok(Some(name));
        }
        if let Some(vault) = &self.vault
            && let Some(database) = vault.databases.recorded().await?
        {
            return Ok(Some(database.name()));
        }
        let last_run = tokio::fs::read_to_string(last_run_path(data)).await.unwrap_or_default();
        let last_run: toml::Table = last_run.parse().unwrap_or_default();
        Ok(last_run.get("database").and_then(toml::Value::as_str).map(str::to_string))
    }
}
