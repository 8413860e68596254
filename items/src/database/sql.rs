//! Filters and orders as SQL. A caller's text, property names included, only ever becomes a parameter.

use chunkvault_base::memory::Charge;
use chunkvault_wire::odata::filter::{Comparison, Filter, Literal, Test};
use chunkvault_wire::odata::options::Order;
use rusqlite::types::Value;
use rusqlite::{ParamsFromIter, params_from_iter};

use super::WILDCARD;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{
    Key, LINK_COLUMNS, MAX_ITEM_BYTES, NAMING_PROPERTIES, Place, Seq, Session, USER, check_name, is_relationship,
    type_name,
};

/// What SQLite takes to prepare and run a statement, for each byte of its text.
const BYTES_PER_SQL_BYTE: usize = 48;
/// The same for a condition, without the steps on its path.
const CONDITION_BYTES: usize = 2 << 10;
/// Only a few queries run at a time, so this many values of each are not worth a charge.
const FREE_KEPT_VALUES: usize = 8;
const MAX_PATTERN_BYTES: usize = 50_000;

/// A statement in the making.
pub struct Sql<'a> {
    session: &'a Session<'a>,
    values: Vec<Value>,
    /// How many values of items the statement may keep a copy of at one time.
    kept_values: usize,
    aliases: usize,
    /// For the statement, once SQLite has prepared it.
    charge: Charge,
}

impl<'a> Sql<'a> {
    /// The reader's row number is its first parameter.
    pub fn new(session: &'a Session<'a>) -> Self {
        Self {
            session,
            values: vec![session.who.actor.seq.into()],
            kept_values: 0,
            aliases: 0,
            charge: session.who.memory.empty(),
        }
    }

    pub fn bind(&mut self, value: impl Into<Value>) -> String {
        self.values.push(value.into());
        format!("?{}", self.values.len())
    }

    /// Runs the finished statement. SQLite keeps a copy of a value for each condition, and only the data tells how large
    /// those are. So a statement with many conditions is first allowed small values, and is charged for larger ones
    /// only once it meets them.
    pub fn run<T>(&self, query: impl Fn(ParamsFromIter<&Vec<Value>>) -> Result<T>) -> Result<T> {
        let db = self.session.db;
        let run = || db.timed(|| query(params_from_iter(&self.values)));
        if self.kept_values <= FREE_KEPT_VALUES {
            return run();
        }
        let memory = &self.session.who.memory;
        for value_bytes in [16 << 10, 64 << 10, 256 << 10] {
            let _charge = memory.charge(self.kept_values * value_bytes)?;
            if let Some(outcome) = db.with_values_up_to(value_bytes, run)? {
                return Ok(outcome);
            }
        }
        let _charge = memory.charge(self.kept_values * MAX_ITEM_BYTES)?;
        run()
    }

    fn count_text(&mut self, text: &str) -> Result<()> {
        self.session.db.check()?;
        Ok(self.charge.grow(text.len() * BYTES_PER_SQL_BYTE)?)
    }

    fn link(&mut self, item: &str, name: &str) -> String {
        match LINK_COLUMNS.iter().find(|(property, _)| *property == name) {
            Some((_, column)) => format!("{item}.{column}"),
            None => {
                format!("(SELECT target FROM links WHERE item = {item}.seq AND name = {})", self.bind(name.to_string()))
            }
        }
    }

    /// A new alias, and the FROM clause that reaches the readable items behind `name`.
    fn step(&mut self, item: &str, name: &str) -> Result<(String, String)> {
        self.aliases += 1;
        let next = format!("a{}", self.aliases);
        let kind = is_relationship(name).then(|| type_name(name)).transpose()?;
        let join = match &kind {
            Some(kind) => format!("{next}.source = {item}.seq AND {next}.type = {}", self.bind(kind.clone())),
            None => format!("{next}.seq = {}", self.link(item, name)),
        };
        let kind = kind.or_else(|| ["created_by_id", "modified_by_id"].contains(&name).then(|| USER.into()));
        self.kept_values += 2;
        let from = format!("FROM items {next} WHERE {join} AND {}", self.session.is_readable(&next, kind.as_deref()));
        self.count_text(&from)?;
        Ok((next, from))
    }

