//! The INSTREAM command of clamd, the ClamAV daemon: a command, the file in pieces, and one line in reply.

use crate::text::{excerpt, short_name};
use crate::{Result, malformed};

/// Begins a scan. The `z` says that the command and its reply end in a zero byte.
pub const INSTREAM: &[u8] = b"zINSTREAM\0";
/// What ends a reply.
pub const END_OF_REPLY: u8 = 0;

/// How clamd names the "virus" by which it reports that it has stopped at one of its limits.
const LIMIT_PREFIX: &str = "Heuristics.Limits.Exceeded";

/// What a scan has found.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Finding {
    Clean,
    /// With the name of the signature that matched.
    Infected(String),
    /// The scanner has not looked at all of the file, because of the setting with this name.
    TooLarge(String),
}

/// Returns what stands before a piece of this length. With a length of zero, that ends the file.
pub fn piece_header(length: u32) -> [u8; 4] {
    length.to_be_bytes()
}

/// Reads a reply. It fails for one that reports an error, and for anything that is not plainly a verdict.
pub fn read_reply(reply: &[u8]) -> Result<Finding> {
    let text = String::from_utf8_lossy(reply);
    let line = text.trim_end_matches(['\0', '\n']);
    if line.starts_with("INSTREAM size limit exceeded") {
        return Ok(Finding::TooLarge("StreamMaxLength".into()));
    }

    let verdict = line.strip_prefix("stream: ").filter(|verdict| !verdict.contains(char::is_control));
    if verdict == Some("OK") {
        return Ok(Finding::Clean);
    }
    match verdict.and_then(|verdict| verdict.strip_suffix(" FOUND")) {
        Some(name) => Ok(match name.strip_prefix(LIMIT_PREFIX) {
            Some(limit) => Finding::TooLarge(short_name(limit.trim_start_matches('.'))),
            None => Finding::Infected(short_name(name)),
        }),
        None => malformed(format!("it answers {}", excerpt(line))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_plain_ok_is_clean() {
        assert_eq!(read_reply(b"stream: OK\0"), Ok(Finding::Clean));
        assert_eq!(read_reply(b"stream: OK FOUND\0"), Ok(Finding::Infected("OK".into())));
        assert_eq!(
            read_reply(b"stream: Heuristics.Limits.Exceeded.MaxFileSize FOUND\0"),
            Ok(Finding::TooLarge("MaxFileSize".into()))
        );
        assert_eq!(
            read_reply(b"INSTREAM size limit exceeded. ERROR\0"),
            Ok(Finding::TooLarge("StreamMaxLength".into()))
        );
        for other in ["", "OK", "stream: Can't allocate memory ERROR", "stream: A FOUND\nstream: OK", "HTTP/1.1 200 OK"]
        {
            assert!(read_reply(other.as_bytes()).is_err(), "{other}");
        }
    }
}
