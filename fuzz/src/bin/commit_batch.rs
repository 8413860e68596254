//! Feeds arbitrary bytes to `invariants::commit_batch`, which says what must hold. Run it with `fuzz/run commit_batch`.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::invariants::commit_batch(input));
