//! Measures the figures of docs/performance.md on the real binary. Run it with `benches/run [SECTION...]`.
//!
//! It works only on Linux, because CPU time and memory come from /proc.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod bounds;
mod client;
mod commands;
mod comparison;
mod contenders;
mod downloads;
mod folders;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/system/harness/mod.rs"]
mod harness;
mod items;
mod large;
mod maximo;
mod measure;
mod postgres;
mod process;
mod regions;
mod saturation;
mod scaling;
mod small;
mod trees;
mod tus;
mod uploads;

/// The name of each section on the command line, and the function that measures and prints it.
const SECTIONS: [(&str, fn()); 27] = [
    ("upload", uploads::in_order),
    ("order", uploads::out_of_order),
    ("command", commands::upload),
    ("tree", trees::up_and_down),
    ("download", downloads::cached),
    ("cold", downloads::cold),
    ("tls", commands::over_tls),
    ("files", small::uploads),
    ("tus", tus::large_and_small),
    ("maximo", maximo::attachment),
    ("reads", small::downloads),
    ("alone", small::one_transaction),
    ("bucket", small::gets_from_a_bucket),
    ("chunks", small::chunks),
    ("scaling", scaling::within_a_transaction),
    ("saturation", saturation::curve),
    ("commit", large::commit),
    ("items", items::queries),
    ("generations", items::generations),
    ("bounds", bounds::under_a_cap),
    ("costs", bounds::at_ten_times_the_size),
    ("memory", large::memory),
    ("s3", large::memory_on_s3),
    ("regions", regions::copies),
    ("stored", scaling::files_stored),
    ("postgres", postgres::commits),
    ("postgres-costs", postgres::lookups_and_costs),
];
const FREE_GIBIBYTES_NEEDED: u64 = 16;

fn main() {
    // `cargo test --all-targets` runs this too, but without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }

    let known = SECTIONS.map(|(name, _)| name);
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    for name in &wanted {
        assert!(known.contains(&name.as_str()), "the sections are {known:?}");
    }

    let free_bytes = chunkvault_storage::durable::free_bytes(&std::env::temp_dir()).unwrap();
    assert!(free_bytes > FREE_GIBIBYTES_NEEDED << 30, "TMPDIR needs {FREE_GIBIBYTES_NEEDED} GiB free");

    for (name, run) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            println!("\n== {name}");
            run();
        }
    }
    folders::delete_kept();
}
