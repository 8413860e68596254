//! xxHash32 for processors with AVX2, which multiply eight numbers at once.
//!
//! A round has two multiplications for each number. The first does not depend on the bytes before, so it is made with
//! those instructions. The second leaves the processor idle enough to copy the bytes meanwhile.

/// The bytes that one round takes in: a number of four bytes for each of the four lanes.
const STRIPE_BYTES: usize = 16;
const STRIPES_IN_A_BLOCK: usize = 8;
const BLOCK_BYTES: usize = STRIPES_IN_A_BLOCK * STRIPE_BYTES;
/// The constants of the specification.
const PRIMES: [u32; 5] = [0x9E37_79B1, 0x85EB_CA77, 0xC2B2_AE3D, 0x27D4_EB2F, 0x1656_67B1];

type Lanes = [u32; 4];
/// The stripes that are worked on together.
type Block = [u8; BLOCK_BYTES];

/// The checksum of the bytes so far. One exists only on a processor that has AVX2.
pub struct Hasher {
    lanes: Lanes,
    length: u64,
    /// Its start holds the bytes behind the last whole block.
    pending: Block,
}

impl Hasher {
    /// Returns `None` if this processor lacks AVX2.
    pub fn new() -> Option<Self> {
        let lanes = [PRIMES[0].wrapping_add(PRIMES[1]), PRIMES[1], 0, PRIMES[0].wrapping_neg()];
        is_x86_feature_detected!("avx2").then_some(Self { lanes, length: 0, pending: [0; BLOCK_BYTES] })
    }

    /// Takes in the next bytes. If there is a `target`, which must have their length, it copies them there too.
    pub fn update(&mut self, bytes: &[u8], target: Option<&mut [u8]>) {
        // The head fills the pending block, and the tail begins the next.
        let pending_bytes = self.pending_bytes();
        let lacking_bytes = (BLOCK_BYTES - pending_bytes) % BLOCK_BYTES;
        let (head, rest) = bytes.split_at(lacking_bytes.min(bytes.len()));
        let (blocks, tail) = rest.as_chunks();

        let mut block_targets: &mut [Block] = &mut [];
        if let Some(target) = target {
            let (head_target, rest_target) = target.split_at_mut(head.len());
            let tail_target;
            (block_targets, tail_target) = rest_target.as_chunks_mut();
            head_target.copy_from_slice(head);
            tail_target.copy_from_slice(tail);
        }

        self.pending[pending_bytes..][..head.len()].copy_from_slice(head);
        if pending_bytes + head.len() == BLOCK_BYTES {
            self.mix(&[self.pending], &mut []);
        }
        self.mix(blocks, block_targets);
        self.pending[..tail.len()].copy_from_slice(tail);
        self.length += bytes.len() as u64;
    }

    #[allow(unsafe_code)]
    fn mix(&mut self, blocks: &[Block], targets: &mut [Block]) {
        // SAFETY: the function is safe but for its instructions, and `new` has found that this processor has them.
        self.lanes = unsafe { after_blocks(self.lanes, blocks, targets) };
    }

    /// Returns the checksum.
    pub fn digest(&self) -> u32 {
        let (stripes, rest) = self.pending[..self.pending_bytes()].as_chunks::<STRIPE_BYTES>();
        let products = products_of(&self.pending);
        let lanes = after_rounds(self.lanes, &products[..stripes.len()]);

        let mut hash = PRIMES[4];
        if self.length >= STRIPE_BYTES as u64 {
            let rotated = lanes.iter().zip([1, 7, 12, 18]).map(|(lane, bits)| lane.rotate_left(bits));
            hash = rotated.fold(0, u32::wrapping_add);
        }
        // The specification takes only the low half of the length.
        hash = hash.wrapping_add(self.length as u32);

        let (words, bytes) = rest.as_chunks();
        for word in words {
            let product = u32::from_le_bytes(*word).wrapping_mul(PRIMES[2]);
            hash = hash.wrapping_add(product).rotate_left(17).wrapping_mul(PRIMES[3]);
        }
        for byte in bytes {
            let product = u32::from(*byte).wrapping_mul(PRIMES[4]);
            hash = hash.wrapping_add(product).rotate_left(11).wrapping_mul(PRIMES[0]);
        }

        hash = (hash ^ (hash >> 15)).wrapping_mul(PRIMES[1]);
        hash = (hash ^ (hash >> 13)).wrapping_mul(PRIMES[2]);
        hash ^ (hash >> 16)
    }

    fn pending_bytes(&self) -> usize {
        (self.length % BLOCK_BYTES as u64) as usize
    }
}

/// Takes the blocks into the lanes, and copies them for as far as there are `targets`.
#[target_feature(enable = "avx2")]
fn after_blocks(mut lanes: Lanes, blocks: &[Block], targets: &mut [Block]) -> Lanes {
    for (index, block) in blocks.iter().enumerate() {
        if let Some(target) = targets.get_mut(index) {
            *target = *block;
        }
        let products = products_of(block);
        // The barrier keeps the compiler from joining the two halves again, so that the first uses vector instructions.
        lanes = after_rounds(lanes, std::hint::black_box(&products));
    }
    lanes
}

/// The first half of each stripe's round, which does not depend on the lanes.
#[inline(always)]
fn products_of(block: &Block) -> [Lanes; STRIPES_IN_A_BLOCK] {
    let mut products = [[0; 4]; STRIPES_IN_A_BLOCK];
    for (product, word) in products.as_flattened_mut().iter_mut().zip(block.as_chunks().0) {
        *product = u32::from_le_bytes(*word).wrapping_mul(PRIMES[1]);
    }
    products
}

/// The second half.
#[inline(always)]
fn after_rounds(mut lanes: Lanes, products: &[Lanes]) -> Lanes {
    for stripe in products {
        for (lane, product) in lanes.iter_mut().zip(stripe) {
            *lane = lane.wrapping_add(*product).rotate_left(13).wrapping_mul(PRIMES[0]);
        }
    }
    lanes
}
