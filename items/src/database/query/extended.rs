//! xProperties and xClasses in a query: who may see a value, how it is defined, and which classes an item is in.

use chunkvault_wire::odata::filter::{DefinedAs, Filter};

use super::statement::{Statement, Step};
use super::values::type_of;
use crate::database::tables::declarations::is_effective;
use crate::database::tables::extensions::{classes_giving, with_descendants};
use crate::database::visibility::{self, AccessFlag, Role, TypeClass};
use crate::error::{Result, bad_request};
use crate::item::names::{CLASS, CLASSIFICATION_SUFFIX, check_name, explicit_key, guard_name, is_extended};

/// A recursive query has a queue, a set of what it has seen, and its result.
const TABLES_OF_A_RECURSION: usize = 3;

/// Returns the condition that `row` puts `item` into a class.
fn classifies(row: &str, item: &str) -> String {
    format!("{row}.source = {item}.seq AND {row}.type = ({} || '{CLASSIFICATION_SUFFIX}')", type_of(item))
}

impl Statement<'_> {
    /// Returns `value`, which is that of a property of `item`, but null where the reader may not see it.
    pub fn unless_guarded(&mut self, item: &str, name: &str, value: String) -> Result<String> {
        let is_exempt = !is_extended(name) || self.transaction.reader.role == Role::Admin;
        if is_exempt || !self.transaction.is_ever_a_link(&guard_name(name))? {
            return Ok(value);
        }
        let guard = self.bind(guard_name(name));
        let is_granted = visibility::grants("k.target", AccessFlag::Get);
        let refusals =
            format!("SELECT 1 FROM links k WHERE k.item = {item}.seq AND k.name = {guard} AND NOT {is_granted}");
        self.charge_for_sql(&refusals)?;
        Ok(format!("CASE WHEN NOT EXISTS ({refusals}) THEN {value} END"))
    }

    /// Returns the condition that an item has an xProperty, in the stated way or else in either.
    pub fn is_defined(&mut self, item: &str, name: &str, way: Option<DefinedAs>) -> Result<String> {
        check_name(name)?;
        if !is_extended(name) {
            return bad_request(format!("{name} is no xProperty, whose names start with xp-"));
        }
        self.count_condition()?;
        let row = self.new_alias();
        let classes = with_descendants(&classes_giving(&self.bind(name.to_string())));
        let by_class = format!(
            "EXISTS (SELECT 1 FROM items {row} WHERE {} AND +{row}.related IN ({classes}))",
            classifies(&row, item)
        );
        for _ in 0..TABLES_OF_A_RECURSION {
            self.charge_for_nested_query(&by_class)?;
        }
        if way == Some(DefinedAs::Class) {
            return Ok(by_class);
        }

        // Without a note, the value was stored while its type took any xProperty.
        let noted = format!("{} = '1'", self.dialect.text_of(&self.stored(item, &explicit_key(name))));
        let has_value = format!("{} IS NOT NULL", self.stored(item, name));
        Ok(match way {
            Some(_) => format!("IFNULL({noted}, {has_value} AND NOT {by_class})"),
            None => format!("(IFNULL({noted}, {has_value}) OR {by_class})"),
        })
    }

    /// Returns the condition that an item is in a class which meets the filter.
    pub fn is_classified(&mut self, item: &str, filter: &Filter) -> Result<String> {
        let classes = self.classes_meeting(filter)?;
        self.charge_for_nested_query(&classes)?;
        let row = self.new_alias();
        let join = format!("{} AND +{row}.related IN ({classes})", classifies(&row, item));
        let Step { from, .. } = self.readable_by(row, &join, TypeClass::NotFile)?;
        Ok(format!("EXISTS (SELECT 1 {from})"))
    }

    /// Returns the condition that an item is a class which meets the filter, or descends from one.
    pub fn is_class_or_descendant(&mut self, item: &str, filter: &Filter) -> Result<String> {
        let classes = with_descendants(&self.classes_meeting(filter)?);
        for _ in 0..TABLES_OF_A_RECURSION {
            self.charge_for_nested_query(&classes)?;
        }
        Ok(format!("{item}.seq IN ({classes})"))
    }

    fn classes_meeting(&mut self, filter: &Filter) -> Result<String> {
        let Step { alias, from } = self.search(CLASS, Some(filter))?;
        Ok(format!("SELECT {alias}.seq {from} AND {}", is_effective(&alias, CLASS)))
    }
}
