//! What proxies say of a request's way: `Forwarded` (RFC 7239) and the older `X-Forwarded-*` headers.

use std::net::{IpAddr, SocketAddr};

pub const HEADERS: [&str; 6] =
    ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-port", "x-forwarded-prefix", "x-forwarded-proto"];

/// How the client has reached the first trusted proxy. A part that is absent or malformed is none.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Forwarded {
    pub client: Option<IpAddr>,
    /// `http` or `https`.
    pub scheme: Option<String>,
    /// With its port, if it has one.
    pub host: Option<String>,
    pub port: Option<u16>,
    /// Starts with a slash, and does not end with one.
    pub prefix: Option<String>,
}

/// One proxy's part of a `Forwarded` header.
struct Element<'a>(&'a str);

impl Element<'_> {
    fn get(&self, name: &str) -> Option<&str> {
        let mut pairs = self.0.split(';').filter_map(|pair| pair.split_once('='));
        pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, value)| value.trim().trim_matches('"'))
    }
}

/// An address as proxies write it: bare or in brackets, with or without a port.
fn address(text: &str) -> Option<IpAddr> {
    let text = text.trim();
    let bare = text.trim_start_matches('[').trim_end_matches(']').parse().ok();
    bare.or_else(|| text.parse::<SocketAddr>().ok().map(|socket| socket.ip())).map(|ip: IpAddr| ip.to_canonical())
}

/// Whether the text can stand between `//` and the path of a URL, and is nothing more.
pub fn is_host(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte))
}

fn prefix(text: &str) -> Option<String> {
    let segments: Vec<_> = text.split('/').filter(|segment| !segment.is_empty()).collect();
    let is_plain = |segment: &&str| {
        !segment.starts_with('.')
            && segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~%".contains(&byte))
    };
    (!segments.is_empty() && segments.iter().all(is_plain)).then(|| format!("/{}", segments.join("/")))
}

/// Each proxy appends the address that it was called from. So the list is read from its end, and believed only up
/// to the first entry that is no trusted proxy. Returns how many entries come after that one.
fn trusted_hops(addresses: &[Option<IpAddr>], is_trusted: &impl Fn(IpAddr) -> bool) -> usize {
    let trusted = addresses.iter().rev().take_while(|address| address.is_some_and(is_trusted)).count();
    trusted.min(addresses.len().saturating_sub(1))
}

impl Forwarded {
    /// For a request that has come from a trusted proxy. `header` joins the lines of one name with commas.
    pub fn parse(header: impl Fn(&str) -> Option<String>, is_trusted: impl Fn(IpAddr) -> bool) -> Self {
        let standard = header("forwarded").unwrap_or_default();
        let elements: Vec<_> = standard.split(',').filter(|text| !text.trim().is_empty()).map(Element).collect();
        let named: Vec<_> = elements.iter().map(|element| element.get("for").and_then(address)).collect();
        let element = elements.iter().rev().nth(trusted_hops(&named, &is_trusted));

        let listed: Vec<_> = header("x-forwarded-for").iter().flat_map(|list| list.split(',')).map(address).collect();
        let hops = trusted_hops(&listed, &is_trusted);
        // Some proxies append to these, and some replace them.
        let older = |name| {
            let list = header(name)?;
            list.rsplit(',').take(hops + 1).last().map(|value| value.trim().to_string())
        };
        let either = |older_name, name| older(older_name).or_else(|| Some(element?.get(name)?.to_string()));

        let by_standard = element.and_then(|element| element.get("for")).map(address);
        let client = match (listed.iter().rev().nth(hops).copied(), by_standard) {
            // The proxy has written one of the two and passed the other on, and nothing tells which.
            (Some(one), Some(other)) if one != other => None,
            (one, other) => one.or(other).flatten(),
        };
        let scheme = either("x-forwarded-proto", "proto").map(|scheme| scheme.to_ascii_lowercase());
        Self {
            client,
            scheme: scheme.filter(|scheme| scheme == "http" || scheme == "https"),
            host: either("x-forwarded-host", "host").filter(|host| is_host(host)),
            port: older("x-forwarded-port").and_then(|port| port.parse().ok()),
            prefix: older("x-forwarded-prefix").and_then(|text| prefix(&text)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(headers: &[(&str, &str)]) -> Forwarded {
        let header = |name: &str| headers.iter().find(|(known, _)| *known == name).map(|(_, value)| value.to_string());
        Forwarded::parse(header, |address| address.to_string().starts_with("10."))
    }

    #[test]
    fn the_client_is_the_last_address_that_is_no_trusted_proxy() {
        for (name, value, client) in [
            ("x-forwarded-for", "192.0.2.66, 192.0.2.1, 10.0.0.2", Some("192.0.2.1")),
            ("x-forwarded-for", "10.0.0.3, 10.0.0.2", Some("10.0.0.3")),
            ("x-forwarded-for", "192.0.2.1:4711", Some("192.0.2.1")),
            ("x-forwarded-for", "192.0.2.66, unknown", None),
            ("x-forwarded-for", "::ffff:192.0.2.1", Some("192.0.2.1")),
            ("forwarded", r#"for=192.0.2.66, For="[2001:db8::1]:4711";by=x, for=10.0.0.2"#, Some("2001:db8::1")),
            ("forwarded", "for=_hidden", None),
        ] {
            assert_eq!(parse(&[(name, value)]).client, client.map(|client| client.parse().unwrap()), "{value}");
        }
        assert_eq!(parse(&[("forwarded", "for=192.0.2.66"), ("x-forwarded-for", "192.0.2.1")]).client, None);
    }

    #[test]
    fn what_a_client_has_put_before_the_proxys_word_is_ignored() {
        let standard = parse(&[("forwarded", "host=evil.test;proto=http, for=192.0.2.1;host=vault.test;proto=HTTPS")]);
        let older = parse(&[
            ("x-forwarded-for", "192.0.2.1"),
            ("x-forwarded-host", "evil.test, vault.test"),
            ("x-forwarded-proto", "http, https"),
        ]);
        assert_eq!((standard.host.as_deref(), standard.scheme.as_deref()), (Some("vault.test"), Some("https")));
        assert_eq!(older, standard);
    }

    #[test]
    fn nothing_gets_into_a_url_that_does_not_belong_there() {
        let hostile =
            [("x-forwarded-host", "a@b/c"), ("x-forwarded-proto", "javascript"), ("x-forwarded-prefix", "/../\"")];
        assert_eq!(parse(&hostile), Forwarded::default());
        assert_eq!(parse(&[("x-forwarded-prefix", "plm//vault/")]).prefix.as_deref(), Some("/plm/vault"));
    }
}
