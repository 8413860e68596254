//! The server's settings. Each flag is also an environment variable and a key of the config file.
//!
//! A flag beats a variable, and a variable beats the file. The doc comments of the fields and variants here are the
//! text of `chunkvault serve --help`.

mod config_file;
mod integrations;
mod limits;
mod oauth_clients;
mod text_file;
pub mod values;
mod variables;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use chunkvault_base::VaultId;
use chunkvault_items::PostgresUrl;
use clap::builder::BoolishValueParser;
use clap::{ArgAction, Args, ValueEnum};

pub use self::config_file::ConfigFile;
pub use self::integrations::{Integrations, Protocol, TooLargeToScan};
pub use self::limits::Limits;
use self::oauth_clients::OAuthClient;
pub use self::text_file::read_text;
use self::values::{
    Unquoted, address, address_range, base_url, count, database_name, duration, origin, positive_duration, proxy, size,
};
pub use self::variables::{VARIABLE_PREFIX, path_variable, secret, variable, variable_name, with_variables};
use crate::upstream::proxy::Proxy;

/// The id of the Vault item that a new Innovator has, and so the one that sample clients expect.
pub const STOCK_VAULT_ID: &str = "67BBB9204FE84A8981ED8313049BA06C";
/// The name of a new Innovator's database, which sample clients expect too.
pub const STOCK_DATABASE: &str = "InnovatorSolutions";

/// For which files the vault computes an MD5, which is much slower than its own digest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Md5Mode {
    /// Only for clients that declare a checksum
    Auto,
    /// For every file, and fill in the File's checksum
    Always,
}

/// Whether log lines are written for people or for programs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Who may read a File that has no Permission and has never been attached to an item.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum UnattachedFiles {
    /// All who are signed in
    Everyone,
    /// Only the user who uploaded it, and admins
    Creator,
}

/// One entry of `--trusted-proxies`. `None` stands for the word `none`.
type AddressRange = Option<ipnet::IpNet>;

/// One entry of `--oauth-clients`. `None` stands for the word `none`.
type ListedClient = Option<OAuthClient>;

