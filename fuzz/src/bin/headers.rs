//! Feeds arbitrary bytes to `invariants::headers`, which says what must hold. Run it with `fuzz/run headers`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::headers(input));
