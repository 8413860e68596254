//! An order as SQL. The items that are sorted have the alias `a`.

use chunkvault_wire::odata::options::Order;

use super::place::{Key, Place};
use super::statement::Statement;
use crate::database::dialect::Dialect;
use crate::error::{Result, bad_request};

/// The properties that are sorted as numbers. AML writes them as text, and 10 must not come before 9.
const RANKS: [&str; 3] = ["priority", "sort_order", "file_version"];
/// The keys follow one other column, and SQL counts columns from 1.
const FIRST_KEY_COLUMN: usize = 2;

impl Statement<'_> {
    /// Returns a column for each key, each with a comma in front. After the item's position, they make a [`Place`].
    pub fn key_columns(&mut self, orders: &[Order]) -> Result<String> {
        let mut columns = String::new();
        for order in orders {
            columns += &format!(", {}", self.sort_key(order)?);
        }
        Ok(columns)
    }

    /// Returns the condition that the item comes after a place. The first key that differs decides, and null is the
    /// lowest.
    pub fn comes_after(&mut self, orders: &[Order], place: Place) -> Result<String> {
        let Place(keys, position) = place;
        let mut cases = String::new();
        for (order, key) in orders.iter().zip(keys) {
            // Where one of two different keys is null, the item's is the higher exactly if the place's is the null.
            let place_is_null = matches!(key, Key::Null);
            let if_either_is_null = if place_is_null == order.descending { "FALSE" } else { "TRUE" };
            let beyond = if order.descending { "<" } else { ">" };
            if self.dialect == Dialect::Postgres && !matches!(key, Key::Null | Key::Text(_)) {
                return bad_request("this $skiptoken is from another item database; start again from the first page");
            }
            let known = self.bind(key.into_value());
            cases += &format!("WHEN {} IS DISTINCT FROM {known} ", self.sort_key(order)?);
            cases += &format!("THEN IFNULL({} {beyond} {known}, {if_either_is_null}) ", self.sort_key(order)?);
        }

        let position = self.bind(position);
        let is_later_row = format!("{} > {position}", self.position);
        if cases.is_empty() {
            return Ok(is_later_row);
        }
        Ok(format!("CASE {cases}ELSE {is_later_row} END"))
    }

    fn sort_key(&mut self, order: &Order) -> Result<String> {
        let is_rank = order.path.last().is_some_and(|name| RANKS.contains(&name.as_str()));
        self.count_sort_key();
        let mut value = self.typed_value("a", &order.path)?;
        if is_rank {
            value = self.dialect.loose(&format!("as_number({value})"));
        }
        Ok(self.dialect.sort_key(&value))
    }
}

/// Returns the ORDER BY clause of a query for one column and the [`Statement::key_columns`].
pub fn order_by(orders: &[Order], position: &str) -> String {
    let mut terms = String::new();
    for (index, order) in orders.iter().enumerate() {
        let direction = if order.descending { "DESC NULLS LAST" } else { "ASC NULLS FIRST" };
        terms += &format!("{} {direction}, ", FIRST_KEY_COLUMN + index);
    }
    format!("ORDER BY {terms}{position}")
}
