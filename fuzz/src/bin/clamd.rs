//! Feeds arbitrary bytes to `invariants::clamd`, which says what must hold. Run it with `fuzz/run clamd`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::clamd(input));
