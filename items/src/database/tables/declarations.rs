//! Reading the items that declare a type. An item is *in force* if it is not dormant.
//!
//! Format 1 did not check such items, so whatever makes no sense in one is passed over here.

use std::rc::Rc;

use crate::database::dialect::Dialect;
use crate::database::transaction::{NewFiles, Transaction};
use crate::database::value::params;
use crate::error::Result;
use crate::item::data_type::DataType;
use crate::item::declaration::{Declaration, POLYMORPHIC, Property, Versioning};
use crate::item::names::{
    CONTAINER, ITEM_TYPE, MORPHAE, PROPERTY, SEQUENCE, TYPE_EXTENSION, built_in_type, check_name, item_id, type_name,
};
use crate::item::{Item, Seq, is_blank};

/// A request may name any number of types.
const MAX_REMEMBERED_TYPES: usize = 64;
const DATA_SOURCE: &str = "data_source";

/// Returns the condition that an item is not dormant.
pub fn is_in_force(item: &str) -> String {
    format!("{item}.seq NOT IN (SELECT item FROM dormant_items)")
}

/// Returns the condition that an item has this type, is no row, and is in force.
pub fn is_effective(item: &str, kind: &str) -> String {
    format!("{item}.type = '{kind}' AND {item}.source IS NULL AND {}", is_in_force(item))
}

/// Returns a query for a column of the ItemTypes that declare the type whose name is the expression `kind`.
pub fn item_types_of(dialect: Dialect, column: &str, kind: &str) -> String {
    format!(
        "SELECT d.{column} FROM items d INDEXED BY item_types WHERE {} AND {} ORDER BY d.seq",
        dialect.indexed("replace(trim(d.name), ' ', '_')", "=", kind),
        is_effective("d", ITEM_TYPE)
    )
}

