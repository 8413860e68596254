//! The headers in which proxies say where a request came from: `Forwarded` (RFC 7239) and the older `X-Forwarded-*`.
//!
//! Each proxy appends the address that it was called from, and a client can put anything before that. So each list is
//! read from its end, and is believed only up to the first entry that is no trusted proxy.

use std::net::{IpAddr, SocketAddr};

use crate::text::parameter;

/// The names of all the headers that [`Forwarded::parse`] reads.
pub const HEADERS: [&str; 6] =
    ["forwarded", "x-forwarded-for", "x-forwarded-host", "x-forwarded-port", "x-forwarded-prefix", "x-forwarded-proto"];

/// How the client reached the first trusted proxy. A field is `None` if its header is absent or malformed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Forwarded {
    pub client: Option<IpAddr>,
    /// Either `http` or `https`.
    pub scheme: Option<String>,
    /// The host that the client asked for, with its port if it has one.
    pub host: Option<String>,
    pub port: Option<u16>,
    /// The path under which the proxy offers this server. It starts with a slash, and does not end with one.
    pub prefix: Option<String>,
}

impl Forwarded {
    /// Reads the headers of a request that has come from a trusted proxy.
    ///
    /// `header` returns the value of a header, with the lines of one name joined by commas.
    pub fn parse(header: impl Fn(&str) -> Option<String>, is_trusted: impl Fn(IpAddr) -> bool) -> Self {
        let standard = Claims::in_forwarded(&header, &is_trusted);
        let older = Claims::in_x_forwarded(&header, &is_trusted);
        Self::reconcile(standard, older)
    }

    /// Merges what the two families of headers say, and drops whatever could not safely stand in a URL.
    fn reconcile(standard: Claims, older: Claims) -> Self {
        let client = match (older.client, standard.client) {
            // The proxy has written one of the two and passed the other on, and nothing tells which.
            (Some(one), Some(other)) if one != other => None,
            (Some(client), _) | (None, Some(client)) => client.address(),
            (None, None) => None,
        };
        let scheme = older.scheme.or(standard.scheme).map(|scheme| scheme.to_ascii_lowercase());
        let host = older.host.or(standard.host);

        Self {
            client,
            scheme: scheme.filter(|scheme| scheme == "http" || scheme == "https"),
            host: host.filter(|host| is_host(host)),
            port: older.port.and_then(|port| port.parse().ok()),
            prefix: older.prefix.and_then(|prefix| normalize_prefix(&prefix)),
        }
    }
}

/// What one family of headers says about the client's call to the first trusted proxy. Nothing in it is validated yet.
#[derive(Default)]
struct Claims {
    client: Option<Caller>,
    scheme: Option<String>,
    host: Option<String>,
    port: Option<String>,
    prefix: Option<String>,
}

impl Claims {
    /// Reads `Forwarded`, which has one element such as `for=192.0.2.1;proto=https` for each proxy.
    fn in_forwarded(header: &dyn Fn(&str) -> Option<String>, is_trusted: &dyn Fn(IpAddr) -> bool) -> Self {
        let list = header("forwarded").unwrap_or_default();
        let elements: Vec<_> = list.split(',').filter(|element| !element.trim().is_empty()).collect();
        let caller_in = |element: &str| parameter(element, "for").map(Caller::parse);

        let callers: Vec<_> = elements.iter().map(|element| caller_in(element).unwrap_or(Caller::Unknown)).collect();
        let hops = trusted_hops(&callers, is_trusted);
        let Some(element) = elements.iter().nth_back(hops) else {
            return Self::default();
        };

        Self {
            client: caller_in(element),
            scheme: parameter(element, "proto").map(str::to_string),
            host: parameter(element, "host").map(str::to_string),
            port: None,
            prefix: None,
        }
    }

    /// Reads the `X-Forwarded-*` headers, each of which is a list of its own.
    fn in_x_forwarded(header: &dyn Fn(&str) -> Option<String>, is_trusted: &dyn Fn(IpAddr) -> bool) -> Self {
        let callers = match header("x-forwarded-for") {
            Some(list) => list.split(',').map(Caller::parse).collect(),
            None => Vec::new(),
        };
        let hops = trusted_hops(&callers, is_trusted);

        // Some proxies append to these lists and some replace them, so a list may be shorter than the way.
        let value_of = |name| {
            let list = header(name)?;
            let earliest_trusted = list.rsplit(',').take(hops + 1).last()?;
            Some(earliest_trusted.trim().to_string())
        };
        Self {
            client: callers.iter().nth_back(hops).copied(),
            scheme: value_of("x-forwarded-proto"),
            host: value_of("x-forwarded-host"),
            port: value_of("x-forwarded-port"),
            prefix: value_of("x-forwarded-prefix"),
        }
    }
}

/// Whom a proxy was called by.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Caller {
    Address(IpAddr),
    /// The proxy has written something that is no address, such as `unknown` or `_hidden`.
    Unknown,
}

impl Caller {
    /// Reads an address as proxies write it: bare or in brackets, with or without a port.
    fn parse(text: &str) -> Self {
        let text = text.trim();
        let without_brackets = text.trim_start_matches('[').trim_end_matches(']');

        if let Ok(address) = without_brackets.parse::<IpAddr>() {
            Self::Address(address.to_canonical())
        } else if let Ok(socket) = text.parse::<SocketAddr>() {
            Self::Address(socket.ip().to_canonical())
        } else {
            Self::Unknown
        }
    }

    fn address(self) -> Option<IpAddr> {
        match self {
            Self::Address(address) => Some(address),
            Self::Unknown => None,
        }
    }
}

/// Counts the trusted proxies at the end of the list. The entry before them is the client.
///
/// The first entry is never counted: if every caller is a trusted proxy, the first of them is the client.
fn trusted_hops(callers: &[Caller], is_trusted: &dyn Fn(IpAddr) -> bool) -> usize {
    let is_trusted_proxy = |caller: &&Caller| caller.address().is_some_and(is_trusted);
    callers.iter().skip(1).rev().take_while(is_trusted_proxy).count()
}

/// Tells whether the text can stand between the `//` and the path of a URL, and is nothing more than a host and port.
pub fn is_host(text: &str) -> bool {
    !text.is_empty() && is_alphanumeric_or(text, b"-._:[]")
}

/// Writes a path as `/a/b`. Returns `None` if it is empty, or if a segment could change the meaning of a URL.
fn normalize_prefix(path: &str) -> Option<String> {
    let mut prefix = String::new();
    for segment in path.split('/').filter(|segment| !segment.is_empty()) {
        if segment.starts_with('.') || !is_alphanumeric_or(segment, b"-._~%") {
            return None;
        }
        prefix.push('/');
        prefix.push_str(segment);
    }

    if prefix.is_empty() { None } else { Some(prefix) }
}

fn is_alphanumeric_or(text: &str, punctuation: &[u8]) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || punctuation.contains(&byte))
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
