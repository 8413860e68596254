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

const END_OF_NAME = "(?![A-Za-z0-9])";
const SCRIPT_ACTION_NAME = new RegExp(anySpelling("JavaScript") + END_OF_NAME);
const SCRIPT_TEXT_NAME = new RegExp(anySpelling("JS") + END_OF_NAME);
const SCRIPTED_FORM_NAME = new RegExp(anySpelling("XFA") + END_OF_NAME);
const OBJECT_STREAM_NAME = new RegExp(anySpelling("ObjStm"), "g");
/** The start of an object stream whose dictionary has only names and numbers, up to its first byte of data. */
const PLAIN_STREAM_START = /^obj\s*<<([\w\s/[\]]*)>>\s*stream\r?\n/;
/** One member of such a dictionary, with its key first. It can have no others. */
const PLAIN_MEMBER = /\/(Type)\s*\/ObjStm|\/(N|First|Length|Extends)\s+\d+(?:\s+\d+\s+R)?|\/(Filter)\s*(?:\/FlateDecode|\[\s*\/FlateDecode\s*\])/g;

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
  if (!text.slice(0, 1024).includes("%PDF-")) return false;

  const parts = [text];
  let room = MAX_INFLATED_BYTES;
  for (const { index } of text.matchAll(OBJECT_STREAM_NAME)) {
    const compressed = objectStreamAround(index, text, bytes);
    const objects = compressed && (await inflate(compressed, room).catch(() => undefined));
    if (objects === undefined) return false;
    parts.push(objects);
    room -= objects.length;
  }
  // A script needs both of its names. One alone may be part of a web address.
  const has = (/** @type {RegExp} */ name) => parts.some((part) => name.test(part));
  return !(has(SCRIPT_ACTION_NAME) && has(SCRIPT_TEXT_NAME)) && !has(SCRIPTED_FORM_NAME);
}

/**
 * Tells whether a dictionary has only the usual members, each once. A viewer could read any other in another way.
 * @param {string} dictionary
 * @returns {boolean}
 */
function isPlain(dictionary) {
  const keys = [...dictionary.matchAll(PLAIN_MEMBER)].map((member) => member[1] ?? member[2] ?? member[3]);
  return dictionary.replace(PLAIN_MEMBER, "").trim() === "" && new Set(keys).size === keys.length && keys.includes("Filter");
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
  const lineStart = Math.max(text.lastIndexOf("\n", start), text.lastIndexOf("\r", start));
  const isInComment = text.slice(lineStart + 1, start).includes("%");
  if (isInComment || !isPlain(dictionary)) return undefined;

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
