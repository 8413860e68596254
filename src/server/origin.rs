//! Works out who has called, and by which address, from the connection or from the headers of a trusted proxy.

use std::net::IpAddr;
use std::sync::atomic::Ordering;

use chunkvault_base::VaultId;
use chunkvault_base::credentials::{header_list, header_text};
use chunkvault_base::extension::{PASSED_ON_BY, ProxiedUrl};
use chunkvault_wire::forwarded::{self, Forwarded};
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::app::App;

/// Where a request has come from, and how it has reached this server.
pub struct Origin {
    /// The client's address, for logs.
    pub client: IpAddr,
    /// What a trusted proxy has said about the request, if one has said anything.
    forwarded: Option<Forwarded>,
    /// The host name in the request itself.
    host: Option<String>,
    /// The vault that has passed the request on, if one has.
    passed_on_by: Option<VaultId>,
}

impl Origin {
    /// Reads the origin of a request. `peer` is the other end of its connection.
    pub fn of(app: &App, peer: IpAddr, head: &Parts) -> Self {
        let forwarded = read_proxy_headers(app, peer, &head.headers);
        let forwarded_client = forwarded.as_ref().and_then(|forwarded| forwarded.client);

        // HTTP/2 has the host in the URL.
        let host = match head.uri.authority() {
            Some(authority) => Some(authority.to_string()),
            None => header_text(&head.headers, "host"),
        };

        Self {
            client: forwarded_client.unwrap_or(peer),
            forwarded,
            host: host.filter(|host| forwarded::is_host(host)),
            passed_on_by: header_text(&head.headers, PASSED_ON_BY).and_then(|id| id.parse().ok()),
        }
    }

    /// Returns the URL at which this client reaches the server.
    ///
    /// Without `--public-url`, the name by which the client has come is the best guess. Only that client sees the
    /// result, so a forged name harms nobody else.
    pub fn base_url(&self, app: &App) -> String {
        if app.settings.public_url.is_some() {
            return app.public_url.clone();
        }
        let no_proxy = Forwarded::default();
        let forwarded = self.forwarded.as_ref().unwrap_or(&no_proxy);
        let Some(host) = forwarded.host.as_ref().or(self.host.as_ref()) else {
            return app.public_url.clone();
        };

        let own_scheme = app.public_url.split(':').next().unwrap_or("http");
        let scheme = forwarded.scheme.as_deref().unwrap_or(own_scheme);
        let default_port = if scheme == "https" { 443 } else { 80 };
        let port = match forwarded.port {
            Some(port) if port != default_port && !has_port(host) => format!(":{port}"),
            _ => String::new(),
        };
        let prefix = forwarded.prefix.as_deref().unwrap_or_default();
        format!("{scheme}://{host}{port}{prefix}")
    }

    /// Returns what links should start with, if a proxy has told of an address other than the one that the server
    /// listens on. `--public-url` wins over the proxy.
    pub fn proxied_url(&self, app: &App) -> Option<ProxiedUrl> {
        if self.forwarded.is_none() || app.settings.public_url.is_some() {
            return None;
        }
        let is_stock_vault = self.passed_on_by.is_none_or(|vault| vault == app.settings.vault_id);
        Some(ProxiedUrl { url: self.base_url(app), is_stock_vault })
    }

    /// Writes the origin into the headers of a request that is passed on.
    ///
    /// With `--trusted-proxies`, the proxy headers are replaced, so that the next server hears only what this one
    /// believes.
    pub fn tell_next_server(&self, app: &App, headers: &mut HeaderMap) {
        insert_if_valid(headers, PASSED_ON_BY, &app.settings.vault_id.to_string());

        let trusts_a_proxy = app.settings.trusted_proxies.iter().any(Option::is_some);
        if !trusts_a_proxy {
            return;
        }
        for name in forwarded::HEADERS {
            headers.remove(name);
        }

        let base_url = self.base_url(app);
        let (scheme, rest) = base_url.split_once("://").unwrap_or_default();
        let (host, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        insert_if_valid(headers, "x-forwarded-for", &self.client.to_string());
        insert_if_valid(headers, "x-forwarded-proto", scheme);
        insert_if_valid(headers, "x-forwarded-host", host);
        insert_if_valid(headers, "x-forwarded-prefix", prefix);
    }
}

/// Reads `Forwarded` and `X-Forwarded-*`. Anyone can send those, so they count only if `peer` is a trusted proxy.
fn read_proxy_headers(app: &App, peer: IpAddr, headers: &HeaderMap) -> Option<Forwarded> {
    let has_proxy_headers = forwarded::HEADERS.iter().any(|name| headers.contains_key(*name));
    if !has_proxy_headers {
        return None;
    }

    let trusted_ranges = &app.settings.trusted_proxies;
    let is_trusted = |address: IpAddr| trusted_ranges.iter().flatten().any(|range| range.contains(&address));
    if is_trusted(peer) {
        return Some(Forwarded::parse(|name| header_list(headers, name), is_trusted));
    }

    if app.settings.public_url.is_none() {
        warn_once_of_untrusted_proxy(app, peer);
    }
    None
}

fn warn_once_of_untrusted_proxy(app: &App, peer: IpAddr) {
    let has_warned = app.has_warned_of_proxy.swap(true, Ordering::Relaxed);
    if !has_warned {
        tracing::warn!(
            "a request from {peer} has Forwarded or X-Forwarded-* headers, which are ignored, so sign-in addresses and \
             links may be wrong; set --public-url, or name the proxy in --trusted-proxies"
        );
    }
}

/// The colons inside the brackets of an IPv6 address do not count.
fn has_port(host: &str) -> bool {
    let after_brackets = host.rsplit(']').next().unwrap_or(host);
    after_brackets.contains(':')
}

/// Leaves out a value that is empty or cannot be a header.
fn insert_if_valid(headers: &mut HeaderMap, name: &'static str, value: &str) {
    if let Ok(value) = HeaderValue::try_from(value)
        && !value.is_empty()
    {
        headers.insert(name, value);
    }
}
