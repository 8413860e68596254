//! Values as people type them.

use std::ffi::OsStr;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::{Duration, UNIX_EPOCH};

use chunkvault_wire::text::minute_of_day;
use ipnet::IpNet;

use crate::upstream::proxy::Proxy;

/// Far beyond any use, and small enough that sums of them cannot overflow.
const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 86_400);
const MAX_SIZE: u64 = 1 << 60;

pub fn size(text: &str) -> Result<u64, String> {
    let parsed = text.trim().parse::<bytesize::ByteSize>().map(|size| size.as_u64());
    parsed.ok().filter(|size| *size <= MAX_SIZE).ok_or_else(|| "expected a size such as 4096, 10GB or 10 GiB".into())
}

pub fn positive_size(text: &str) -> Result<u64, String> {
    Some(size(text)?).filter(|size| *size > 0).ok_or_else(|| "expected a size above 0".into())
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = if text.trim() == "0" { Ok(Duration::ZERO) } else { humantime::parse_duration(text.trim()) };
    parsed
        .ok()
        .filter(|time| *time <= MAX_DURATION)
        .ok_or_else(|| "expected a time with its unit, such as 30s, 15min, 24h or 7d".into())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|time| !time.is_zero()).ok_or_else(|| "expected a time above 0".into())
}

/// A time ago, or a date with or without a time of day, as seconds since 1970. With no offset a date is in UTC.
pub fn moment(text: &str, now_unix: u64) -> Result<u64, String> {
    let text = text.trim();
    // A bare 0 could mean now, or the beginning of time.
    if let Ok(ago) = humantime::parse_duration(text.trim_end_matches(" ago"))
        && text != "0"
    {
        return Ok(now_unix.saturating_sub(ago.as_secs()));
    }
    date(text)
        .ok_or_else(|| "expected a time ago such as 2h, or a date such as 2026-03-01 or 2026-03-01T09:00:00".into())
}

fn date(text: &str) -> Option<u64> {
    let text = text.trim_end_matches(" UTC").trim_end_matches(['Z', 'z']);
    let (day, rest) = text.split_at_checked("2026-03-01".len())?;
    let rest = rest.trim_start_matches(['T', 't', ' ']);
    let (time, offset) = rest.split_at(rest.find(['+', '-']).unwrap_or(rest.len()));
    let time = match time.trim() {
        "" => "00:00:00".into(),
        time if time.len() == "09:00".len() => format!("{time}:00"),
        time => time.into(),
    };
    let local =
        humantime::parse_rfc3339_weak(&format!("{day}T{time}")).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs();
    match offset.split_at_checked(1) {
        Some(("+", ahead)) => local.checked_sub(60 * u64::from(minute_of_day(ahead)?)),
        Some((_, behind)) => Some(local + 60 * u64::from(minute_of_day(behind)?)),
        None => Some(local),
    }
}

pub fn count(text: &str) -> Result<usize, String> {
    let parsed = text.trim().replace('_', "").parse::<u32>().ok().filter(|count| *count > 0);
    parsed.map(|count| count as usize).ok_or_else(|| "expected a whole number above 0, in digits only".into())
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    let resolved = text.trim().to_socket_addrs().ok().and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6));
    resolved.ok_or_else(|| "expected a host and a port, such as 127.0.0.1:8080 or [::]:8080".into())
}

/// Without its last slash.
pub fn base_url(text: &str) -> Result<String, String> {
    let url = url::Url::parse(text.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    match url {
        None => Err("expected a URL that starts with http:// or https://".into()),
        Some(url) if url.query().is_some() || url.fragment().is_some() => {
            Err("expected a URL with no ? or # part".into())
        }
        Some(url) if url.password().is_some() || !url.username().is_empty() => {
            Err("expected a URL with no user or password in it".into())
        }
        Some(url) => Ok(url.as_str().trim_end_matches('/').into()),
    }
}

/// An address, or a range such as `10.0.0.0/8`. None for the word `none`.
pub fn address_range(text: &str) -> Result<Option<IpNet>, String> {
    let text = text.trim();
    if text == "none" || text.is_empty() {
        return Ok(None);
    }
    let single = || text.parse::<IpAddr>().ok().map(|address| IpNet::from(address.to_canonical()));
    let range = text.parse().ok().or_else(single);
    range.map(Some).ok_or_else(|| "expected an address or a range, such as 127.0.0.1 or 10.0.0.0/8".into())
}

/// A proxy's URL, which may have a user and a password. With no scheme it is `http://`.
pub fn proxy(text: &str) -> Result<Proxy, String> {
    let text = text.trim();
    let url = if text.contains("://") { url::Url::parse(text) } else { url::Url::parse(&format!("http://{text}")) };
    match url {
        Ok(url) if url.scheme() == "http" && url.path() == "/" && url.query().is_none() && url.fragment().is_none() => {
            Ok(Proxy::new(&url))
        }
        _ => {
            Err("expected an HTTP proxy, such as http://proxy.example.com:3128 or http://user:password@proxy:3128; in a user or password, \
 write \\ as %5C, # as %23, / as %2F and @ as %40"
                .into())
        }
    }
}

/// Reads `--proxy`. clap's usual error would repeat the value, password and all.
#[derive(Clone)]
pub struct ProxyParser;

impl clap::builder::TypedValueParser for ProxyParser {
    type Value = Proxy;

    fn parse_ref(&self, _: &clap::Command, _: Option<&clap::Arg>, value: &OsStr) -> Result<Proxy, clap::Error> {
        let invalid = |why| clap::Error::raw(clap::error::ErrorKind::ValueValidation, format!("--proxy: {why}\n"));
        proxy(&value.to_string_lossy()).map_err(invalid)
    }
}

pub fn origin(text: &str) -> Result<String, String> {
    match text.trim() {
        word @ ("*" | "none") => Ok(word.into()),
        other => {
            Ok(url::Url::parse(&base_url(other)?).map_err(|error| error.to_string())?.origin().ascii_serialization())
        }
    }
}

pub fn database_name(text: &str) -> Result<String, String> {
    match text.trim() {
        name if (1..=80).contains(&name.len()) && !name.contains(char::is_control) => Ok(name.into()),
        _ => Err("expected a name of 1 to 80 bytes".into()),
    }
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
