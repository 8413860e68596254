//! Seeded property tests: each parser's laws on damaged copies of real inputs, and the batch against an oracle.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use super::batch::{Message, Part};
use super::{batch, laws};

fn seeded() -> Config {
    Config { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// One of the fuzzer's seeds, with a few pieces cut out, copied about or overwritten.
fn damaged(target: &str) -> impl Strategy<Value = Vec<u8>> + use<> {
    let folder = std::fs::read_dir(format!("{}/../fuzz/seeds/{target}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let mut seeds: Vec<_> = folder.map(|entry| std::fs::read(entry.unwrap().path()).unwrap()).collect();
    seeds.sort();
    let edits = prop::collection::vec((0..3u8, any::<Index>(), any::<Index>(), 1..12usize, any::<u8>()), 0..4);
    (prop::sample::select(seeds), edits).prop_map(|(mut input, edits)| {
        for (kind, here, there, length, byte) in edits {
            let (here, there) = (here.index(input.len() + 1), there.index(input.len() + 1));
            let piece = input[there..input.len().min(there + length)].to_vec();
            match kind {
                0 => drop(input.drain(here..input.len().min(here + length))),
                1 => drop(input.splice(here..here, piece)),
                _ => input.insert(here, byte),
            }
        }
        input
    })
}

macro_rules! obeys_its_laws {
    ($($target:ident),*) => {
        proptest! {
            #![proptest_config(seeded())]
            $(#[test]
            fn $target(input in damaged(stringify!($target))) {
                laws::$target(&input);
            })*
        }
    };
}

obeys_its_laws!(headers, batch, json, commit_batch, commit_aml, odata_url);

proptest! {
    #![proptest_config(Config { cases: 300, ..seeded() })]

    #[test]
    fn a_batch_splits_as_mailparse_splits_it_and_no_cut_off_one_passes(bodies in prop::collection::vec("[a-z\r\n -]{0,30}[a-z]", 1..5), cut: Index) {
        let message = |body: &String| Message { first_line: "POST Part HTTP/1.1".into(), body: body.clone().into(), ..Message::default() };
        let (content_type, written) = batch::write(&bodies.iter().map(message).map(Part::Message).collect::<Vec<_>>());
        let mail = [format!("Content-Type: {content_type}\r\n\r\n").as_bytes(), &written].concat();
        let theirs: Vec<_> = mailparse::parse_mail(&mail).unwrap().subparts.iter().map(|part| part.get_body_raw().unwrap()).collect();
        let ours = batch::flatten(batch::parse(&content_type, &written.clone().into(), 8).unwrap());
        prop_assert_eq!(ours.len(), theirs.len());
        for (ours, theirs) in ours.iter().zip(theirs) {
            let whole = [ours.first_line.as_bytes(), b"\r\n\r\n", &ours.body].concat();
            prop_assert_eq!(&whole[..], theirs.trim_ascii_end());
        }
        let shorter = written[..cut.index(written.len() - 2)].to_vec();
        prop_assert!(batch::parse(&content_type, &shorter.into(), 8).is_err());
    }
}
