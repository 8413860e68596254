//! The sections about the item database in PostgreSQL. Its server runs on this machine, with its default settings.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::client::{Connection, SMALL_FILE_BYTES, Upload, repeat_in_a_crowd};
use crate::comparison::compare;
use crate::contenders::{Vault, new_server};
use crate::harness::{Api, Postgres, VAULT_ID, json, knob, md5_hex};
use crate::measure::{Sample, growth, sample, seconds};
use crate::process::{cpu_seconds, cpu_seconds_with_ended_children};
use crate::small::DURATION;

const FEW_FILES: usize = 50_000;
const LOOKUPS_IN_A_ROUND: usize = 2000;

/// A vault, and its database. The vault is stopped first.
struct Node {
    vault: Vault,
    /// A user who is no admin, so that the rules of access count.
    user: Api,
    postgres: Postgres,
}

impl Node {
    fn start() -> Self {
        let postgres = Postgres::start();
        let vault = Vault::of(new_server(&[]).on_postgres(&postgres.url()).started());
        Self { user: vault.api.add_user("user").0, vault, postgres }
    }

    /// Measures many clients at once, and prints what one unit of their work has cost the node and the database.
    fn print_costs(&self, name: &str, work: impl Fn(&mut Connection) + Sync) {
        let written = || self.postgres.sql("SELECT pg_current_wal_lsn() - '0/0'").parse::<f64>().unwrap();
        let used = || [cpu_seconds(self.vault.pid), cpu_seconds_with_ended_children(self.postgres.pid())];
        let log_bytes_before = written();
        let before = used();
        let count = repeat_in_a_crowd(&self.vault.server.url, 2 * DURATION, &work);
        let [node, database] = [0, 1].map(|index| (used()[index] - before[index]) * 1000.0 / count);
        let log_bytes = (written() - log_bytes_before) / count;
        let rate = count / (2 * DURATION).as_secs_f64();
        println!("{name:<40}{rate:>9.0}{node:>10.3}{database:>15.3}{log_bytes:>11.0}");
    }

    /// Adds Files by SQL, as copies of one that was uploaded, until there are `count`. They have no bytes.
    fn fill(&self, count: usize) {
        let model = self.vault.api.upload(b"model");
        let first = 1_u64 << 40;
        // The File with the number n has the MD5 of that as its id, and its Located row an id that grows with n.
        self.postgres.sql(&format!(
            "WITH model AS MATERIALIZED (
                 SELECT * FROM items WHERE id = '{model}' OR source = (SELECT seq FROM items WHERE id = '{model}')
             )
             INSERT INTO items (seq, id, type, created_on, modified_on, created_by, modified_by, source, related, root, xxh3, props, fields)
             SELECT {first} + 2 * n + (source IS NOT NULL)::int,
                 CASE WHEN source IS NULL THEN upper(md5(n::text)) ELSE '01' || lpad(n::text, 30, '0') END,
                 type, created_on, modified_on, created_by, modified_by, source * 0 + {first} + 2 * n, related,
                 source * 0 + {first} + 2 * n, xxh3, replace(props, 'part.stp', 'part-' || n || '.stp'),
                 replace(fields::text, 'part.stp', 'part-' || n || '.stp')::jsonb
             FROM generate_series(1, {count}) n, LATERAL (SELECT * FROM model WHERE n > 0 OFFSET 0) copies"
        ));
        self.postgres.sql(&format!("SELECT setval('item_blocks', {})", 2 * first));
        self.postgres.sql("VACUUM ANALYZE items");
        self.postgres.sql("CHECKPOINT");
    }

    /// Returns the milliseconds for one request about a random one of `count` Files, one after another.
    fn lookup_millis(&self, count: usize, path_for: fn(usize) -> String) -> f64 {
        let mut connection = self.vault.connect();
        let mut look_up = || connection.send(&self.user.odata("GET", &path_for(rand::random_range(1..=count))));
        assert!(look_up().text().contains("part-"));
        seconds(|| (0..LOOKUPS_IN_A_ROUND).for_each(|_| drop(look_up()))) * 1000.0 / LOOKUPS_IN_A_ROUND as f64
    }
}

