//! Which xProperties a type or a class gives, and which classes an item is in.

use super::declarations::{is_effective, is_in_force};
use crate::database::transaction::Transaction;
use crate::database::value::params;
use crate::error::Result;
use crate::item::data_type::DataType;
use crate::item::declaration::Property;
use crate::item::names::{
    CLASS, CLASS_EXTENSION, CLASSIFICATION_SUFFIX, EXTENDED_PROPERTY, ITEM_TYPE, PARENT, TYPE_EXTENSION, is_extended,
    type_name,
};
use crate::item::{Item, Seq};

/// Returns a query for the classes that another query finds, and for all that descend from those.
pub fn with_descendants(classes: &str) -> String {
    format!(
        "WITH RECURSIVE tree (class) AS ({classes} UNION SELECT c.seq FROM tree \
         CROSS JOIN links k INDEXED BY links_by_target ON k.target = tree.class CROSS JOIN items c ON c.seq = k.item \
         WHERE +k.name = '{PARENT}' AND {}) SELECT class FROM tree",
        is_effective("c", CLASS)
    )
}

/// Returns a query for the classes that themselves give the xProperty whose name is the expression `name`.
pub fn classes_giving(name: &str) -> String {
    format!(
        "SELECT c.seq FROM items d CROSS JOIN items r ON r.related = d.seq CROSS JOIN items c ON c.seq = r.source \
         WHERE d.name = {name} AND r.type = '{CLASS_EXTENSION}' AND {} AND {} AND {}",
        is_effective("d", EXTENDED_PROPERTY),
        is_in_force("r"),
        is_effective("c", CLASS)
    )
}

impl Transaction<'_> {
    /// Returns the xProperties that the rows of an ItemType or of an xClass lead to.
    pub(super) fn definitions_under(&self, source: Seq, relationship: &str) -> Result<Vec<Property>> {
        let mut properties = Vec::new();
        for row in self.rows_in_force(source, relationship)? {
            if let Some(definition) = self.item_in_force(row.related, EXTENDED_PROPERTY)? {
                properties.extend(self.property_of(&definition)?.filter(|property| is_extended(&property.name)));
            }
        }
        Ok(properties)
    }

    /// Returns the xProperties that an item has from its classes and from their ancestors.
    pub fn class_properties(&self, item: &Item) -> Result<Vec<Property>> {
        let relationship = format!("{}{CLASSIFICATION_SUFFIX}", item.kind);
        if self.relationship_rows(item.seq, &relationship)?.is_empty() {
            return Ok(Vec::new());
        }
        let is_class = is_effective("c", CLASS);
        let query = format!(
            "WITH RECURSIVE own (class) AS (SELECT c.seq FROM items r CROSS JOIN items c ON c.seq = r.related \
             WHERE r.source = ?1 AND r.type = ?2 AND {is_class} UNION SELECT c.seq FROM own \
             CROSS JOIN links k ON k.item = own.class AND k.name = '{PARENT}' CROSS JOIN items c ON c.seq = k.target \
             WHERE {is_class}) SELECT class FROM own"
        );
        let mut properties = Vec::new();
        for class in self.column(&query, params![item.seq, relationship])? {
            properties.extend(self.definitions_under(class, CLASS_EXTENSION)?);
        }
        Ok(properties)
    }

    /// Returns the kind of an xProperty's values, if it is defined and all of its definitions agree on that.
    pub(in crate::database) fn kind_of_extended(&self, name: &str) -> Result<Option<DataType>> {
        let query = format!(
            "SELECT DISTINCT IFNULL(CAST(d.props ->> '$.data_type' AS TEXT), '') FROM items d WHERE d.name = ?1 AND {}",
            is_effective("d", EXTENDED_PROPERTY)
        );
        Ok(match &self.column::<String>(&query, params![name])?[..] {
            [only] => DataType::named(Some(only)),
            _ => None,
        })
    }

    /// Whether any class gives an xProperty.
    pub(in crate::database) fn is_given_by_a_class(&self, name: &str) -> Result<bool> {
        self.has_rows(&format!("{} LIMIT 1", classes_giving("?1")), params![name])
    }

    /// Returns the types that have an xProperty assigned, or an item in a class.
    pub(super) fn extended_types(&self) -> Result<Vec<String>> {
        let query = format!(
            "SELECT DISTINCT t.name FROM items r CROSS JOIN items t ON t.seq = r.source \
             WHERE r.type = '{TYPE_EXTENSION}' AND t.name IS NOT NULL AND {} AND {}",
            is_in_force("r"),
            is_effective("t", ITEM_TYPE)
        );
        let mut names: Vec<String> = self.column(&query, params![])?;
        for kind in self.stored_types(u32::MAX)? {
            let start = kind.len().saturating_sub(CLASSIFICATION_SUFFIX.len());
            if let Some((classified, suffix)) = kind.split_at_checked(start)
                && suffix.eq_ignore_ascii_case(CLASSIFICATION_SUFFIX)
            {
                names.push(classified.into());
            }
        }
        Ok(names.iter().filter_map(|name| type_name(name).ok()).collect())
    }

    /// Whether a Permission_PropertyValue guards any value, be it of a File that can still be restored.
    pub fn guards_a_value(&self, permission: Seq) -> Result<bool> {
        let query = "SELECT 1 FROM links WHERE target = ?1 AND name LIKE '%@%' \
                     UNION ALL SELECT 1 FROM deleted_links WHERE target = ?1 AND name LIKE '%@%' LIMIT 1";
        self.has_rows(query, params![permission])
    }
}
