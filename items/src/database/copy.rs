//! Copying all rows from one item database into an empty one, of either kind, and verifying them there.

use std::sync::mpsc::{SyncSender, sync_channel};

use anyhow::{anyhow, bail, ensure};
use xxhash_rust::xxh3::Xxh3;

use super::connection::Connection;
use super::dialect::Dialect;
use super::postgres::fields::fields_of;
use super::tables::FAILOVER_SETTING;
use super::value::{FromColumn, Kind, Parameter, Row, Value, as_parameters, params};
use crate::error::{ItemError, Result};

/// Rows go to the target in batches, which end at either of these sizes.
const BATCH_ROWS: usize = 2000;
const BATCH_BYTES: usize = 1 << 20;

type Batch = Vec<Vec<Value<'static>>>;

/// A table, and its columns by their kinds. Rows are copied in the order of the first column.
struct Table {
    name: &'static str,
    integers: &'static str,
    flags: &'static str,
    blobs: &'static str,
    /// For a table of items, these end with `type` and `props`.
    texts: &'static str,
}

const EMPTY: Table = Table { name: "", integers: "", flags: "", blobs: "", texts: "" };

/// Every table that both databases have.
const TABLES: [Table; 18] = [
    Table {
        name: "items",
        integers: "seq created_on modified_on created_by modified_by source related permission root generation first_seq",
        flags: "held related_grants made_under_lock",
        texts: "id config xxh3 type props",
        ..EMPTY
    },
    Table { name: "links", integers: "item target", flags: "grants", texts: "name", ..EMPTY },
    Table { name: "dormant_items", integers: "item", ..EMPTY },
    Table { name: "memberships", integers: "user identity", ..EMPTY },
    Table { name: "accounts", integers: "user password_version", texts: "login password_hash", ..EMPTY },
    Table { name: "api_keys", integers: "user created_on expires_on", blobs: "secret_hash", texts: "id name", ..EMPTY },
    Table {
        name: "grants",
        integers: "rowid user password_version renewed_on expires_on",
        blobs: "secret_hash previous_hash",
        texts: "id client scope code_terms",
        ..EMPTY
    },
    Table { name: "spent", integers: "user expires_on", blobs: "digest", ..EMPTY },
    Table { name: "settings", blobs: "value", texts: "name", ..EMPTY },
    Table { name: "copies", integers: "number", texts: "mark", ..EMPTY },
    Table {
        name: "removals",
        integers: "number removed_millis",
        flags: "is_undone",
        texts: "vault file vault_transaction owners path_change",
        ..EMPTY
    },
    Table { name: "deletions", integers: "number deleted_by", texts: "file record", ..EMPTY },
    Table {
        name: "deleted_items",
        integers: "deletion seq created_on modified_on created_by modified_by source related permission root",
        flags: "held related_grants",
        texts: "id xxh3 type props",
        ..EMPTY
    },
    Table { name: "deleted_links", integers: "deletion item target stand_in", flags: "grants", texts: "name", ..EMPTY },
    Table {
        name: "entries",
        integers: "item node folder state since_nanos until_nanos successor version size modified_nanos trash_clock",
        flags: "is_folder executable inherits",
        texts: "name stamp",
        ..EMPTY
    },
    Table { name: "share_links", integers: "node user expires_on", blobs: "secret_hash", texts: "id", ..EMPTY },
    Table { name: "user_usage", integers: "holder files bytes", ..EMPTY },
    Table { name: "vault_usage", integers: "holder files bytes", ..EMPTY },
];

/// The tables whose row numbers are never used twice, each with its sequence in PostgreSQL.
const COUNTERS: [(&str, &str); 3] =
    [("items", "item_blocks"), ("removals", "removals_number_seq"), ("deletions", "deletions_number_seq")];

/// What has been copied and verified.
#[derive(Debug, Clone, Copy)]
pub struct Copied {
    pub items: u64,
    /// Of all tables.
    pub rows: u64,
}

/// The number of a table's rows, and a digest of them in which their order does not matter.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Summary {
    rows: u64,
    digest: u128,
}

/// What is read from the source besides its rows.
struct Original {
    summaries: Vec<Summary>,
    /// The highest number that each of the [`COUNTERS`] has given.
    counters: Vec<i64>,
    has_failed_over: bool,
}

