//! Who may read a file. The item server alone decides that, and this asks it.

use chunkvault_base::{Credentials, Database, FileId, FileKey, FileRecord, VaultId};

use super::error::{Result, file_not_found};
use crate::upstream::{As, Caller, Upstream};

/// What a reader shows to get one file.
#[derive(Clone)]
pub enum Access {
    Credentials(Credentials),
    /// A download token, which the built-in item server has signed for this file.
    Token(String),
}

/// The item server's permission to read one File.
#[derive(Clone)]
pub struct Grant {
    pub key: FileKey,
    pub record: FileRecord,
    pub user: String,
    pub login: Option<String>,
    /// The File's name. A token does not tell it.
    pub name: Option<String>,
    pub reader: Reader,
}

/// Who is reading, as far as an on-demand replication rule cares.
#[derive(Clone)]
pub enum Reader {
    /// Someone with a token, which names the vault that they would rather read from.
    WithToken { preferred_vault: Option<VaultId> },
    /// Someone who has signed in. The item server can be asked which vault they prefer.
    SignedIn(Caller),
}

/// Asks whether `access` may read the file. A File that is hidden from the reader looks like none at all.
pub async fn authorise(upstream: &Upstream, access: Access, id: FileId) -> Result<Grant> {
    match access {
        Access::Token(token) => {
            let claims = upstream.verify_download_token(&token, id).await?;
            Ok(Grant {
                key: FileKey { database: Database::named(&claims.database), id },
                record: claims.record,
                user: claims.sub,
                login: claims.login,
                name: None,
                reader: Reader::WithToken { preferred_vault: claims.prefers },
            })
        }
        Access::Credentials(credentials) => {
            let caller = upstream.caller(credentials).await?;
            let lookup = upstream.file(As::Caller(&caller.credentials), id).await?;
            let Some(record) = lookup.record() else { return file_not_found(id) };
            Ok(Grant {
                key: FileKey { database: caller.database.clone(), id },
                record: record.clone(),
                user: caller.user.clone(),
                login: caller.login.clone(),
                name: lookup.name().map(str::to_string),
                reader: Reader::SignedIn(caller),
            })
        }
    }
}
