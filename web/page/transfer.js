// Sends some files in one transaction. After any break, it asks the vault what is missing and sends only that.

import { ApiError } from "./api.js";
import { sendAsUser } from "./session.js";
import { keyOf, readNote, removeNote, writeNote } from "./unfinished.js";
import { xxHash32 } from "./xxhash.js";

const VAULT_CALL_PREFIX = "vault/odata/vault.";
/** A file is read in blocks of this size, and each is one request unless a proxy refuses that. */
export const BLOCK_BYTES = 4 << 20;
const SMALLEST_REQUEST_BYTES = 16 << 10;
const BLOCKS_AT_ONCE = 3;

/** It shrinks when a proxy refuses a request for its size. */
let requestBytes = BLOCK_BYTES;

/**
 * A chosen file, and where in the folders it goes, if anywhere.
 * @typedef {{file: File, path?: string, isExecutable?: boolean, within?: string}} Source `within` is the id of the
 * nearest entry on its path that the page has seen.
 */

/** @typedef {Source & {id: string}} Outgoing A source, with the id that it will have in the vault. */
/** @typedef {{outgoing: Outgoing, start: number, end: number}} Block The bytes from `start` up to, but not including, `end`. */

/**
 * Returns 32 random hexadecimal digits, which is the form of an id.
 * @returns {string}
 */
function newId() {
  const bytes = crypto.getRandomValues(new Uint8Array(16));
  const digitPairs = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0"));
  return digitPairs.join("").toUpperCase();
}

/**
 * Makes a call to the vault within a transaction.
 * @param {string} transactionId
 * @param {string} call
 * @param {import("./api.js").RequestOptions} options
 * @returns {Promise<Response>}
 */
export function callVault(transactionId, call, options) {
  return sendAsUser(VAULT_CALL_PREFIX + call, { ...options, headers: { transactionid: transactionId, ...options.headers } });
}

/**
 * Writes the body of a commit: an OData batch that adds a File item for each file.
 * @param {Outgoing[]} files
 * @param {string} boundary
 * @returns {string}
 */
function commitBatch(files, boundary) {
  const lines = [];
  for (const { id, file, path, isExecutable, within } of files) {
    const modified = new Date(file.lastModified).toISOString();
    const attributes = { "@chunkvault.modified": modified, "@chunkvault.executable": isExecutable };
    const place = path && { "@chunkvault.path": path, "@chunkvault.within": within, ...attributes };
    // A File must have a name that is not blank. The path keeps the true one.
    const filename = path && file.name.trim() === "" ? "_" : file.name;
    const item = JSON.stringify({ id, filename, file_size: file.size, ...place });
    lines.push(`--${boundary}`, "Content-Type: application/http", "");
    lines.push("POST File HTTP/1.1", "Content-Type: application/json", "", item);
  }
  lines.push(`--${boundary}--`);
  return lines.join("\r\n");
}

/**
 * @param {Outgoing} outgoing
 * @returns {Block[]}
 */
function blocksOf(outgoing) {
  const blocks = [];
  for (let start = 0; start < outgoing.file.size; start += BLOCK_BYTES) {
    blocks.push({ outgoing, start, end: Math.min(outgoing.file.size, start + BLOCK_BYTES) });
  }
  return blocks;
}

/**
 * Reads a block from the user's disk. The browser refuses that once the file has changed.
 * @param {Block} block
 * @returns {Promise<ArrayBuffer>}
 */
async function readBlock({ outgoing, start, end }) {
  try {
    return await outgoing.file.slice(start, end).arrayBuffer();
  } catch {
    throw new Error(`${outgoing.file.name} has changed or cannot be read`);
  }
}

export class Transfer {
  /** It is empty until a transaction has begun, and again if the vault loses that. */
  transactionId = "";
  /**
   * For a transfer that can go on after a reload: the checksum of each block that has been read.
   * @type {(number | null)[]}
   */
  checksums = [];
  hasLookedForNote = false;

