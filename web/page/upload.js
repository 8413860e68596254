// Uploads the files that the user chooses or drops.
// Each choice of files is one transaction. After any break, the page asks the vault what is missing and sends only that.

import { ApiError, sendAsUser, session, sleep } from "./api.js";
import { byId, formatCount, formatSize, inputById, makeElement, messageOf } from "./view.js";
import { xxHash32 } from "./xxhash.js";

const VAULT_CALL_PREFIX = "vault/odata/vault.";
const CHUNK_BYTES = 4 << 20;
const CHUNKS_AT_ONCE = 3;
const FIRST_BACKOFF_MS = 250;
const MAX_BACKOFF_MS = 5000;

/** The error codes which say that the vault has lost something. Sending it again mends that, but not without end. */
const RESEND_CODES = ["transaction_not_found", "file_incomplete"];
const MAX_RESENDS = 20;

/**
 * A chosen file, with the id that it will have in the vault.
 * @typedef {{id: string, file: File}} Entry
 */

/**
 * The bytes of a file from `start` up to, but not including, `end`.
 * @typedef {{entry: Entry, start: number, end: number}} Chunk
 */

/**
 * The uploads that are neither stored nor cancelled.
 * @type {Set<Upload>}
 */
const unfinishedUploads = new Set();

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
 * Writes the body of a commit: an OData batch that adds a File item for each entry.
 * @param {Entry[]} entries
 * @param {string} boundary
 * @returns {string}
 */
function commitBatch(entries, boundary) {
  const lines = [];
  for (const { id, file } of entries) {
    const item = JSON.stringify({ id, filename: file.name, file_size: file.size });
    lines.push(`--${boundary}`, "Content-Type: application/http", "");
    lines.push("POST File HTTP/1.1", "Content-Type: application/json", "", item);
  }
  lines.push(`--${boundary}--`);
  return lines.join("\r\n");
}

/**
 * Reads a chunk from the user's disk.
 * @param {Chunk} chunk
 * @returns {Promise<ArrayBuffer>}
 */
async function readChunk({ entry, start, end }) {
  try {
    return await entry.file.slice(start, end).arrayBuffer();
  } catch {
    throw new Error(`${entry.file.name} has changed or cannot be read`);
  }
}

/**
 * Tells whether an upload should try again by itself after this error.
 * @param {unknown} error
 * @param {number} earlierFailures
 * @returns {boolean}
 */
function isWorthRetrying(error, earlierFailures) {
  if (!(error instanceof ApiError)) return false;
  if (error.isTransient) return true;
  return RESEND_CODES.includes(error.code) && earlierFailures < MAX_RESENDS;
}

/** One choice of files on its way to the vault, with its row in the list of uploads. */
class Upload {
  /** The id of the transaction. It is empty until one has begun, and again if the vault loses it. */
  transactionId = "";
  sentBytes = 0;
  /** Aborting this stops the current attempt. It stays aborted while the upload is paused. */
  attempt = new AbortController();
  /** The moment from which the speed is measured, and how much had been sent by then. */
  speedBaseline = { millis: 0, sentBytes: 0 };

  /**
   * @param {File[]} files
   * @param {() => void} onCommitted
   */
  constructor(files, onCommitted) {
    this.entries = files.map((file) => ({ id: newId(), file }));
    this.totalBytes = files.reduce((sum, file) => sum + file.size, 0);
    this.onCommitted = onCommitted;

    let title = files[0].name;
    if (files.length > 1) title += ` and ${formatCount(files.length - 1, "more file")}`;

    this.progressBar = makeElement("progress", "");
    this.progressBar.setAttribute("aria-label", title);
    this.progressBar.value = 0;
    this.statusLine = makeElement("p", "quiet");
    this.pauseButton = makeElement("button", "toggle", "Pause");
    this.pauseButton.onclick = () => this.pauseOrResume();
    this.cancelButton = makeElement("button", "cancel", "Cancel");
    this.cancelButton.onclick = () => void this.cancel();

    const summary = makeElement("div", "", makeElement("p", "name", title), this.progressBar, this.statusLine);
    this.row = makeElement("li", "", summary, this.pauseButton, this.cancelButton);
    unfinishedUploads.add(this);
  }

  /** @returns {boolean} */
  get isPaused() {
    return this.attempt.signal.aborted;
  }

  /**
   * Replaces the line under the progress bar, and brings the bar up to date.
   * @param {string} text
   * @param {{isBad?: boolean}} style
   */
  showStatus(text, { isBad = false } = {}) {
    this.statusLine.textContent = text;
    this.statusLine.classList.toggle("bad", isBad);
    this.progressBar.value = this.totalBytes > 0 ? this.sentBytes / this.totalBytes : 0;
  }

  /** @returns {string} */
  describeProgress() {
    return `${formatSize(this.sentBytes)} of ${formatSize(this.totalBytes)}`;
  }

  pauseOrResume() {
    if (this.isPaused) {
      void this.run();
    } else {
      this.pause("Paused");
    }
  }

