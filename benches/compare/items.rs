//! Times queries of the built-in item server as its items and their histories grow, as a user who is no admin.

use rand::Rng;

use crate::client::change_request;
use crate::contenders::Vault;
use crate::harness::{Api, Value, json};
use crate::measure::{Growth, growth, seconds};
use crate::process::peak_mebibytes;

const ITEMS_PER_BATCH: usize = 5000;

/// One kind of query.
struct Query {
    name: &'static str,
    /// How often it is sent in a round.
    repeats: u32,
    /// Makes the path that asks for the Part of this number.
    path: fn(usize) -> String,
}

const QUERIES: [Query; 5] = [
    Query { name: "by id", repeats: 1000, path: |number| format!("Part('{}')", id_of(number)) },
    Query { name: "item_number eq", repeats: 1000, path: |number| format!("Part?$filter=item_number eq 'P-{number}'") },
    Query { name: "name eq", repeats: 1000, path: |number| format!("Part?$filter=name eq 'part {number}'") },
    Query { name: "filename eq", repeats: 1000, path: |number| format!("Part?$filter=filename eq '{number}.stp'") },
    Query { name: "first page of 1,000", repeats: 20, path: |_| "Part".into() },
];

/// Returns the id of the Part of this number. Like real ids, these are in no order.
fn id_of(number: usize) -> String {
    format!("{:032X}", xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()))
}

fn part_numbered(number: usize) -> Value {
    json!({
        "id": id_of(number),
        "item_number": format!("P-{number}"),
        "name": format!("part {number}"),
        "filename": format!("{number}.stp"),
    })
}

/// A vault that holds Parts with the numbers below `count`, and a user who may read them.
struct Catalogue {
    vault: Vault,
    user: Api,
    count: usize,
}

impl Catalogue {
    fn of(count: usize) -> Self {
        let vault = Vault::start(&[]);
        for first in (0..count).step_by(ITEMS_PER_BATCH) {
            let numbers = first..first + ITEMS_PER_BATCH;
            let additions = numbers.map(|number| ("POST Part".into(), part_numbered(number)));
            change_request(&vault.api, additions).send().is(200);
        }
        assert_eq!(vault.api.get("Part/$count"), count);

        let (user, _) = vault.api.add_user("designer");
        Self { vault, user, count }
    }

    /// Sends the query for one random Part after another, and returns the mean time of a reply.
    fn millis_for(&self, query: &Query) -> f64 {
        let mut connection = self.vault.connect();
        let total_seconds = seconds(|| {
            for _ in 0..query.repeats {
                let number = rand::rng().random_range(0..self.count);
                let request = self.user.odata("GET", &(query.path)(number));
                connection.send(&request).says("P-");
            }
        });
        total_seconds * 1e3 / f64::from(query.repeats)
    }
}

/// Prints the time of each query at both sizes.
pub fn queries() {
    let few = Catalogue::of(50_000);
    let many = Catalogue::of(500_000);

    println!("{:<22}{:>14}{:>14}{:>8}", "median of rounds", "50,000: ms", "500,000: ms", "ratio");
    print_growth(&QUERIES, &few, &many);
    println!("peak {:.0} MiB and {:.0} MiB", peak_mebibytes(few.vault.pid), peak_mebibytes(many.vault.pid));
}

/// How many Parts have a history.
const VERSIONED_PARTS: usize = 1000;

const QUERIES_OF_CURRENT: [Query; 6] = [
    Query { name: "item_number eq", repeats: 1000, path: |number| format!("Part?$filter=item_number eq 'P-{number}'") },
    Query {
        name: "config_id eq",
        repeats: 1000,
        path: |number| format!("Part?$filter=config_id eq '{}'", id_of(number)),
    },
    Query {
        name: "with its rows",
        repeats: 1000,
        path: |number| format!("Part?$filter=item_number eq 'P-{number}'&$expand=Part_CAD($expand=related_id)"),
    },
    Query {
        name: "by a row's target",
        repeats: 50,
        path: |number| format!("Part?$filter=Part_CAD/related_id/name eq 'model {number}'"),
    },
    Query {
        name: "contains",
        repeats: 200,
        path: |number| format!("Part?$filter=contains(filename,'{number}.stp')&$top=1"),
    },
    Query { name: "first page of 1,000", repeats: 20, path: |_| "Part?$count=true".into() },
];

impl Catalogue {
    /// Makes Parts that each have a row and this many generations.
    fn with_generations(generations: usize) -> Self {
        let vault = Vault::start(&[]);
        vault.api.create("ItemType", json!({ "name": "Part", "is_versionable": "1" }));
        let with_row = |number| {
            let mut part = part_numbered(number);
            part["Part_CAD"] = json!([{ "related_id": { "name": format!("model {number}") } }]);
            ("POST Part".into(), part)
        };
        change_request(&vault.api, (0..VERSIONED_PARTS).map(with_row)).send().is(200);
        for _ in 1..generations {
            vault.api.aml(r#"<Item type="Part" action="edit" where="name like 'part%'" doGetItem="0"/>"#).succeeds();
        }
        assert_eq!(vault.api.get("Part/$count?$filter=generation ge 1"), VERSIONED_PARTS * generations);

        let (user, _) = vault.api.add_user("designer");
        Self { vault, user, count: VERSIONED_PARTS }
    }
}

/// Prints the time of each query for the current generation, with one generation and with 100.
pub fn generations() {
    let (one, many) = (Catalogue::with_generations(1), Catalogue::with_generations(100));
    println!("{:<22}{:>14}{:>14}{:>8}", "median of rounds", "1: ms", "100: ms", "ratio");
    print_growth(&QUERIES_OF_CURRENT, &one, &many);
}

fn print_growth(queries: &[Query], small: &Catalogue, large: &Catalogue) {
    for query in queries {
        let Growth { small_millis, large_millis, ratio } =
            growth(|| small.millis_for(query), || large.millis_for(query));
        println!("{:<22}{small_millis:>14.3}{large_millis:>14.3}{ratio:>8.2}", query.name);
    }
}