  /** @param {Source[]} sources */
  constructor(sources) {
    this.files = sources.map((source) => ({ ...source, id: newId() }));
    this.bytes = sources.reduce((sum, source) => sum + source.file.size, 0);
    this.label = sources[0].path ?? sources[0].file.name;
    /** Only a large file that goes alone is worth a note. */
    this.noteKey = sources.length === 1 && this.bytes > BLOCK_BYTES ? keyOf(this.label, sources[0].file) : "";
  }

  /**
   * Makes one attempt: it begins a transaction if there is none, sends what the vault lacks, and commits.
   * @param {AbortSignal} signal
   * @param {(bytesInVault: number, isNews: boolean) => void} onProgress It is no news what the vault had at the start.
   * @returns {Promise<void>}
   */
  async run(signal, onProgress) {
    try {
      if (!this.hasLookedForNote) await this.takeOverNote(signal);
      if (!this.transactionId) await this.begin(signal);

      const blocks = await this.missingBlocks(signal);
      let bytesInVault = this.bytes - blocks.reduce((sum, block) => sum + block.end - block.start, 0);
      onProgress(bytesInVault, false);
      await this.sendBlocks(blocks, signal, (bytes) => onProgress((bytesInVault += bytes), true));
      await this.refuseMixture(signal);
      await this.commit(signal);
      removeNote(this.noteKey);
    } catch (error) {
      if (error instanceof ApiError && error.code === "transaction_not_found") this.transactionId = "";
      throw error;
    }
  }

  /**
   * Lets the vault drop what was sent. It fails with 409 if the commit was already on its way.
   * @returns {Promise<void>}
   */
  async rollBack() {
    removeNote(this.noteKey);
    if (this.transactionId) await callVault(this.transactionId, "RollbackTransaction", { method: "POST" });
  }

  /**
   * Goes on in the transaction that this page has left before a reload, if it was sending these very bytes.
   * @param {AbortSignal} signal
   */
  async takeOverNote(signal) {
    const note = this.noteKey ? readNote(this.noteKey) : undefined;
    if (note && (await this.hasChecksums(note.checksums, signal))) {
      this.transactionId = note.transactionId;
      this.files[0].id = note.fileId;
      this.checksums = note.checksums;
    } else if (note) {
      await callVault(note.transactionId, "RollbackTransaction", { method: "POST" }).catch(() => {});
    }
    this.hasLookedForNote = true;
  }

  /**
   * Another file may have the same name, size and time.
   * @param {(number | null)[]} checksums
   * @param {AbortSignal} signal
   * @returns {Promise<boolean>}
   */
  async hasChecksums(checksums, signal) {
    for (const [index, block] of blocksOf(this.files[0]).slice(0, checksums.length).entries()) {
      signal.throwIfAborted();
      if (typeof checksums[index] === "number" && xxHash32(await readBlock(block)) !== checksums[index]) return false;
    }
    return true;
  }

  /**
   * Reads a file of several blocks again. The browser notices a change only by the file's time, which a program may keep.
   * @param {AbortSignal} signal
   */
  async refuseMixture(signal) {
    if (await this.hasChecksums(this.checksums, signal)) return;
    await this.rollBack();
    this.transactionId = "";
    this.checksums = [];
    throw new Error(`${this.files[0].file.name} has changed during the upload, and was not stored`);
  }

  /** @param {AbortSignal} signal */
  async begin(signal) {
    const response = await sendAsUser(`${VAULT_CALL_PREFIX}BeginTransaction`, { method: "POST", signal });
    this.transactionId = (await response.json()).transactionId;
  }

