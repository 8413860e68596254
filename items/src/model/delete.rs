//! Deleting an item, with its rows and the links to it.
//!
//! No bytes are removed here. Each deleted Located row queues a removal, which its vault acts on later.

use std::collections::HashSet;

use chunkvault_base::VaultId;
use chunkvault_base::extension::GivenUpCopy;

use super::access::Right;
use super::accounts::is_active_admin;
use super::audit::{Replaced, Verb};
use super::draft::Draft;
use super::removals::Cause;
use super::session::Session;
use super::usage::Direction;
use super::versions::is_released;
use crate::database::OwnedLink;
use crate::error::{ItemError, Result, conflict, forbidden};
use crate::item::names::{
    ALIAS, FILE, IDENTITY, LOCATED, LOCKED_BY, PERMISSION, RELATED, USER, VALUE_PERMISSION, VAULT,
};
use crate::item::{Item, Seq};

/// How many items go to the database at a time. An item may have any number of rows.
const BATCH_ITEMS: usize = 500;
/// The memory of one item among the [`Doomed`].
const DOOMED_ITEM_BYTES: usize = 32;

/// All that one deletion removes.
#[derive(Default)]
struct Doomed {
    /// The items, each source before its rows.
    seqs: Vec<Seq>,
    /// How many of the first are the item itself, with its other generations or its aliases.
    tops: usize,
    /// The same items, for looking one up.
    known: HashSet<Seq>,
    /// The links that it clears on items which stay.
    links: Vec<OwnedLink>,
}

impl Doomed {
    fn add(&mut self, seq: Seq) {
        if self.known.insert(seq) {
            self.seqs.push(seq);
        }
    }

    /// Returns a copy of the batch of items that starts at `start` and does not reach `end`.
    fn batch(&self, start: usize, end: usize) -> Vec<Seq> {
        self.seqs[start..end.min(start + BATCH_ITEMS)].to_vec()
    }
}

