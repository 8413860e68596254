//! Applying a [`Draft`]: finding its item, and adding it. `edit` has the actions on an item that exists.

mod edit;
mod fields;
mod many;
mod targets;
mod unchanged;

use chunkvault_wire::folders::requests::Placement;

use self::fields::Extras;
pub use self::many::Applied;
use super::access::{Right, refuse_entry};
use super::audit::Verb;
use super::draft::{Action, Draft, Field};
use super::floating::BEHAVIOR;
use super::lookup::deleted_meanwhile;
use super::session::Session;
use super::usage::Direction;
use crate::database::Attachment;
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::item::names::{ADMIN_TYPES, DEFAULT_VAULT, FILE, ITEM_TYPE, LOCATED, USER, VAULT, item_id, type_name};
use crate::item::{Item, Seq};

/// The item whose relationship rows are being applied.
#[derive(Clone, Copy)]
pub struct Parent<'a> {
    pub item: &'a Item,
    /// Whether this request has just created it, in which case its rows need no further right.
    is_new: bool,
    /// The generation before it, if this edit has just made it. The request knows its rows by their ids there.
    previous: Option<Seq>,
}

impl<'a> Parent<'a> {
    /// Takes an item that was there before the request.
    pub fn existing(item: &'a Item) -> Self {
        Self { item, is_new: false, previous: None }
    }
}

