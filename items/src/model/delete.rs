//! Deleting an item, with its rows and the links to it.

use std::collections::HashSet;

use rusqlite::params;
use serde_json::json;

use super::access::Right;
use super::audit::{Replaced, Verb};
use super::auth::accounts::is_active_admin;
use super::draft::Draft;
use super::links::RELATED;
use super::removals::Cause;
use super::session::Session;
use crate::error::{ItemError, Result, conflict};
use crate::model::{FILE, Item, LOCATED, LOCKED_BY, PERMISSION, Seq, USER, VAULT};

/// How many items one statement takes. An item may have any number of rows.
const ITEMS_IN_A_STATEMENT: usize = 500;
/// The memory of one item among the [`Doomed`].
const DOOMED_BYTES: usize = 32;

/// Each is a JSON list of some of the row numbers, for `json_each`.
fn in_lists(seqs: &[Seq]) -> impl Iterator<Item = String> {
    seqs.chunks(ITEMS_IN_A_STATEMENT).map(|chunk| json!(chunk).to_string())
}

/// An item property that points at something which is about to go.
struct Pointer {
    holder: Seq,
    name: String,
    target: Seq,
    grants: bool,
}

/// All that one deletion removes.
struct Doomed {
    /// A source comes before its rows.
    seqs: Vec<Seq>,
    known: HashSet<Seq>,
    /// The item properties that it clears on items which stay.
    cleared: Vec<Pointer>,
}

impl Doomed {
    fn add(&mut self, seq: Seq) {
        if self.known.insert(seq) {
            self.seqs.push(seq);
        }
    }
}

