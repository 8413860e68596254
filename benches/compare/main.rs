//! The figures of docs/performance.md. Linux only: CPU and memory come from /proc.
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used)]

mod bounds;
mod contenders;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/system/harness/mod.rs"]
mod harness;
mod items;
mod large;
mod measure;
mod peers;
mod regions;
mod saturation;
mod scaling;

const SECTIONS: [(&str, fn()); 14] = [
    ("upload", peers::upload),
    ("download", peers::download),
    ("files", peers::small_files),
    ("chunks", peers::small_chunks),
    ("scaling", scaling::within_a_transaction),
    ("saturation", saturation::curve),
    ("commit", large::commit),
    ("items", items::queries),
    ("bounds", bounds::under_a_cap),
    ("costs", bounds::at_ten_times_the_size),
    ("memory", large::memory),
    ("s3", large::memory_on_s3),
    ("regions", regions::copies),
    ("stored", scaling::files_stored),
];
const FREE_BYTES_NEEDED: u64 = 16 << 30;

fn main() {
    // `cargo test --all-targets` runs this too, without the flag.
    if !std::env::args().any(|argument| argument == "--bench") {
        return;
    }
    let wanted: Vec<_> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    assert!(
        wanted.iter().all(|name| SECTIONS.iter().any(|(known, _)| known == name)),
        "the sections are {:?}",
        SECTIONS.map(|(name, _)| name)
    );
    let free_bytes = chunkvault_storage::durable::free_bytes(&std::env::temp_dir()).unwrap();
    assert!(free_bytes > FREE_BYTES_NEEDED, "TMPDIR needs {} GiB free", FREE_BYTES_NEEDED >> 30);
    for (name, run) in
        SECTIONS.into_iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        println!("\n== {name}");
        run();
    }
    peers::delete_kept_folders();
}