  /**
   * Stops sending. The transaction stays open, so that `run` can go on with it.
   * @param {string} why
   * @param {{isBad?: boolean}} style
   */
  pause(why, style = {}) {
    this.attempt.abort();
    this.pauseButton.textContent = "Resume";
    this.showStatus(`${why} · ${this.describeProgress()}`, style);
  }

  /**
   * Marks the upload as over, and leaves only its outcome and a Clear button in its row.
   * @param {string} outcome
   */
  conclude(outcome) {
    unfinishedUploads.delete(this);
    this.pauseButton.remove();
    this.progressBar.remove();
    this.cancelButton.textContent = "Clear";
    this.cancelButton.onclick = () => this.row.remove();
    this.statusLine.setAttribute("role", "status");
    this.showStatus(outcome);
  }

  /**
   * Stops sending, and rolls the transaction back.
   * @returns {Promise<void>}
   */
  async cancel() {
    this.pause("Cancelling");
    try {
      if (this.transactionId) await this.callVault("RollbackTransaction", { method: "POST" });
    } catch (error) {
      // The commit was already on its way, and may have landed. Running again finds out.
      if (error instanceof ApiError && error.status === 409) return this.run();
    }
    this.conclude("Cancelled");
  }

  /**
   * Starts or resumes the upload. It tries until the files are stored, it is paused, or an error needs the user.
   * @returns {Promise<void>}
   */
  async run() {
    this.attempt = new AbortController();
    const signal = this.attempt.signal;
    this.pauseButton.textContent = "Pause";
    this.showStatus("Starting");

    for (let failures = 0; !signal.aborted; failures += 1) {
      try {
        await this.sendAndCommit(signal);
        this.conclude(`Stored · ${formatSize(this.totalBytes)}`);
        this.onCommitted();
        return;
      } catch (error) {
        if (signal.aborted) return;
        if (error instanceof ApiError && error.code === "transaction_not_found") this.transactionId = "";
        if (error instanceof ApiError && error.status === 401) this.resumeAfterSignIn();

        if (!isWorthRetrying(error, failures)) {
          this.pause(messageOf(error), { isBad: true });
          return;
        }
        this.showStatus(`${messageOf(error)}. Trying again…`, { isBad: true });
        await sleep(Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** failures));
      }
    }
  }

  resumeAfterSignIn() {
    const resume = () => {
      if (unfinishedUploads.has(this) && this.isPaused) void this.run();
    };
    session.addEventListener("signed-in", resume, { once: true });
  }

  /**
   * Makes one attempt: it begins a transaction if there is none, sends what the vault lacks, and commits.
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async sendAndCommit(signal) {
    if (!this.transactionId) {
      const response = await sendAsUser(`${VAULT_CALL_PREFIX}BeginTransaction`, { method: "POST", signal });
      const begun = await response.json();
      this.transactionId = begun.transactionId;
    }

    const chunks = await this.missingChunks(signal);
    const missingBytes = chunks.reduce((sum, chunk) => sum + chunk.end - chunk.start, 0);
    this.sentBytes = this.totalBytes - missingBytes;
    this.speedBaseline = { millis: performance.now(), sentBytes: this.sentBytes };
    await this.sendChunks(chunks, signal);

    this.showStatus("Committing");
    const boundary = `batch_${newId()}`;
    await this.callVault("CommitTransaction", {
      method: "POST",
      headers: { "Content-Type": `multipart/mixed; boundary=${boundary}`, Prefer: "return=minimal" },
      body: commitBatch(this.entries, boundary),
      signal,
    });
  }

  /**
   * Asks the vault which bytes it lacks, and cuts them into chunks.
   * @param {AbortSignal} signal
   * @returns {Promise<Chunk[]>}
   */
  async missingChunks(signal) {
    const response = await this.callVault("GetTransaction", { signal });
    /** @type {{state: string, files: {id: string, missing: [number, number][]}[]}} */
    const progress = await response.json();
    if (progress.state !== "open") return [];

    const missingById = new Map(progress.files.map((file) => [file.id, file.missing]));
    const chunks = [];
    for (const entry of this.entries) {
      // Each range names its first and its last byte. A file that the vault has not heard of is missing whole.
      const ranges = missingById.get(entry.id) ?? [[0, entry.file.size - 1]];
      for (const [first, last] of ranges) {
        for (let start = first; start <= last; start += CHUNK_BYTES) {
          chunks.push({ entry, start, end: Math.min(last + 1, start + CHUNK_BYTES) });
        }
      }
    }
    return chunks;
  }

  /**
   * Sends the chunks in their order, a few at once.
   * One failure stops them all, so that the next attempt starts from what the vault has.
   * @param {Chunk[]} chunks
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async sendChunks(chunks, signal) {
    let nextIndex = 0;
    let hasFailed = false;
    const sendUntilDone = async () => {
      while (nextIndex < chunks.length && !hasFailed) {
        const chunk = chunks[nextIndex];
        nextIndex += 1;
        try {
          await this.sendChunk(chunk, signal);
        } catch (error) {
          hasFailed = true;
          throw error;
        }
      }
    };

    // Wait for every sender, so that no chunk is still under way when the next attempt starts.
    const senders = Array.from({ length: CHUNKS_AT_ONCE }, sendUntilDone);
    for (const result of await Promise.allSettled(senders)) {
      if (result.status === "rejected") throw result.reason;
    }
  }

  /**
   * Sends one chunk with its checksum, and shows the progress.
   * @param {Chunk} chunk
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async sendChunk(chunk, signal) {
    const { entry, start, end } = chunk;
    const body = await readChunk(chunk);
    const headers = {
      "Content-Range": `bytes ${start}-${end - 1}/${entry.file.size}`,
      "Aras-Content-Range-Checksum": String(xxHash32(body)),
      "Aras-Content-Range-Checksum-Type": "xxHashAsUInt32AsDecimalString",
    };
    await this.callVault(`UploadFile?fileId=${entry.id}`, { method: "POST", headers, body, signal });
    signal.throwIfAborted();

    this.sentBytes += end - start;
    const measuredBytes = this.sentBytes - this.speedBaseline.sentBytes;
    const measuredMillis = Math.max(1, performance.now() - this.speedBaseline.millis);
    const bytesPerSecond = (measuredBytes * 1000) / measuredMillis;
    this.showStatus(`${this.describeProgress()} · ${formatSize(bytesPerSecond)}/s`);
  }

  /**
   * Makes a call to the vault within this upload's transaction.
   * @param {string} call
   * @param {import("./api.js").RequestOptions} options
   * @returns {Promise<Response>}
   */
  callVault(call, options) {
    const headers = { transactionid: this.transactionId, ...options.headers };
    return sendAsUser(VAULT_CALL_PREFIX + call, { ...options, headers });
  }
}

