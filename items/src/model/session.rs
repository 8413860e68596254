//! The state of one run of a request's work.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeSet, HashMap, HashSet};

use chunkvault_base::extension::NewFile;
use chunkvault_wire::time::Timestamp;

use super::authority::Authority;
use super::context::Context;
use super::effects::Effects;
use crate::database::Transaction;
use crate::error::Result;
use crate::item::Seq;

/// The Argon2 hashes of passwords, by each password's canonical form.
pub type PasswordHashes = HashMap<String, String>;

/// One caller's view of the items, inside one database transaction.
pub struct Session<'a> {
    /// Only the model reaches the database, so that no protocol can get round its rules.
    pub(super) db: &'a Transaction<'a>,
    pub who: &'a Authority,
    pub context: &'a Context,
    /// The hashes that were made for this run. Argon2 is too slow for the writer's thread, so a change that sets
    /// passwords first runs without them, to find out which they are.
    pub(super) password_hashes: &'a PasswordHashes,
    /// The passwords that this run has set without having their hashes.
    pub(super) unhashed_passwords: RefCell<Vec<String>>,
    pub(super) created_files: RefCell<Vec<NewFile>>,
    /// How many of the rows that it has written are new Files, and the Located rows that came with them.
    pub(super) rows_of_new_files: Cell<usize>,
    /// The generations that were current until this run made newer ones.
    pub(super) superseded: RefCell<HashSet<Seq>>,
    /// Those newer ones.
    pub(super) new_generations: RefCell<HashSet<Seq>>,
    /// The users whose groups this run may have changed.
    pub(super) regrouped_users: RefCell<BTreeSet<Seq>>,
    /// The time of all that this run does in folders.
    pub(super) change_time: OnceCell<Timestamp>,
    /// The Permission of what is private to the caller, once this run has needed it.
    pub(super) own_permission: OnceCell<Seq>,
    pub(super) effects: RefCell<Effects>,
    /// About how long the reply has become.
    pub(super) reply_bytes: Cell<usize>,
}

impl<'a> Session<'a> {
    pub(super) fn new(
        db: &'a Transaction<'a>,
        who: &'a Authority,
        context: &'a Context,
        password_hashes: &'a PasswordHashes,
    ) -> Self {
        Self {
            db,
            who,
            context,
            password_hashes,
            unhashed_passwords: RefCell::default(),
            created_files: RefCell::default(),
            rows_of_new_files: Cell::new(0),
            superseded: RefCell::default(),
            new_generations: RefCell::default(),
            regrouped_users: RefCell::default(),
            change_time: OnceCell::new(),
            own_permission: OnceCell::new(),
            effects: RefCell::default(),
            reply_bytes: Cell::new(0),
        }
    }

    /// Charges the request for memory that the current operation needs, and stops it if its time is up.
    pub fn reserve(&self, bytes: usize) -> Result<()> {
        self.db.reserve(bytes)
    }

    /// Returns how much the current operation has reserved.
    pub fn reserved_bytes(&self) -> usize {
        self.db.scratch().borrow().bytes()
    }

    /// Gives back what was reserved beyond `bytes`, once the memory that it stood for has been freed.
    pub fn release_down_to(&self, bytes: usize) {
        self.db.scratch().borrow_mut().set(bytes);
    }

    /// Fails once the request has to stop. Every loop over a caller's input must come by here.
    pub fn check_time(&self) -> Result<()> {
        self.db.check()
    }
}
