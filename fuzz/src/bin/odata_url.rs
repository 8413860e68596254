//! Feeds arbitrary bytes to `invariants::odata_url`, which says what must hold. Run it with `fuzz/run odata_url`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::odata_url(input));