fn commit_small_files(vault: &Vault, user: &Api) -> Sample {
    let upload = |connection: &mut Connection| connection.upload_to_vault(user, Upload::of(SMALL_FILE_BYTES));
    sample(vault.pid, || repeat_in_a_crowd(&vault.server.url, DURATION, upload))
}

/// Compares how many small files a second one node commits on each database.
pub fn commits() {
    let on_postgres = || {
        let node = Node::start();
        commit_small_files(&node.vault, &node.user)
    };
    let on_sqlite = || {
        let vault = Vault::start(&[]);
        commit_small_files(&vault, &vault.api.add_user("user").0)
    };
    compare("files/s", &[("on PostgreSQL", &on_postgres), ("on SQLite", &on_sqlite)]);
}

/// Compares lookups by key among few Files and among many, and then prints what each call costs among many.
pub fn lookups_and_costs() {
    let many_files = knob("FILES", 5_000_000) as usize;
    let [few, many] = [FEW_FILES, many_files].map(|count| {
        let node = Node::start();
        node.fill(count);
        node
    });

    let by_id = |number: usize| format!("File('{}')?$expand=Located", md5_hex(number.to_string()));
    let by_name = |number: usize| format!("File?$filter=filename eq 'part-{number}.stp'");
    println!("{:<20}{FEW_FILES:>12}{many_files:>12}{:>8}", "ms among Files", "cost");
    for (name, path_for) in [("by id", by_id as fn(usize) -> String), ("by name", by_name)] {
        let growth = growth(|| few.lookup_millis(FEW_FILES, path_for), || many.lookup_millis(many_files, path_for));
        println!("{name:<20}{:>12.3}{:>12.3}{:>8.2}", growth.small_millis, growth.large_millis, growth.ratio);
    }
    let sizes = format!("SELECT pg_table_size('items') / {many_files}, pg_indexes_size('items') / {many_files}");
    println!("bytes for a File with its Located row, in the table|in its indexes: {}", many.postgres.sql(&sizes));
    drop(few);
    print_costs(&many, |number| by_id(number % many_files + 1));
}

fn print_costs(node: &Node, path_of_file: impl Fn(usize) -> String + Sync) {
    let user = &node.user;
    let file = Upload::of(SMALL_FILE_BYTES);
    let uploaded = parking_lot::Mutex::new(Vec::new());
    let turn = AtomicUsize::new(0);
    let next = || turn.fetch_add(1, Ordering::Relaxed);

    println!("{:<40}{:>9}{:>10}{:>15}{:>11}", "for each call", "a second", "node ms", "PostgreSQL ms", "log bytes");
    node.print_costs("a small file, committed by id", |connection| {
        let id = connection.upload_to_vault(user, file);
        uploaded.lock().push(id);
    });
    node.print_costs("a small file, committed to a path", |connection| {
        let transaction = connection.begin(user);
        let id = connection.send_file(user, &transaction, file);
        let located = json!([{ "related_id": VAULT_ID }]);
        let body = json!({ "id": id, "filename": "f", "Located": located, "@chunkvault.path": format!("/a/{}/{id}", &id[..1]) });
        connection.send(&user.commit_json(&transaction, "File", &body));
    });

    let uploaded = uploaded.into_inner();
    // Each user's first download of a file asks the database about it.
    let readers: Vec<_> = (0..8).map(|index| node.vault.api.add_user(&format!("reader{index}")).0).collect();
    node.print_costs("a first download", |connection| {
        let turn = next();
        connection.download(&readers[turn / uploaded.len() % readers.len()].download(&uploaded[turn % uploaded.len()]));
    });
    node.print_costs("a repeated download", |connection| {
        connection.download(&user.download(&uploaded[next() % 100]));
    });
    node.print_costs("reading a File by its id", |connection| {
        drop(connection.send(&user.odata("GET", &path_of_file(next()))))
    });
}
