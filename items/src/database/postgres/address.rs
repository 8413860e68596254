//! The URL of a PostgreSQL database.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};

use super::tls::Verification;

/// How long a connection may go unanswered by the other machine before it counts as broken.
const TCP_PATIENCE: Duration = Duration::from_secs(10);
/// How long each of the URL's hosts is tried.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PASSWORD_ADVICE: &str = "the URL must not hold the password; set CHUNKVAULT_ITEM_DATABASE_PASSWORD";

/// A URL such as `postgres://vault@db.example.com/items?sslmode=verify-full`. It never holds a password.
#[derive(Debug, Clone)]
pub struct PostgresUrl {
    text: String,
    config: Box<Config>,
    pub(super) verification: Verification,
    /// The file with the authorities to trust in place of the machine's.
    pub(super) root_certificates: Option<PathBuf>,
}

impl PostgresUrl {
    /// Whether a text is meant as such a URL, be it a sound one or not.
    pub fn is_meant_by(text: &str) -> bool {
        text.starts_with("postgres://") || text.starts_with("postgresql://")
    }

    /// Returns the driver's settings.
    pub(super) fn config(&self, password: Option<&str>) -> Config {
        let mut config = Config::clone(&self.config);
        if let Some(password) = password {
            config.password(password);
        }
        if config.get_application_name().is_none() {
            config.application_name("chunkvault");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        config.tcp_user_timeout(TCP_PATIENCE).keepalives_idle(TCP_PATIENCE / 2).keepalives_interval(TCP_PATIENCE / 10);
        // A replica may lag, so that its "absent" would be wrong. Of several hosts, this finds the primary.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config
    }
}

impl FromStr for PostgresUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if !Self::is_meant_by(text) {
            return Err("it must be a URL such as postgres://USER@HOST/DATABASE".into());
        }

        // The driver knows only some of the settings of TLS.
        let (base, query) = text.split_once('?').unwrap_or((text, ""));
        let mut mode = None;
        let mut root_certificates = None;
        let mut for_driver = Vec::new();
        for setting in query.split('&').filter(|setting| !setting.is_empty()) {
            match setting.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", "system")) => {}
                Some(("sslrootcert", path)) => root_certificates = Some(decoded_path(path)),
                _ => for_driver.push(setting),
            }
        }
        let mut config: Config = format!("{base}?{}", for_driver.join("&")).parse().map_err(describe)?;
        if config.get_password().is_some() {
            return Err(PASSWORD_ADVICE.into());
        }
        if config.get_hosts().is_empty() || config.get_user().is_none() {
            return Err("it must name a user and a host, as in postgres://USER@HOST/DATABASE".into());
        }

        let is_private = config.get_hosts().iter().all(is_on_this_machine) && root_certificates.is_none();
        let (ssl_mode, verification) = match mode.unwrap_or(if is_private { "disable" } else { "verify-full" }) {
            "disable" => (SslMode::Disable, Verification::None),
            "prefer" => (SslMode::Prefer, Verification::None),
            "require" if root_certificates.is_none() => (SslMode::Require, Verification::None),
            "require" | "verify-ca" => (SslMode::Require, Verification::Authority),
            "verify-full" => (SslMode::Require, Verification::AuthorityAndName),
            _ => return Err("sslmode must be disable, prefer, require, verify-ca or verify-full".into()),
        };
        config.ssl_mode(ssl_mode);
        Ok(Self { text: text.into(), config: Box::new(config), verification, root_certificates })
    }
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

fn decoded_path(escaped: &str) -> PathBuf {
    percent_encoding::percent_decode_str(escaped).decode_utf8_lossy().into_owned().into()
}

fn is_on_this_machine(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => name == "localhost" || name.parse::<IpAddr>().is_ok_and(|address| address.is_loopback()),
        Host::Unix(_) => true,
    }
}

fn describe(error: tokio_postgres::Error) -> String {
    super::server::with_cause(&error)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tls_of(url: &str) -> (SslMode, Verification) {
        let url: PostgresUrl = url.parse().unwrap();
        (url.config.get_ssl_mode(), url.verification)
    }

    #[test]
    fn a_server_on_another_machine_is_verified_unless_the_url_says_otherwise() {
        let verified = (SslMode::Require, Verification::AuthorityAndName);
        assert_eq!(tls_of("postgres://vault@db.example.com/items"), verified);
        assert_eq!(tls_of("postgres://vault@localhost,db.example.com/items"), verified);
        assert_eq!(tls_of("postgres://vault@localhost/items?sslrootcert=ca.pem"), verified);
        assert_eq!(tls_of("postgresql://vault@127.0.0.1:5433/items").0, SslMode::Disable);
        assert_eq!(tls_of("postgres://vault@%2Frun%2Fpostgresql/items").0, SslMode::Disable);
        assert_eq!(tls_of("postgres://vault@db/items?sslmode=require"), (SslMode::Require, Verification::None));
        assert_eq!(tls_of("postgres://vault@db/items?sslmode=require&sslrootcert=a").1, Verification::Authority);
    }

    #[test]
    fn a_url_with_a_password_or_an_unknown_setting_is_refused() {
        for (url, cause) in [
            ("postgres://vault:secret@db/items", "CHUNKVAULT_ITEM_DATABASE_PASSWORD"),
            ("postgres://vault@db/items?password=secret", "CHUNKVAULT_ITEM_DATABASE_PASSWORD"),
            ("postgres://vault@db/items?sslmode=on", "sslmode must be"),
            ("postgres://vault@db/items?colour=red", "colour"),
            ("postgres://db/items", "a user and a host"),
            ("mysql://vault@db/items", "postgres://"),
        ] {
            let error = url.parse::<PostgresUrl>().unwrap_err();
            assert!(error.contains(cause) && !error.contains("secret"), "{url}: {error}");
        }
    }
}
