//! Adding and editing items. Both protocols come through here, so every path meets the same rules.

use rusqlite::params;
use serde_json::Value;

use super::access::Right;
use super::audit::{Replaced, Verb};
use super::auth::accounts::is_active_admin;
use super::draft::{Action, Draft, Field};
use super::links::{PlannedLink, RELATED, StoredLink};
use super::session::Session;
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::model;
use crate::model::{ADMIN_TYPES, FILE, Item, LOCATED, LOCKED_BY, MAX_ITEM_BYTES, SYSTEM_PROPERTIES, USER};

/// The item whose relationship rows are being applied.
#[derive(Clone, Copy)]
pub struct Parent<'a> {
    pub item: &'a Item,
    /// This request has just created it, so its rows need no further right.
    pub is_new: bool,
}

/// What a draft's fields ask for, besides the item's own row.
#[derive(Default)]
struct Extras {
    links: Vec<PlannedLink>,
    password: Option<String>,
    replaced: Replaced,
}

impl Session<'_> {
    /// Returns the item as it is afterwards, or none if it was deleted.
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
        let existing = draft.id.as_deref().map(|id| self.find(Some(kind), id)).transpose()?.flatten();
        let existing = existing.filter(|item| parent.is_none_or(|parent| item.source == Some(parent.item.seq)));
        match (action, existing, &draft.id) {
            (Action::Create | Action::Merge, None, _) if kind != FILE => self.add(kind, draft, parent).map(Some),
            (_, None, None) => bad_request(format!("this action on a {kind} needs its id")),
            (Action::Delete, None, _) => Ok(None),
            (_, None, Some(id)) => Err(ItemError::NotFound(format!("there is no {kind} {id}"))),
            (Action::Delete, Some(item), _) => self.delete(&item).map(|()| None),
            (Action::Lock | Action::Unlock, Some(item), _) => {
                self.set_lock(&item, action == Action::Lock).map(|()| Some(item))
            }
            (Action::Merge | Action::Edit, Some(item), _) => self.edit(item, draft).map(Some),
            (Action::Add | Action::Create | Action::Get, Some(item), _) => Ok(Some(item)),
        }
    }

    fn add(&self, kind: &str, draft: &Draft, parent: Option<Parent<'_>>) -> Result<Item> {
        let actor = &self.who.actor;
        if ADMIN_TYPES.contains(&kind) && !actor.is_admin {
            return forbidden(format!("only admins add {kind} items"));
        }
        let mut item = self.new_item(kind);
        if let Some(id) = &draft.id {
            item.id = model::item_id(id)?;
        }
        item.source = parent.map(|parent| parent.item.seq);
        let mut extras = self.read_fields(&mut item, draft, parent.map(|parent| parent.item), Action::Add)?;
        self.place_under_source(&mut item, parent)?;
        match kind {
            FILE => self.prepare_file(&mut item, draft)?,
            LOCATED => self.prepare_located(&mut item, draft, parent.is_some_and(|parent| parent.is_new))?,
            USER if !extras.links.iter().any(|link| link.name == "default_vault") => {
                let stock = self.load_by_id(&self.context.vault.to_string())?;
                extras.links.push(self.plan_link(&item, "default_vault", stock.as_ref())?);
            }
            _ => {}
        }
        if draft.is_private && kind != FILE {
            return bad_request(format!("only a File can be private; give this {kind} a permission_id"));
        }
        // A private File is treated as one whose last holder has gone.
        self.insert(&mut item, draft.is_private)?;
        self.finish(&item, draft, extras, true)?;
        Ok(item)
    }

    /// An item that the caller creates now, under a new id. It is not stored yet.
    pub(super) fn new_item(&self, kind: &str) -> Item {
        let environment = &self.context.environment;
        let now = environment.now();
        Item {
            // Ids that grow with time keep the index's writes in one place.
            id: format!("{:012X}{:020X}", now.as_millis() as u64 & 0xFFFF_FFFF_FFFF, environment.random() >> 48),
            kind: kind.into(),
            created_on: now.as_secs(),
            modified_on: now.as_secs(),
            created_by: Some(self.who.actor.seq),
            modified_by: Some(self.who.actor.seq),
            ..Item::default()
        }
    }

    /// Stores a new item, and gives it its row number.
    pub(super) fn insert(&self, item: &mut Item, is_held: bool) -> Result<()> {
        let Item { id, kind, created_on, created_by, source, related, permission, root, .. } = &*item;
        let xxh3 = item.xxh3.map(|digest| digest.to_string());
        let inserted = self.execute(
            "INSERT INTO items (id, type, created_on, modified_on, created_by, modified_by, source, related, permission, root, props, held, xxh3) \
             VALUES (?1, ?2, ?3, ?3, ?4, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11) ON CONFLICT (id) DO NOTHING",
            params![id, kind, created_on, created_by, source, related, permission, root, stored_props(item)?, is_held, xxh3],
        )?;
        if inserted == 0 {
            return conflict(format!("an item with the id {id} exists already"));
        }
        item.seq = self.db.sql.last_insert_rowid();
        Ok(())
    }

    /// An item with a source is a row of it: adding one changes the source, and it shares the source's access.
    fn place_under_source(&self, item: &mut Item, parent: Option<Parent<'_>>) -> Result<()> {
        let Some(seq) = item.source else { return Ok(()) };
        let loaded = parent.is_none().then(|| self.load_bare(seq)).transpose()?;
        let Some(source) = parent.map(|parent| parent.item).or(loaded.as_ref()) else { return Ok(()) };
        item.root = source.root.or(Some(source.seq));
        match (source.is(FILE) || source.is(LOCATED), item.is(LOCATED)) {
            _ if item.is(FILE) || item.is(USER) => bad_request(format!("a {} cannot be a relationship row", item.kind)),
            (true, true) if source.is(FILE) => Ok(()),
            (true, _) | (_, true) => bad_request("Located is a File's only relationship, and belongs to nothing else"),
            _ if parent.is_some_and(|parent| parent.is_new) => Ok(()),
            _ => self.require(Right::Update, source),
        }
    }

    fn edit(&self, mut item: Item, draft: &Draft) -> Result<Item> {
        let actor = &self.who.actor;
        let sets_own_password = item.seq == actor.seq && matches!(&draft.fields[..], [(name, _)] if name == "password");
        if !sets_own_password {
            self.require(Right::Update, &item)?;
        }
        let source = item.source.map(|source| self.load_bare(source)).transpose()?;
        let (source_before, related_before) = (item.source, item.related);
        let permission_before = item.permission;
        let was_admin = is_active_admin(&item);
        let extras = self.read_fields(&mut item, draft, source.as_ref(), Action::Merge)?;
        if item.source != source_before || item.is(LOCATED) && item.related != related_before {
            return bad_request("a row cannot move to another source or vault; delete it and add a new one");
        }
        if item.permission != permission_before {
            self.require_change_of_access(item.seq)?;
            self.audit_access(&item, permission_before)?;
        }
        (item.modified_on, item.modified_by) = (self.context.environment.now_unix(), Some(actor.seq));
        self.execute(
            "UPDATE items SET modified_on = ?2, modified_by = ?3, permission = ?4, props = ?5 WHERE seq = ?1",
            params![item.seq, item.modified_on, item.modified_by, item.permission, stored_props(&item)?],
        )?;
        self.finish(&item, draft, extras, false)?;
        if was_admin && !is_active_admin(&item) {
            self.require_an_admin()?;
        }
        Ok(item)
    }

    /// Puts the draft's properties on the item, and applies the items nested in them.
    fn read_fields(&self, item: &mut Item, draft: &Draft, source: Option<&Item>, nested: Action) -> Result<Extras> {
        let mut extras = Extras { replaced: Replaced::in_item(item), ..Extras::default() };
        for (name, field) in &draft.fields {
            self.db.check()?;
            model::check_name(name)?;
            let target = match field {
                Field::Rows(_) => continue,
                _ if model::is_relationship(name) => {
                    return bad_request(format!(
                        "{name} is capitalised, so it is a relationship and takes a list of rows"
                    ));
                }
                // Clients send back what they have read.
                _ if SYSTEM_PROPERTIES.contains(&name.as_str()) => continue,
                Field::Value(Value::String(password)) if item.is(USER) && name == "password" => {
                    extras.password = Some(password.clone());
                    continue;
                }
                _ if item.is(USER) && name.eq_ignore_ascii_case("password") => {
                    return bad_request("password must be text");
                }
                Field::Item(draft) => self.nested_item(item, source, name, draft, nested)?,
                Field::Value(value) => self.linked_by_value(item, name, value)?,
            };
            match (&target, model::required_target(&item.kind, name), field) {
                (Some(target), Some(kind), _) if !target.is(kind) => {
                    return bad_request(format!("{name} must point to a {kind}"));
                }
                (None, _, Field::Value(value)) if !is_always_link(item, name) => {
                    _ = item.props.insert(name.clone(), value.clone())
                }
                _ => _ = item.props.shift_remove(name),
            }
            let seq = target.as_ref().map(|target| target.seq);
            match name.as_str() {
                "source_id" if source.is_some_and(|source| Some(source.seq) != seq) => {
                    return bad_request("source_id must be the item that the row stands in");
                }
                "source_id" => item.source = seq,
                "permission_id" => item.permission = seq,
                RELATED => {
                    item.related = seq;
                    extras.links.push(self.plan_link(item, name, target.as_ref())?);
                }
                _ if seq.is_some() || item.seq != 0 => {
                    extras.links.push(self.plan_link(item, name, target.as_ref())?)
                }
                _ => {}
            }
        }
        Ok(extras)
    }

    fn nested_item(
        &self,
        owner: &Item,
        source: Option<&Item>,
        name: &str,
        draft: &Draft,
        default: Action,
    ) -> Result<Option<Item>> {
        if let Some(id) = draft.id.as_ref().filter(|_| draft.action == Some(Action::Get)) {
            return self.get(draft.kind.as_deref(), id).map(Some);
        }
        let guess = || model::type_name(&model::guess_target(&owner.kind, source.map(|source| &*source.kind), name));
        let kind = draft.kind.clone().map_or_else(guess, Ok)?;
        self.apply(&kind, draft, if kind == FILE { Action::Add } else { default }, None)
    }

    /// Clients also link by a bare id. With no schema, the property's name has to say that it is a link.
    fn linked_by_value(&self, owner: &Item, name: &str, value: &Value) -> Result<Option<Item>> {
        let text = model::text_of(value).unwrap_or_default();
        let is_id = model::item_id(&text).is_ok();
        match name {
            _ if text.is_empty() => Ok(None),
            // A row may name the source that this request has just hidden from its own creator.
            "source_id" if owner.source.is_some() && is_id => self.load_by_id(&model::item_id(&text)?),
            _ if is_always_link(owner, name) => self.get(model::required_target(&owner.kind, name), &text).map(Some),
            _ if is_id && name.ends_with("_file") => self.get(Some(FILE), &text).map(Some),
            _ if is_id && name.ends_with("_id") => self.find(None, &text),
            _ => Ok(None),
        }
    }

    fn finish(&self, item: &Item, draft: &Draft, extras: Extras, is_new: bool) -> Result<()> {
        // A new row is stored with its `related_id`, and only a link to a File needs more.
        for link in extras.links.iter().filter(|link| !is_new || link.name != RELATED || link.is_to_a_file()) {
            self.store_link(item.seq, link)?;
        }
        self.audit_change(if is_new { Verb::Added } else { Verb::Changed }, item, draft, &extras.replaced)?;
        if item.is(USER) {
            self.update_account(item, extras.password)?;
        }
        if item.is(USER) || item.is(model::VAULT) {
            self.effects.borrow_mut().changed_accounts = true;
        }
        for (name, field) in &draft.fields {
            let Field::Rows(rows) = field else { continue };
            let (kind, default) = (model::type_name(name)?, if is_new { Action::Add } else { Action::Merge });
            for row in rows {
                self.apply(&kind, row, default, Some(Parent { item, is_new }))?;
            }
        }
        let is_located = || self.holds("SELECT 1 FROM items WHERE source = ?1 AND type = 'Located'", [item.seq]);
        match is_new && item.is(FILE) && !is_located()? {
            true => bad_request("a File needs a Located row for the vault that holds it"),
            false => Ok(()),
        }
    }

    fn set_lock(&self, item: &Item, locked: bool) -> Result<()> {
        if item.root.is_some() {
            return bad_request("a relationship row has no lock of its own; lock its source");
        }
        // An admin may lift anyone's lock.
        if locked || !self.who.actor.is_admin {
            self.require(Right::Update, item)?;
        }
        self.set_link(item.seq, LOCKED_BY, locked.then_some(StoredLink::to(self.who.actor.seq)))
    }
}

fn is_always_link(owner: &Item, name: &str) -> bool {
    matches!(name, "source_id" | "related_id") || model::required_target(&owner.kind, name).is_some()
}

fn stored_props(item: &Item) -> Result<String> {
    match serde_json::to_string(&item.props) {
        Ok(text) if text.len() <= MAX_ITEM_BYTES => Ok(text),
        _ => Err(ItemError::TooLarge(format!("an item's properties may take at most {} MiB", MAX_ITEM_BYTES >> 20))),
    }
}
