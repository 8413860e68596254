//! Feeds arbitrary bytes to `invariants::tus`, which says what must hold. Run it with `fuzz/run tus`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::tus(input));
