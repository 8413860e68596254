//! Checking the items that say how others behave, such as an ItemType, when an admin saves one.

use std::collections::HashSet;

use chunkvault_wire::text::excerpt;

use super::sequences::Counter;
use super::session::Session;
use crate::error::{Result, bad_request, conflict, not_implemented};
use crate::item::data_type::DataType;
use crate::item::declaration::POLYMORPHIC;
use crate::item::names::{
    ALIAS, CLASS, CLASS_EXTENSION, EXTENDED_PROPERTY, IDENTITY, ITEM_TYPE, LOCATED, MEMBER, MORPHAE, PARENT, PROPERTY,
    SEQUENCE, TYPE_EXTENSION, USER, built_in_type, check_name, is_extended, is_relationship, item_id, type_name,
};
use crate::item::standard::id_of_type;
use crate::item::{Item, is_blank, text_of};

/// Every request about a type reads all of its Property rows.
const MAX_PROPERTIES: usize = 1000;

impl Session<'_> {
    /// Gives a new ItemType the id that its type has had so far, if that is free.
    pub(super) fn keep_id_of_type(&self, item_type: &mut Item) -> Result<()> {
        let id = id_of_type(&declared_name(item_type)?);
        if self.db.item_by_id(&id)?.is_none() {
            item_type.id = id;
        }
        Ok(())
    }

    /// Puts an item that has just been saved in force, if it is a declaring one or a row of one. Fails if it makes no
    /// sense.
    pub(super) fn put_in_force(&self, item: &Item) -> Result<()> {
        // No one else can have changed such an item.
        if !self.who.actor.is_admin || item.root != item.source || item.is(LOCATED) {
            return Ok(());
        }
        if let Some(source) = item.source {
            let source = self.load_bare(source)?;
            if source.is(USER) && item.is(ALIAS) {
                self.check_membership(item)?;
                self.note_regrouping(item)?;
            }
            return if source.is_declaring() { self.put_row_in_force(&source, item) } else { Ok(()) };
        }
        if !item.is_declaring() {
            return Ok(());
        }

        if item.is(IDENTITY) && self.db.is_dormant(item.seq)? {
            self.regroup_all_in(self.db.world()?)?;
        }
        self.db.wake(item.seq)?;
        self.db.forget_declarations();
        if item.is(ITEM_TYPE) {
            self.check_item_type(item)?;
        } else if item.is(SEQUENCE) {
            Counter::of(item)?;
        } else if item.is(EXTENDED_PROPERTY) {
            check_definition(item)?;
        } else if item.is(CLASS) {
            self.check_ancestors(item)?;
        }
        for row in self.db.rows_under(&[item.seq])? {
            if self.db.is_dormant(row)? {
                self.put_row_in_force(item, &self.load(row)?)?;
            }
        }
        Ok(())
    }

    /// Fails for an item that would have no effect where it is being used.
    pub(super) fn require_in_force(&self, item: &Item) -> Result<()> {
        if !item.is_declaring() || self.db.is_dormant(item.seq)? {
            return conflict(format!("the {} {} has no effect until an admin saves it", item.kind, item.id));
        }
        Ok(())
    }

    fn put_row_in_force(&self, source: &Item, row: &Item) -> Result<()> {
        self.db.wake(row.seq)?;
        self.db.forget_declarations();
        if source.is(ITEM_TYPE) && row.is(PROPERTY) {
            self.check_property(source, row)?;
        } else if source.is(ITEM_TYPE) && row.is(MORPHAE) {
            self.require_related(row, ITEM_TYPE)?;
        } else if source.is(ITEM_TYPE) && row.is(TYPE_EXTENSION) || source.is(CLASS) && row.is(CLASS_EXTENSION) {
            self.require_related(row, EXTENDED_PROPERTY)?;
        } else if source.is(IDENTITY) && row.is(MEMBER) {
            self.check_membership(row)?;
            self.note_regrouping(row)?;
        }
        Ok(())
    }

    fn require_related(&self, row: &Item, kind: &str) -> Result<()> {
        if self.db.item_in_force(row.related, kind)?.is_none() {
            return bad_request(format!("related_id of this {} must be an {kind} that an admin has saved", row.kind));
        }
        Ok(())
    }

    fn check_ancestors(&self, class: &Item) -> Result<()> {
        if class.text(PARENT).is_some_and(|text| !text.is_empty()) {
            return bad_request("parent_id must be an xClass");
        }
        let mut seen = HashSet::from([class.seq]);
        let mut next = self.link_seq(class, PARENT)?;
        while next.is_some() {
            let Some(ancestor) = self.db.item_in_force(next, CLASS)? else {
                return bad_request("parent_id must be an xClass that an admin has saved");
            };
            if !seen.insert(ancestor.seq) {
                return bad_request("with this parent_id, an xClass would descend from itself");
            }
            next = self.link_seq(&ancestor, PARENT)?;
        }
        Ok(())
    }

    fn check_item_type(&self, item_type: &Item) -> Result<()> {
        let name = declared_name(item_type)?;
        if self.db.item_types(&name)?.len() > 1 {
            return conflict(format!("the type {name} has an ItemType already"));
        }
        require_flags(item_type, &["is_versionable", "manual_versioning"])?;
        if item_type.flag("is_versionable") == Some(true) {
            if built_in_type(&name).is_some() {
                return bad_request(format!("the server depends on the type {name}, which cannot have versions"));
            }
            if item_type.flag("is_relationship") == Some(true) {
                return not_implemented("a relationship with versions of its own");
            }
        }
        match item_type.text("implementation_type").as_deref() {
            None | Some("" | "table") => Ok(()),
            Some(POLYMORPHIC) if built_in_type(&name).is_none() => Ok(()),
            Some(other) => not_implemented(&format!("the implementation_type {}", excerpt(other))),
        }
    }

    fn check_property(&self, item_type: &Item, row: &Item) -> Result<()> {
        let Some(name) = row.text("name") else { return bad_request("a Property needs a name") };
        check_name(&name)?;
        if is_relationship(&name) {
            return bad_request(format!("{name} is capitalised, which is for relationships; a Property's name is not"));
        }
        if is_extended(&name) {
            return bad_request(format!("{name} is an xProperty, which an {EXTENDED_PROPERTY} defines"));
        }
        require_flags(row, &["is_required"])?;
        let data_type = data_type_of(row)?;

        let siblings = self.db.rows_in_force(item_type.seq, PROPERTY)?;
        if siblings.len() > MAX_PROPERTIES {
            return bad_request(format!("a type has at most {MAX_PROPERTIES} declared properties"));
        }
        if siblings.iter().any(|other| other.seq != row.seq && other.text("name").as_ref() == Some(&name)) {
            return conflict(format!("the property {name} is declared already"));
        }

        let Some(property) = self.db.property_of(row)? else { return Ok(()) };
        if let Some(default) = &property.default {
            data_type.accept(&format!("the default_value of {name}"), default)?;
        }
        if data_type == DataType::Item
            && property.default.as_ref().and_then(text_of).is_some_and(|id| item_id(&id).is_err())
        {
            return bad_request(format!("the default_value of {name} must be an item's id"));
        }
        if property.is_required && declared_name(&self.load(item_type.seq)?)? == LOCATED {
            return bad_request("vaults make the Located rows, and could not give them a required property");
        }
        if data_type == DataType::Sequence && property.sequence.is_none() {
            return bad_request(format!("the data_source of {name} must be a Sequence that an admin has saved"));
        }
        let has_source = row.text("data_source").is_some() || self.link_seq(row, "data_source")?.is_some();
        if data_type == DataType::Item && has_source && property.target.is_none() {
            return bad_request(format!("the data_source of {name} must be an ItemType, or the name of a type"));
        }
        Ok(())
    }
}

