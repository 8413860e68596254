//! Feeds arbitrary bytes to `invariants::hook`, which says what must hold. Run it with `fuzz/run hook`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::hook(input));
