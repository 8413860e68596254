//! The actions on an item that exists: editing, promoting and locking it.

use chunkvault_wire::text::excerpt;

use super::Parent;
use crate::database::StoredLink;
use crate::error::{Result, bad_request, not_implemented};
use crate::item::Item;
use crate::item::declaration::Versioning;
use crate::item::names::{IS_RELEASED, LOCATED, LOCKED_BY, STATE, USER};
use crate::model::access::Right;
use crate::model::accounts::is_active_admin;
use crate::model::audit::Verb;
use crate::model::draft::{Action, Draft, Field};
use crate::model::session::Session;
use crate::model::versions::is_released;

/// The state in which an item counts as released.
const RELEASED: &str = "Released";

impl Session<'_> {
    /// Returns the item as it is afterwards, which may be a new generation.
    pub(super) fn edit(&self, item: Item, action: Action, draft: &Draft) -> Result<Item> {
        let sets_only = |property: &str| matches!(&draft.fields[..], [(name, _)] if name == property);
        let sets_own_password = sets_only("password") && item.seq == self.who.actor.seq;
        if sets_only("permission_id") {
            self.require_even_if_released(Right::Update, &item)?;
        } else if !sets_own_password {
            self.require(Right::Update, &item)?;
        }

        let mut edited;
        if self.needs_generation(&item, action, draft)? {
            edited = self.next_generation(&item)?;
            self.edit_in_place(&mut edited, draft, Some(&item))?;
            self.catch_up_with_rows(edited.seq)?;
        } else {
            edited = item;
            self.edit_in_place(&mut edited, draft, None)?;
        }

        let ends_with_unlock = matches!(action, Action::Edit | Action::Merge);
        if ends_with_unlock && self.versioning_of(&edited)? != Versioning::Never {
            self.db.set_link(edited.seq, LOCKED_BY, None)?;
        }
        Ok(edited)
    }

    /// Returns the generation of an item to which a new row goes when it is added as a change of that item. A lock that
    /// the caller has on it stays.
    pub fn open_for_new_row(&self, source: Item) -> Result<Item> {
        let source = self.latest_in_this_change(source)?;
        // A commit may add hundreds of rows, and each generation would copy all of those before.
        let is_open = self.is_made_in_this_change(&source) && !is_released(&source);
        if is_open || self.versioning_of(&source)? == Versioning::Never {
            return Ok(source);
        }
        let action = if self.is_locked(&source)? { Action::Update } else { Action::Edit };
        self.edit(source, action, &Draft::default())
    }

    /// `previous` is the generation of which the item has just been made as a copy.
    fn edit_in_place(&self, item: &mut Item, draft: &Draft, previous: Option<&Item>) -> Result<()> {
        let source_before = item.source;
        let related_before = item.related;
        let permission_before = item.permission;
        let was_admin = is_active_admin(item);
        self.note_regrouping(item)?;

        let source = item.source.map(|source| self.load_bare(source)).transpose()?;
        let extras = self.apply_fields(item, draft, &[], source.as_ref(), Action::Merge)?;
        if self.superseded.borrow().contains(&item.seq) {
            return bad_request(format!("this {} is changed a second time by an item that is nested in it", item.kind));
        }
        let changes_vault = item.is(LOCATED) && item.related != related_before;
        if item.source != source_before || changes_vault {
            return bad_request("a row cannot move to another source or vault; delete it and add a new one");
        }
        self.file_in_folder(item, permission_before, &extras.links)?;
        if item.permission != permission_before {
            self.require_change_of_access(item.seq)?;
            self.audit_access(item, permission_before)?;
            self.share_permission(item)?;
        }
        if let Some(released) = previous.filter(|previous| is_released(previous)) {
            self.begin_revision(item, released)?;
        }

        item.modified_on = self.context.environment.now_unix();
        item.modified_by = Some(self.who.actor.seq);
        self.db.update_item(item)?;
        self.store_extras(Verb::Changed, item, draft, &extras)?;
        self.require_declared_values(item, Some(draft))?;
        let previous = previous.map(|previous| previous.seq);
        self.apply_rows(Parent { item, is_new: false, previous }, draft)?;
        self.apply_extended(item, draft)?;

        if item.is(USER) {
            self.keep_alias(item)?;
        }
        if was_admin && !is_active_admin(item) {
            self.require_an_admin()?;
        }
        Ok(())
    }

    /// Sets an item's state, and makes no generation. There are no life cycles, so any state may follow any other.
    pub(super) fn promote(&self, item: &mut Item, draft: &Draft) -> Result<()> {
        self.require(Right::Update, item)?;
        let Some(state) = draft.text(STATE).filter(|state| !state.trim().is_empty()) else {
            return bad_request("promoteItem needs the new state");
        };
        let mut change = Draft::default();
        for (name, field) in &draft.fields {
            match name.as_str() {
                STATE => change = change.with(STATE, field.clone()),
                "comments" => change = change.with("promotion_comments", field.clone()),
                other => return not_implemented(&format!("the property {} in a promoteItem", excerpt(other))),
            }
        }
        if state.trim().eq_ignore_ascii_case(RELEASED) {
            change = change.with(IS_RELEASED, Field::Value("1".into()));
        }
        self.edit_in_place(item, &change, None)
    }

    pub(super) fn lock(&self, item: &Item) -> Result<()> {
        require_lockable(item)?;
        self.require(Right::Update, item)?;
        // The first update under a new lock makes a generation.
        if !self.is_locked(item)? {
            self.db.set_made_under_lock(item.seq, false)?;
        }
        self.db.set_link(item.seq, LOCKED_BY, Some(StoredLink::to(self.who.actor.seq)))
    }

    pub(super) fn unlock(&self, item: &Item) -> Result<()> {
        require_lockable(item)?;
        // An admin may lift anyone's lock.
        if !self.who.actor.is_admin || item.is_old {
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