/// Returns the type that an ItemType declares.
fn declared_name(item_type: &Item) -> Result<String> {
    match item_type.text("name") {
        Some(name) => type_name(&name),
        None => bad_request("an ItemType needs a name"),
    }
}

fn check_definition(definition: &Item) -> Result<()> {
    let name = definition.text("name").unwrap_or_default();
    if !is_extended(&name) {
        return bad_request("the name of an xProperty starts with xp-");
    }
    check_name(&name)?;
    if matches!(data_type_of(definition)?, DataType::Item | DataType::Sequence | DataType::Multilingual) {
        return not_implemented(&format!(
            "an xProperty of the data_type {}",
            definition.text("data_type").unwrap_or_default()
        ));
    }
    if definition.flag("is_required") == Some(true)
        || definition.props.get("default_value").is_some_and(|value| !is_blank(value))
    {
        return not_implemented("an xProperty with is_required or a default_value");
    }
    Ok(())
}

fn data_type_of(definition: &Item) -> Result<DataType> {
    let name = definition.text("data_type");
    match DataType::named(name.as_deref()) {
        Some(data_type) => Ok(data_type),
        None => not_implemented(&format!("the data_type {}", excerpt(&name.unwrap_or_default()))),
    }
}

/// Fails for a value such as `yes`, which would silently count as false.
fn require_flags(item: &Item, names: &[&str]) -> Result<()> {
    for name in names {
        if let Some(value) = item.props.get(*name) {
            DataType::Boolean.accept(name, value)?;
        }
    }
    Ok(())
}
