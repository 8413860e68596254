//! Applying a [`Draft`]: adding, editing and locking items.

mod fields;
mod many;

use self::fields::Extras;
pub use self::many::Applied;
use super::access::Right;
use super::accounts::is_active_admin;
use super::audit::Verb;
use super::draft::{Action, Draft, Field};
use super::session::Session;
use crate::database::{Attachment, StoredLink};
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::item::Item;
use crate::item::names::{ADMIN_TYPES, DEFAULT_VAULT, FILE, LOCATED, LOCKED_BY, USER, VAULT, item_id, type_name};

/// The item whose relationship rows are being applied.
#[derive(Clone, Copy)]
pub struct Parent<'a> {
    pub item: &'a Item,
    /// Whether this request has just created it, in which case its rows need no further right.
    pub is_new: bool,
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
        if action == Action::Delete {
            return Ok(None);
        }
        Err(ItemError::NotFound(format!("there is no {kind} {id}")))
    }

    /// Returns the item that has the draft's id, if the caller may read it and it stands under the parent.
    fn addressed_item(&self, kind: &str, draft: &Draft, parent: Option<Parent<'_>>) -> Result<Option<Item>> {
        let Some(id) = &draft.id else { return Ok(None) };
        let item = self.find(Some(kind), id)?;
        Ok(item.filter(|item| parent.is_none_or(|parent| item.source == Some(parent.item.seq))))
    }

    fn apply_to(&self, mut item: Item, action: Action, draft: &Draft) -> Result<Option<Item>> {
        match action {
            Action::Delete => {
                self.delete(&item)?;
                return Ok(None);
            }
            Action::Lock => self.lock(&item)?,
            Action::Unlock => self.unlock(&item)?,
            Action::Merge | Action::Edit => self.edit(&mut item, draft)?,
            Action::Add | Action::Create | Action::Get => {}
        }
        Ok(Some(item))
    }

    fn add(&self, kind: &str, draft: &Draft, parent: Option<Parent<'_>>) -> Result<Item> {
        if ADMIN_TYPES.contains(&kind) && !self.who.actor.is_admin {
            return forbidden(format!("only admins add {kind} items"));
        }

        let mut item = self.new_item(kind);
        if let Some(id) = &draft.id {
            item.id = item_id(id)?;
        }
        let source = parent.map(|parent| parent.item);
        item.source = source.map(|source| source.seq);
        let mut extras = self.apply_fields(&mut item, draft, source, Action::Add)?;
        self.place_under_source(&mut item, parent)?;

        match kind {
            FILE => self.prepare_file(&mut item, draft)?,
            LOCATED if parent.is_some_and(|parent| parent.is_new) => self.prepare_first_located(&mut item, draft)?,
            LOCATED => self.prepare_further_located(&mut item, draft)?,
            USER => self.plan_default_vault(&item, &mut extras)?,
            _ => {}
        }
        if draft.is_private && kind != FILE {
            return bad_request(format!("only a File can be private; give this {kind} a permission_id"));
        }

        // A private File is treated as one whose last holder has gone.
        let attachment = if draft.is_private { Attachment::OnceAttached } else { Attachment::NeverAttached };
        self.insert(&mut item, attachment)?;
        if item.is(FILE) || parent.is_some_and(|parent| parent.is_new && parent.item.is(FILE)) {
            self.rows_of_new_files.update(|count| count + 1);
        }
        extras.links.retain(|link| !link.is_stored_by_insert());
        self.store_extras(Verb::Added, &item, draft, &extras)?;
        self.apply_rows(Parent { item: &item, is_new: true }, draft)?;

        if item.is(FILE) && !self.db.is_located(item.seq)? {
            return bad_request("a File needs a Located row for the vault that holds it");
        }
        Ok(item)
    }

    /// Returns an item that the caller creates at this moment, under a new id. It is not stored yet.
    pub(super) fn new_item(&self, kind: &str) -> Item {
        let environment = &self.context.environment;
        let now = environment.now();
        // An id is 48 bits of the time and 80 random ones.
        // Ids that grow with time keep the index's writes in one place.
        let time_bits = now.as_millis() as u64 & 0xFFFF_FFFF_FFFF;
        let random_bits = environment.random() >> 48;
        Item {
            id: format!("{time_bits:012X}{random_bits:020X}"),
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
        let Some(seq) = self.db.insert_item(item, attachment)? else {
            return conflict(format!("an item with the id {} exists already", item.id));
        };
        item.seq = seq;
        Ok(())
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
        self.require(Right::Update, source)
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

    fn edit(&self, item: &mut Item, draft: &Draft) -> Result<()> {
        let actor = &self.who.actor;
        let sets_only_password = matches!(&draft.fields[..], [(name, _)] if name == "password");
        let sets_own_password = sets_only_password && item.seq == actor.seq;
        if !sets_own_password {
            self.require(Right::Update, item)?;
        }

        let source_before = item.source;
        let related_before = item.related;
        let permission_before = item.permission;
        let was_admin = is_active_admin(item);

        let source = item.source.map(|source| self.load_bare(source)).transpose()?;
        let extras = self.apply_fields(item, draft, source.as_ref(), Action::Merge)?;
        let changes_vault = item.is(LOCATED) && item.related != related_before;
        if item.source != source_before || changes_vault {
            return bad_request("a row cannot move to another source or vault; delete it and add a new one");
        }
        if item.permission != permission_before {
            self.require_change_of_access(item.seq)?;
            self.audit_access(item, permission_before)?;
        }

        item.modified_on = self.context.environment.now_unix();
        item.modified_by = Some(actor.seq);
        self.db.update_item(item)?;
        self.store_extras(Verb::Changed, item, draft, &extras)?;
        self.apply_rows(Parent { item, is_new: false }, draft)?;

        if was_admin && !is_active_admin(item) {
            self.require_an_admin()?;
        }
        Ok(())
    }

    /// Stores the links and the account of an item that has just been stored, and notes the change's effects.
    fn store_extras(&self, verb: Verb, item: &Item, draft: &Draft, extras: &Extras) -> Result<()> {
        for link in &extras.links {
            self.store_link(item.seq, link)?;
        }
        self.audit_change(verb, item, draft, &extras.replaced)?;

        if item.is(USER) {
            self.update_account(item, extras.password.as_deref())?;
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

    fn lock(&self, item: &Item) -> Result<()> {
        require_lockable(item)?;
        self.require(Right::Update, item)?;
        self.db.set_link(item.seq, LOCKED_BY, Some(StoredLink::to(self.who.actor.seq)))
    }

    fn unlock(&self, item: &Item) -> Result<()> {
        require_lockable(item)?;
        // An admin may lift anyone's lock.
        if !self.who.actor.is_admin {
            self.require(Right::Update, item)?;
        }
        self.db.set_link(item.seq, LOCKED_BY, None)
    }
}

fn require_lockable(item: &Item) -> Result<()> {
    if item.root.is_some() {
        return bad_request("a relationship row has no lock of its own; lock its source");
    }
    Ok(())
}
