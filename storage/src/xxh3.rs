//! XXH3-128 with its default secret, in a form that can take a file's bytes out of order.
//!
//! XXH3 cuts a long input into *blocks* of 1,024 bytes. For each block it adds a *sum*, eight numbers that depend only
//! on that block, to its state, and then scrambles the state. Nearly all the work is in the sums. So they can be made
//! as the bytes arrive, in any order, and be added once the gap before them is filled. No crate gives access to that.
//!
//! The tests below hold it against xxhash-rust.

use xxhash_rust::const_xxh3::const_custom_default_secret;
use xxhash_rust::xxh3::xxh3_128;

/// The bytes that one step takes in: eight numbers of eight bytes.
pub const STRIPE_BYTES: usize = 64;
const STRIPES_IN_A_BLOCK: usize = 16;
pub const BLOCK_BYTES: usize = STRIPES_IN_A_BLOCK * STRIPE_BYTES;
/// An input of up to this length is hashed in another way.
const MAX_SHORT_BYTES: u64 = 240;
/// How much is held back, because the end of the input is treated differently. It divides a block.
const MAX_PENDING_BYTES: usize = 4 * STRIPE_BYTES;

// The constants of the specification.
const SECRET: [u8; 192] = const_custom_default_secret(0);
const SCRAMBLE_SECRET_OFFSET: usize = 128;
const LAST_STRIPE_SECRET_OFFSET: usize = 121;
const LOW_HALF_SECRET_OFFSET: usize = 11;
const HIGH_HALF_SECRET_OFFSET: usize = 117;
const PRIME32: [u64; 3] = [0x9E37_79B1, 0x85EB_CA77, 0xC2B2_AE3D];
const PRIME64: [u64; 5] =
    [0x9E37_79B1_85EB_CA87, 0xC2B2_AE3D_27D4_EB4F, 0x1656_67B1_9E37_79F9, 0x85EB_CA77_C2B2_AE63, 0x27D4_EB2F_1656_67C5];
const AVALANCHE_PRIME: u64 = 0x1656_6791_9E37_79F9;
const FIRST_STATE: Lanes =
    [PRIME32[2], PRIME64[0], PRIME64[1], PRIME64[2], PRIME64[3], PRIME32[1], PRIME64[4], PRIME32[0]];

type Lanes = [u64; 8];
type Stripe = [u8; STRIPE_BYTES];

/// What one block adds to the state, as little-endian bytes.
pub type BlockSum = [u8; 64];

/// Returns the sum of a block, which is the same wherever in a file the block stands.
pub fn sum_of_block(block: &[u8; BLOCK_BYTES]) -> BlockSum {
    let mut bytes = [0; 64];
    for (place, lane) in bytes.as_chunks_mut().0.iter_mut().zip(sum_of_stripes(block.as_chunks().0, 0)) {
        *place = lane.to_le_bytes();
    }
    bytes
}

/// A running XXH3-128.
#[derive(Clone)]
pub struct Hasher {
    state: Lanes,
    length: u64,
    /// How many stripes of the current block are in `state`.
    stripes_in_block: usize,
    /// The bytes that are not in `state` yet.
    pending: Vec<u8>,
    /// The stripe before those.
    previous_stripe: Stripe,
}

impl Default for Hasher {
    fn default() -> Self {
        Self { state: FIRST_STATE, length: 0, stripes_in_block: 0, pending: Vec::new(), previous_stripe: [0; 64] }
    }
}

impl Hasher {
    /// Takes in the next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.length += bytes.len() as u64;
        let room_bytes = MAX_PENDING_BYTES - self.pending.len();
        let (front, rest) = bytes.split_at(room_bytes.min(bytes.len()));
        self.pending.reserve_exact(front.len());
        self.pending.extend_from_slice(front);
        if rest.is_empty() {
            return;
        }

