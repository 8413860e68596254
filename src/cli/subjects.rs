//! Reading what a command is about: a File's id, a path in the vault, or a time in its past.

use std::fmt;

use chunkvault_base::FileId;
use chunkvault_base::environment::Environment;
use chunkvault_wire::folders::VaultPath;
use chunkvault_wire::time::Timestamp;

use crate::settings::values::moment;

const LAST_NANO_OF_A_SECOND: i64 = 999_999_999;

/// A loose File, or a file or a folder at a path.
#[derive(Clone)]
pub enum Subject {
    Id(FileId),
    Path(VaultPath),
}

impl fmt::Display for Subject {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(formatter),
            Self::Path(path) => path.fmt(formatter),
        }
    }
}

/// Reads an id, or a path by its first slash.
pub fn subject(text: &str) -> Result<Subject, String> {
    if text.starts_with('/') {
        return vault_path(text).map(Subject::Path);
    }
    text.parse().map(Subject::Id).map_err(|why| {
        format!(
            "as an id it {why}, and a path starts with a slash. `chunkvault ls NAME` finds a file's id by its name, \
             and `chunkvault ls /` lists the folders"
        )
    })
}

/// Reads a path in the vault.
pub fn vault_path(text: &str) -> Result<VaultPath, String> {
    text.parse().map_err(|error| format!("{error}"))
}

/// Reads `--at`. A time with no fraction includes all of its second, since that is how `ls` and `date` print one.
pub fn time_in_the_past(text: &str) -> Result<Timestamp, String> {
    if let Ok(exact) = text.parse()
        && text.contains('.')
    {
        return Ok(exact);
    }
    let unix = moment(text, Environment::system().now_unix())?;
    Ok(Timestamp::from_parts(unix.try_into().unwrap_or(i64::MAX), LAST_NANO_OF_A_SECOND))
}
