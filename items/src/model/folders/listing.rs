//! Reading folders: their entries now or earlier, their totals, and the versions of a file.

use chunkvault_wire::folders::requests::{Count, History, List, Shared};
use chunkvault_wire::folders::{Entry, Listing, Page, Total, Totals, VaultPath};
use chunkvault_wire::text::fold_case;

use super::describing::Describer;
use super::paths::{Found, nothing_at};
use crate::database::Moment;
use crate::error::{ItemError, Result, bad_request};
use crate::item::Seq;
use crate::model::session::Session;

/// The most entries in one reply.
pub const PAGE_ENTRIES: u32 = 2000;
/// A page ends early once its paths have this many bytes.
const PAGE_PATH_BYTES: usize = 512 << 10;
/// A page of a search ends after this many entries, however few have matched.
const SEARCHED_ENTRIES: usize = 20_000;
/// How many entries of one folder are loaded at a time. A walk holds that many for each level.
const LOT_ENTRIES: u32 = 200;
const LOT_ENTRY_BYTES: usize = 600;

/// A walk through a folder, in the order of its paths, until a page is full.
pub struct Walk<'a> {
    session: &'a Session<'a>,
    moment: Moment,
    is_deep: bool,
    limit: usize,
    /// The folder where it has begun.
    top: VaultPath,
    /// What a path must hold, with its case folded.
    wanted: Option<String>,
    pub found: Vec<Found>,
    path_bytes: usize,
    visited: usize,
    /// How many levels have been charged for.
    reserved_levels: usize,
    /// Where it has stopped, if that was before the end.
    pub stopped_at: Option<VaultPath>,
}

impl<'a> Walk<'a> {
    /// Walks through what a request asks for in a folder.
    pub fn through(session: &'a Session<'a>, folder: &Found, request: &List, moment: Moment) -> Result<Self> {
        let after = match &request.after {
            Some(after) if after.below(&folder.path).is_none() => {
                return bad_request(format!("`after` must be in {}", folder.path));
            }
            Some(after) => after.names().skip(folder.path.depth()).collect(),
            None => Vec::new(),
        };
        let mut walk = Self {
            session,
            moment,
            is_deep: request.deep,
            limit: request.limit.unwrap_or(PAGE_ENTRIES).min(PAGE_ENTRIES) as usize,
            top: folder.path.clone(),
            wanted: request.contains.as_deref().map(fold_case),
            found: Vec::new(),
            path_bytes: 0,
            visited: 0,
            reserved_levels: 0,
            stopped_at: None,
        };
        if folder.entry.is_folder && walk.limit > 0 {
            walk.enter(folder, &after)?;
        }
        Ok(walk)
    }

    /// Visits what follows the names `after` in a folder. It recurses no deeper than a path may go.
    fn enter(&mut self, folder: &Found, after: &[&str]) -> Result<()> {
        let session = self.session;
        self.reserve_level(folder)?;
        let mut last_name = String::new();
        if let [first, rest @ ..] = after {
            last_name = (*first).into();
            if self.is_deep
                && let Some(begun) = session.if_readable(session.child(folder, first, self.moment)?)?
            {
                self.enter(&begun, rest)?;
            }
        }

        while self.stopped_at.is_none() {
            let lot = session.db.readable_entries_in(folder.entry.node, &last_name, self.moment, LOT_ENTRIES)?;
            let is_last_lot = lot.len() < LOT_ENTRIES as usize;
            for entry in lot {
                // If the clock was set back, two entries may seem to have had one name at one time.
                if entry.name != last_name && self.stopped_at.is_none() {
                    last_name.clone_from(&entry.name);
                    self.visit(&session.found_in(folder, entry)?)?;
                }
            }
            if is_last_lot {
                break;
            }
        }
        Ok(())
    }

    fn reserve_level(&mut self, folder: &Found) -> Result<()> {
        let levels = folder.path.depth() - self.top.depth() + 1;
        if levels > self.reserved_levels {
            self.reserved_levels = levels;
            self.session.reserve(LOT_ENTRIES as usize * LOT_ENTRY_BYTES)?;
        }
        Ok(())
    }

    fn visit(&mut self, found: &Found) -> Result<()> {
        self.visited += 1;
        let way = found.path.below(&self.top).unwrap_or_default();
        if self.wanted.as_ref().is_none_or(|wanted| fold_case(way).contains(wanted)) {
            self.path_bytes += found.path.as_str().len();
            self.found.push(found.clone());
        }

        if self.found.len() >= self.limit || self.path_bytes > PAGE_PATH_BYTES || self.visited >= SEARCHED_ENTRIES {
            self.stopped_at = Some(found.path.clone());
        } else if self.is_deep && found.entry.is_folder {
            self.enter(found, &[])?;
        }
        Ok(())
    }
}

