//! Queries of the built-in item server at 50,000 and at 500,000 items, as a user who is no admin.

use rand::Rng;

use crate::contenders::Vault;
use crate::harness::{Api, change_set, json, part};
use crate::measure::{median, peak_mebibytes, rounds, seconds};

const IN_A_BATCH: usize = 5000;

fn id(number: usize) -> String {
    format!("{:032X}", xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()))
}

fn filled(count: usize) -> (Vault, Api, usize) {
    let vault = Vault::start(&[]);
    for first in (0..count).step_by(IN_A_BATCH) {
        let add = |number| {
            let item = json!({ "id": id(number), "item_number": format!("P-{number}"), "name": format!("part {number}"), "filename": format!("{number}.stp") });
            part("POST Part", item).replace("Content-Type: application/json", "Prefer: return=minimal")
        };
        vault
            .api
            .odata("POST", "$batch")
            .batch(&[change_set(&(first..first + IN_A_BATCH).map(add).collect::<Vec<_>>())])
            .send()
            .is(200);
    }
    assert_eq!(vault.api.get("Part/$count"), count);
    let user = vault.api.add_user("designer").0;
    (vault, user, count)
}

type Query = fn(usize) -> String;

pub fn queries() {
    let sizes = [50_000, 500_000].map(filled);
    let queries: [(&str, u32, Query); 5] = [
        ("by id", 1000, |number| format!("Part('{}')", id(number))),
        ("item_number eq", 1000, |number| format!("Part?$filter=item_number eq 'P-{number}'")),
        ("name eq", 1000, |number| format!("Part?$filter=name eq 'part {number}'")),
        ("filename eq", 1000, |number| format!("Part?$filter=filename eq '{number}.stp'")),
        ("first page of 1,000", 20, |_| "Part".into()),
    ];
    println!("{:<22}{:>14}{:>14}{:>8}", "median of rounds", "50,000: ms", "500,000: ms", "ratio");
    for (name, repeats, query) in queries {
        let millis = |(vault, user, count): &(Vault, Api, usize)| {
            let mut connection = vault.connect();
            let ask =
                |_| drop(connection.send(&user.odata("GET", &query(rand::rng().random_range(0..*count)))).says("P-"));
            seconds(|| (0..repeats).for_each(ask)) * 1e3 / f64::from(repeats)
        };
        let all: Vec<_> = (0..rounds()).map(|_| sizes.each_ref().map(millis)).collect();
        let (few, many) = (median(all.iter().map(|pair| pair[0])), median(all.iter().map(|pair| pair[1])));
        println!("{name:<22}{few:>14.3}{many:>14.3}{:>8.2}", median(all.iter().map(|pair| pair[1] / pair[0])));
    }
    println!("peak {:.0} MiB and {:.0} MiB", peak_mebibytes(sizes[0].0.pid), peak_mebibytes(sizes[1].0.pid));
}
