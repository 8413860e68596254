//! Files and their Located rows: who may add them, and where a reader should fetch the bytes.

use chunkvault_base::extension::{DownloadClaims, LOCATED_TRANSACTION, MeasuredFile, NewFile, Origin, files_digest};
use chunkvault_base::{FileId, FileRecord, Located, Region, VaultId};
use chunkvault_wire::text::{short_name, unsigned};
use rusqlite::params;

use super::draft::Draft;
use super::session::Session;
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::model::{Item, LOCATED, Seq};

const TOKEN_LIFETIME_SECONDS: u64 = 300;
pub(super) const FEED_PAGE: u32 = 500;

/// All that a redirect to a vault needs.
pub struct Readable {
    pub name: String,
    pub claims: DownloadClaims,
    /// The vaults that hold the file, best first.
    pub holders: Vec<Region>,
}

fn number(item: &Item, name: &str) -> Option<u64> {
    unsigned(&item.text(name)?)
}

pub(super) fn parsed<Id: std::str::FromStr>(id: &str) -> Result<Id> {
    id.parse().map_err(|_| ItemError::Database(format!("the stored id {id:?} is unreadable")))
}

impl Session<'_> {
    pub(super) fn prepare_file(&self, file: &mut Item, draft: &Draft) -> Result<()> {
        if self.who.endorsing_vaults().is_empty() {
            return forbidden(
                "only a vault creates a File: upload it and commit, or link an existing one with @odata.bind. \
                 A vault in another process needs --service-user",
            );
        }
        // These two are what the vault knows a File by. Without them it has verified nothing.
        let (true, Some(size)) = (draft.id.is_some() && file.text("filename").is_some(), number(file, "file_size"))
        else {
            return bad_request("a File needs an id, a filename and a file_size");
        };
        file.props.insert("file_size".into(), size.into());
        file.xxh3 = draft.xxh3;
        self.db.note_new_file();
        self.created_files.borrow_mut().push(NewFile { id: parsed(&file.id)?, size, xxh3: file.xxh3 });
        Ok(())
    }

    /// A vault's commit must create exactly the Files whose bytes it holds.
    pub fn require_endorsed_files(&self) -> Result<()> {
        match self.who.endorsement.as_ref().and_then(|endorsement| endorsement.files.as_ref()) {
            Some(vouched) if *vouched != files_digest(self.created_files.take().into_iter()) => bad_request(
                "the commit would not create exactly the Files that were uploaded; put each in a POST to File, or in an item property",
            ),
            _ => Ok(()),
        }
    }

    pub(super) fn prepare_located(&self, row: &mut Item, draft: &Draft, with_its_file: bool) -> Result<()> {
        self.require_own_vault(
            row.related,
            if with_its_file { self.who.endorsing_vaults() } else { &self.who.actor.vaults },
        )?;
        let Some(file) = row.source else { return bad_request("a Located row needs its File as source_id") };
        let query =
            "SELECT seq FROM items INDEXED BY items_by_source WHERE source = ?1 AND type = 'Located' AND related = ?2";
        if !self.column::<i64>(query, params![file, row.related])?.is_empty() {
            return conflict("the File is Located at that vault already");
        }
        if let Some(measured) = draft.xxh3
            && self.load(file)?.xxh3.is_some_and(|known| known != measured)
        {
            return conflict("the vault's bytes are not this File's");
        }
        row.props.insert("file_version".into(), number(row, "file_version").unwrap_or(1).into());
        if let Some(endorsement) = self.who.endorsement.as_ref().filter(|_| with_its_file) {
            row.props.shift_remove(LOCATED_TRANSACTION);
            row.props.extend(endorsement.transaction.map(|id| (LOCATED_TRANSACTION.into(), id.to_string().into())));
        }
        Ok(())
    }

    /// The id of an item that may have been deleted since.
    pub fn id_of(&self, item: Option<Seq>) -> Result<Option<String>> {
        Ok(self.column("SELECT id FROM items WHERE seq = ?1", [item])?.pop())
    }

    pub fn origin(&self, file: &Item) -> Result<Origin> {
        Ok(Origin { xxh3: file.xxh3, creator: self.id_of(file.created_by)?, created_unix: Some(file.created_on) })
    }

    /// A digest is set once, and only from the upload that the vault's own Located row names.
    pub fn record_digest(&self, vault: VaultId, measured: &MeasuredFile) -> Result<()> {
        let Some(file) = self.load_by_id(&measured.file.to_string())?.filter(|file| file.xxh3.is_none()) else {
            return Ok(());
        };
        if self.record(&file)?.at(vault).is_some_and(|row| row.transaction == Some(measured.transaction)) {
            self.execute("UPDATE items SET xxh3 = ?2 WHERE seq = ?1", params![file.seq, measured.xxh3.to_string()])?;
        }
        Ok(())
    }

    /// None for a row that names no vault.
    pub fn located(&self, row: &Item) -> Result<Option<Located>> {
        let Some(vault) = self.id_of(row.related)? else { return Ok(None) };
        Ok(Some(Located {
            vault: parsed(&vault)?,
            version: number(row, "file_version").unwrap_or(1),
            transaction: row.text(LOCATED_TRANSACTION).and_then(|id| id.parse().ok()),
        }))
    }

    pub fn record(&self, file: &Item) -> Result<FileRecord> {
        let mut located = Vec::new();
        for row in self.rows(file, LOCATED)? {
            located.extend(self.located(&row)?);
        }
        Ok(FileRecord {
            size: number(file, "file_size"),
            md5: file.text("checksum").and_then(|md5| md5.trim().parse().ok()),
            located,
            origin: self.origin(file)?,
        })
    }

    /// The caller's vaults by priority, then their default vault.
    fn preferred_vaults(&self) -> Result<Vec<VaultId>> {
        let Some(user) = self.load_by_id(&self.who.actor.id)? else { return Ok(Vec::new()) };
        let mut rows = self.rows(&user, "ReadPriority")?;
        rows.sort_by_key(|row| number(row, "priority").unwrap_or(u64::MAX));
        let vaults = rows.iter().filter_map(|row| row.related).chain(self.link_seq(&user, "default_vault")?);
        vaults.map(|vault| parsed(&self.load(vault)?.id)).collect()
    }

    /// `file` must be one that the caller may read.
    pub fn download_of(&self, file: &Item) -> Result<Readable> {
        let (record, preferred) = (self.record(file)?, self.preferred_vaults()?);
        let mut holders = Vec::new();
        for row in record.current() {
            let vault = self.load_by_id(&row.vault.to_string())?.unwrap_or_default();
            holders.extend(vault.text("vault_url").map(|url| Region { id: row.vault, name: vault.keyed_name(), url }));
        }
        holders.sort_by_key(|holder| preferred.iter().position(|vault| *vault == holder.id).unwrap_or(usize::MAX));
        let usual_end = self.context.environment.now_unix() + TOKEN_LIFETIME_SECONDS;
        let claims = DownloadClaims {
            file: parsed(&file.id)?,
            database: self.context.database.clone(),
            exp: usual_end.min(self.who.actor.key_expires_unix.unwrap_or(u64::MAX)),
            sub: self.who.actor.id.clone(),
            login: Some(short_name(&self.who.actor.login)),
            record,
            prefers: preferred.first().copied(),
        };
        Ok(Readable { name: file.text("filename").unwrap_or_default(), claims, holders })
    }

    pub fn files_at(&self, vault: VaultId, after: &str) -> Result<Vec<(FileId, FileRecord)>> {
        // The `+` makes SQLite walk the ids in order instead of sorting every File for each page.
        let query = "SELECT f.seq FROM items f WHERE f.id > ?2 AND +f.type = 'File' AND EXISTS (\
                     SELECT 1 FROM items l INDEXED BY items_by_source WHERE l.source = f.seq AND l.type = 'Located' \
                     AND l.related = (SELECT seq FROM items WHERE id = ?1)) ORDER BY f.id LIMIT ?3";
        let entry = |seq| {
            let file = self.load(seq)?;
            Ok((parsed(&file.id)?, self.record(&file)?))
        };
        self.column(query, params![vault.to_string(), after, FEED_PAGE])?.into_iter().map(entry).collect()
    }
}