/**
 * Returns a dropped file, or all the files in and below a dropped folder.
 * @param {FileSystemEntry} entry
 * @returns {Promise<File[]>}
 */
async function filesInEntry(entry) {
  if (entry.isFile) {
    const fileEntry = /** @type {FileSystemFileEntry} */ (entry);
    /** @type {File} */
    const file = await new Promise((resolve, reject) => fileEntry.file(resolve, reject));
    return [file];
  }

  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  /** @type {File[][]} */
  const filesByChild = [];
  // A folder is read in batches, until an empty one.
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const children = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (children.length === 0) return filesByChild.flat();
    for (const child of children) {
      filesByChild.push(await filesInEntry(child));
    }
  }
}

/**
 * Returns the files in one item of a drop. An item that is only text has none.
 * It must be called during the drop event, because the browser empties the items afterwards.
 * @param {DataTransferItem} item
 * @returns {Promise<File[]>}
 */
async function filesInDroppedItem(item) {
  const entry = item.webkitGetAsEntry();
  if (entry) return filesInEntry(entry);

  const file = item.getAsFile();
  return file ? [file] : [];
}

/**
 * Connects the two buttons that open the browser's file chooser.
 * @param {(files: File[]) => void} onChosen
 */
function setUpChoosers(onChosen) {
  for (const name of ["files", "folder"]) {
    const chooser = inputById(name);
    byId(`choose-${name}`).onclick = () => chooser.click();
    chooser.onchange = () => {
      onChosen([...(chooser.files ?? [])]);
      // Otherwise, choosing the same files again would fire no event.
      chooser.value = "";
    };
  }
}

/**
 * Takes drops on the whole page, since a near miss would otherwise make the browser leave it to show the file.
 * @param {(files: File[]) => void} onDropped
 */
function setUpDropping(onDropped) {
  const dropZone = byId("drop");

  document.ondragover = (event) => {
    event.preventDefault();
    dropZone.classList.add("over");
  };
  document.ondragleave = () => dropZone.classList.remove("over");
  document.ondrop = async (event) => {
    event.preventDefault();
    dropZone.classList.remove("over");
    if (byId("signed-in").hidden) return;

    const items = [...(event.dataTransfer?.items ?? [])];
    let filesByItem;
    try {
      filesByItem = await Promise.all(items.map(filesInDroppedItem));
    } catch (error) {
      byId("drop-error").textContent = `Cannot read what you dropped: ${messageOf(error)}`;
      return;
    }
    onDropped(filesByItem.flat());
  };
}

/**
 * Makes the page start an upload for each choice or drop of files, and warn before it is left while one is unfinished.
 * @param {() => void} onCommitted Is called each time that an upload has been stored.
 */
export function setUpUploads(onCommitted) {
  /** @param {File[]} files */
  const startUpload = (files) => {
    if (files.length === 0) {
      byId("drop-error").textContent = "There is no file in what you chose.";
      return;
    }
    byId("drop-error").textContent = "";

    const upload = new Upload(files, onCommitted);
    byId("uploads").prepend(upload.row);
    void upload.run();
  };
  setUpChoosers(startUpload);
  setUpDropping(startUpload);

  window.onbeforeunload = (event) => {
    if (unfinishedUploads.size > 0) event.preventDefault();
  };
}
