//! Feeds arbitrary bytes to `invariants::json`, which says what must hold. Run it with `fuzz/run json`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::json(input));
