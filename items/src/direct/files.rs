//! Looking Files up, and saying which of them the vault holds.

use chunkvault_base::calls::{As, ImportedFile, Lookup, NewLocated, RowId};
use chunkvault_base::extension::{LOCATED_TRANSACTION, MeasuredFile, Origin};
use chunkvault_base::{FileId, FileRecord, Located, VaultId};
use serde_json::Value;

use super::known_files::Question;
use super::{DirectCall, Refusal, linked_vault, number_property, string_property};
use crate::error::Result;
use crate::model::{Action, Authority, Draft, FILE, Field, Item, LOCATED, Scope, Session, VAULT};

/// A File has one Located row for each vault that holds it, so this is never reached.
const MAX_LOCATED_ROWS: u64 = 100_000;

impl DirectCall<'_> {
    /// Looks a File up. That it is found means that whoever asks may read it.
    pub async fn look_up_file(self, id: FileId) -> Result<Lookup, Refusal> {
        // This is read first, so that a change during the lookup makes its answer stale.
        let alterations = self.items.sessions.alterations();
        let who = self.authority().await?;
        // What a vault asks in its own name decides what becomes of bytes, so that always goes to the database.
        if !matches!(self.who, As::Caller(_)) {
            return self.look_up_in_database(&who, id).await;
        }

        // Finding out who is calling has brought word of the other nodes' changes.
        let question = Question { user: who.actor.seq, vault: self.vault, file: id };
        if let Some(known) = self.items.known_files.get(&question, self.items.sessions.alterations()) {
            return Ok(known);
        }
        let lookup = self.look_up_in_database(&who, id).await?;
        self.items.known_files.remember(question, &lookup, alterations);
        Ok(lookup)
    }

    async fn look_up_in_database(&self, who: &Authority, id: FileId) -> Result<Lookup, Refusal> {
        let vault = self.vault;
        let is_asked_by_vault = matches!(self.who, As::Vault);
        let look_up = move |session: &Session<'_>| match session.find(Some(FILE), &id.to_string())? {
            Some(file) => found_file(session, &file, vault),
            // A vault is shown every File.
            None if is_asked_by_vault => Ok(Lookup::Absent),
            None => Ok(Lookup::NotShown),
        };
        Ok(self.items.read(who, look_up).await?)
    }

    /// Returns a token with which its bearer may download one File.
    pub async fn download_token(self, id: FileId) -> Result<String, Refusal> {
        let who = self.authority().await?;
        Ok(self.items.download_token(&who, id.to_string()).await?)
    }

    /// Returns the next page of the Files that are Located at the vault, in the order of their ids.
    pub async fn files_here(self, after: Option<FileId>) -> Result<Vec<(FileId, FileRecord)>, Refusal> {
        let who = self.authority_of_vault().await?;
        let vault = self.vault;
        let after = after.map(|id| id.to_string()).unwrap_or_default();
        Ok(self.items.read(&who, move |session| session.files_at(vault, &after)).await?)
    }

    /// Gives a digest to a File that has none.
    pub async fn record_digest(self, measured: MeasuredFile) -> Result<(), Refusal> {
        let who = self.authority_of_vault().await?;
        let vault = self.vault;
        Ok(self.items.write(&who, move |session| session.record_digest(vault, &measured)).await?)
    }

    /// Creates the File for bytes that the vault holds already.
    pub async fn create_file(self, file: &ImportedFile) -> Result<(), Refusal> {
        let mut draft = Draft { id: Some(file.id.to_string()), xxh3: Some(file.xxh3), ..Draft::default() }
            .with("filename", plain(file.name.as_str()))
            .with("file_size", plain(file.size));
        if let Some(md5) = file.md5 {
            draft = draft.with("checksum", plain(md5.to_string()));
        }
        let rows = vec![located_draft(file.located, self.vault)];
        self.add(FILE, draft.with(LOCATED, Field::Rows(rows))).await
    }

    /// Says that the vault holds a copy of a File.
    pub async fn add_located(self, row: NewLocated) -> Result<(), Refusal> {
        let draft = located_draft(row, self.vault).with("source_id", link_to(FILE, row.file.to_string()));
        self.add(LOCATED, draft).await
    }

    /// Deletes one of the vault's Located rows. One that is gone already is no error.
    pub async fn remove_located(self, row: RowId) -> Result<(), Refusal> {
        let who = self.authority().await?;
        let remove = move |session: &Session<'_>| match session.find(Some(LOCATED), &row.to_string())? {
            Some(row) => session.delete(&row),
            None => Ok(()),
        };
        Ok(self.items.write(&who, remove).await?)
    }

    async fn add(self, kind: &'static str, draft: Draft) -> Result<(), Refusal> {
        let who = self.authority().await?;
        let add = move |session: &Session<'_>| session.apply(kind, &draft, Action::Add, None).map(drop);
        Ok(self.items.write(&who, add).await?)
    }
}

/// Describes a File as the caller may see it, for the vault `here`.
fn found_file(session: &Session<'_>, file: &Item, here: VaultId) -> Result<Lookup> {
    let mut located = Vec::new();
    let mut rows_here = Vec::new();
    let scope = Scope { kind: LOCATED.into(), source: Some(file.seq) };
    for seq in session.first_readable(&scope, MAX_LOCATED_ROWS)? {
        let row = session.load(seq)?;
        let Some(vault) = linked_vault(session, &row, "related_id")? else { continue };
        located.push(Located {
            vault,
            version: number_property(&row, "file_version").unwrap_or(1),
            transaction: string_property(&row, LOCATED_TRANSACTION).and_then(|id| id.parse().ok()),
        });
        if vault == here
            && let Ok(id) = row.id.parse()
        {
            rows_here.push(id);
        }
    }

    let record = FileRecord {
        size: number_property(file, "file_size"),
        md5: string_property(file, "checksum").and_then(|md5| md5.trim().parse().ok()),
        located,
        origin: if session.who.actor.is_vault() { session.origin(file)? } else { Origin::default() },
    };
    Ok(Lookup::Found { record, name: string_property(file, "filename").map(str::to_string), rows_here })
}

/// Returns a new Located row, without the link to its File.
fn located_draft(row: NewLocated, vault: VaultId) -> Draft {
    let draft = Draft { xxh3: row.xxh3, ..Draft::default() }
        .with("file_version", plain(row.version))
        .with("related_id", link_to(VAULT, vault.to_string()));
    match row.transaction {
        Some(transaction) => draft.with(LOCATED_TRANSACTION, plain(transaction.to_string())),
        None => draft,
    }
}

fn plain(value: impl Into<Value>) -> Field {
    Field::Value(value.into())
}

fn link_to(kind: &str, id: String) -> Field {
    Field::Item(Draft::reference(Some(kind.into()), id))
}