/// Everything that an operator can set for a server, but for its secrets, which [`secret`] reads.
#[derive(Debug, Clone, Args)]
pub struct Settings {
    /// A TOML file whose keys are the names of these flags
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The address to listen on
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8080", value_parser = address)]
    pub listen: SocketAddr,
    /// The folder that holds journal/, staging/, store/ and items/
    #[arg(long, value_name = "DIR", default_value = "./vault-data")]
    pub data: PathBuf,
    /// Where files are kept: a folder, s3://bucket/prefix, az://... or gs://... [default: store/ in the data folder]
    #[arg(long, value_name = "PLACE")]
    pub store: Option<String>,
    /// Let a cloud store without keys use this machine's identity, through the instance-metadata service
    #[arg(long, value_name = "BOOL", default_value = "false", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub instance_credentials: bool,
    /// For how long a call to a bucket is tried again while it is throttled or fails
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = duration)]
    pub store_retry_time: Duration,
    /// Answer a download with a short-lived link to the bucket. The vault then cannot check the bytes, so its clients should
    #[arg(long, value_name = "BOOL", default_value = "false", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub direct_downloads: bool,
    /// The item server's base, such as https://plm.example.com/InnovatorServer/Server [default: the built-in one]
    #[arg(long, value_name = "URL", value_parser = base_url)]
    pub item_server: Option<String>,
    /// Keep the built-in item server's items in PostgreSQL, which nodes can share: postgres://USER@HOST/DATABASE. The
    /// password is CHUNKVAULT_ITEM_DATABASE_PASSWORD [default: SQLite, in the data folder]
    #[arg(long, value_name = "URL", value_parser = Unquoted(str::parse::<PostgresUrl>), hide_env_values = true)]
    pub item_database: Option<PostgresUrl>,
    /// Run the built-in item server alone, with no vault
    #[arg(long, value_name = "BOOL", default_value = "false", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub items_only: bool,
    /// Start although the store's nodes have used another item server or item database, or another --database
    #[arg(long, value_name = "BOOL", default_value = "false", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub switch_item_server: bool,
    /// Give user admin a new password at this start: CHUNKVAULT_ADMIN_PASSWORD, or a generated one
    #[arg(long, value_name = "BOOL", default_value = "false", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub reset_admin_password: bool,
    /// The vault's own user at the item server. Its password is CHUNKVAULT_SERVICE_PASSWORD
    #[arg(long, value_name = "NAME")]
    pub service_user: Option<String>,
    /// The id of this vault's Vault item
    #[arg(long, value_name = "ID", default_value = STOCK_VAULT_ID)]
    pub vault_id: VaultId,
    /// The database of credentials that name none
    #[arg(long, value_name = "NAME", default_value = STOCK_DATABASE, value_parser = database_name)]
    pub database: String,
    /// Where clients reach this vault [default: from --listen]
    #[arg(long, value_name = "URL", value_parser = base_url)]
    pub public_url: Option<String>,
    /// Where the vault's other nodes reach this one [default: from --listen]
    #[arg(long, value_name = "URL", value_parser = base_url)]
    pub node_url: Option<String>,
    /// An Aras vault folder to serve in place, read-only
    #[arg(long, value_name = "DIR")]
    pub existing_vault: Option<PathBuf>,
    /// Your own service for methods. A call of method.Name becomes a POST to URL/Name
    #[arg(long, value_name = "URL", value_parser = base_url)]
    pub methods_url: Option<String>,
    /// When to compute a file's MD5
    #[arg(long, value_name = "WHEN", default_value = "auto", ignore_case = true)]
    pub md5: Md5Mode,
    /// Make a small commit durable in a log, and sync the store a few seconds later. Without it, each takes 7 syncs
    #[arg(long, value_name = "BOOL", default_value = "true", value_parser = BoolishValueParser::new())]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub commit_log: bool,
    /// The form of log lines. RUST_LOG sets their level
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: LogFormat,

    /// Who reads a File that has no Permission and has never been attached to an item
    #[arg(long, value_name = "WHO", default_value = "everyone", ignore_case = true, help_heading = "Access")]
    pub unattached_files: UnattachedFiles,
    /// The fewest characters in a new password
    #[arg(long, value_name = "COUNT", default_value = "1", help_heading = "Access")]
    pub min_password_length: usize,
    /// The programs that may use the sign-in page, each with a redirect address, with commas between
    #[arg(long, value_name = "ID=URL", default_value = "none", value_delimiter = ',', value_parser = OAuthClient::parse)]
    #[arg(help_heading = "Access")]
    pub oauth_clients: Vec<ListedClient>,
    /// The bytes that a user with no quota_bytes may hold, stored and staged [default: no limit]
    #[arg(long, value_name = "SIZE", value_parser = size, help_heading = "Access")]
    pub default_quota: Option<u64>,

    /// A PEM certificate chain. It is read again when it changes
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE", help_heading = "Network")]
    pub tls_key: Option<PathBuf>,
    /// The origins whose pages may call the API, with commas between; * for any, none for none
    #[arg(long, value_name = "ORIGINS", default_value = "*", value_delimiter = ',', value_parser = origin)]
    #[arg(help_heading = "Network")]
    pub cors_origins: Vec<String>,
    /// The addresses or ranges of the proxies whose Forwarded and X-Forwarded-* headers are believed, with commas between
    #[arg(long, value_name = "RANGES", default_value = "none", value_delimiter = ',', value_parser = address_range)]
    #[arg(help_heading = "Network")]
    pub trusted_proxies: Vec<AddressRange>,
    /// The HTTP proxy through which the item server, other regions, methods and the hook are called. NO_PROXY lists the exceptions
    #[arg(long, value_name = "URL", value_parser = Unquoted(proxy), help_heading = "Network")]
    pub proxy: Option<Proxy>,

    /// How long an idle transaction lives
    #[arg(long, value_name = "TIME", default_value = "24h", value_parser = positive_duration, help_heading = "Upkeep")]
    pub transaction_ttl: Duration,
    /// How long deleted files stay in the trash; 0 for not at all
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = duration, help_heading = "Upkeep")]
    pub trash_ttl: Duration,
    /// The time between deep checks of the whole store; 0 for never
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = duration, help_heading = "Upkeep")]
    pub scrub_interval: Duration,
    /// The bytes that the scrub reads in a second; 0 for no limit
    #[arg(long, value_name = "SIZE", default_value = "32MiB", value_parser = size, help_heading = "Upkeep")]
    pub scrub_rate: u64,
    /// Files that are copied between regions at one time
    #[arg(long, value_name = "COUNT", default_value = "32", value_parser = count, help_heading = "Upkeep")]
    pub replication_concurrency: usize,
    /// The bytes that are pulled from other regions in a second; 0 for no limit
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = size, help_heading = "Upkeep")]
    pub replication_bandwidth: u64,

    #[command(flatten, next_help_heading = "Integrations")]
    pub integrations: Integrations,

    #[command(flatten, next_help_heading = "Limits")]
    pub limits: Limits,
}

/// Returns a command that has a flag for each setting and no other, for those who need the list of settings.
pub fn flags() -> clap::Command {
    Settings::augment_args(clap::Command::new("serve"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_reference_lists_every_setting_and_error_code() {
        let reference = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference.md")).unwrap();
        for flag in flags().get_arguments().filter_map(clap::Arg::get_long) {
            assert!(reference.contains(&format!("`--{flag}`")), "--{flag}");
        }
        for code in crate::vault::Code::ALL {
            let is_row = |line: &str| {
                line.starts_with(&format!("| `{}` |", code.name())) && line.contains(&code.status().to_string())
            };
            assert!(reference.lines().any(is_row), "{code:?}");
        }
    }
}
