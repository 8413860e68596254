//! Files and their Located rows: who may add them, and what a vault is told of them.

use chunkvault_base::extension::{LOCATED_TRANSACTION, MeasuredFile, NewFile, Origin, digest_of_new_files};
use chunkvault_base::{FileId, FileRecord, Located, VaultId};
use chunkvault_wire::text::parse_unsigned;

use super::draft::Draft;
use super::session::Session;
use crate::database::stored_id;
use crate::error::{Result, bad_request, conflict, forbidden};
use crate::item::Item;
use crate::item::names::LOCATED;

/// The `file_version` of a Located row that states none.
pub const FIRST_VERSION: u64 = 1;

/// Returns a plain property that is a whole number, whether it is stored as one or as text.
pub fn number(item: &Item, name: &str) -> Option<u64> {
    parse_unsigned(&item.text(name)?)
}

fn version_of(located: &Item) -> u64 {
    number(located, "file_version").unwrap_or(FIRST_VERSION)
}

impl Session<'_> {
    /// Checks a new File before it is stored, and notes it among those that this change creates.
    pub(super) fn prepare_file(&self, file: &mut Item, draft: &Draft) -> Result<()> {
        if self.who.endorsing_vaults().is_empty() {
            return forbidden(
                "only a vault creates a File: upload it and commit, or link an existing one with @odata.bind. \
                 A vault in another process needs --service-user",
            );
        }
        // The id and the name are what the vault knows a File by. Without them it has verified nothing.
        let is_named = draft.id.is_some() && file.text("filename").is_some();
        let size = match number(file, "file_size") {
            Some(size) if is_named => size,
            _ => return bad_request("a File needs an id, a filename and a file_size"),
        };

        file.props.insert("file_size".into(), size.into());
        file.xxh3 = draft.xxh3;
        self.db.note_new_file();
        let created = NewFile { id: stored_id(&file.id)?, size, xxh3: file.xxh3 };
        self.created_files.borrow_mut().push(created);
        Ok(())
    }

    /// Fails unless a vault's commit has created exactly the Files whose bytes the vault holds, and they fit the
    /// caller's quota.
    pub(super) fn require_endorsed_files(&self) -> Result<()> {
        let Some(endorsement) = &self.who.endorsement else { return Ok(()) };
        let Some(endorsed_digest) = &endorsement.files else { return Ok(()) };

        let created = self.created_files.take();
        let added_bytes = created.iter().map(|file| file.size).fold(0, u64::saturating_add);
        if digest_of_new_files(created.into_iter()) != *endorsed_digest {
            return bad_request(
                "the commit would not create exactly the Files that were uploaded; \
                 put each in a POST to File, or in an item property",
            );
        }
        self.require_within_quota(added_bytes)
    }

    /// Checks a Located row that is added together with its File. A user may add that on a vault's word, and it then
    /// names the upload that the vault has named.
    pub(super) fn prepare_first_located(&self, row: &mut Item, draft: &Draft) -> Result<()> {
        self.prepare_located(row, draft, self.who.endorsing_vaults())?;

        if let Some(endorsement) = &self.who.endorsement {
            row.props.shift_remove(LOCATED_TRANSACTION);
            if let Some(transaction) = endorsement.transaction {
                row.props.insert(LOCATED_TRANSACTION.into(), transaction.to_string().into());
            }
        }
        Ok(())
    }

    /// Checks a Located row that is added to an existing File. Only the vault itself may add that.
    pub(super) fn prepare_further_located(&self, row: &mut Item, draft: &Draft) -> Result<()> {
        self.prepare_located(row, draft, &self.who.actor.vaults)
    }

    fn prepare_located(&self, row: &mut Item, draft: &Draft, allowed_vaults: &[VaultId]) -> Result<()> {
        self.require_own_vault(row.related, allowed_vaults)?;
        let Some(file) = row.source else { return bad_request("a Located row needs its File as source_id") };
        if self.db.is_located_at(file, row.related)? {
            return conflict("the File is Located at that vault already");
        }
        if let Some(measured) = draft.xxh3
            && let Some(known) = self.load(file)?.xxh3
            && measured != known
        {
            return conflict("the vault's bytes are not this File's");
        }

        let version = version_of(row);
        row.props.insert("file_version".into(), version.into());
        Ok(())
    }

    /// Stores the digest that a vault has measured for a File which has none. A digest is set once, and only from the
    /// upload that the vault's own Located row names.
    pub fn record_digest(&self, vault: VaultId, measured: &MeasuredFile) -> Result<()> {
        let Some(file) = self.db.item_by_id(&measured.file.to_string())? else { return Ok(()) };
        if file.xxh3.is_some() {
            return Ok(());
        }
        let record = self.record(&file)?;
        if record.at(vault).is_some_and(|copy| copy.transaction == Some(measured.transaction)) {
            self.db.set_digest(file.seq, measured.xxh3)?;
        }
        Ok(())
    }

    /// Returns what a vault needs to tell whether some bytes are a File's, and which vaults hold them.
    pub fn record(&self, file: &Item) -> Result<FileRecord> {
        let mut located = Vec::new();
        for row in self.rows(file, LOCATED)? {
            if let Some(copy) = self.located(&row)? {
                located.push(copy);
            }
        }
        Ok(FileRecord {
            size: number(file, "file_size"),
            md5: file.text("checksum").and_then(|md5| md5.trim().parse().ok()),
            located,
            origin: self.origin(file)?,
        })
    }

    /// Returns a File's digest, and who has created it when.
    pub fn origin(&self, file: &Item) -> Result<Origin> {
        let creator = self.db.id_of(file.created_by)?;
        Ok(Origin { xxh3: file.xxh3, creator, created_unix: Some(file.created_on) })
    }

    /// Returns what a Located row says, or none if it names no vault.
    pub(super) fn located(&self, row: &Item) -> Result<Option<Located>> {
        let Some(vault) = self.db.id_of(row.related)? else { return Ok(None) };
        Ok(Some(Located {
            vault: stored_id(&vault)?,
            version: version_of(row),
            transaction: row.text(LOCATED_TRANSACTION).and_then(|id| id.parse().ok()),
        }))
    }

    /// Returns one page of the Files that are Located at a vault, in the order of their ids.
    pub fn files_at(&self, vault: VaultId, after_id: &str) -> Result<Vec<(FileId, FileRecord)>> {
        let mut files = Vec::new();
        for seq in self.db.files_at(vault, after_id)? {
            let file = self.load(seq)?;
            files.push((stored_id(&file.id)?, self.record(&file)?));
        }
        Ok(files)
    }
}
