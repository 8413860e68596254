//! Parsers for values as people type them, in a flag, a variable, the config file or a query.
//!
//! Each error says what was expected, and leaves it to the caller to say where.

use std::ffi::OsStr;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use bytesize::ByteSize;
use chunkvault_wire::time;
use clap::builder::TypedValueParser;
use clap::error::ErrorKind;
use ipnet::IpNet;
use url::{Host, Url};

use crate::upstream::proxy::Proxy;

// These two are far beyond any use, and small enough that sums of them cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);
const MAX_SIZE_BYTES: u64 = 1 << 60;

const MAX_DATABASE_NAME_BYTES: usize = 80;

/// Reads a number of bytes, with or without a unit.
pub fn size(text: &str) -> Result<u64, String> {
    match text.trim().parse() {
        Ok(ByteSize(bytes)) if bytes <= MAX_SIZE_BYTES => Ok(bytes),
        _ => Err("expected a size such as 4096, 10GB or 10 GiB".into()),
    }
}

/// Reads a [`size`] that is not zero.
pub fn positive_size(text: &str) -> Result<u64, String> {
    match size(text)? {
        0 => Err("expected a size above 0".into()),
        bytes => Ok(bytes),
    }
}

/// Reads a length of time. Only zero may come without a unit.
pub fn duration(text: &str) -> Result<Duration, String> {
    let text = text.trim();
    if text == "0" {
        return Ok(Duration::ZERO);
    }
    match humantime::parse_duration(text) {
        Ok(time) if time <= MAX_DURATION => Ok(time),
        _ => Err("expected a time with its unit, such as 30s, 15min, 24h or 7d".into()),
    }
}

/// Reads a [`duration`] that is not zero.
pub fn positive_duration(text: &str) -> Result<Duration, String> {
    match duration(text)? {
        Duration::ZERO => Err("expected a time above 0".into()),
        time => Ok(time),
    }
}

/// Reads a time ago, or a date with or without a time of day, as seconds since 1970. A date with no offset is in UTC.
pub fn moment(text: &str, now_unix: u64) -> Result<u64, String> {
    let text = text.trim();
    // A bare 0 could mean now, or the beginning of time.
    if let Ok(ago) = humantime::parse_duration(text.trim_end_matches(" ago"))
        && text != "0"
    {
        return Ok(now_unix.saturating_sub(ago.as_secs()));
    }
    match time::unix_seconds(text) {
        Some(unix) => Ok(unix),
        None => Err("expected a time ago such as 2h, or a date such as 2026-03-01 or 2026-03-01T09:00:00".into()),
    }
}

/// Tells whether a URL names this machine, by `localhost` or a loopback address.
pub fn is_loopback(url: &str) -> bool {
    let Ok(url) = Url::parse(url) else { return false };
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

/// Reads a whole number above zero, whose digits may be grouped with underscores.
pub fn count(text: &str) -> Result<usize, String> {
    let digits = text.trim().replace('_', "");
    match digits.parse::<u32>() {
        Ok(count) if count > 0 => Ok(count as usize),
        _ => Err("expected a whole number above 0, in digits only".into()),
    }
}

/// Reads a host and a port. A name is resolved, to its IPv4 address if it has one.
pub fn address(text: &str) -> Result<SocketAddr, String> {
    let resolved = text.trim().to_socket_addrs().unwrap_or_default();
    let preferred = resolved.min_by_key(SocketAddr::is_ipv6);
    preferred.ok_or_else(|| "expected a host and a port, such as 127.0.0.1:8080 or [::]:8080".into())
}

/// Reads an HTTP or HTTPS URL to which paths will be added, and returns it without its last slash.
pub fn base_url(text: &str) -> Result<String, String> {
    let url = match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err("expected a URL that starts with http:// or https://".into()),
    };
    if url.query().is_some() || url.fragment().is_some() {
        return Err("expected a URL with no ? or # part".into());
    }
    if url.password().is_some() || !url.username().is_empty() {
        return Err("expected a URL with no user or password in it".into());
    }
    Ok(url.as_str().trim_end_matches('/').into())
}

/// Reads an address, or a range such as `10.0.0.0/8`. The word `none` gives `None`.
pub fn address_range(text: &str) -> Result<Option<IpNet>, String> {
    let text = text.trim();
    if text == "none" || text.is_empty() {
        return Ok(None);
    }
    if let Ok(range) = text.parse() {
        return Ok(Some(range));
    }
    match text.parse::<IpAddr>() {
        Ok(address) => Ok(Some(address.to_canonical().into())),
        Err(_) => Err("expected an address or a range, such as 127.0.0.1 or 10.0.0.0/8".into()),
    }
}

