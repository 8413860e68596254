//! A statement that is put together from a caller's query: its parameters, its memory, and how it reaches an item.

use std::collections::HashMap;
use std::rc::Rc;

use chunkvault_base::memory::Charge;
use chunkvault_wire::odata::filter::Filter;

use super::Scope;
use super::equality::is_indexed_lookup;
use super::generations::{FIRST_POSITION, HAS_POSITION_INDEXED, OWN_POSITION, Searched};
use super::values::type_of;
use crate::database::dialect::Dialect;
use crate::database::tables::declarations::item_types_of;
use crate::database::tables::links::link_column;
use crate::database::transaction::Transaction;
use crate::database::value::{Parameter, Value, Values, as_parameters};
use crate::database::visibility::TypeClass;
use crate::error::Result;
use crate::item::MAX_ITEM_BYTES;
use crate::item::declaration::Declaration;
use crate::item::names::{CONFIG_ID, FILE, LOCATED, TYPE_ID, check_name, is_relationship, type_name};

/// What SQLite takes to prepare and run a statement, for each byte of its text.
const BYTES_PER_SQL_BYTE: usize = 48;
/// The same for a condition, without the steps on its path.
const CONDITION_BYTES: usize = 2 << 10;
/// The first pages of a temporary table.
const TABLE_BYTES: usize = 100 << 10;
/// Only a few queries run at a time, so this many kept values of each are not worth a charge.
const FREE_KEPT_VALUES: usize = 8;
/// The limits on the length of a value under which a statement that keeps more is tried, one after the other.
const VALUE_LIMITS_BYTES: [usize; 3] = [16 << 10, 64 << 10, 256 << 10];

/// A statement in the making. Its methods return pieces of SQL, and it collects the values of their parameters.
pub struct Statement<'a> {
    pub transaction: &'a Transaction<'a>,
    pub dialect: Dialect,
    values: Vec<Value<'static>>,
    /// How many values of items the statement may keep a copy of at one time.
    kept_values: usize,
    /// How many aliases have been given out.
    aliases: usize,
    /// The types of the item `a`, as a list of parameters, while all items of those types are being searched.
    searched_types: Option<String>,
    /// The declarations of the types that an item can have, by its alias, where those are known.
    declarations: HashMap<String, Vec<Rc<Declaration>>>,
    /// What orders the items `a` where nothing else does: their row number, or that of their first generation.
    pub position: &'static str,
    /// Pays for the statement as it will be once SQLite has prepared it.
    charge: Charge,
}

/// The way from one item to the readable items behind one of its links or relationships.
pub struct Step {
    /// The alias of the items that it leads to.
    pub alias: String,
    /// The FROM and WHERE clauses that find them.
    pub from: String,
}

impl<'a> Statement<'a> {
    /// Starts a statement. The reader's row number is its first parameter.
    pub fn new(transaction: &'a Transaction<'a>) -> Self {
        Self {
            transaction,
            dialect: transaction.dialect(),
            values: vec![Value::Integer(transaction.reader.user)],
            kept_values: 0,
            aliases: 0,
            searched_types: None,
            declarations: HashMap::new(),
            position: OWN_POSITION,
            charge: transaction.memory.empty(),
        }
    }

    /// Adds a parameter with this value, and returns its placeholder.
    pub fn bind(&mut self, value: impl Parameter) -> String {
        self.values.push(value.to_value().into_owned());
        format!("?{}", self.values.len())
    }

    /// Does the same for a list or a map, which goes as JSON.
    pub fn bind_json(&mut self, value: serde_json::Value) -> String {
        self.bind(self.dialect.json(value))
    }

    /// Charges for one more condition, which keeps a copy of the value that it tests.
    pub fn count_condition(&mut self) -> Result<()> {
        self.charge.grow(CONDITION_BYTES)?;
        self.kept_values += 1;
        Ok(())
    }

    /// Charges for memory that the statement needs until it has run.
    pub fn charge_for(&mut self, bytes: usize) -> Result<()> {
        Ok(self.charge.grow(bytes)?)
    }

    /// Charges for a piece of the statement's text.
    pub fn charge_for_sql(&mut self, sql: &str) -> Result<()> {
        self.charge_for(sql.len() * BYTES_PER_SQL_BYTE)
    }

    /// Charges for a query inside the statement whose result goes into a table. SQLite copies its tree, with all that is
    /// nested in that.
    pub fn charge_for_nested_query(&mut self, sql: &str) -> Result<()> {
        self.charge_for(TABLE_BYTES)?;
        self.charge_for_sql(sql)
    }

    /// Notes which types the item with this alias can have.
    pub fn note_types(&mut self, item: &str, kinds: &[String]) -> Result<()> {
        self.declarations.insert(item.into(), self.transaction.declarations_of_types(kinds)?);
        Ok(())
    }

    /// Makes the statement one about the items `a` in a scope, and returns their types.
    pub fn look_at(&mut self, scope: &Scope, filter: Option<&Filter>) -> Result<Vec<String>> {
        let kinds = self.transaction.concrete_types(&scope.kind)?;
        self.note_types("a", &kinds)?;
        if scope.source.is_none() {
            self.position = self.position_among(&kinds, filter)?;
        }
        Ok(kinds)
    }