impl Session<'_> {
    pub fn delete(&self, item: &Item) -> Result<()> {
        self.require(Right::Delete, item)?;
        self.refuse_last_copy(item)?;
        let doomed = self.doomed_with(item)?;
        let mut owners = Vec::new();
        if item.is(FILE) {
            self.keep_deleted_file(item, &doomed.seqs)?;
            owners.extend(self.id_of(item.created_by)?);
            owners.extend(self.id_of(Some(self.who.actor.seq))?);
            owners.dedup();
        }
        let cause = if item.is(FILE) { Cause::Deleted { owners: &owners } } else { Cause::Moved };
        for list in in_lists(&doomed.seqs) {
            let query = "SELECT seq FROM json_each(?1) j CROSS JOIN items ON seq = j.value \
                         WHERE +seq = ?2 OR +items.type IN ('Located', 'User', 'Vault', 'Permission', 'ReplicationRule')";
            for seq in self.column(query, params![list, item.seq])? {
                self.before_removal(&self.load(seq)?, &cause)?;
            }
        }
        for pointer in &doomed.cleared {
            self.set_link(pointer.holder, &pointer.name, None)?;
        }
        for list in in_lists(&doomed.seqs) {
            self.weigh("SELECT count(*) FROM json_each(?1) j CROSS JOIN links ON item = j.value", [&list])?;
            self.weigh("SELECT sum(length(props)) FROM json_each(?1) j CROSS JOIN items ON seq = j.value", [&list])?;
            self.execute("DELETE FROM links WHERE item IN (SELECT value FROM json_each(?1))", [&list])?;
            self.execute("DELETE FROM items WHERE seq IN (SELECT value FROM json_each(?1))", [&list])?;
        }
        if is_active_admin(item) { self.require_an_admin() } else { Ok(()) }
    }

    fn refuse_last_copy(&self, item: &Item) -> Result<()> {
        let Some(file) = item.source.filter(|_| item.is(LOCATED)) else { return Ok(()) };
        let rows = self.rows(&self.load_bare(file)?, LOCATED)?;
        let version = |row: &Item| row.text("file_version").and_then(|version| version.parse::<u64>().ok());
        match rows.iter().any(|row| row.seq != item.seq && version(row) >= version(item)) {
            true => Ok(()),
            false => conflict("this is the File's last copy; delete the File instead"),
        }
    }

    /// The item, its rows, and the rows that point at any of those. A list and no recursion, since a chain of rows can
    /// be as long as anyone likes.
    fn doomed_with(&self, item: &Item) -> Result<Doomed> {
        let mut doomed = Doomed { seqs: Vec::new(), known: HashSet::new(), cleared: Vec::new() };
        doomed.add(item.seq);
        let mut looked_at = 0;
        while looked_at < doomed.seqs.len() {
            self.add_rows(&mut doomed, looked_at)?;
            let lists: Vec<_> = in_lists(&doomed.seqs[looked_at..]).collect();
            looked_at = doomed.seqs.len();
            for list in lists {
                self.refuse_in_use(&list)?;
                for pointer in self.pointers_at(&list)? {
                    self.follow(pointer, item, &mut doomed)?;
                }
            }
        }
        Ok(doomed)
    }

    /// Adds all that stands under the doomed items from `next` on.
    fn add_rows(&self, doomed: &mut Doomed, mut next: usize) -> Result<()> {
        while next < doomed.seqs.len() {
            let end = doomed.seqs.len().min(next + ITEMS_IN_A_STATEMENT);
            let sources = json!(doomed.seqs[next..end]).to_string();
            next = end;
            let query = "SELECT seq FROM json_each(?1) j CROSS JOIN items ON source = j.value";
            let rows = self.column(query, [sources])?;
            self.reserve(rows.len() * DOOMED_BYTES)?;
            for row in rows {
                doomed.add(row);
            }
        }
        Ok(())
    }

    fn refuse_in_use(&self, list: &str) -> Result<()> {
        let guards = "SELECT 1 FROM json_each(?1) j CROSS JOIN items ON permission = j.value LIMIT 1";
        if self.holds(guards, [list])? {
            return conflict(format!("this {PERMISSION} is in use; give its items another one first"));
        }
        let stores =
            "SELECT 1 FROM json_each(?1) j CROSS JOIN items ON related = j.value AND items.type = 'Located' LIMIT 1";
        if self.holds(stores, [list])? {
            return conflict("this Vault holds files; move or delete them first");
        }
        Ok(())
    }

    fn pointers_at(&self, list: &str) -> Result<Vec<Pointer>> {
        let query = "SELECT seq, ?2, related, related_grants FROM json_each(?1) j CROSS JOIN items ON related = j.value \
                     UNION ALL SELECT item, name, target, grants FROM json_each(?1) j CROSS JOIN links ON target = j.value";
        self.list(query, params![list, RELATED], |row| {
            Ok(Pointer { holder: row.get(0)?, name: row.get(1)?, target: row.get(2)?, grants: row.get(3)? })
        })
    }

    /// A row goes with the item that it points at, and any other link is cleared. The caller must be allowed to do
    /// that to the holder.
    fn follow(&self, pointer: Pointer, deleted: &Item, doomed: &mut Doomed) -> Result<()> {
        if doomed.known.contains(&pointer.holder) {
            return Ok(());
        }
        let holder = self.load_bare(pointer.holder)?;
        // A File's readers can link to its Located rows, and to the rows that hold it. That must not keep the File.
        let is_beside_a_file = deleted.is(LOCATED) || deleted.is(FILE) && pointer.target != deleted.seq;
        let goes_too = pointer.name == RELATED && holder.source.is_some();
        if pointer.grants && pointer.name != LOCKED_BY && !is_beside_a_file {
            match self.require(if goes_too { Right::Delete } else { Right::Update }, &holder) {
                Err(ItemError::Forbidden(_)) if self.who.actor.is_admin => {}
                Err(ItemError::Forbidden(_) | ItemError::Conflict(_)) => {
                    let target = self.load_bare(pointer.target)?;
                    return conflict(format!("this {} is in use by items that you may not change", target.kind));
                }
                other => other?,
            }
        }
        match goes_too {
            true => doomed.add(holder.seq),
            false => doomed.cleared.push(pointer),
        }
        Ok(())
    }

    fn before_removal(&self, item: &Item, cause: &Cause<'_>) -> Result<()> {
        self.audit_change(Verb::Deleted, item, &Draft::default(), &Replaced::default())?;
        if item.is(LOCATED)
            && let Some(file) = self.id_of(item.source)?
            && let Some(row) = self.located(item)?
        {
            self.queue_removal(&file, &row, cause)?;
        }
        if item.is(USER) || item.is(VAULT) {
            self.execute("DELETE FROM accounts WHERE user = ?1", [item.seq])?;
            self.execute("DELETE FROM api_keys WHERE user = ?1", [item.seq])?;
            self.effects.borrow_mut().changed_accounts = true;
        }
        Ok(())
    }
}
