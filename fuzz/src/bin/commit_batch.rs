#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_wire::laws::commit_batch(input));