    /// Returns the condition that the item `a` is in the scope, meets the filter, and may be read.
    pub fn matching(&mut self, scope: &Scope, filter: Option<&Filter>) -> Result<String> {
        let kinds = &self.look_at(scope, filter)?;
        let Searched { types, condition } = self.searched("a", kinds, filter)?;
        let mut conditions = vec![condition];
        // SQLite would rather read the whole type in order than sort the few items that a better index finds.
        let has_files = kinds.iter().any(|kind| kind == FILE || kind == LOCATED);
        if self.position == FIRST_POSITION && !has_files && !filter.is_some_and(is_indexed_lookup) {
            conditions.push(HAS_POSITION_INDEXED.into());
        }
        match scope.source {
            Some(source) => conditions.push(format!("a.source = {}", self.bind(source))),
            None => self.searched_types = Some(types),
        }
        if let Some(filter) = filter {
            conditions.push(self.condition("a", filter)?);
        }
        conditions.push(self.transaction.read_condition(TypeClass::of_all(kinds)).into());
        Ok(conditions.join(" AND "))
    }

    /// Returns the types of an item that is searched for among all of them, and none for one that is reached by a link.
    pub fn types_to_search(&self, item: &str) -> Option<String> {
        self.searched_types.clone().filter(|_| item == "a")
    }

    /// Returns the declarations of the types that an item can have, unless it can have any.
    pub fn declarations_of(&self, item: &str) -> Option<&[Rc<Declaration>]> {
        self.declarations.get(item).map(Vec::as_slice)
    }

    /// Returns the way to the readable items of a type that meet a filter, for a query inside the statement.
    pub fn search(&mut self, kind: &str, filter: Option<&Filter>) -> Result<Step> {
        let alias = self.new_alias();
        let kinds = self.transaction.concrete_types(kind)?;
        self.note_types(&alias, &kinds)?;
        let searched = self.searched(&alias, &kinds, filter)?;
        let mut step = self.readable_by(alias, &searched.condition, TypeClass::of_all(&kinds))?;
        if let Some(filter) = filter {
            step.from += &format!(" AND {}", self.condition(&step.alias, filter)?);
        }
        Ok(step)
    }

    /// Notes one more sort key, which the statement keeps a copy of.
    pub fn count_sort_key(&mut self) {
        self.kept_values += 1;
    }

    /// Calls `query` with the values of the parameters, under `--query-timeout`.
    ///
    /// SQLite keeps a copy of a value for each condition, and only the data tells how large those are. So a statement
    /// with many conditions is first allowed small values, and is charged for larger ones only once it meets them.
    pub fn run<T>(&self, query: impl Fn(Values<'_>) -> Result<T>) -> Result<T> {
        let connection = self.transaction.connection;
        let values = as_parameters(&self.values);
        let run = || connection.timed(|| query(&values));
        if self.kept_values <= FREE_KEPT_VALUES {
            return run();
        }

        let memory = self.transaction.memory;
        for value_bytes in VALUE_LIMITS_BYTES {
            let _charge = memory.charge(self.kept_values * value_bytes)?;
            if let Some(outcome) = connection.with_values_up_to(value_bytes, run)? {
                return Ok(outcome);
            }
        }
        let _charge = memory.charge(self.kept_values * MAX_ITEM_BYTES)?;
        run()
    }

    /// Returns the row number that an item property of `item` points to.
    pub fn link_target(&mut self, item: &str, name: &str) -> String {
        if let Some(column) = link_column(name) {
            return format!("{item}.{column}");
        }
        let bound_name = self.bind(name.to_string());
        let stored = format!("(SELECT target FROM links WHERE item = {item}.seq AND name = {bound_name})");
        match name {
            CONFIG_ID => {
                let first_generation = format!("(SELECT seq FROM items WHERE id = {item}.config)");
                let unversioned = format!("IFNULL({stored}, {item}.seq)");
                format!("CASE WHEN {item}.generation IS NULL THEN {unversioned} ELSE {first_generation} END")
            }
            TYPE_ID => format!("IFNULL({stored}, ({} LIMIT 1))", item_types_of(self.dialect, "seq", &type_of(item))),
            _ => stored,
        }
    }

    /// Returns the step from `item` through its link or relationship `name`.
    pub fn step(&mut self, item: &str, name: &str) -> Result<Step> {
        check_name(name)?;
        let alias = self.new_alias();
        let class;
        let join;
        if is_relationship(name) {
            let kind = type_name(name)?;
            class = TypeClass::of(&kind);
            self.note_types(&alias, std::slice::from_ref(&kind))?;
            join = format!("{alias}.source = {item}.seq AND {alias}.type = {}", self.bind(kind));
        } else {
            let leads_to_user = matches!(name, "created_by_id" | "modified_by_id");
            class = if leads_to_user { TypeClass::User } else { TypeClass::Unknown };
            let target = self.link_target(item, name);
            join = format!("{alias}.seq = {}", self.unless_guarded(item, name, target)?);
        }
        self.readable_by(alias, &join, class)
    }

    /// Returns an alias that no other part of the statement has.
    pub fn new_alias(&mut self) -> String {
        self.aliases += 1;
        format!("a{}", self.aliases)
    }

    /// Returns the step to the readable items that meet the condition `join`.
    pub fn readable_by(&mut self, alias: String, join: &str, class: TypeClass) -> Result<Step> {
        let is_readable = self.transaction.reader.may_read(&alias, class);
        let from = format!("FROM items {alias} WHERE {join} AND {is_readable}");

        self.kept_values += 2;
        self.transaction.check()?;
        self.charge_for_sql(&from)?;
        Ok(Step { alias, from })
    }
}