        self.add_pending();
        // At least one byte stays pending.
        let (middle, end) = rest.split_at((rest.len() - 1) / MAX_PENDING_BYTES * MAX_PENDING_BYTES);
        self.add_stripes(middle.as_chunks().0);
        self.pending.extend_from_slice(end);
    }

    /// Takes in the next block by its sum. The bytes so far must be whole blocks, and at least a stripe must follow
    /// through [`Self::update`].
    pub fn update_by_sum(&mut self, sum: &BlockSum) {
        self.add_pending();
        self.length += BLOCK_BYTES as u64;
        self.add(lanes_at(sum, 0));
        self.scramble();
    }

    /// Returns the digest of the bytes so far.
    pub fn digest(&self) -> u128 {
        if self.length <= MAX_SHORT_BYTES {
            return xxh3_128(&self.pending);
        }
        let mut last = self.clone();
        let all_but_last_byte = &self.pending[..self.pending.len().saturating_sub(1)];
        last.add_stripes(all_but_last_byte.as_chunks().0);

        // The input's last 64 bytes count once more, however they lie.
        let end = [&self.previous_stripe[..], &self.pending].concat();
        let last_stripe = end[end.len() - STRIPE_BYTES..].as_chunks().0;
        last.add(sum_of_stripes(last_stripe, LAST_STRIPE_SECRET_OFFSET));

        let low = last.merge(LOW_HALF_SECRET_OFFSET, self.length.wrapping_mul(PRIME64[0]));
        let high = last.merge(HIGH_HALF_SECRET_OFFSET, !self.length.wrapping_mul(PRIME64[1]));
        u128::from(high) << 64 | u128::from(low)
    }

    fn add_pending(&mut self) {
        let mut pending = std::mem::take(&mut self.pending);
        self.add_stripes(pending.as_chunks().0);
        pending.clear();
        self.pending = pending;
    }

    /// Adds stripes that are not the input's last.
    fn add_stripes(&mut self, mut stripes: &[Stripe]) {
        if let Some(last) = stripes.last() {
            self.previous_stripe = *last;
        }
        while !stripes.is_empty() {
            let count = stripes.len().min(STRIPES_IN_A_BLOCK - self.stripes_in_block);
            let (in_block, rest) = stripes.split_at(count);
            self.add(sum_of_stripes(in_block, 8 * self.stripes_in_block));
            self.stripes_in_block = (self.stripes_in_block + count) % STRIPES_IN_A_BLOCK;
            if self.stripes_in_block == 0 {
                self.scramble();
            }
            stripes = rest;
        }
    }

    fn add(&mut self, sum: Lanes) {
        for (lane, addend) in self.state.iter_mut().zip(sum) {
            *lane = lane.wrapping_add(addend);
        }
    }

    fn scramble(&mut self) {
        for (lane, key) in self.state.iter_mut().zip(lanes_at(&SECRET, SCRAMBLE_SECRET_OFFSET)) {
            *lane = (*lane ^ (*lane >> 47) ^ key).wrapping_mul(PRIME32[0]);
        }
    }

    /// Folds the state into one half of the digest.
    fn merge(&self, secret_offset: usize, start: u64) -> u64 {
        let keys = lanes_at(&SECRET, secret_offset);
        let mut half = start;
        for lane in [0, 2, 4, 6] {
            let product = u128::from(self.state[lane] ^ keys[lane]) * u128::from(self.state[lane + 1] ^ keys[lane + 1]);
            half = half.wrapping_add(product as u64 ^ (product >> 64) as u64);
        }
        half = (half ^ (half >> 37)).wrapping_mul(AVALANCHE_PRIME);
        half ^ (half >> 32)
    }
}

/// Returns the sum of some stripes of one block. The first is mixed with the secret at this offset, and each further
/// one with the secret eight bytes on.
#[allow(unsafe_code)]
fn sum_of_stripes(stripes: &[Stripe], secret_offset: usize) -> Lanes {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the function is safe but for its instructions, and this processor has them.
        return unsafe { sum_with_avx2(stripes, secret_offset) };
    }
    sum_on_any_processor(stripes, secret_offset)
}

/// Does the same as [`sum_on_any_processor`], for four lanes at a time.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn sum_with_avx2(stripes: &[Stripe], secret_offset: usize) -> Lanes {
    use std::arch::x86_64::*;
    const SWAP_NEIGHBOURS: i32 = 0b0100_1110;

    let halves_at = |bytes: &[u8], offset: usize| {
        let [a, b, c, d, e, f, g, h] = lanes_at(bytes, offset).map(u64::cast_signed);
        [_mm256_setr_epi64x(a, b, c, d), _mm256_setr_epi64x(e, f, g, h)]
    };
    let mut sums = [_mm256_setzero_si256(); 2];
    for (index, stripe) in stripes.iter().enumerate() {
        let values = halves_at(stripe, 0);
        let keys = halves_at(&SECRET, secret_offset + 8 * index);
        for half in 0..2 {
            let keyed = _mm256_xor_si256(values[half], keys[half]);
            let products = _mm256_mul_epu32(keyed, _mm256_srli_epi64::<32>(keyed));
            let neighbours = _mm256_shuffle_epi32::<SWAP_NEIGHBOURS>(values[half]);
            sums[half] = _mm256_add_epi64(sums[half], _mm256_add_epi64(products, neighbours));
        }
    }

    let mut lanes = [0; 8];
    for (four, sum) in lanes.as_chunks_mut().0.iter_mut().zip(sums) {
        *four = [
            _mm256_extract_epi64::<0>(sum),
            _mm256_extract_epi64::<1>(sum),
            _mm256_extract_epi64::<2>(sum),
            _mm256_extract_epi64::<3>(sum),
        ];
    }
    lanes.map(i64::cast_unsigned)
}