    /// The value at the end of a path of item properties. An item property's own value is its target's id.
    fn value(&mut self, item: &str, path: &[String]) -> Result<String> {
        let Some((name, rest)) = path.split_first() else { return bad_request("a property name is missing") };
        check_name(name)?;
        if is_relationship(name) {
            return bad_request(format!("{name} is a relationship, and has no single value"));
        }
        Ok(match name.as_str() {
            _ if !rest.is_empty() => {
                let (next, from) = self.step(item, name)?;
                format!("(SELECT {} {from})", self.value(&next, rest)?)
            }
            "id" => format!("{item}.id"),
            "created_on" | "modified_on" => format!("strftime('%Y-%m-%dT%H:%M:%S', {item}.{name}, 'unixepoch')"),
            "keyed_name" => {
                let names = NAMING_PROPERTIES.map(|name| format!("{item}.props ->> '$.{name}'"));
                format!("COALESCE({}, {item}.id)", names.join(", "))
            }
            _ => {
                let plain = format!("{item}.props ->> {}", self.bind(format!("$.\"{name}\"")));
                if !self.session.is_ever_a_link(name)? {
                    return Ok(format!("({plain})"));
                }
                let (next, from) = self.step(item, name)?;
                format!("COALESCE({plain}, (SELECT {next}.id {from}))")
            }
        })
    }

    fn text(&mut self, item: &str, path: &[String]) -> Result<String> {
        let indexed = ["id", "item_number", "name", "filename"].into_iter().find(|column| path == [*column]);
        match indexed {
            Some(column) => Ok(format!("{item}.{column}")),
            None => Ok(format!("CAST({} AS TEXT)", self.value(item, path)?)),
        }
    }

    /// May be NULL, which counts as false.
    pub fn condition(&mut self, item: &str, filter: &Filter) -> Result<String> {
        let mut join = |filters: &[Filter], word: &str| {
            let parts: Vec<_> = filters.iter().map(|filter| self.condition(item, filter)).collect::<Result<_>>()?;
            Ok(if parts.is_empty() { "1".into() } else { format!("({})", parts.join(word)) })
        };
        match filter {
            Filter::All(filters) => join(filters, " AND "),
            Filter::Any(filters) => join(filters, " OR "),
            Filter::Not(inner) => Ok(format!("NOT IFNULL({}, 0)", self.condition(item, inner)?)),
            Filter::Through(name, inner) => {
                let (next, from) = self.step(item, name)?;
                Ok(format!("EXISTS (SELECT 1 {from} AND {})", self.condition(&next, inner)?))
            }
            Filter::Test(path, test) => match path.split_first() {
                Some((first, rest)) if !rest.is_empty() && path.iter().any(|name| is_relationship(name)) => self
                    .condition(item, &Filter::Through(first.clone(), Filter::Test(rest.into(), test.clone()).into())),
                _ => self.test(item, path, test),
            },
        }
    }

    fn test(&mut self, item: &str, path: &[String], test: &Test) -> Result<String> {
        self.charge.grow(CONDITION_BYTES)?;
        self.kept_values += 1;
        // Any text may stand between two pieces.
        let pieces: Vec<&str> = match test {
            Test::Compare(comparison, value) => return self.compare(item, path, *comparison, value),
            Test::Contains(text) => vec!["", text, ""],
            Test::StartsWith(text) => vec![text, ""],
            Test::EndsWith(text) => vec!["", text],
            Test::Like(pattern) if pattern.len() > MAX_PATTERN_BYTES => {
                return Err(ItemError::TooLarge(format!("a pattern has at most {MAX_PATTERN_BYTES} bytes")));
            }
            Test::Like(pattern) => pattern.split(['%', '*']).collect(),
        };
        let pattern = pieces.iter().map(|piece| piece.as_bytes()).collect::<Vec<_>>().join(&WILDCARD);
        let pattern = self.bind(pattern.to_ascii_lowercase());
        // Beside a constant argument, SQLite would keep each call's text until the statement ends.
        Ok(format!("fits_pattern({}, CASE WHEN {item}.seq THEN {pattern} END)", self.text(item, path)?))
    }

