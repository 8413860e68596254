//! Deleting an item, with its rows and the links to it.

use rusqlite::params;

use super::access::Right;
use super::error::{ItemError, Result, conflict};
use super::model::{FILE, Item, LOCATED, LOCKED_BY, PERMISSION, Seq, USER, VAULT};
use super::removals::Cause;
use super::session::Session;

impl Session<'_> {
    pub fn delete(&self, item: &Item) -> Result<()> {
        self.require(Right::Delete, item)?;
        if let Some(file) = item.source.filter(|_| item.is(LOCATED)) {
            let rows = self.rows(&self.load(file)?, LOCATED)?;
            let version = |row: &Item| row.text("file_version").and_then(|version| version.parse::<u64>().ok());
            if !rows.iter().any(|row| row.seq != item.seq && version(row) >= version(item)) {
                return conflict("this is the File's last copy; delete the File instead");
            }
        }
        // A list, not recursion: a chain of rows can be as long as anyone likes.
        let mut doomed = vec![item.seq];
        let (mut seen, mut next) = (std::collections::HashSet::from([item.seq]), 0);
        while let Some(&seq) = doomed.get(next) {
            next += 1;
            let mut dependents: Vec<Seq> = self.column("SELECT seq FROM items WHERE source = ?1", [seq])?;
            dependents.extend(self.holding_rows(&self.load(seq)?, &seen)?);
            doomed.extend(dependents.into_iter().filter(|dependent| seen.insert(*dependent)));
        }
        let mut owners = Vec::new();
        if item.is(FILE) {
            self.keep_deleted_file(item, &doomed)?;
            owners.extend(self.id_of(item.created_by)?);
            owners.extend(self.id_of(Some(self.who.actor.seq))?);
            owners.dedup();
        }
        let cause = if item.is(FILE) { Cause::Deleted { owners: &owners } } else { Cause::Moved };
        doomed.iter().try_for_each(|seq| self.before_removal(&self.load(*seq)?, &cause))?;
        for seq in doomed {
            self.execute("DELETE FROM links WHERE item = ?1 OR target = ?1", [seq])?;
            self.execute("UPDATE items SET related = NULL WHERE related = ?1", [seq])?;
            self.execute("DELETE FROM items WHERE seq = ?1", [seq])?;
        }
        if self.changed_accounts.get() { self.require_an_admin() } else { Ok(()) }
    }

    /// The rows that point at the item and go with it. The caller must be allowed to change all that holds it.
    fn holding_rows(&self, item: &Item, doomed: &std::collections::HashSet<Seq>) -> Result<Vec<Seq>> {
        let in_use = || conflict(format!("this {} is in use by items that you may not change", item.kind));
        let exists = |query| Ok::<_, ItemError>(!self.column::<Seq>(query, [item.seq])?.is_empty());
        if item.is(PERMISSION) && exists("SELECT seq FROM items WHERE permission = ?1 LIMIT 1")? {
            return conflict("this Permission is in use; give its items another one first");
        }
        if item.is(VAULT) && exists("SELECT seq FROM items WHERE related = ?1 AND type = 'Located' LIMIT 1")? {
            return conflict("this Vault holds files; move or delete them first");
        }
        let by_row: Vec<Seq> = self.column("SELECT seq FROM items WHERE related = ?1", [item.seq])?;
        let by_link =
            self.column("SELECT item FROM links WHERE target = ?1 AND name <> ?2", params![item.seq, LOCKED_BY])?;
        let mut rows = Vec::new();
        for seq in by_row.into_iter().chain(by_link).filter(|seq| !doomed.contains(seq)) {
            let holder = self.load(seq)?;
            match self.require(Right::Update, &holder) {
                Err(ItemError::Forbidden(_)) if self.who.actor.is_admin => {}
                Err(ItemError::Forbidden(_) | ItemError::Conflict(_)) => return in_use(),
                other => other?,
            }
            rows.extend((holder.related == Some(item.seq) && holder.source.is_some()).then_some(seq));
        }
        Ok(rows)
    }

    fn before_removal(&self, item: &Item, cause: &Cause<'_>) -> Result<()> {
        if item.is(LOCATED)
            && let Some(file) = self.id_of(item.source)?
            && let Some(row) = self.located(item)?
        {
            self.queue_removal(&file, &row, cause)?;
        }
        if item.is(USER) || item.is(VAULT) {
            self.execute("DELETE FROM accounts WHERE user = ?1", [item.seq])?;
            self.execute("DELETE FROM api_keys WHERE user = ?1", [item.seq])?;
            self.changed_accounts.set(true);
        }
        Ok(())
    }
}
