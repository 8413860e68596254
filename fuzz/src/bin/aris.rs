//! Feeds arbitrary bytes to `invariants::aris`, which says what must hold. Run it with `fuzz/run aris`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::aris(input));
