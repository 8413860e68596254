//! Feeds arbitrary bytes to `invariants::maximo`, which says what must hold. Run it with `fuzz/run maximo`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::maximo(input));
