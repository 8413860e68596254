#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| chunkvault_fuzz::wire::laws::odata_url(input));