impl Session<'_> {
    /// Returns one page of a folder. For a file, it returns only the file itself.
    pub fn list_folder(&self, request: &List) -> Result<Listing> {
        if let Some(mark) = request.mark {
            return self.list_at(request, mark, Moment::Mark(mark));
        }
        // Only a listing with further pages needs a mark that holds.
        if self.db.may_wait_for_present() {
            let listing = self.list_at(request, self.db.newest_entry()?, Moment::Now)?;
            if listing.next.is_none() {
                return Ok(listing);
            }
        }
        let (mark, marked_moment) = self.db.present()?;
        self.list_at(request, mark, marked_moment)
    }

    fn list_at(&self, request: &List, mark: Seq, marked_moment: Moment) -> Result<Listing> {
        let moment = request.at.map_or(marked_moment, Moment::At);
        let folder = self.readable_then(&request.path, moment)?;
        let walk = Walk::through(self, &folder, request, moment)?;

        let mut describer = Describer::new(self);
        let entries = walk.found.iter().map(|found| describer.describe(found)).collect::<Result<_>>()?;
        Ok(Listing { entry: describer.describe(&folder)?, entries, next: walk.stopped_at, mark })
    }

    /// Returns what was at a path at a moment. If nothing was, it returns what is there now as it was then, since
    /// people ask for an old version by the name that a file has today.
    fn readable_then(&self, path: &VaultPath, moment: Moment) -> Result<Found> {
        if let Some(found) = self.if_readable(self.follow(path, moment)?)? {
            return Ok(found);
        }
        let Moment::At(time) = moment else { return Err(nothing_at(path)) };
        let today = self.if_readable(self.follow_into_trash(path)?)?.ok_or_else(|| nothing_at(path))?;
        match self.db.entry_at(today.entry.node, moment)? {
            Some(entry) => Ok(Found { entry, ..today }),
            None => Err(ItemError::NotFound(format!("{path} was not in the vault at {time}"))),
        }
    }

    /// Adds up what the caller may read in a folder.
    pub fn count_folder(&self, request: &Count) -> Result<Totals> {
        let folder = self.readable_at(&request.path)?;
        let mut total = Total { name: folder.entry.name, ..Total::default() };
        let mut folders = Vec::new();
        for part in self.db.readable_totals(folder.entry.node)? {
            total.files += part.files;
            total.folders += part.folders;
            total.bytes = total.bytes.saturating_add(part.bytes);
            if !part.name.is_empty() {
                self.reserve(LOT_ENTRY_BYTES)?;
                folders.push(Total { folders: part.folders.saturating_sub(1), ..part });
            }
        }
        Ok(Totals { total, folders })
    }

    /// Returns one page of the versions of a file, which may be in the trash.
    pub fn file_history(&self, request: &History) -> Result<Page> {
        let path = &request.path;
        let file = self.if_readable(self.follow_into_trash(path)?)?.ok_or_else(|| nothing_at(path))?;
        if file.entry.is_folder {
            return bad_request(format!("{path} is a folder, and only a file has versions"));
        }

        let versions = self.db.versions_of(file.entry.node, request.after.unwrap_or(0), LOT_ENTRIES)?;
        let next = last_of_full_lot(&versions).map(|last| last.version.into());
        let versions = versions.into_iter().map(|entry| Found { entry, ..file.clone() });
        Ok(Page { entries: self.describe_all(versions)?, next })
    }

    /// Returns one page of what the caller may read in folders that they may not, and so would not come across.
    pub fn shared_entries(&self, request: &Shared) -> Result<Page> {
        let candidates = self.db.readable_entries_with_own_access(request.after.unwrap_or(0), LOT_ENTRIES)?;
        let mut shared = Vec::new();
        for entry in &candidates {
            let folder = self.db.current_entry(entry.folder)?;
            if let Some(folder) = folder
                && !self.may_read(&folder)?
            {
                shared.extend(self.locate(entry.node)?.filter(Found::is_present));
            }
        }
        let next = last_of_full_lot(&candidates).map(|last| last.node);
        Ok(Page { entries: self.describe_all(shared)?, next })
    }

    /// Returns one page of the deleted entries that the caller may restore, newest first.
    pub fn deleted_entries(&self, before: Option<i64>) -> Result<Page> {
        let candidates = self.db.readable_deleted_entries(before.unwrap_or(i64::MAX), LOT_ENTRIES)?;
        let mut deleted = Vec::new();
        for entry in &candidates {
            deleted.extend(self.locate(entry.node)?);
        }
        let mut entries = self.describe_all(deleted)?;
        entries.retain(|entry| entry.may.remove);
        Ok(Page { entries, next: last_of_full_lot(&candidates).map(|last| last.item) })
    }

    fn describe_all(&self, all: impl IntoIterator<Item = Found>) -> Result<Vec<Entry>> {
        let mut describer = Describer::new(self);
        all.into_iter().map(|found| describer.describe(&found)).collect()
    }
}

/// Returns the last of a lot if more may follow it.
fn last_of_full_lot<T>(lot: &[T]) -> Option<&T> {
    lot.last().filter(|_| lot.len() == LOT_ENTRIES as usize)
}
