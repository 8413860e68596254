//! The checksum of a chunk, xxHash32 with the seed 0, in a form that can copy the bytes while it hashes them.
//!
//! With AVX2, one loop that does both takes hardly longer than the hash alone, and no crate has such a loop. Every other
//! processor uses xxhash-rust, against which the tests hold that loop.

#[cfg(target_arch = "x86_64")]
mod avx2;

use xxhash_rust::xxh32::Xxh32;

/// The checksum of the bytes so far.
pub enum Hasher {
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Hasher),
    Portable(Xxh32),
}

impl Default for Hasher {
    fn default() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(hasher) = avx2::Hasher::new() {
            return Self::Avx2(hasher);
        }
        Self::Portable(Xxh32::new(0))
    }
}

impl Hasher {
    /// Takes in the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(hasher) => hasher.update(bytes, None),
            Self::Portable(hasher) => hasher.update(bytes),
        }
    }

    /// Does the same, and copies the bytes to `target`, which must have their length.
    pub fn copy_and_update(&mut self, bytes: &[u8], target: &mut [u8]) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(hasher) => hasher.update(bytes, Some(target)),
            Self::Portable(hasher) => {
                hasher.update(bytes);
                target.copy_from_slice(bytes);
            }
        }
    }

    /// Returns the checksum.
    pub fn digest(&self) -> u32 {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(hasher) => hasher.digest(),
            Self::Portable(hasher) => hasher.digest(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use xxhash_rust::xxh32::xxh32;

    use super::*;

    #[test]
    fn every_short_input_has_the_standard_checksum_wherever_it_is_cut() {
        let bytes: Vec<_> = (0..300_u32).map(|index| xxh32(&index.to_le_bytes(), 0) as u8).collect();
        let cuts = (0..=bytes.len()).flat_map(|length| (0..=length).map(move |cut| (length, cut)));
        for (length, cut) in cuts {
            for mut hasher in [Hasher::default(), Hasher::Portable(Xxh32::new(0))] {
                let mut copy = vec![0; length - cut];
                hasher.update(&bytes[..cut]);
                hasher.copy_and_update(&bytes[cut..length], &mut copy);
                assert_eq!(hasher.digest(), xxh32(&bytes[..length], 0), "{length} bytes, cut at {cut}");
                assert_eq!(copy, bytes[cut..length]);
            }
        }
    }

    proptest! {
        #[test]
        fn any_pieces_have_the_standard_checksum_and_are_copied_whole(
            pieces in vec((prop_oneof![vec(any::<u8>(), 0..20), vec(any::<u8>(), 0..700)], any::<bool>()), 0..12),
        ) {
            let mut hasher = Hasher::default();
            let mut all = Vec::new();
            for (piece, is_copied) in pieces {
                if is_copied {
                    let mut copy = vec![0; piece.len()];
                    hasher.copy_and_update(&piece, &mut copy);
                    prop_assert_eq!(&copy, &piece);
                } else {
                    hasher.update(&piece);
                }
                all.extend(piece);
                prop_assert_eq!(hasher.digest(), xxh32(&all, 0));
            }
        }
    }
}
