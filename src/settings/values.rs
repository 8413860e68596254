//! Values as people type them.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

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
    fn a_time_needs_its_unit() {
        assert_eq!(duration("1h 30min"), Ok(Duration::from_secs(5400)));
        assert!(duration("30").unwrap_err().contains("unit"));
    }
}
