//! The tokens that `chunkvault login` keeps, in a file that only its owner can read. It never holds a password.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use chunkvault_storage::{IoContext, blocking, durable};
use serde::{Deserialize, Serialize};

use super::{ClientError, Result};

/// All that the file holds.
#[derive(Default, Serialize, Deserialize)]
pub struct SavedLogins {
    /// The server of the last login, which commands call unless they are told another.
    pub default_url: Option<String>,
    /// The logins by the addresses of their servers.
    pub servers: BTreeMap<String, SavedLogin>,
}

/// One user's sign-in at one server.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedLogin {
    pub user: String,
    pub access_token: String,
    pub expires_unix: u64,
    /// It gets the next access token. A foreign item server may give none.
    pub refresh_token: Option<String>,
}

/// The file, held against other commands. A refresh token works once, so two of them must not renew it together.
pub struct LockedLogins {
    pub logins: SavedLogins,
    path: PathBuf,
    _lock: File,
}

impl SavedLogins {
    /// Reads the file. Without one there are no logins. This blocks the thread.
    pub fn read(path: &Path) -> Result<Self> {
        let json = match std::fs::read(path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(Self::default());
            }
            outcome => outcome.doing("read", path)?,
        };
        serde_json::from_slice(&json).map_err(|error| {
            ClientError::Other(format!("{} is damaged ({error}); run `chunkvault login` again", path.display()))
        })
    }
}

impl LockedLogins {
    /// Waits for the lock, and reads the file. One that is damaged counts as empty, and is replaced by a save.
    pub async fn open(path: &Path) -> Result<Self> {
        let path = path.to_owned();
        let opened = blocking(move || {
            durable::create_dir(path.parent().unwrap_or(&path))?;
            let lock_path = path.with_extension("lock");
            let lock = File::create(&lock_path).doing("create", &lock_path)?;
            lock.lock().doing("lock", &lock_path)?;
            Ok(Self { logins: SavedLogins::read(&path).unwrap_or_default(), path, _lock: lock })
        });
        Ok(opened.await?)
    }

    /// Writes the file durably, and lets it go.
    pub async fn save(self) -> Result<()> {
        let json = serde_json::to_vec_pretty(&self.logins).unwrap_or_default();
        let write = move || {
            let locked = self;
            durable::write_private(&locked.path, &json)
        };
        Ok(blocking(write).await?)
    }
}