    fn compare(&mut self, item: &str, path: &[String], comparison: Comparison, literal: &Literal) -> Result<String> {
        let operator = match comparison {
            Comparison::Eq if *literal == Literal::Null => "IS",
            Comparison::Eq => "=",
            Comparison::Ne => "IS NOT",
            Comparison::Gt => ">",
            Comparison::Ge => ">=",
            Comparison::Lt => "<",
            Comparison::Le => "<=",
        };
        let name = path.last().map_or("", String::as_str);
        let is_column_link = LINK_COLUMNS.iter().any(|(property, _)| *property == name);
        let (value, other) = match literal {
            // By way of the link's index, instead of a look at every item.
            Literal::Text(id) if is_column_link && path.len() == 1 && comparison == Comparison::Eq => {
                let target = self.session.readable_seq(&id.to_ascii_uppercase())?;
                return Ok(format!("{} = {}", self.link(item, name), self.bind(target)));
            }
            Literal::Text(id) if is_column_link || name == "id" => {
                (self.text(item, path)?, id.to_ascii_uppercase().into())
            }
            Literal::Text(text) => (self.text(item, path)?, text.clone().into()),
            Literal::Null => (self.value(item, path)?, Value::Null),
            Literal::Integer(number) => (format!("as_number({})", self.value(item, path)?), (*number).into()),
            Literal::Decimal(number) => (format!("as_number({})", self.value(item, path)?), (*number).into()),
            Literal::Bool(flag) => {
                let cases = "WHEN '1' THEN 1 WHEN 'true' THEN 1 WHEN '0' THEN 0 WHEN 'false' THEN 0";
                (format!("CASE {} {cases} END", self.text(item, path)?), (*flag).into())
            }
        };
        Ok(format!("{value} {operator} {}", self.bind(other)))
    }

    /// What the item `a` is sorted by.
    fn key(&mut self, order: &Order) -> Result<String> {
        // AML writes these as text, and 10 must not come before 9.
        let is_rank =
            order.path.last().is_some_and(|name| ["priority", "sort_order", "file_version"].contains(&name.as_str()));
        let function = if is_rank { "as_number" } else { "sort_key" };
        self.kept_values += 1;
        Ok(format!("{function}({})", self.value("a", &order.path)?))
    }

    /// The columns of a query that is sorted by [`order_by`]: the item's row number, and then its keys.
    pub fn columns(&mut self, orders: &[Order]) -> Result<String> {
        let mut columns = String::from("a.seq");
        for order in orders {
            columns += &format!(", {}", self.key(order)?);
        }
        Ok(columns)
    }

    /// The item `a` comes after a place in the order. The first key that differs decides, and null is the lowest.
    pub fn after(&mut self, orders: &[Order], Place(keys, seq): Place) -> Result<String> {
        let mut cases = String::new();
        for (order, key) in orders.iter().zip(keys) {
            let if_either_is_null = matches!(key, Key::Null) != order.descending;
            let beyond = if order.descending { "<" } else { ">" };
            let known = self.bind(key);
            cases += &format!("WHEN {} IS NOT {known} ", self.key(order)?);
            cases += &format!("THEN IFNULL({} {beyond} {known}, {}) ", self.key(order)?, u8::from(if_either_is_null));
        }
        let later_row = format!("a.seq > {}", self.bind(seq));
        Ok(if cases.is_empty() { later_row } else { format!("CASE {cases}ELSE {later_row} END") })
    }
}

pub fn order_by(orders: &[Order]) -> String {
    let term =
        |(column, order): (usize, &Order)| format!("{column} {}, ", if order.descending { "DESC" } else { "ASC" });
    format!("ORDER BY {}a.seq", (2..).zip(orders).map(term).collect::<String>())
}

impl Session<'_> {
    fn readable_seq(&self, id: &str) -> Result<Option<Seq>> {
        let query = format!("SELECT seq FROM items a WHERE id = ?2 AND {}", self.a_is_readable(None));
        Ok(self.column(&query, rusqlite::params![self.who.actor.seq, id])?.pop())
    }

    /// Most properties never are, and leaving that case out makes their statements far shorter.
    fn is_ever_a_link(&self, name: &str) -> Result<bool> {
        let has_column = LINK_COLUMNS.iter().any(|(property, _)| *property == name);
        Ok(has_column || self.holds("SELECT 1 FROM links WHERE name = ?1 LIMIT 1", [name])?)
    }
}