/// Copies what the source's open transaction sees into the target's, and reads it back from there. Blocks.
pub fn copy_rows(source: Connection, target: &Connection) -> anyhow::Result<Copied> {
    let mut is_used = false;
    target.each_row("SELECT 1 FROM items LIMIT 1", &[], &mut |_| {
        is_used = true;
        Ok(())
    })?;
    ensure!(!is_used, "the target has an item database already, and a copy never replaces one");
    // A start that was refused has left its signing keys.
    target.execute("DELETE FROM settings", &[])?;

    let original = std::thread::scope(|scope| {
        let (sender, batches) = sync_channel(1);
        let reading = scope.spawn(move || read_all(&source, &sender));
        for (table, batch) in batches {
            table.insert(target, batch)?;
        }
        let read = reading.join().map_err(|_| anyhow!("the reading has stopped"))?;
        anyhow::Ok(read?)
    })?;

    for (table, expected) in TABLES.iter().zip(&original.summaries) {
        let found = table.read(target, &mut |_| Ok(()))?;
        if found != *expected {
            bail!("the copy of the table {} differs: it has {} of {} rows", table.name, found.rows, expected.rows);
        }
    }
    set_counters(target, &original.counters)?;
    if original.has_failed_over {
        let statement = "INSERT INTO settings (name, value) VALUES (?1, ?2) ON CONFLICT DO NOTHING";
        target.execute(statement, params![FAILOVER_SETTING, b"1".as_slice()])?;
    }
    let rows = original.summaries.iter().map(|summary| summary.rows).sum();
    Ok(Copied { items: original.summaries.first().map_or(0, |items| items.rows), rows })
}

