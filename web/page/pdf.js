// Tells whether a PDF declares a script.
//
// A browser's viewer keeps a PDF's script away from this page, but would run it. So a PDF is shown only if it has none.
// A script's action has a name that stands either in the file itself or in a compressed "object stream". Whatever cannot
// be looked into counts as having one.

const MAX_INFLATED_BYTES = 64 << 20;
/** How far the dictionary of an object stream may reach on either side of its type. */
const MAX_DICTIONARY_CHARS = 500;

/**
 * Returns a pattern for a name in any of its spellings. Each letter may be written as # and its code.
 * @param {string} name
 * @returns {string}
 */
function anySpelling(name) {
  const letters = [...name].map((letter) => {
    const code = letter.charCodeAt(0).toString(16);
    return `(?:${letter}|#${code}|#${code.toUpperCase()})`;
  });
  return `/${letters.join("")}`;
}

const SCRIPT_NAMES = new RegExp(`${anySpelling("JavaScript")}|${anySpelling("XFA")}(?![A-Za-z0-9])`);
const OBJECT_STREAM_NAME = new RegExp(anySpelling("ObjStm"), "g");
/** The start of an object stream whose dictionary has only names and numbers, up to its first byte of data. */
const PLAIN_STREAM_START = /^obj\s*<<([\w\s/[\]]*)>>\s*stream\r?\n/;

/**
 * @param {Uint8Array} bytes
 * @returns {string} One character for each byte.
 */
function asText(bytes) {
  return new TextDecoder("latin1").decode(bytes);
}

/**
 * @param {Uint8Array<ArrayBuffer>} bytes
 * @returns {Promise<boolean>}
 */
export async function isFreeOfScript(bytes) {
  const text = asText(bytes);
  if (!text.slice(0, 1024).includes("%PDF-") || SCRIPT_NAMES.test(text)) return false;

  let room = MAX_INFLATED_BYTES;
  for (const { index } of text.matchAll(OBJECT_STREAM_NAME)) {
    const compressed = objectStreamAround(index, text, bytes);
    const objects = compressed && (await inflate(compressed, room).catch(() => undefined));
    // It starts with the numbers and the places of its objects. Anything else would be packed a second time.
    if (!objects || !/^\s*\d+\s+\d+\s/.test(objects) || SCRIPT_NAMES.test(objects)) return false;
    room -= objects.length;
  }
  return true;
}

/**
 * Returns the data of the object stream whose type stands at `index`, if that is compressed in the one usual way.
 * @param {number} index
 * @param {string} text
 * @param {Uint8Array<ArrayBuffer>} bytes
 * @returns {Uint8Array<ArrayBuffer> | undefined}
 */
function objectStreamAround(index, text, bytes) {
  const start = text.lastIndexOf("obj", index);
  const head = PLAIN_STREAM_START.exec(text.slice(start, start + 2 * MAX_DICTIONARY_CHARS));
  if (!head || start + head[0].length < index) return undefined;
  const dictionary = head[1];
  if (!/\/Filter\s*(\/FlateDecode\b|\[\s*\/FlateDecode\s*\])/.test(dictionary) || dictionary.includes("/DecodeParms")) {
    return undefined;
  }

  const dataStart = start + head[0].length;
  const length = /\/Length\s+(\d+)\b(?!\s+\d+\s+R)/.exec(dictionary);
  if (length) return bytes.subarray(dataStart, dataStart + Number(length[1]));
  const end = text.indexOf("endstream", dataStart);
  const lineEnd = /\r?\n$|\r$/.exec(text.slice(end - 2, end));
  return bytes.subarray(dataStart, end - (lineEnd?.[0].length ?? 0));
}

/**
 * Unpacks data, and fails if it is damaged or would pass `maxBytes`.
 * @param {Uint8Array<ArrayBuffer>} compressed
 * @param {number} maxBytes
 * @returns {Promise<string>}
 */
async function inflate(compressed, maxBytes) {
  const reader = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate")).getReader();
  let text = "";
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    text += asText(piece.value);
    if (text.length > maxBytes) throw new Error("too large");
  }
  return text;
}
