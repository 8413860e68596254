//! Feeds arbitrary bytes to `invariants::aml_conditions`, which says what must hold.
//! Run it with `fuzz/run aml_conditions`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::aml_conditions(input));
