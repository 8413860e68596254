// Each choice of files is one transaction. After any break it asks the vault what is missing, and sends only that.

import { ApiError, call, session, sleep } from "./api.js";
import { byId, count, input, make, reason, size } from "./view.js";
import { xxHash32 } from "./xxhash.js";

const VAULT = "vault/odata/vault.";
const CHUNK_BYTES = 4 << 20;
const CHUNKS_AT_ONCE = 3;
const MAX_BACKOFF_MS = 5000;

/** @typedef {{id: string, file: File}} Entry */
/** @typedef {{entry: Entry, start: number, end: number}} Chunk */

/** @type {Set<Upload>} */
const unfinished = new Set();

/** @returns {string} */
function newId() {
  return Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, "0")).join("").toUpperCase();
}

class Upload {
  transaction = "";
  sentBytes = 0;
  /** Aborted while the upload is paused. */
  attempt = new AbortController();
  /** The time and the bytes sent at which the speed is measured from. */
  mark = { time: 0, bytes: 0 };

  /**
   * @param {File[]} files
   * @param {() => void} onCommitted
   */
  constructor(files, onCommitted) {
    this.entries = files.map((file) => ({ id: newId(), file }));
    this.totalBytes = files.reduce((sum, file) => sum + file.size, 0);
    this.onCommitted = onCommitted;
    const name = files.length === 1 ? files[0].name : `${files[0].name} and ${count(files.length - 1, "more file")}`;
    this.bar = make("progress", "");
    this.bar.setAttribute("aria-label", name);
    this.bar.value = 0;
    this.note = make("p", "quiet");
    this.toggle = make("button", "toggle", "Pause");
    this.toggle.onclick = () => (this.attempt.signal.aborted ? void this.run() : this.pause("Paused"));
    this.cancel = make("button", "cancel", "Cancel");
    this.cancel.onclick = () => void this.abandon();
    this.row = make("li", "", make("div", "", make("p", "name", name), this.bar, this.note), this.toggle, this.cancel);
    unfinished.add(this);
  }

  /**
   * @param {string} text
   * @param {boolean} isBad
   */
  say(text, isBad = false) {
    this.note.textContent = text;
    this.note.classList.toggle("bad", isBad);
    this.bar.value = this.totalBytes ? this.sentBytes / this.totalBytes : 0;
  }

  /**
   * @param {string} why
   * @param {boolean} isBad
   */
  pause(why, isBad = false) {
    this.attempt.abort();
    this.toggle.textContent = "Resume";
    this.say(`${why} · ${size(this.sentBytes)} of ${size(this.totalBytes)}`, isBad);
  }

  /** @param {string} text */
  end(text) {
    unfinished.delete(this);
    this.toggle.remove();
    this.bar.remove();
    this.cancel.textContent = "Clear";
    this.cancel.onclick = () => this.row.remove();
    this.note.setAttribute("role", "status");
    this.say(text);
  }

  /** @returns {Promise<void>} */
  async abandon() {
    this.pause("Cancelling");
    try {
      if (this.transaction) await call(`${VAULT}RollbackTransaction`, { method: "POST", headers: { transactionid: this.transaction } });
    } catch (error) {
      // The commit was already on its way, and may have landed.
      if (error instanceof ApiError && error.status === 409) return this.run();
    }
    this.end("Cancelled");
  }