impl Session<'_> {
    /// Does to an item of type `kind` what the draft says, or `default` if it names no action. Returns the item as it
    /// is afterwards, or none if it was deleted.
    pub fn apply(
        &self,
        kind: &str,
        draft: &Draft,
        default: Action,
        parent: Option<Parent<'_>>,
    ) -> Result<Option<Item>> {
        self.db.check()?;
        let action = draft.action.unwrap_or(default);
        if action == Action::Add {
            return self.add(kind, draft, parent).map(Some);
        }
        if let Some(item) = self.addressed_item(kind, draft, parent)? {
            return self.apply_to(item, action, draft);
        }

        // A vault verifies only the Files that are plainly added.
        if matches!(action, Action::Create | Action::Merge) && kind != FILE {
            return self.add(kind, draft, parent).map(Some);
        }
        let Some(id) = &draft.id else { return bad_request(format!("this action on a {kind} needs its id")) };
        if action.removes() {
            return Ok(None);
        }
        Err(ItemError::NotFound(format!("there is no {kind} {id}")))
    }

    /// Does as [`Self::apply`], for a draft that adds or edits its item.
    pub fn save(&self, kind: &str, draft: &Draft, parent: Option<Parent<'_>>) -> Result<Item> {
        self.apply(kind, draft, Action::Add, parent)?.ok_or_else(deleted_meanwhile)
    }

    /// Returns the item that has the draft's id, if the caller may read it and it stands under the parent.
    fn addressed_item(&self, kind: &str, draft: &Draft, parent: Option<Parent<'_>>) -> Result<Option<Item>> {
        let Some(id) = &draft.id else { return Ok(None) };
        match parent {
            Some(parent) => self.find_row(parent.item, kind, id),
            None => self.find(Some(kind), id),
        }
    }

    /// Does as [`Self::as_row_of`], for the row that has this id.
    pub fn find_row(&self, source: &Item, kind: &str, id: &str) -> Result<Option<Item>> {
        match self.find(Some(kind), id)? {
            Some(row) => self.as_row_of(source, row),
            None => Ok(None),
        }
    }

    /// Returns a row if it stands under `source`. For a row of an earlier generation, it returns the copy there.
    pub fn as_row_of(&self, source: &Item, row: Item) -> Result<Option<Item>> {
        if row.source == Some(source.seq) {
            return Ok(Some(row));
        }
        match self.db.copy_under(row.seq, source.seq)? {
            Some(copy) => self.readable(copy),
            None => Ok(None),
        }
    }

    fn apply_to(&self, mut item: Item, action: Action, draft: &Draft) -> Result<Option<Item>> {
        if !matches!(action, Action::Purge | Action::Get) {
            item = self.latest_in_this_change(item)?;
        }
        match action {
            Action::Delete => return self.delete(&item).map(|()| None),
            Action::Purge => return self.purge(&item).map(|()| None),
            Action::Lock => self.lock(&item)?,
            Action::Unlock => self.unlock(&item)?,
            Action::Promote => self.promote(&mut item, draft)?,
            Action::Merge | Action::Edit | Action::Update | Action::Version => item = self.edit(item, action, draft)?,
            Action::Add | Action::Create | Action::Get => {}
        }
        Ok(Some(item))
    }

    fn add(&self, kind: &str, draft: &Draft, parent: Option<Parent<'_>>) -> Result<Item> {
        refuse_entry(kind)?;
        if ADMIN_TYPES.contains(&kind) && !self.who.actor.is_admin {
            return forbidden(format!("only admins add {kind} items"));
        }

        if self.is_poly(kind)? {
            return bad_request(format!("{kind} is a poly type; state which of its types the new item has"));
        }

        let mut item = self.new_item(kind);
        if let Some(id) = &draft.id {
            item.id = item_id(id)?;
            // Otherwise it would join the history of an item whose first generation has been purged.
            if kind != FILE && self.db.is_config(&item.id)? {
                return id_is_taken(&item);
            }
        }
        let source = parent.map(|parent| parent.item);
        item.source = source.map(|source| source.seq);
        let missing = self.missing_fields(kind, draft)?;
        let mut extras = self.apply_fields(&mut item, draft, &missing, source, Action::Add)?;
        self.place_under_source(&mut item, parent)?;
        self.file_in_folder(&mut item, None, &extras.links)?;
        if item.is_declaring() && !self.who.actor.is_admin {
            return forbidden(format!("only admins add {kind} items"));
        }
        self.give_sort_order(&mut item)?;
        self.start_history(&mut item)?;

        match kind {
            FILE => self.prepare_file(&mut item, draft)?,
            LOCATED if parent.is_some_and(|parent| parent.is_new) => self.prepare_first_located(&mut item, draft)?,
            LOCATED => self.prepare_further_located(&mut item, draft)?,
            ITEM_TYPE if draft.id.is_none() && item.is_declaring() => self.keep_id_of_type(&mut item)?,
            USER => self.plan_default_vault(&item, &mut extras)?,
            _ => {}
        }
        if draft.is_private && kind != FILE {
            return bad_request(format!("only a File can be private; give this {kind} a permission_id"));
        }

        if draft.placement.is_some() && kind != FILE {
            return bad_request(format!("only a File can be given a path, and this is a {kind}"));
        }

        // A private File is treated as one whose last holder has gone.
        let attachment = if draft.is_private { Attachment::OnceAttached } else { Attachment::NeverAttached };
        self.insert(&mut item, attachment)?;
        if item.is(FILE) || parent.is_some_and(|parent| parent.is_new && parent.item.is(FILE)) {
            self.rows_of_new_files.update(|count| count + 1);
        }
        extras.links.retain(|link| !link.is_stored_by_insert());
        self.store_extras(Verb::Added, &mut item, draft, &extras)?;
        self.require_declared_values(&item, None)?;
        self.apply_rows(Parent { item: &item, is_new: true, previous: None }, draft)?;
        self.apply_extended(&mut item, draft)?;

        if item.is(USER) {
            self.keep_alias(&item)?;
        }
        if item.is(FILE) && !self.db.is_located(item.seq)? {
            return bad_request("a File needs a Located row for the vault that holds it");
        }
        if let Some(placement) = &draft.placement {
            self.place_file(&item, &Placement { private: draft.is_private, ..(**placement).clone() })?;
        }
        Ok(item)
    }

    /// Returns an id that no item has.
    pub fn new_id(&self) -> String {
        let environment = &self.context.environment;
        // An id is 48 bits of the time and 80 random ones.
        // Ids that grow with time keep the index's writes in one place.
        let time_bits = environment.now().as_millis() as u64 & 0xFFFF_FFFF_FFFF;
        let random_bits = environment.random() >> 48;
        format!("{time_bits:012X}{random_bits:020X}")
    }

    /// Returns an item that the caller creates at this moment, under a new id. It is not stored yet.
    pub(super) fn new_item(&self, kind: &str) -> Item {
        let now = self.context.environment.now();
        Item {
            id: self.new_id(),
            kind: kind.into(),
            created_on: now.as_secs(),
            modified_on: now.as_secs(),
            created_by: Some(self.who.actor.seq),
            modified_by: Some(self.who.actor.seq),
            ..Item::default()
        }
    }

    /// Stores a new item, and gives it its row number.
    pub(super) fn insert(&self, item: &mut Item, attachment: Attachment) -> Result<()> {
        let Some(seq) = self.db.insert_item(item, attachment)? else { return id_is_taken(item) };
        item.seq = seq;
        self.update_totals(item, Direction::Added)
    }

    /// Makes a new item that has a source a row of that. Adding a row changes the source, and the row shares the
    /// source's access.
    fn place_under_source(&self, item: &mut Item, parent: Option<Parent<'_>>) -> Result<()> {
        let Some(source_seq) = item.source else { return Ok(()) };
        let source = match parent {
            Some(parent) => parent.item,
            None => &self.load_bare(source_seq)?,
        };
        item.root = source.root.or(Some(source.seq));

        if item.is(FILE) || item.is(USER) {
            return bad_request(format!("a {} cannot be a relationship row", item.kind));
        }
        // Who may add one of these is judged by its vault.
        if item.is(LOCATED) && source.is(FILE) {
            return Ok(());
        }
        if item.is(LOCATED) || source.is(FILE) || source.is(LOCATED) {
            return bad_request("Located is a File's only relationship, and belongs to nothing else");
        }
        if parent.is_some_and(|parent| parent.is_new) {
            return Ok(());
        }
        self.require(Right::Update, source)?;
        self.require_open_rows(source)
    }

    /// Gives a new User the stock vault, unless the draft has named another.
    fn plan_default_vault(&self, user: &Item, extras: &mut Extras) -> Result<()> {
        if extras.links.iter().any(|link| link.name == DEFAULT_VAULT) {
            return Ok(());
        }
        let stock_vault = self.db.item_by_id(&self.context.vault.to_string())?;
        extras.links.push(self.plan_link(user, DEFAULT_VAULT, stock_vault.as_ref())?);
        Ok(())
    }

    /// Stores the links and the account of an item that has just been stored, and notes the change's effects.
    fn store_extras(&self, verb: Verb, item: &mut Item, draft: &Draft, extras: &Extras) -> Result<()> {
        for link in &extras.links {
            self.store_link(item.seq, link)?;
        }
        if extras.may_lag_behind {
            self.catch_up(item)?;
        }
        if draft.names(BEHAVIOR) {
            self.check_behavior(item)?;
        }
        self.put_in_force(item)?;
        self.audit_change(verb, item, draft, &extras.replaced)?;

        if item.is(USER) {
            self.update_account(item, extras.password.as_deref())?;
            self.note_quota(item, draft)?;
        }
        if item.is(USER) || item.is(VAULT) {
            self.effects.borrow_mut().changed_accounts = true;
        }
        Ok(())
    }

    /// Applies the relationship rows that are nested in the parent's draft.
    fn apply_rows(&self, parent: Parent<'_>, draft: &Draft) -> Result<()> {
        let default = if parent.is_new { Action::Add } else { Action::Merge };
        for (name, field) in &draft.fields {
            let Field::Rows(rows) = field else { continue };
            let kind = type_name(name)?;
            for row in rows {
                self.apply_to_all(&kind, row, default, Some(parent), &mut |_| Ok(()))?;
            }
        }
        Ok(())
    }
}

fn id_is_taken<T>(item: &Item) -> Result<T> {
    conflict(format!("an item with the id {} exists already", item.id))
}