impl Session<'_> {
    /// Deletes an item with all its generations. It must have been loaded whole and not changed since. A File is kept
    /// aside for a restore.
    pub fn delete(&self, item: &Item) -> Result<()> {
        if item.generation.is_none() {
            self.require_may_delete(item)?;
            let aliases = if item.is(USER) { self.own_aliases(item)? } else { Vec::new() };
            return self.remove(item, &[vec![item.seq], aliases].concat());
        }
        let current = self.current_generation(item.clone())?;
        self.require_may_delete(&current)?;
        self.remove(&current, &self.history_of(item)?)
    }

    /// Deletes a File whose entry has been purged. Its owners have had their time, so only an admin can restore it.
    pub(super) fn discard_file(&self, file: &Item) -> Result<()> {
        self.remove_for(file, &[file.seq], Vec::new())
    }

    /// Deletes a region's Located row for an admin who removes that region, and has had another region read its copy.
    pub fn give_up_copy(&self, copy: &GivenUpCopy) -> Result<()> {
        self.require_may_remove_region(copy.region)?;
        let Some(file) = self.db.item_by_id(&copy.file.to_string())? else { return Ok(()) };
        if copy.kept_at == copy.region || self.record(&file)?.at(copy.kept_at).is_none() {
            return conflict(format!("the File is not Located at {} any more", copy.kept_at));
        }
        for row in self.rows(&file, LOCATED)? {
            if self.located(&row)?.is_some_and(|located| located.vault == copy.region) {
                self.remove(&row, &[row.seq])?;
            }
        }
        Ok(())
    }

    /// Fails unless the caller is an admin, and the region is not this server's own, which each start sets up again.
    pub fn require_may_remove_region(&self, region: VaultId) -> Result<()> {
        if !self.who.actor.is_admin {
            return forbidden("only admins remove a region");
        }
        if region == self.context.vault {
            return conflict("this is the region of the item server itself, which cannot be removed");
        }
        Ok(())
    }

    /// Deletes one generation. If that was the current one, the one before takes its place.
    pub(super) fn purge(&self, item: &Item) -> Result<()> {
        let history = if item.generation.is_some() { self.history_of(item)? } else { Vec::new() };
        let Some(heir) = history.into_iter().rfind(|seq| *seq != item.seq) else { return self.delete(item) };
        self.require_may_delete(&self.current_generation(item.clone())?)?;

        self.move_floating_links(item.seq, heir)?;
        self.refuse_fixed_rows(item)?;
        if !item.is_old {
            self.hand_filing_down(item, heir)?;
        }
        self.remove(item, &[item.seq])?;
        if !item.is_old {
            self.db.set_old(&self.load_bare(heir)?, false)?;
            self.catch_up_with_rows(heir)?;
        }
        Ok(())
    }

    /// Fails if a row that can still be changed is fixed to a generation. It would go with that, although its part stays.
    fn refuse_fixed_rows(&self, generation: &Item) -> Result<()> {
        for incoming in self.db.links_to(&[generation.seq])? {
            let owner = self.load_bare(incoming.owner)?;
            let is_others_row = incoming.name == RELATED && owner.root.is_some_and(|root| root != generation.seq);
            if is_others_row && self.generation_that_keeps(&owner, generation)?.is_none() {
                return conflict(format!(
                    "a {} row is fixed to this generation; change or delete that first",
                    owner.kind
                ));
            }
        }
        Ok(())
    }

    fn require_may_delete(&self, item: &Item) -> Result<()> {
        self.require(Right::Delete, item)?;
        // On a type that is not declared, a lock stops only the others.
        if self.is_locked(item)? && self.is_declared(item)? {
            return conflict(format!("this {} is locked; unlock it first", item.kind));
        }
        if item.is(VALUE_PERMISSION) && self.db.guards_a_value(item.seq)? {
            return conflict(format!("this {VALUE_PERMISSION} is in use; give its values another one first"));
        }
        self.refuse_last_copy(item)
    }

    /// Removes `tops` with all that goes with them. They are `item`, and any other generations or aliases of it.
    fn remove(&self, item: &Item, tops: &[Seq]) -> Result<()> {
        let owners = if item.is(FILE) { self.who_may_restore(item)? } else { Vec::new() };
        self.remove_for(item, tops, owners)
    }

    /// Does the same. If the item is a File, the users with the ids in `owners` may restore it.
    fn remove_for(&self, item: &Item, tops: &[Seq], owners: Vec<String>) -> Result<()> {
        let doomed = self.doomed_with(item, tops)?;
        let cause = if item.is(FILE) {
            self.keep_deleted_file(item, &doomed.seqs)?;
            Cause::Deleted { owners }
        } else {
            Cause::Moved
        };
        for batch in doomed.seqs.chunks(BATCH_ITEMS) {
            for seq in self.db.system_items_among(batch, item.seq)? {
                let leaving = if seq == item.seq { item } else { &self.load(seq)? };
                self.before_removal(leaving, &cause)?;
            }
        }

        for link in &doomed.links {
            self.db.set_link(link.owner, &link.name, None)?;
        }
        for batch in doomed.seqs.chunks(BATCH_ITEMS) {
            self.db.delete_items(batch)?;
        }

        // It may have been a Property, or have taken one with it.
        if self.who.actor.is_admin {
            self.db.forget_declarations();
        }
        if is_active_admin(item) {
            self.require_an_admin()?;
        }
        Ok(())
    }

    /// Fails for a Located row unless another vault holds the same version of its File, or a newer one.
    fn refuse_last_copy(&self, item: &Item) -> Result<()> {
        let Some(file) = item.source.filter(|_| item.is(LOCATED)) else { return Ok(()) };
        let rows = self.rows(&self.load_bare(file)?, LOCATED)?;

        let version = |row: &Item| row.text("file_version").and_then(|version| version.parse::<u64>().ok());
        let has_other_copy = rows.iter().any(|row| row.seq != item.seq && version(row) >= version(item));
        if !has_other_copy {
            return conflict("this is the File's last copy; delete the File instead");
        }
        Ok(())
    }

    /// Returns the ids of a File's creator and of the caller.
    fn who_may_restore(&self, file: &Item) -> Result<Vec<String>> {
        let creator = self.db.id_of(file.created_by)?;
        let deleter = self.db.id_of(Some(self.who.actor.seq))?;
        let mut owners: Vec<_> = [creator, deleter].into_iter().flatten().collect();
        owners.dedup();
        Ok(owners)
    }

    /// Finds the item, its rows, and the rows that point at any of those. It works through a list and does not recurse,
    /// since a chain of rows can be as long as anyone likes.
    fn doomed_with(&self, item: &Item, tops: &[Seq]) -> Result<Doomed> {
        let mut doomed = Doomed { tops: tops.len(), ..Doomed::default() };
        for top in tops {
            doomed.add(*top);
        }

        // Each round takes the items that the links of the round before have added.
        let mut round_start = 0;
        while round_start < doomed.seqs.len() {
            self.add_rows(&mut doomed, round_start)?;
            let round_end = doomed.seqs.len();
            for batch_start in (round_start..round_end).step_by(BATCH_ITEMS) {
                let batch = doomed.batch(batch_start, round_end);
                self.refuse_in_use(&batch)?;
                for link in self.db.links_to(&batch)? {
                    self.add_link(&mut doomed, link, item)?;
                }
            }
            round_start = round_end;
        }
        Ok(doomed)
    }

    /// Adds all that stands under the doomed items from the index `next` on.
    fn add_rows(&self, doomed: &mut Doomed, mut next: usize) -> Result<()> {
        while next < doomed.seqs.len() {
            let sources = doomed.batch(next, doomed.seqs.len());
            next += sources.len();

            let rows = self.db.rows_under(&sources)?;
            self.reserve(rows.len() * DOOMED_ITEM_BYTES)?;
            for row in rows {
                doomed.add(row);
            }
        }
        Ok(())
    }

    fn refuse_in_use(&self, batch: &[Seq]) -> Result<()> {
        if self.db.any_guards_an_item(batch)? {
            return conflict(format!("this {PERMISSION} is in use; give its items another one first"));
        }
        if self.db.any_holds_a_file(batch)? {
            return conflict("this Vault holds files; move or delete them first");
        }
        Ok(())
    }

    /// Adds what follows from a link to a doomed item. A row goes with the item that it points at, and any other link
    /// is cleared. The caller must be allowed to do that to the link's owner.
    fn add_link(&self, doomed: &mut Doomed, incoming: OwnedLink, deleted: &Item) -> Result<()> {
        if doomed.known.contains(&incoming.owner) {
            return Ok(());
        }
        let owner = self.load_bare(incoming.owner)?;
        let owner_goes_too = incoming.name == RELATED && owner.source.is_some();

        if can_block_deletion(&incoming, deleted) {
            let right = if owner_goes_too { Right::Delete } else { Right::Update };
            match self.generation_that_keeps(&owner, deleted)? {
                None => self.require_may_unlink(right, &owner, incoming.link.target)?,
                Some(_) if self.may_cut_from_history(deleted) => {}
                Some(generation) if self.may_break_ring(doomed, &generation, deleted)? => {}
                Some(generation) => return self.kept_by(&generation, deleted),
            }
        }
        if owner_goes_too {
            doomed.add(owner.seq);
        } else {
            doomed.links.push(incoming);
        }
        Ok(())
    }

    /// Returns the generation that a link's owner is part of, if a deletion must not change that. No generation loses a
    /// File, and an old or a released one loses nothing at all.
    fn generation_that_keeps(&self, owner: &Item, deleted: &Item) -> Result<Option<Item>> {
        let top = self.load_bare(owner.root.unwrap_or(owner.seq))?;
        if !self.is_versioned(&top)? {
            return Ok(None);
        }
        let top = self.load(top.seq)?;
        Ok((top.is_old || deleted.is(FILE) || is_released(&top)).then_some(top))
    }

    /// Whether a deletion goes ahead although a generation links to the item. A user must be removable whatever they
    /// have owned, and a backup only follows what its original has done.
    fn may_cut_from_history(&self, deleted: &Item) -> bool {
        let is_identity = deleted.is(USER) || deleted.is(IDENTITY) && deleted.is_declaring();
        is_identity || self.who.actor.is_this_process() && self.who.actor.is_admin
    }

    /// Whether a generation that keeps a doomed item is in turn kept by that, at whatever remove. Neither could ever go
    /// first, so an admin may go ahead.
    fn may_break_ring(&self, doomed: &Doomed, keeper: &Item, deleted: &Item) -> Result<bool> {
        // Of several generations, those in the ring can be purged first.
        if !self.who.actor.is_admin || deleted.is(FILE) || doomed.tops > 1 {
            return Ok(false);
        }
        let mut seen = HashSet::from([keeper.seq]);
        let mut waiting = vec![keeper.seq];
        while let Some(kept) = waiting.pop() {
            for incoming in self.db.links_to(&[kept])? {
                let Some(next) = self.generation_that_keeps(&self.load_bare(incoming.owner)?, keeper)? else {
                    continue;
                };
                if doomed.known.contains(&next.seq) {
                    return Ok(true);
                }
                if seen.insert(next.seq) {
                    self.reserve(DOOMED_ITEM_BYTES)?;
                    waiting.push(next.seq);
                }
            }
        }
        Ok(false)
    }

    fn kept_by(&self, generation: &Item, deleted: &Item) -> Result<()> {
        if let Some(path) = self.path_of(generation.seq)? {
            return conflict(format!("this File is a version of {path}, so it is deleted only with that path"));
        }
        let holder = match self.readable(generation.seq)? {
            Some(holder) => format!("the {} {}", holder.kind, holder.id),
            None => "an item that you may not read".into(),
        };
        conflict(format!("this {} is in use by a generation, {holder}, and stays until that is purged", deleted.kind))
    }

    /// Fails unless the caller has the right to the owner of a link. The refusal names only the link's target, since
    /// the owner may be hidden.
    fn require_may_unlink(&self, right: Right, owner: &Item, target: Seq) -> Result<()> {
        match self.require(right, owner) {
            // An admin may clear a link even on a File, which no one can change by hand.
            Err(ItemError::Forbidden(_)) if self.who.actor.is_admin => Ok(()),
            Err(ItemError::Forbidden(_) | ItemError::Conflict(_)) => {
                let target = self.load_bare(target)?;
                conflict(format!("this {} is in use by items that you may not change", target.kind))
            }
            outcome => outcome,
        }
    }

    /// Does what has to go with an item's removal: its audit line, its vault's removal, the totals, and the end of its
    /// account.
    fn before_removal(&self, item: &Item, cause: &Cause) -> Result<()> {
        // An alias goes only with its user, whose own line says so.
        if !item.is(ALIAS) {
            self.audit_change(Verb::Deleted, item, &Draft::default(), &Replaced::default())?;
        }
        if item.is(LOCATED)
            && let Some(file_id) = self.db.id_of(item.source)?
            && let Some(copy) = self.located(item)?
        {
            self.queue_removal(&file_id, &copy, cause)?;
        }
        self.update_totals(item, Direction::Removed)?;
        self.note_regrouping(item)?;
        if item.is(USER) || item.is(IDENTITY) && item.is_declaring() {
            self.before_identity_goes(item)?;
        }
        if item.is(USER) || item.is(VAULT) {
            self.db.delete_account(item.seq)?;
            self.effects.borrow_mut().changed_accounts = true;
        }
        Ok(())
    }
}

/// Whether a link stops the deletion of `deleted` if the caller may not change the link's owner.
fn can_block_deletion(incoming: &OwnedLink, deleted: &Item) -> bool {
    // A File's readers can link to its Located rows, and to the rows that hold it. That must not keep the File.
    let is_beside_a_file = deleted.is(LOCATED) || (deleted.is(FILE) && incoming.link.target != deleted.seq);
    incoming.link.grants && incoming.name != LOCKED_BY && !is_beside_a_file
}