  /** @returns {Promise<void>} */
  async run() {
    const { signal } = (this.attempt = new AbortController());
    this.toggle.textContent = "Pause";
    this.say("Starting");
    for (let failures = 0; !signal.aborted; failures += 1) {
      try {
        await this.send(signal);
        this.end(`Stored · ${size(this.totalBytes)}`);
        return this.onCommitted();
      } catch (error) {
        if (signal.aborted) return;
        const code = error instanceof ApiError ? error.code : "";
        if (code === "transaction_not_found") this.transaction = "";
        if (error instanceof ApiError && error.status === 401) {
          session.addEventListener("signed-in", () => unfinished.has(this) && this.attempt.signal.aborted && this.run(), { once: true });
        }
        const mayPass = (error instanceof ApiError && error.mayPass) || (["transaction_not_found", "file_incomplete"].includes(code) && failures < 20);
        if (!mayPass) return this.pause(reason(error), true);
        this.say(`${reason(error)}. Trying again…`, true);
        await sleep(Math.min(MAX_BACKOFF_MS, 250 * 2 ** failures));
      }
    }
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async send(signal) {
    this.transaction ||= (await (await call(`${VAULT}BeginTransaction`, { method: "POST", signal })).json()).transactionId;
    const waiting = await this.missingChunks(signal);
    this.sentBytes = this.totalBytes - waiting.reduce((sum, chunk) => sum + chunk.end - chunk.start, 0);
    this.mark = { time: performance.now(), bytes: this.sentBytes };
    waiting.reverse();
    const work = async () => {
      for (let chunk; (chunk = waiting.pop()); ) {
        // One failure ends the round for all, so that the next starts from what the vault has.
        await this.sendChunk(chunk, signal).catch((error) => {
          waiting.length = 0;
          throw error;
        });
      }
    };
    const failure = (await Promise.allSettled(Array.from({ length: CHUNKS_AT_ONCE }, work))).find((result) => result.status === "rejected");
    if (failure) throw failure.reason;
    this.say("Committing");
    const boundary = `batch_${newId()}`;
    const parts = this.entries.map(({ id, file }) => {
      const item = JSON.stringify({ id, filename: file.name, file_size: file.size });
      return `--${boundary}\r\nContent-Type: application/http\r\n\r\nPOST File HTTP/1.1\r\nContent-Type: application/json\r\n\r\n${item}\r\n`;
    });
    const headers = { transactionid: this.transaction, "Content-Type": `multipart/mixed; boundary=${boundary}`, Prefer: "return=minimal" };
    await call(`${VAULT}CommitTransaction`, { method: "POST", headers, body: `${parts.join("")}--${boundary}--`, signal });
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<Chunk[]>}
   */
  async missingChunks(signal) {
    /** @type {{state: string, files: {id: string, missing: [number, number][]}[]}} */
    const progress = await (await call(`${VAULT}GetTransaction`, { headers: { transactionid: this.transaction }, signal })).json();
    const known = new Map(progress.files.map((file) => [file.id, file.missing]));
    const chunks = [];
    for (const entry of progress.state === "open" ? this.entries : []) {
      for (const [first, last] of known.get(entry.id) ?? [[0, entry.file.size - 1]]) {
        for (let start = first; start <= last; start += CHUNK_BYTES) {
          chunks.push({ entry, start, end: Math.min(last + 1, start + CHUNK_BYTES) });
        }
      }
    }
    return chunks;
  }

  /**
   * @param {Chunk} chunk
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async sendChunk({ entry: { id, file }, start, end }, signal) {
    const body = await file.slice(start, end).arrayBuffer().catch(() => {
      throw new Error(`${file.name} has changed or cannot be read`);
    });
    const headers = {
      transactionid: this.transaction,
      "Content-Range": `bytes ${start}-${end - 1}/${file.size}`,
      "Aras-Content-Range-Checksum": String(xxHash32(body)),
      "Aras-Content-Range-Checksum-Type": "xxHashAsUInt32AsDecimalString",
    };
    await call(`${VAULT}UploadFile?fileId=${id}`, { method: "POST", headers, body, signal });
    signal.throwIfAborted();
    this.sentBytes += end - start;
    const speed = ((this.sentBytes - this.mark.bytes) * 1000) / Math.max(1, performance.now() - this.mark.time);
    this.say(`${size(this.sentBytes)} of ${size(this.totalBytes)} · ${size(speed)}/s`);
  }
}

/**
 * @param {FileSystemEntry} entry
 * @returns {Promise<File[]>}
 */
async function filesIn(entry) {
  if (entry.isFile) return [await new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject))];
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  /** @type {File[][]} */
  const found = [];
  // A folder is read in batches, until an empty one.
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return found.flat();
    for (const child of batch) found.push(await filesIn(child));
  }
}

/** @param {() => void} onCommitted */
export function setUpUploads(onCommitted) {
  /** @param {File[]} files */
  const start = (files) => {
    byId("drop-error").textContent = files.length ? "" : "There is no file in what you chose.";
    if (files.length === 0) return;
    const upload = new Upload(files, onCommitted);
    byId("uploads").prepend(upload.row);
    void upload.run();
  };
  for (const name of ["files", "folder"]) {
    byId(`choose-${name}`).onclick = () => input(name).click();
    input(name).onchange = () => {
      start([...(input(name).files ?? [])]);
      input(name).value = "";
    };
  }
  // On the whole page, since a near miss would otherwise make the browser leave it to show the file.
  document.ondragover = (event) => {
    event.preventDefault();
    byId("drop").classList.add("over");
  };
  document.ondragleave = () => byId("drop").classList.remove("over");
  document.ondrop = (event) => {
    event.preventDefault();
    byId("drop").classList.remove("over");
    if (byId("signed-in").hidden) return;
    const dropped = [...(event.dataTransfer?.items ?? [])].map((item) => {
      const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
      return entry ? filesIn(entry) : file ? [file] : [];
    });
    Promise.all(dropped).then(
      (lists) => start(lists.flat()),
      (error) => (byId("drop-error").textContent = `Cannot read what you dropped: ${reason(error)}`),
    );
  };
  window.onbeforeunload = (event) => (unfinished.size ? event.preventDefault() : undefined);
}
