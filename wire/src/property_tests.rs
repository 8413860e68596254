//! Property tests with a fixed seed.
//!
//! They check each parser's invariants on damaged copies of real inputs, and compare the batch parser with mailparse.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use crate::batch::{Message, Part};
use crate::{batch, invariants};

const MAX_NESTING: usize = 8;

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// One small change to an input.
#[derive(Debug, Clone)]
enum Damage {
    Cut { at: Index, length: usize },
    Copy { from: Index, to: Index, length: usize },
    Insert { at: Index, byte: u8 },
}

impl Damage {
    fn any() -> impl Strategy<Value = Self> {
        let index = any::<Index>;
        let length = || 1..12usize;
        prop_oneof![
            (index(), length()).prop_map(|(at, length)| Self::Cut { at, length }),
            (index(), index(), length()).prop_map(|(from, to, length)| Self::Copy { from, to, length }),
            (index(), any::<u8>()).prop_map(|(at, byte)| Self::Insert { at, byte }),
        ]
    }

    fn apply(self, input: &mut Vec<u8>) {
        let input_bytes = input.len();
        let offset = |index: Index| index.index(input_bytes + 1);
        let piece = |start: Index, length: usize| offset(start)..input_bytes.min(offset(start) + length);

        match self {
            Self::Cut { at, length } => {
                input.drain(piece(at, length));
            }
            Self::Copy { from, to, length } => {
                let copied = input[piece(from, length)].to_vec();
                input.splice(offset(to)..offset(to), copied);
            }
            Self::Insert { at, byte } => input.insert(offset(at), byte),
        }
    }
}

/// Generates one of the seeds of a fuzz target, damaged in up to three places.
fn damaged_seed(target: &str) -> impl Strategy<Value = Vec<u8>> + use<> {
    let folder = format!("{}/../fuzz/seeds/{target}", env!("CARGO_MANIFEST_DIR"));
    let mut seeds = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        seeds.push(std::fs::read(entry.unwrap().path()).unwrap());
    }
    // The order of a folder's entries differs between machines.
    seeds.sort();

    let seed = prop::sample::select(seeds);
    let damages = prop::collection::vec(Damage::any(), 0..4);
    (seed, damages).prop_map(|(mut input, damages)| {
        for damage in damages {
            damage.apply(&mut input);
        }
        input
    })
}

/// Declares a test for each of the named functions in [`invariants`].
macro_rules! test_invariants {
    ($($target:ident),*) => {
        proptest! {
            #![proptest_config(seeded(2000))]
            $(#[test]
            fn $target(input in damaged_seed(stringify!($target))) {
                invariants::$target(&input);
            })*
        }
    };
}

test_invariants!(
    headers,
    batch,
    json,
    commit_batch,
    commit_aml,
    odata_url,
    aml_conditions,
    hook,
    clamd,
    tus,
    maximo,
    aris
);

fn request_with(body: String) -> Part {
    Part::Message(Message { first_line: "POST Part HTTP/1.1".into(), body: body.into(), ..Message::default() })
}

/// Returns the contents of a batch's parts, as an independent parser of MIME finds them.
fn split_with_mailparse(content_type: &str, body: &[u8]) -> Vec<Vec<u8>> {
    let head = format!("Content-Type: {content_type}\r\n\r\n");
    let mail = [head.as_bytes(), body].concat();
    let parsed = mailparse::parse_mail(&mail).unwrap();
    parsed.subparts.iter().map(|part| part.get_body_raw().unwrap()).collect()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_batch_splits_as_mailparse_splits_it_and_no_cut_off_one_passes(
        bodies in prop::collection::vec("[a-z\r\n -]{0,30}[a-z]", 1..5),
        cut: Index,
    ) {
        let parts: Vec<_> = bodies.into_iter().map(request_with).collect();
        let (content_type, written) = batch::write(&parts);

        let theirs = split_with_mailparse(&content_type, &written);
        let ours = batch::flatten(batch::parse(&content_type, &written.clone().into(), MAX_NESTING).unwrap());
        prop_assert_eq!(ours.len(), theirs.len());
        for (ours, theirs) in ours.iter().zip(theirs) {
            let whole = [ours.first_line.as_bytes(), b"\r\n\r\n", &ours.body].concat();
            prop_assert_eq!(&whole[..], theirs.trim_ascii_end());
        }

        // A batch is complete without its last line end, so the cut must take more than that.
        let kept_bytes = cut.index(written.len() - "\r\n".len());
        let cut_off = written[..kept_bytes].to_vec();
        prop_assert!(batch::parse(&content_type, &cut_off.into(), MAX_NESTING).is_err());
    }
}