  /**
   * Asks the vault which blocks it lacks, whole or in part.
   * @param {AbortSignal} signal
   * @returns {Promise<Block[]>}
   */
  async missingBlocks(signal) {
    const response = await callVault(this.transactionId, "GetTransaction", { signal });
    /** @type {{state: string, files: {id: string, missing: [number, number][]}[]}} */
    const progress = await response.json();
    if (progress.state !== "open") return [];

    // Each range names its first and its last byte. A file that the vault has not heard of is missing whole.
    const missingById = new Map(progress.files.map((file) => [file.id, file.missing]));
    const isMissing = (/** @type {Block} */ { outgoing, start, end }) =>
      missingById.get(outgoing.id)?.some(([first, last]) => first < end && last >= start) ?? true;
    return this.files.flatMap(blocksOf).filter(isMissing);
  }

  /**
   * Sends the blocks in their order, a few at once.
   * One failure stops them all, so that the next attempt starts from what the vault has.
   * @param {Block[]} blocks
   * @param {AbortSignal} signal
   * @param {(bytes: number) => void} onSent
   * @returns {Promise<void>}
   */
  async sendBlocks(blocks, signal, onSent) {
    let nextIndex = 0;
    let hasFailed = false;
    const sendUntilDone = async () => {
      while (nextIndex < blocks.length && !hasFailed) {
        const block = blocks[nextIndex];
        nextIndex += 1;
        try {
          await this.sendBlock(block, signal);
          signal.throwIfAborted();
          onSent(block.end - block.start);
        } catch (error) {
          hasFailed = true;
          throw error;
        }
      }
    };

    // Wait for every sender, so that no block is still under way when the next attempt starts.
    const senders = Array.from({ length: BLOCKS_AT_ONCE }, sendUntilDone);
    for (const result of await Promise.allSettled(senders)) {
      if (result.status === "rejected") throw result.reason;
    }
  }

  /**
   * @param {Block} block
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async sendBlock(block, signal) {
    const bytes = await readBlock(block);
    const checksum = xxHash32(bytes);
    signal.throwIfAborted();
    if (this.noteKey) {
      // If a block is read again, the vault may have some of what it was the first time.
      this.checksums[block.start / BLOCK_BYTES] ??= checksum;
      writeNote(this.noteKey, { label: this.label, transactionId: this.transactionId, fileId: block.outgoing.id, checksums: this.checksums });
    }

    for (let offset = 0; offset < bytes.byteLength; ) {
      const body = bytes.byteLength <= requestBytes && offset === 0 ? bytes : bytes.slice(offset, offset + requestBytes);
      try {
        await this.sendChunk(block.outgoing, block.start + offset, body, body === bytes ? checksum : xxHash32(body), signal);
        offset += body.byteLength;
      } catch (error) {
        // The vault's own refusals have a code.
        const isFromProxy = error instanceof ApiError && error.status === 413 && error.code === "";
        if (!isFromProxy || body.byteLength <= SMALLEST_REQUEST_BYTES) throw error;
        requestBytes = Math.min(requestBytes, Math.ceil(body.byteLength / 2));
      }
    }
  }

  /**
   * @param {Outgoing} outgoing
   * @param {number} start
   * @param {ArrayBuffer} body
   * @param {number} checksum
   * @param {AbortSignal} signal
   */
  async sendChunk({ id, file }, start, body, checksum, signal) {
    const headers = {
      // The vault's hook may refuse a file by its name, before the rest is sent.
      "Content-Disposition": `attachment; filename*=utf-8''${encodeURIComponent(file.name)}`,
      "Content-Range": `bytes ${start}-${start + body.byteLength - 1}/${file.size}`,
      "Aras-Content-Range-Checksum": String(checksum),
      "Aras-Content-Range-Checksum-Type": "xxHashAsUInt32AsDecimalString",
    };
    await callVault(this.transactionId, `UploadFile?fileId=${id}`, { method: "POST", headers, body, signal });
  }

  /** @param {AbortSignal} signal */
  async commit(signal) {
    const boundary = `batch_${newId()}`;
    await callVault(this.transactionId, "CommitTransaction", {
      method: "POST",
      headers: { "Content-Type": `multipart/mixed; boundary=${boundary}`, Prefer: "return=minimal" },
      body: commitBatch(this.files, boundary),
      signal,
    });
  }
}
