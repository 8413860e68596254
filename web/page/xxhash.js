// Computes xxHash32 with seed 0, which is the checksum of a chunk.
// Browsers have no such digest, and the page loads no library.
//
// The steps and constants are those of the xxHash specification. `| 0` and `Math.imul` keep each result to 32 bits.

const PRIME_1 = 2654435761;
const PRIME_2 = 2246822519;
const PRIME_3 = 3266489917;
const PRIME_4 = 668265263;
const PRIME_5 = 374761393;

const WORD_BYTES = 4;
/** A stripe has one word for each of the four lanes. */
const STRIPE_BYTES = 4 * WORD_BYTES;
const LITTLE_ENDIAN = true;

/**
 * @param {number} word
 * @param {number} bits
 * @returns {number}
 */
function rotateLeft(word, bits) {
  return (word << bits) | (word >>> (32 - bits));
}

/**
 * Mixes one word of a stripe into its lane.
 * @param {number} lane
 * @param {number} word
 * @returns {number}
 */
function round(lane, word) {
  const sum = (lane + Math.imul(word, PRIME_2)) | 0;
  return Math.imul(rotateLeft(sum, 13), PRIME_1);
}

/**
 * Hashes the stripes before `end` in four lanes, and merges the lanes.
 * @param {DataView} view
 * @param {number} end
 * @returns {number}
 */
function hashStripes(view, end) {
  let lane1 = (PRIME_1 + PRIME_2) | 0;
  let lane2 = PRIME_2 | 0;
  let lane3 = 0;
  let lane4 = -PRIME_1 | 0;

  for (let offset = 0; offset < end; offset += STRIPE_BYTES) {
    lane1 = round(lane1, view.getInt32(offset, LITTLE_ENDIAN));
    lane2 = round(lane2, view.getInt32(offset + 4, LITTLE_ENDIAN));
    lane3 = round(lane3, view.getInt32(offset + 8, LITTLE_ENDIAN));
    lane4 = round(lane4, view.getInt32(offset + 12, LITTLE_ENDIAN));
  }
  return rotateLeft(lane1, 1) + rotateLeft(lane2, 7) + rotateLeft(lane3, 12) + rotateLeft(lane4, 18);
}

/**
 * Spreads each bit of the hash over all the others, and makes it unsigned.
 * @param {number} hash
 * @returns {number}
 */
function avalanche(hash) {
  hash = Math.imul(hash ^ (hash >>> 15), PRIME_2);
  hash = Math.imul(hash ^ (hash >>> 13), PRIME_3);
  return (hash ^ (hash >>> 16)) >>> 0;
}

/**
 * Returns the xxHash32 of the bytes, as an unsigned number.
 * @param {ArrayBuffer} buffer
 * @returns {number}
 */
export function xxHash32(buffer) {
  const view = new DataView(buffer);
  const length = buffer.byteLength;
  const stripesEnd = length - (length % STRIPE_BYTES);
  const wordsEnd = length - (length % WORD_BYTES);

  let hash = stripesEnd > 0 ? hashStripes(view, stripesEnd) : PRIME_5;
  hash = (hash + length) | 0;

  for (let offset = stripesEnd; offset < wordsEnd; offset += WORD_BYTES) {
    hash = (hash + Math.imul(view.getInt32(offset, LITTLE_ENDIAN), PRIME_3)) | 0;
    hash = Math.imul(rotateLeft(hash, 17), PRIME_4);
  }
  for (let offset = wordsEnd; offset < length; offset += 1) {
    hash = (hash + Math.imul(view.getUint8(offset), PRIME_5)) | 0;
    hash = Math.imul(rotateLeft(hash, 11), PRIME_1);
  }
  return avalanche(hash);
}