impl Transaction<'_> {
    /// Returns how the items of a type behave. That holds whether or not the reader may read its ItemType.
    pub fn declaration(&self, kind: &str) -> Result<Rc<Declaration>> {
        let remembered =
            self.declarations.borrow().iter().find(|(name, _)| name == kind).map(|(_, known)| known.clone());
        if let Some(declaration) = remembered {
            return Ok(declaration);
        }
        let declaration = Rc::new(self.knowing(NewFiles::CannotChangeIt, || self.load_declaration(kind))?);
        let mut remembered = self.declarations.borrow_mut();
        remembered.truncate(MAX_REMEMBERED_TYPES - 1);
        remembered.insert(0, (kind.into(), declaration.clone()));
        Ok(declaration)
    }

    /// Returns the declaration of each of these types.
    pub fn declarations_of_types(&self, kinds: &[String]) -> Result<Vec<Rc<Declaration>>> {
        kinds.iter().map(|kind| self.declaration(kind)).collect()
    }

    /// Returns a type itself, and if it is a poly type, all the types whose items count as its own.
    pub fn concrete_types(&self, kind: &str) -> Result<Vec<String>> {
        let mut kinds = vec![kind.to_string()];
        let mut next = 0;
        while let Some(kind) = kinds.get(next) {
            for member in self.declaration(kind)?.members.iter().flatten() {
                self.check()?;
                if !kinds.iter().any(|known| known.eq_ignore_ascii_case(member)) {
                    kinds.push(member.clone());
                }
            }
            next += 1;
        }
        Ok(kinds)
    }

    /// Makes the next [`Self::declaration`] read the items again. Call this after any of them has changed.
    pub fn forget_declarations(&self) {
        self.declarations.borrow_mut().clear();
    }

    /// Returns the ItemTypes in force that declare a type. Only format 1 can have left more than one.
    pub fn item_types(&self, kind: &str) -> Result<Vec<Seq>> {
        self.column(&item_types_of(self.dialect(), "seq", "?1"), params![kind])
    }

    /// Returns an item's rows of one relationship that are in force.
    pub fn rows_in_force(&self, source: Seq, relationship: &str) -> Result<Vec<Item>> {
        let condition = format!("source = ?1 AND type = ?2 AND {} ORDER BY seq", is_in_force("a"));
        self.items_where(&condition, params![source, relationship])
    }

    /// Returns a link's target, if it is an item of this type that is in force and is no row.
    pub fn item_in_force(&self, target: Option<Seq>, kind: &str) -> Result<Option<Item>> {
        let condition = format!("seq = ?1 AND type = ?2 AND source IS NULL AND {}", is_in_force("a"));
        Ok(self.items_where(&condition, params![target, kind])?.pop())
    }

    /// Returns the items in force that have a type and a name, in any case of its ASCII letters.
    pub fn items_named(&self, kind: &str, name: &str) -> Result<Vec<Item>> {
        let has_name = self.dialect().indexed("name", "=", "?2");
        let condition = format!("type = ?1 AND {has_name} AND source IS NULL AND {} ORDER BY +seq", is_in_force("a"));
        self.items_where(&condition, params![kind, name])
    }

    /// Whether an item has no effect yet, because it may not be an admin's.
    pub fn is_dormant(&self, item: Seq) -> Result<bool> {
        self.has_rows("SELECT item FROM dormant_items WHERE item = ?1", params![item])
    }

    /// Puts an item in force.
    pub fn wake(&self, item: Seq) -> Result<()> {
        self.execute("DELETE FROM dormant_items WHERE item = ?1", params![item])
    }

    /// Reads a Property row. Returns none if it has no usable name.
    pub fn property_of(&self, row: &Item) -> Result<Option<Property>> {
        let Some(name) = row.text("name").filter(|name| check_name(name).is_ok()) else { return Ok(None) };
        let data_type = DataType::named(row.text("data_type").as_deref()).unwrap_or(DataType::Text);
        let mut property = Property::plain(name, data_type);
        property.is_required = row.flag("is_required") == Some(true);
        property.default = row.props.get("default_value").filter(|value| !is_blank(value)).cloned();
        property.behavior = row.text("item_behavior");
        match data_type {
            DataType::Sequence => property.sequence = self.data_source(row, SEQUENCE)?.map(|sequence| sequence.seq),
            DataType::Item => property.target = self.target_of(row)?,
            _ => {}
        }
        Ok(Some(property))
    }

    fn load_declaration(&self, kind: &str) -> Result<Declaration> {
        let mut declaration = Declaration::built_in(kind);
        if kind.eq_ignore_ascii_case(CONTAINER) {
            return Ok(Declaration { members: Some(self.extended_types()?), ..declaration });
        }
        let Some(item_type) = self.item_types(kind)?.first().map(|seq| self.item(*seq)).transpose()?.flatten() else {
            return Ok(declaration);
        };
        declaration.id = item_type.id.clone();
        declaration.item_type = Some(item_type.seq);
        if item_type.flag("is_versionable") == Some(true) && built_in_type(kind).is_none() {
            let is_manual = item_type.flag("manual_versioning") == Some(true);
            declaration.versioning = if is_manual { Versioning::OnRequest } else { Versioning::Automatic };
        }
        for row in self.rows_in_force(item_type.seq, PROPERTY)? {
            declaration.properties.extend(self.property_of(&row)?);
        }
        declaration.extended = self.definitions_under(item_type.seq, TYPE_EXTENSION)?;
        if item_type.text("implementation_type").as_deref() == Some(POLYMORPHIC) && built_in_type(kind).is_none() {
            declaration.members = Some(self.members_of(&item_type)?);
        }
        Ok(declaration)
    }

    fn members_of(&self, poly_type: &Item) -> Result<Vec<String>> {
        let mut members = Vec::new();
        for row in self.rows_in_force(poly_type.seq, MORPHAE)? {
            let name = self.item_in_force(row.related, ITEM_TYPE)?.and_then(|member| member.text("name"));
            members.extend(name.and_then(|name| type_name(&name).ok()));
        }
        Ok(members)
    }

    /// Returns the item that a Property's `data_source` names, as a link or as a bare id.
    fn data_source(&self, row: &Item, kind: &str) -> Result<Option<Item>> {
        let target = match row.text(DATA_SOURCE).and_then(|id| item_id(&id).ok()) {
            Some(id) => self.item_by_id(&id)?.map(|item| item.seq),
            None => self.link_target(row, DATA_SOURCE)?,
        };
        self.item_in_force(target, kind)
    }

    /// Returns the type that an item property must point to. Its `data_source` is an ItemType, or a type's name.
    fn target_of(&self, row: &Item) -> Result<Option<String>> {
        let name = match self.data_source(row, ITEM_TYPE)? {
            Some(item_type) => item_type.text("name"),
            None => row.text(DATA_SOURCE).filter(|text| item_id(text).is_err()),
        };
        Ok(name.and_then(|name| type_name(&name).ok()))
    }
}