fn sum_on_any_processor(stripes: &[Stripe], secret_offset: usize) -> Lanes {
    let mut products = [0u64; 8];
    let mut values = [0u64; 8];
    for (index, stripe) in stripes.iter().enumerate() {
        let stripe = lanes_at(stripe, 0);
        let keys = lanes_at(&SECRET, secret_offset + 8 * index);
        for lane in 0..8 {
            let keyed = stripe[lane] ^ keys[lane];
            products[lane] = products[lane].wrapping_add((keyed & 0xFFFF_FFFF) * (keyed >> 32));
            values[lane] = values[lane].wrapping_add(stripe[lane]);
        }
    }
    // Each value goes to the lane beside its own.
    std::array::from_fn(|lane| products[lane].wrapping_add(values[lane ^ 1]))
}

/// Reads eight little-endian numbers.
#[inline(always)]
fn lanes_at(bytes: &[u8], offset: usize) -> Lanes {
    let numbers = bytes[offset..offset + STRIPE_BYTES].as_chunks().0;
    std::array::from_fn(|lane| u64::from_le_bytes(numbers[lane]))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// Returns bytes that look random, and are the same for the same seed.
    fn bytes_of(length: usize, seed: u64) -> Vec<u8> {
        let number_at = |index: usize| xxh3_128(&(seed ^ index as u64).to_le_bytes()).to_le_bytes();
        (0..).flat_map(number_at).take(length).collect()
    }

    #[test]
    fn every_length_of_up_to_four_blocks_has_the_standard_digest() {
        let bytes = bytes_of(4 * BLOCK_BYTES + 1, 7);
        let mut byte_by_byte = Hasher::default();
        for length in 0..bytes.len() {
            let mut at_once = Hasher::default();
            at_once.update(&bytes[..length]);
            assert_eq!(at_once.digest(), xxh3_128(&bytes[..length]), "{length} bytes");
            assert_eq!(byte_by_byte.digest(), at_once.digest(), "{length} bytes");
            byte_by_byte.update(&bytes[length..=length]);
        }
    }

    proptest! {
        #[test]
        fn every_processor_makes_the_same_sums(stripe_count in 0..=STRIPES_IN_A_BLOCK, seed: u64) {
            let bytes = bytes_of(stripe_count * STRIPE_BYTES, seed);
            prop_assert_eq!(sum_of_stripes(bytes.as_chunks().0, 0), sum_on_any_processor(bytes.as_chunks().0, 0));
        }

        #[test]
        fn any_mix_of_sums_and_pieces_has_the_standard_digest(
            is_summed in vec(any::<bool>(), 0..12),
            end_bytes in STRIPE_BYTES..2 * BLOCK_BYTES,
            piece_bytes in 1..3 * BLOCK_BYTES,
            seed: u64,
        ) {
            let bytes = bytes_of(is_summed.len() * BLOCK_BYTES + end_bytes, seed);
            let mut hasher = Hasher::default();
            let mut hashed_bytes = 0;
            for (index, block) in bytes.as_chunks().0.iter().enumerate() {
                if is_summed.get(index) == Some(&true) {
                    bytes[hashed_bytes..index * BLOCK_BYTES].chunks(piece_bytes).for_each(|piece| hasher.update(piece));
                    hasher.update_by_sum(&sum_of_block(block));
                    hashed_bytes = (index + 1) * BLOCK_BYTES;
                }
            }
            bytes[hashed_bytes..].chunks(piece_bytes).for_each(|piece| hasher.update(piece));
            prop_assert_eq!(hasher.digest(), xxh3_128(&bytes));
        }
    }
}
