//! Generations and revisions.
//!
//! A new generation is a copy of the current one and of all its rows, so both hold the same Files. The old one is never
//! changed again, except that all generations share one Permission.

use std::collections::VecDeque;

use chunkvault_wire::text::parse_unsigned;

use super::draft::{Action, Draft};
use super::files::number;
use super::session::Session;
use crate::database::RowPlace;
use crate::error::{ItemError, Result, conflict, not_implemented};
use crate::item::declaration::Versioning;
use crate::item::names::{
    CONFIG_ID, FILE, GENERATION, IS_CURRENT, IS_RELEASED, LOCKED_BY, MAJOR_REV, STANDARD_PROPERTIES, STATE,
    SYSTEM_PROPERTIES,
};
use crate::item::standard::FIRST_REVISION;
use crate::item::{Item, Seq};

/// The memory in which a change notes that one generation has superseded another.
const SUPERSEDED_BYTES: usize = 64;

/// Whether an item has been released.
pub fn is_released(item: &Item) -> bool {
    item.flag(IS_RELEASED) == Some(true)
}

impl Session<'_> {
    /// Returns when a change to the item makes a generation. A row has none of its own.
    pub(super) fn versioning_of(&self, item: &Item) -> Result<Versioning> {
        if item.source.is_some() {
            return Ok(Versioning::Never);
        }
        Ok(self.db.declaration(&item.kind)?.versioning)
    }

    /// Whether the item has generations, or would get them.
    pub(super) fn is_versioned(&self, item: &Item) -> Result<bool> {
        Ok(item.generation.is_some() || self.versioning_of(item)? != Versioning::Never)
    }

    /// Whether a property of the item takes no value from a caller.
    pub fn is_set_by_server(&self, item: &Item, name: &str) -> Result<bool> {
        Ok(SYSTEM_PROPERTIES.contains(&name) || STANDARD_PROPERTIES.contains(&name) && self.is_versioned(item)?)
    }

    /// Makes a new item its own first generation, if its type has versions.
    pub(super) fn start_history(&self, item: &mut Item) -> Result<()> {
        if self.versioning_of(item)? != Versioning::Never {
            item.generation = Some(1);
            item.config = Some(item.id.clone());
            if item.text(IS_RELEASED).is_none() {
                item.props.insert(IS_RELEASED.into(), "0".into());
            }
        }
        Ok(())
    }

    /// Returns the current generation of an item, which may be the item itself.
    pub fn current_generation(&self, item: Item) -> Result<Item> {
        if !item.is_old {
            return Ok(item);
        }
        match self.db.current_generation(&item)? {
            Some(current) => self.load(current),
            None => Err(ItemError::Database(format!("the {} {} has no current generation", item.kind, item.id))),
        }
    }

    /// Returns the row numbers of all generations of an item, oldest first. For a row, it returns those of its copies.
    pub fn history_of(&self, item: &Item) -> Result<Vec<Seq>> {
        match &item.config {
            Some(config) => self.db.generations(config),
            None => Ok(vec![item.seq]),
        }
    }

    /// Follows an item to the generation that this same change has made of it, or a row to its copy there. The caller
    /// cannot know that id yet.
    pub fn latest_in_this_change(&self, item: Item) -> Result<Item> {
        if !self.superseded.borrow().contains(&item.root.unwrap_or(item.seq)) {
            return Ok(item);
        }
        let Some(root) = item.root else { return self.current_generation(item) };
        let current = self.current_generation(self.load_bare(root)?)?;
        match self.db.copy_in(&item, current.seq)? {
            Some(copy) => self.load(copy),
            None => Ok(item),
        }
    }

    /// Whether this same change has made the generation of an earlier one.
    pub(super) fn is_made_in_this_change(&self, generation: &Item) -> bool {
        self.new_generations.borrow().contains(&generation.seq)
    }

    /// Fails if an item is a released generation, whose rows are part of what was released.
    pub(super) fn require_open_rows(&self, item: &Item) -> Result<()> {
        if self.is_versioned(item)? && !self.is_made_in_this_change(item) && is_released(&self.load(item.seq)?) {
            return conflict(format!(
                "this {} is released, so its rows change only in an edit of it, which begins its next revision",
                item.kind
            ));
        }
        Ok(())
    }

    /// Whether an edit has to go into a new generation. The caller must be allowed to change the item, so any lock on
    /// it is theirs.
    pub(super) fn needs_generation(&self, item: &Item, action: Action, draft: &Draft) -> Result<bool> {
        let versioning = self.versioning_of(item)?;
        if versioning == Versioning::Never {
            if action == Action::Version {
                return not_implemented(&format!("the action version on a {}, which has no versions,", item.kind));
            }
            return Ok(false);
        }
        if action == Action::Update && !self.is_locked(item)? {
            return conflict(format!("update needs your lock on this {}; lock it first, or use edit", item.kind));
        }
        Ok(match action {
            Action::Version => true,
            _ if draft.keeps_generation => false,
            // What was released stays as it was, even where generations are otherwise made only on request.
            _ if is_released(item) => true,
            _ if versioning == Versioning::OnRequest => false,
            Action::Update => !self.db.is_made_under_lock(item.seq)?,
            _ => true,
        })
    }

    /// Whether anyone has locked the item.
    pub(super) fn is_locked(&self, item: &Item) -> Result<bool> {
        Ok(self.db.stored_link(item.seq, LOCKED_BY)?.is_some())
    }

    /// Makes the generation that follows the current one, and returns it. It takes over any lock.
    pub(super) fn next_generation(&self, current: &Item) -> Result<Item> {
        if current.generation.is_none() {
            // The item is older than its type's versions, and goes on from the number that it has been showing.
            let shown = number(current, GENERATION).filter(|number| (1..u64::from(u32::MAX)).contains(number));
            self.db.set_generation(current.seq, shown.unwrap_or(1).cast_signed())?;
        }
        let copy = self.db.copy_item(current.seq, &self.new_id(), None)?;
        self.copy_rows(current.seq, copy)?;

        self.db.set_old(current, true)?;
        self.db.set_made_under_lock(copy, self.is_locked(current)?)?;
        self.db.set_link(current.seq, LOCKED_BY, None)?;
        self.reserve(SUPERSEDED_BYTES)?;
        self.superseded.borrow_mut().insert(current.seq);
        self.new_generations.borrow_mut().insert(copy);
        self.move_floating_links(current.seq, copy)?;

        let mut next = self.load(copy)?;
        for name in [GENERATION, CONFIG_ID, IS_CURRENT] {
            next.props.shift_remove(name);
        }
        self.db.set_link(copy, CONFIG_ID, None)?;
        Ok(next)
    }

    /// Copies all that stands under an item. It does not recurse, since a chain of rows can be as long as anyone likes.
    fn copy_rows(&self, original: Seq, root: Seq) -> Result<()> {
        let mut sources = VecDeque::from([(original, root)]);
        while let Some((source, copy_of_source)) = sources.pop_front() {
            let mut rows = self.db.rows_under(&[source])?;
            // Rows are listed in the order in which they were stored.
            rows.sort_unstable();
            self.reserve(2 * rows.len() * size_of::<(Seq, Seq)>())?;
            for row in rows {
                let place = RowPlace { source: copy_of_source, root };
                sources.push_back((row, self.db.copy_item(row, &self.new_id(), Some(place))?));
            }
        }
        Ok(())
    }

    /// Makes the generation after a released one the start of the next revision. This comes after the draft's fields,
    /// since clients send back the state that they have read.
    pub(super) fn begin_revision(&self, next: &mut Item, released: &Item) -> Result<()> {
        let revision = released.text(MAJOR_REV).unwrap_or_else(|| FIRST_REVISION.into());
        next.props.insert(MAJOR_REV.into(), revision_after(&revision).into());
        next.props.insert(IS_RELEASED.into(), "0".into());
        if next.text(STATE) == released.text(STATE) {
            let declaration = self.db.declaration(&next.kind)?;
            match declaration.property(STATE).and_then(|state| state.default.clone()) {
                Some(first_state) => next.props.insert(STATE.into(), first_state),
                None => next.props.shift_remove(STATE),
            };
        }
        Ok(())
    }

    /// Gives all generations of an item its Permission. Otherwise no one could take a File's history from its readers.
    pub(super) fn share_permission(&self, item: &Item) -> Result<()> {
        for seq in self.history_of(item)? {
            if item.source.is_none() || !self.guards_another_file(&self.load_bare(seq)?, item)? {
                self.db.set_permission(seq, item.permission)?;
            }
        }
        Ok(())
    }

    /// Whether the copy of a row has a Permission for a File that the row itself no longer holds. Whoever opens the row
    /// does not mean that File.
    fn guards_another_file(&self, copy: &Item, row: &Item) -> Result<bool> {
        match copy.related {
            Some(target) if copy.permission.is_some() && copy.related != row.related && copy.seq != row.seq => {
                Ok(self.db.bare_item(target)?.is_some_and(|target| target.is(FILE)))
            }
            _ => Ok(false),
        }
    }
}

/// Counts as the columns of a spreadsheet do, so that AA follows Z. A revision that a client has stored as a number is
/// counted as one.
fn revision_after(revision: &str) -> String {
    if let Some(next) = parse_unsigned(revision).and_then(|number| number.checked_add(1)) {
        return format!("{next:0width$}", width = revision.len());
    }
    let before_carry = revision.trim_end_matches('Z');
    let carried = "A".repeat(revision.len() - before_carry.len());
    let mut letters = before_carry.chars();
    match letters.next_back() {
        Some(last @ ('A'..='Y' | 'a'..='y')) => format!("{}{}{carried}", letters.as_str(), char::from(last as u8 + 1)),
        _ => format!("{before_carry}A{carried}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn revisions_count_on() {
        let steps = [("A", "B"), ("Z", "AA"), ("AZ", "BA"), ("ZZ", "AAA"), ("09", "10"), ("b", "c"), ("-", "-A")];
        for (revision, next) in steps {
            assert_eq!(revision_after(revision), next);
        }
    }
}
