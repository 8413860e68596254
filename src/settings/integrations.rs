//! The settings that tie a vault to a company's other systems. All of them are off by default.

use std::time::Duration;

use clap::{Args, ValueEnum};
use url::Url;

use super::values::{count, positive_duration, positive_size};
use crate::client::clamd::ClamdAddress;
use crate::vault::EventType;

const ALL_EVENTS: &str = "upload.requested,commit.requested,file.committed,file.deleted,file.restored,file.damaged";

/// One entry of `--hook-events`. `None` stands for the word `none`.
type ListedEvent = Option<EventType>;

/// A protocol that the vault speaks only on request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Protocol {
    Tus,
    Maximo,
    Aris,
}

/// One entry of `--protocols`. `None` stands for the word `none`.
type ListedProtocol = Option<Protocol>;

/// What happens to a file that is too large for the virus scanner.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum TooLargeToScan {
    /// The client gets 413
    Refuse,
    /// It is stored unscanned, and the audit log says so
    Accept,
}

/// The doc comments of the fields are the text of `chunkvault serve --help`.
#[derive(Debug, Clone, Args)]
pub struct Integrations {
    /// The protocols to speak besides Aras Innovator's, with commas between: tus, maximo, aris
    #[arg(long, value_name = "NAMES", default_value = "none", value_delimiter = ',', value_parser = protocol)]
    protocols: Vec<ListedProtocol>,

    /// Your service that gets a signed POST for each event. Its secret is CHUNKVAULT_HOOK_SECRET
    #[arg(long, value_name = "URL", value_parser = hook_url)]
    pub hook_url: Option<String>,
    /// The events that it gets, with commas between
    #[arg(long, value_name = "TYPES", default_value = ALL_EVENTS, value_delimiter = ',', value_parser = event_type)]
    hook_events: Vec<ListedEvent>,
    /// How long it may take to answer
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = positive_duration)]
    pub hook_timeout: Duration,
    /// How many events may wait for it. Any more are dropped, and logged
    #[arg(long, value_name = "COUNT", default_value = "1000000", value_parser = count)]
    pub hook_backlog: usize,

    /// The ClamAV daemon that scans each file before its commit: HOST:PORT, or the path of its socket
    #[arg(long, value_name = "ADDRESS", value_parser = clamd_address)]
    pub clamd: Option<ClamdAddress>,
    /// The largest file that it is sent. Keep its StreamMaxLength at least as high
    #[arg(long, value_name = "SIZE", default_value = "100MiB", value_parser = positive_size)]
    pub clamd_max_size: u64,
    /// What happens to a file that is too large for it
    #[arg(long, value_name = "ACTION", default_value = "refuse", ignore_case = true)]
    pub clamd_too_large: TooLargeToScan,
    /// How long it may be silent, as it is while it scans a file
    #[arg(long, value_name = "TIME", default_value = "2min", value_parser = positive_duration)]
    pub clamd_timeout: Duration,
}

impl Integrations {
    /// Whether any of them is switched on.
    pub fn is_any_on(&self) -> bool {
        self.protocols.iter().any(Option::is_some) || self.hook_url.is_some() || self.clamd.is_some()
    }

    /// Whether `--protocols` lists this one.
    pub fn serves(&self, protocol: Protocol) -> bool {
        self.protocols.contains(&Some(protocol))
    }

    /// The size above which the virus scanner's settings refuse a file.
    pub fn max_scannable_bytes(&self) -> u64 {
        let refuses = self.clamd.is_some() && self.clamd_too_large == TooLargeToScan::Refuse;
        if refuses { self.clamd_max_size } else { u64::MAX }
    }

    /// The events that the hook gets. Without a hook there are none.
    pub fn hook_events(&self) -> Vec<EventType> {
        match self.hook_url {
            Some(_) => self.hook_events.iter().flatten().copied().collect(),
            None => Vec::new(),
        }
    }
}

fn protocol(text: &str) -> Result<ListedProtocol, String> {
    let name = text.trim();
    if name.eq_ignore_ascii_case("none") || name.is_empty() {
        return Ok(None);
    }
    let ignores_case = true;
    Protocol::from_str(name, ignores_case)
        .map(Some)
        .map_err(|_| "expected some of tus, maximo and aris, or none".into())
}

/// Reads a URL that is called as it is, so it may have a query and end in a slash.
fn hook_url(text: &str) -> Result<String, String> {
    let mut url = match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err("expected a URL that starts with http:// or https://".into()),
    };
    if url.password().is_some() || !url.username().is_empty() {
        return Err("expected a URL with no user or password in it; each call is signed instead".into());
    }
    url.set_fragment(None);
    Ok(url.into())
}

fn event_type(text: &str) -> Result<ListedEvent, String> {
    let name = text.trim().to_ascii_lowercase();
    if name == "none" || name.is_empty() {
        return Ok(None);
    }
    match EventType::ALL.into_iter().find(|kind| kind.name() == name) {
        Some(kind) => Ok(Some(kind)),
        None => Err(format!("expected some of {}", ALL_EVENTS.replace(',', ", "))),
    }
}

/// Reads a host and a port, with or without `tcp://`, or the path of a socket, with or without `unix:`.
fn clamd_address(text: &str) -> Result<ClamdAddress, String> {
    let text = text.trim();
    if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
        return Ok(ClamdAddress::Socket(path.into()));
    }
    if text.contains('/') && !text.contains("://") {
        return Ok(ClamdAddress::Socket(text.into()));
    }

    let address = text.strip_prefix("tcp://").unwrap_or(text).trim_end_matches('/');
    match address.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() => {
            Ok(ClamdAddress::Tcp(address.into()))
        }
        _ => Err("expected a host and a port, such as 127.0.0.1:3310, or a path such as /run/clamav/clamd.ctl".into()),
    }
}
