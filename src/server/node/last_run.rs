//! Keeps `last-run.toml`, the settings of a data folder's last start, so that offline commands need only `--data`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use chunkvault_base::cpu;
use chunkvault_items::PostgresUrl;
use chunkvault_storage::{blocking, durable};
use humantime::format_duration;

use crate::client::clamd::ClamdAddress;
use crate::settings::Settings;
use crate::vault::EventType;

/// The keys of the file that describe a server. `doctor` reads them, and they do not apply to the offline commands.
pub const SERVER_ONLY_KEYS: [&str; 9] = [
    "clamd",
    "items-only",
    "listen",
    "min-free-disk",
    "node-url",
    "public-url",
    "tls-cert",
    "tls-key",
    "trusted-proxies",
];

const HEADING: &str =
    "# Written at each start, for check, doctor, import and export. The server never reads settings from it.";

/// Returns where a data folder keeps the settings of its last start.
pub fn last_run_path(data: &Path) -> PathBuf {
    data.join("last-run.toml")
}

/// Returns the path of the file that marks a data folder as a backup.
pub fn backup_marker_path(data: &Path) -> PathBuf {
    data.join("backup.json")
}

/// Replaces the file, durably.
pub async fn write(settings: &Settings) -> Result<()> {
    let path = last_run_path(&settings.data);
    let text = format!("{HEADING}\n{}", to_table(settings));
    blocking(move || durable::write_private(&path, text.as_bytes())).await?;
    Ok(())
}

/// Returns the settings in the file, if there is one. One that cannot be parsed has none. This blocks.
pub fn read(data: &Path) -> Option<toml::Table> {
    let text = std::fs::read_to_string(last_run_path(data)).ok()?;
    Some(text.parse().unwrap_or_default())
}

/// Returns the `--database` in the file, if it has one.
pub async fn database(data: &Path) -> Option<String> {
    let data = data.to_owned();
    let table = cpu::off_thread(move || read(&data)).await.ok()??;
    Some(table.get("database")?.as_str()?.to_string())
}

/// Returns the `--item-database` in the file, if it has one. This blocks.
pub fn item_database_of_last_run(data: &Path) -> Option<PostgresUrl> {
    read(data)?.get("item-database")?.as_str()?.parse().ok()
}

/// Writes the settings under the names of their flags. Paths are made absolute, because a command may run elsewhere.
fn to_table(settings: &Settings) -> toml::Table {
    let values = [
        ("vault-id", Some(settings.vault_id.to_string())),
        ("database", Some(settings.database.clone())),
        ("store", settings.store.as_deref().map(absolute_store)),
        ("item-server", settings.item_server.clone()),
        ("item-database", settings.item_database.as_ref().map(PostgresUrl::to_string)),
        ("service-user", settings.service_user.clone()),
        ("existing-vault", settings.existing_vault.as_deref().map(absolute)),
        ("transaction-ttl", Some(format_duration(settings.transaction_ttl).to_string())),
        ("trash-ttl", Some(format_duration(settings.trash_ttl).to_string())),
        ("instance-credentials", switch(settings.instance_credentials)),
        ("proxy", settings.proxy.as_ref().and_then(|proxy| proxy.plain_url.clone())),
        ("items-only", switch(settings.items_only)),
        ("hook-url", settings.integrations.hook_url.clone()),
        ("hook-events", hook_events(settings)),
        ("clamd", settings.integrations.clamd.as_ref().map(clamd_address)),
        ("listen", Some(settings.listen.to_string())),
        ("min-free-disk", Some(settings.limits.min_free_disk.to_string())),
        ("node-url", settings.node_url.clone()),
        ("public-url", settings.public_url.clone()),
        ("tls-cert", settings.tls_cert.as_deref().map(absolute)),
        ("tls-key", settings.tls_key.as_deref().map(absolute)),
        ("trusted-proxies", trusted_proxies(settings)),
    ];

    let mut table = toml::Table::new();
    for (key, value) in values {
        if let Some(value) = value {
            table.insert(key.to_string(), value.into());
        }
    }
    table
}

fn absolute(path: &Path) -> String {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_path_buf());
    path.display().to_string()
}

fn absolute_store(store: &str) -> String {
    let is_url = store.contains("://");
    if is_url { store.to_string() } else { absolute(Path::new(store)) }
}

/// A switch that is off is left out.
fn switch(is_on: bool) -> Option<String> {
    if is_on { Some("true".to_string()) } else { None }
}

fn trusted_proxies(settings: &Settings) -> Option<String> {
    let ranges: Vec<String> = settings.trusted_proxies.iter().flatten().map(ToString::to_string).collect();
    if ranges.is_empty() { None } else { Some(ranges.join(",")) }
}

/// With these, an offline check queues what it finds for the next server to tell.
fn hook_events(settings: &Settings) -> Option<String> {
    settings.integrations.hook_url.as_ref()?;
    let names: Vec<_> = settings.integrations.hook_events().into_iter().map(EventType::name).collect();
    Some(if names.is_empty() { "none".into() } else { names.join(",") })
}

fn clamd_address(address: &ClamdAddress) -> String {
    match address {
        ClamdAddress::Tcp(address) => address.clone(),
        ClamdAddress::Socket(path) => absolute(path),
    }
}