fn read_all(source: &Connection, batches: &SyncSender<(&'static Table, Batch)>) -> Result<Original> {
    let mut summaries = Vec::new();
    for table in &TABLES {
        let mut send = |batch| batches.send((table, batch)).map_err(|error| ItemError::Database(error.to_string()));
        summaries.push(table.read(source, &mut send)?);
    }

    let mut counters = Vec::new();
    for (table, sequence) in COUNTERS {
        let query = match source.dialect() {
            Dialect::Sqlite => format!("SELECT seq FROM sqlite_sequence WHERE name = '{table}'"),
            Dialect::Postgres => format!(
                "SELECT last_value + seqincrement - 1 FROM {sequence}, pg_sequence \
                 WHERE seqrelid = CAST('{sequence}' AS regclass)"
            ),
        };
        let mut highest = 0;
        source.each_row(&query, &[], &mut |row| row.get(0).map(|number| highest = number))?;
        counters.push(highest);
    }
    let has_failed_over = source.postgres().map_or(Ok(false), |postgres| postgres.has_other_lineage())?;
    Ok(Original { summaries, counters, has_failed_over })
}

fn set_counters(target: &Connection, highest_numbers: &[i64]) -> Result<()> {
    for ((table, sequence), highest) in COUNTERS.into_iter().zip(highest_numbers) {
        if target.dialect() == Dialect::Postgres {
            target.execute(&format!("SELECT setval('{sequence}', GREATEST(?1, 1))"), params![highest])?;
        } else {
            target.execute("DELETE FROM sqlite_sequence WHERE name = ?1", params![table])?;
            target.execute("INSERT INTO sqlite_sequence VALUES (?1, ?2)", params![table, highest])?;
        }
    }
    if target.dialect() == Dialect::Postgres {
        // SQLite numbers the rows of these two from the highest that there is.
        target.execute("SELECT setval('grants_rowid_seq', max(rowid)) FROM grants", &[])?;
        target.execute("SELECT setval('copies_number_seq', max(number)) FROM copies", &[])?;
        for table in ["items", "links", "entries"] {
            target.execute(&format!("ANALYZE {table}"), &[])?;
        }
    }
    Ok(())
}

impl Table {
    fn columns(&self) -> impl Iterator<Item = (&'static str, Kind)> {
        let by_kind = [
            (self.integers, Kind::Integer),
            (self.flags, Kind::Bool),
            (self.blobs, Kind::Blob),
            (self.texts, Kind::Text),
        ];
        by_kind.into_iter().flat_map(|(names, kind)| names.split_whitespace().map(move |name| (name, kind)))
    }

    /// Passes all rows on in batches, and sums them up.
    fn read(&self, connection: &Connection, take: &mut dyn FnMut(Batch) -> Result<()>) -> Result<Summary> {
        // SQLite may have a value of another kind in any column.
        let selected = self.columns().map(|(name, kind)| match kind {
            Kind::Integer => format!("CAST({name} AS BIGINT)"),
            Kind::Blob => format!("CAST({name} AS BLOB)"),
            _ => name.into(),
        });
        let first = self.columns().next().map_or("1", |(name, _)| name);
        let query = format!("SELECT {} FROM {} ORDER BY {first}", selected.collect::<Vec<_>>().join(", "), self.name);

        let mut summary = Summary::default();
        let mut batch = Vec::new();
        let mut batch_bytes = 0;
        connection.each_row(&query, &[], &mut |row| {
            let values = self.values_of(row)?;
            batch_bytes += summary.add(&values);
            batch.push(values);
            if batch.len() >= BATCH_ROWS || batch_bytes >= BATCH_BYTES {
                batch_bytes = 0;
                take(std::mem::take(&mut batch))?;
            }
            Ok(())
        })?;
        if !batch.is_empty() {
            take(batch)?;
        }
        Ok(summary)
    }

    fn values_of(&self, row: &Row<'_>) -> Result<Vec<Value<'static>>> {
        fn read<T: FromColumn + Parameter>(row: &Row<'_>, column: usize) -> Result<Value<'static>> {
            Ok(row.get::<T>(column)?.to_value().into_owned())
        }
        let read_column = |(column, (_, kind))| match kind {
            Kind::Integer => read::<Option<i64>>(row, column),
            Kind::Real => read::<Option<f64>>(row, column),
            Kind::Bool => read::<Option<bool>>(row, column),
            Kind::Blob => read::<Option<Vec<u8>>>(row, column),
            Kind::Text => read::<Option<String>>(row, column),
        };
        self.columns().enumerate().map(read_column).collect()
    }

    fn insert(&self, target: &Connection, mut batch: Batch) -> Result<()> {
        let mut table = self.name.to_string();
        let mut columns: Vec<_> = self.columns().map(|(name, _)| name).collect();
        let Some(postgres) = target.postgres() else {
            let placeholders = vec!["?"; columns.len()].join(", ");
            let statement = format!("INSERT INTO {table} ({}) VALUES ({placeholders})", columns.join(", "));
            return batch.iter().try_for_each(|row| target.execute(&statement, &as_parameters(row)).map(drop));
        };

        if columns.contains(&"props") {
            columns.push("fields");
            batch.iter_mut().try_for_each(add_fields)?;
        }
        if columns.contains(&"holder") {
            table += "_parts";
            columns.push("part");
            batch.iter_mut().for_each(|row| row.push(Value::Integer(0)));
        }
        postgres.insert_rows(&table, &columns.join(", "), batch)
    }
}

/// Adds its fields to a row that ends with an item's type and properties.
fn add_fields(row: &mut Vec<Value<'static>>) -> Result<()> {
    if let [.., Value::Text(kind), Value::Text(props)] = &row[..]
        && let Ok(properties) = serde_json::from_str(props)
    {
        row.push(Value::Text(fields_of(kind, &properties).into()));
        return Ok(());
    }
    Err(ItemError::Database("an item is unreadable".into()))
}

impl Summary {
    /// Counts a row, and returns about how many bytes it has.
    fn add(&mut self, row: &[Value<'_>]) -> usize {
        let mut digest = Xxh3::new();
        let mut row_bytes = 0;
        for value in row {
            let bytes: &[u8] = match value {
                Value::Null(_) => {
                    digest.update(&u64::MAX.to_le_bytes());
                    continue;
                }
                Value::Integer(number) => &number.to_le_bytes(),
                Value::Real(number) => &number.to_le_bytes(),
                Value::Bool(flag) => &[u8::from(*flag)],
                Value::Text(text) => text.as_bytes(),
                Value::Blob(bytes) => bytes,
            };
            digest.update(&(bytes.len() as u64).to_le_bytes());
            digest.update(bytes);
            row_bytes += bytes.len();
        }
        self.rows += 1;
        self.digest = self.digest.wrapping_add(digest.digest128());
        row_bytes
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_stored_column_is_copied() {
        let sqlite = rusqlite::Connection::open_in_memory().unwrap();
        sqlite.execute_batch(&crate::database::sqlite::format::UPGRADES.concat()).unwrap();
        let query = "SELECT t.name || '.' || c.name FROM sqlite_schema t, pragma_table_info(t.name) c \
                     WHERE t.type = 'table' AND t.name <> 'sqlite_sequence' UNION SELECT 'grants.rowid'";
        let mut prepared = sqlite.prepare(query).unwrap();
        let stored: BTreeSet<String> = prepared.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect();

        let names_in = |table: &'static Table| table.columns().map(|(column, _)| format!("{}.{column}", table.name));
        assert_eq!(TABLES.iter().flat_map(names_in).collect::<BTreeSet<_>>(), stored);
    }
}
