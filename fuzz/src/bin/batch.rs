//! Feeds arbitrary bytes to `invariants::batch`, which says what must hold. Run it with `fuzz/run batch`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::batch(input));
