//! Who has called, and by which address: from the connection, or from the word of a trusted proxy.

use std::net::IpAddr;
use std::sync::atomic::Ordering;

use chunkvault_base::VaultId;
use chunkvault_base::credentials::{header_list, header_text};
use chunkvault_base::extension::{PASSED_ON_BY, ProxiedUrl};
use chunkvault_wire::forwarded;
use chunkvault_wire::forwarded::Forwarded;
use http::request::Parts;
use http::{HeaderMap, HeaderValue};

use super::App;

pub struct Origin {
    pub client: IpAddr,
    /// Present when a trusted proxy has said anything of the request's way.
    forwarded: Option<Forwarded>,
    /// The name that the request itself has come by.
    host: Option<String>,
    passed_on_by: Option<VaultId>,
}

impl Origin {
    pub fn of(app: &App, peer: IpAddr, head: &Parts) -> Self {
        let settings = &app.settings;
        let is_trusted =
            |address: IpAddr| settings.trusted_proxies.iter().flatten().any(|range| range.contains(&address));
        let has_headers = forwarded::HEADERS.iter().any(|name| head.headers.contains_key(*name));
        let is_unheeded = has_headers && settings.public_url.is_none() && !is_trusted(peer);
        if is_unheeded && !app.has_warned_of_proxy.swap(true, Ordering::Relaxed) {
            tracing::warn!(
                "a request from {peer} has Forwarded or X-Forwarded-* headers, which are ignored, so sign-in addresses and \
                 links may be wrong; set --public-url, or name the proxy in --trusted-proxies"
            );
        }
        let parse = || Forwarded::parse(|name| header_list(&head.headers, name), is_trusted);
        let forwarded = (has_headers && is_trusted(peer)).then(parse);
        // HTTP/2 has the host in the URL.
        let host = head.uri.authority().map(ToString::to_string).or_else(|| header_text(&head.headers, "host"));
        Self {
            client: forwarded.as_ref().and_then(|forwarded| forwarded.client).unwrap_or(peer),
            forwarded,
            passed_on_by: header_text(&head.headers, PASSED_ON_BY).and_then(|id| id.parse().ok()),
            host: host.filter(|host| forwarded::is_host(host)),
        }
    }

    /// Where this client reaches the server. Without `--public-url`, the name by which it has come is the best
    /// guess. Only that client sees the answer, so a forged name harms nobody else.
    pub fn base_url(&self, app: &App) -> String {
        let none = Forwarded::default();
        let forwarded = self.forwarded.as_ref().unwrap_or(&none);
        let host = forwarded.host.as_ref().or(self.host.as_ref());
        let Some(host) = host.filter(|_| app.settings.public_url.is_none()) else { return app.public_url.clone() };
        let own_scheme = app.public_url.split(':').next().unwrap_or("http");
        let scheme = forwarded.scheme.as_deref().unwrap_or(own_scheme);
        let has_port = host.rsplit(']').next().is_some_and(|end| end.contains(':'));
        let usual_port = if scheme == "https" { 443 } else { 80 };
        let port = forwarded.port.filter(|port| !has_port && *port != usual_port).map(|port| format!(":{port}"));
        format!("{scheme}://{host}{}{}", port.unwrap_or_default(), forwarded.prefix.as_deref().unwrap_or_default())
    }

    /// What links should start with in place of the address that the server listens on, if a proxy has told it.
    pub fn proxied_url(&self, app: &App) -> Option<ProxiedUrl> {
        let is_stock_vault = self.passed_on_by.is_none_or(|vault| vault == app.settings.vault_id);
        let is_told = self.forwarded.is_some() && app.settings.public_url.is_none();
        is_told.then(|| ProxiedUrl { url: self.base_url(app), is_stock_vault })
    }

    /// For a request that is passed on. With `--trusted-proxies`, the next server hears only what this one believes.
    pub fn tell(&self, app: &App, headers: &mut HeaderMap) {
        if let Ok(vault) = HeaderValue::try_from(app.settings.vault_id.to_string()) {
            headers.insert(PASSED_ON_BY, vault);
        }
        if app.settings.trusted_proxies.iter().all(Option::is_none) {
            return;
        }
        for name in forwarded::HEADERS {
            headers.remove(name);
        }
        let base_url = self.base_url(app);
        let (scheme, rest) = base_url.split_once("://").unwrap_or_default();
        let (host, prefix) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let client = self.client.to_string();
        for (name, value) in [
            ("x-forwarded-for", &*client),
            ("x-forwarded-proto", scheme),
            ("x-forwarded-host", host),
            ("x-forwarded-prefix", prefix),
        ] {
            if let Ok(value) = HeaderValue::try_from(value)
                && !value.is_empty()
            {
                headers.insert(name, value);
            }
        }
    }
}