/// Reads a proxy's URL, which may have a user and a password. With no scheme it is `http://`.
pub fn proxy(text: &str) -> Result<Proxy, String> {
    Ok(Proxy::new(&proxy_url(text)?))
}

/// Does the same, and returns the URL alone.
pub fn proxy_url(text: &str) -> Result<Url, String> {
    const EXPECTED: &str = "expected an HTTP proxy, such as http://proxy.example.com:3128 or \
                            http://user:password@proxy:3128; in a user or password, \
                            write \\ as %5C, # as %23, / as %2F and @ as %40";

    let text = text.trim();
    let with_scheme = if text.contains("://") { text.into() } else { format!("http://{text}") };
    let Ok(url) = Url::parse(&with_scheme) else { return Err(EXPECTED.into()) };

    let ends_at_port = url.path() == "/" && url.query().is_none() && url.fragment().is_none();
    if url.scheme() != "http" || !ends_at_port {
        return Err(EXPECTED.into());
    }
    Ok(url)
}

/// Reads a flag for clap with this function. clap's usual error would repeat the value, password and all.
#[derive(Clone)]
pub struct Unquoted<T>(pub fn(&str) -> Result<T, String>);

impl<T: Clone + Send + Sync + 'static> TypedValueParser for Unquoted<T> {
    type Value = T;

    fn parse_ref(&self, _: &clap::Command, flag: Option<&clap::Arg>, value: &OsStr) -> Result<T, clap::Error> {
        let name = flag.and_then(clap::Arg::get_long).unwrap_or_default();
        let invalid = |why| clap::Error::raw(ErrorKind::ValueValidation, format!("--{name}: {why}\n"));
        self.0(&value.to_string_lossy()).map_err(invalid)
    }
}

/// Reads `*`, `none` or a URL. A URL is cut down to its origin, in the form in which a browser sends it.
pub fn origin(text: &str) -> Result<String, String> {
    let text = text.trim();
    if matches!(text, "*" | "none") {
        return Ok(text.into());
    }
    let url = Url::parse(&base_url(text)?).map_err(|error| error.to_string())?;
    Ok(url.origin().ascii_serialization())
}

/// Reads the name of one of the item server's databases.
pub fn database_name(text: &str) -> Result<String, String> {
    let name = text.trim();
    if name.is_empty() || name.len() > MAX_DATABASE_NAME_BYTES || name.contains(char::is_control) {
        return Err(format!("expected a name of 1 to {MAX_DATABASE_NAME_BYTES} bytes"));
    }
    Ok(name.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in
            [("10GB", 10_000_000_000), ("10 GiB", 10 << 30), (" 10gib ", 10 << 30), ("1.5MiB", 3 << 19), ("4096", 4096)]
        {
            assert_eq!(size(text), Ok(bytes), "{text}");
        }
        for text in ["", "ten", "-1", "1,5GB", "10 GiBs"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_url_means_the_same_with_or_without_its_last_slash() {
        assert_eq!(base_url("HTTP://Plm.example.com/Server/"), base_url("http://plm.example.com/Server"));
        assert!(base_url("plm.example.com:8080").unwrap_err().contains("http://"));
    }

    #[test]
    fn a_moment_is_a_time_ago_or_a_date() {
        let nine = 1_772_355_600;
        for text in ["2h", "2 hours ago", "2026-03-01T09:00:00", "2026-03-01 09:00", "2026-03-01T09:00:00.5Z"] {
            assert_eq!(moment(text, nine + 7200), Ok(nine), "{text}");
        }
        for text in ["2026-03-01T10:30:00+01:30", "2026-03-01 04:00 -05:00"] {
            assert_eq!(moment(text, 0), Ok(nine), "{text}");
        }
        assert_eq!(moment("2026-03-01", 0), Ok(nine - 9 * 3600));
        for text in ["", "0", "30", "yesterday", "01/03/2026", "2026-13-01", "2026-03-01T09", "2026-03-01T09:00+1"] {
            assert!(moment(text, nine).is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_needs_its_unit() {
        assert_eq!(duration("1h 30min"), Ok(Duration::from_secs(5400)));
        assert!(duration("30").unwrap_err().contains("unit"));
    }
}
