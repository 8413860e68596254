// The list of uploads. Each choice of files has a row, and goes up in as many transactions as it needs.

import { ApiError, send, sleep } from "./api.js";
import { notify } from "./dialogs.js";
import { announceChange, callFolders, joinPath, pagesOf, parentOf, timeOf } from "./folders.js";
import { sessionEvents } from "./session.js";
import { BLOCK_BYTES, Transfer, callVault } from "./transfer.js";
import { allKeys, isRunningElsewhere, readNote, removeNote } from "./unfinished.js";
import { byId, formatCount, formatSize, makeButton, makeElement, makeRow, messageOf } from "./view.js";

const FILES_IN_A_TRANSACTION = 200;
/** Small files share a transaction up to this size, which is the most that a reload makes the page send again. */
const SHARED_TRANSACTION_BYTES = 16 << 20;
const FOLDERS_IN_A_CALL = 100;
const FIRST_BACKOFF_MS = 250;
const MAX_BACKOFF_MS = 5000;

/** The error codes which say that the vault has lost something. Sending it again mends that, but not without end. */
const RESEND_CODES = ["transaction_not_found", "file_incomplete"];
const MAX_RESENDS = 20;

/** @typedef {import("./choosing.js").Choice} Choice */
/** @typedef {import("./folders.js").Entry} Entry */
/** @typedef {import("./transfer.js").Source} Source */

/**
 * The uploads that are neither stored nor cancelled.
 * @type {Set<Upload>}
 */
const unfinishedUploads = new Set();

/**
 * The rows of the files that were interrupted by a reload, by the keys of their notes.
 * @type {Map<string, HTMLElement>}
 */
const interruptedRows = new Map();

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

/**
 * Returns what the vault has of a folder and of the chosen folders in it, by path.
 * @param {Choice} choice
 * @param {string} folder
 * @returns {Promise<Map<string, Entry>>}
 */
async function storedEntries(choice, folder) {
  const chosenFolders = new Set(foldersOf(choice).map((way) => joinPath(folder, way)));
  const stored = new Map();
  const requests = [{ path: folder, deep: false }];
  for (const request of requests) {
    for await (const page of pagesOf(request)) {
      stored.set(page.entry.path, page.entry);
      for (const entry of page.entries) {
        if (!request.deep && !entry.content && chosenFolders.has(entry.path)) requests.push({ path: entry.path, deep: true });
        stored.set(entry.path, entry);
      }
    }
  }
  return stored;
}

/**
 * Returns the ways to all folders of a choice, each before those in it.
 * @param {Choice} choice
 * @returns {string[]}
 */
function foldersOf(choice) {
  const ways = new Set(choice.folders);
  for (const { way } of choice.files) {
    for (let end = way.indexOf("/"); end > 0; end = way.indexOf("/", end + 1)) ways.add(way.slice(0, end));
  }
  return [...ways];
}

/**
 * Returns the id of the entry whose access something new at a path is meant to get. It fails if the user may not put it there.
 * @param {string} path
 * @param {Map<string, Entry>} stored
 * @returns {string}
 */
function nearestId(path, stored) {
  let nearest = stored.get(path);
  for (let above = path; !nearest; nearest = stored.get(above)) above = parentOf(above);
  if (!nearest.may.write) throw new Error(`You may not write to ${nearest.path}`);
  if (nearest.content && nearest.path !== path) throw new Error(`${nearest.path} is a file in the vault, and a folder here`);
  return nearest.id;
}

/**
 * Returns the chosen files that the vault lacks, or has with another size or time.
 * @param {Choice} choice
 * @param {string} folder
 * @param {Map<string, Entry>} stored
 * @returns {Source[]}
 */
function changedFiles(choice, folder, stored) {
  const sources = [];
  for (const { file, way } of choice.files) {
    const path = joinPath(folder, way);
    const known = stored.get(path);
    if (known && !known.content) throw new Error(`${path} is a folder in the vault, and a file here`);
    const isUnchanged = known?.content?.size === file.size && timeOf(known).getTime() === file.lastModified;
    // A browser does not tell whether a file is executable, so a new version stays as the last one was.
    if (!isUnchanged) sources.push({ file, path, isExecutable: known?.executable, within: nearestId(path, stored) });
  }
  return sources;
}

/**
 * Gives each large file a transaction of its own, and gathers the small ones.
 * @param {Source[]} sources
 * @returns {Promise<Transfer[]>}
 */
async function intoTransfers(sources) {
  const health = await send("healthz").catch(() => undefined);
  const maxFiles = Math.min(FILES_IN_A_TRANSACTION, Number(health?.headers.get("x-vault-max-files") ?? Infinity));
  /** @type {Source[][]} */
  const groups = [];
  let sharedBytes = Infinity;
  for (const source of sources.filter(({ file }) => file.size <= BLOCK_BYTES)) {
    if (sharedBytes >= SHARED_TRANSACTION_BYTES || groups.at(-1)?.length === maxFiles) {
      groups.push([]);
      sharedBytes = 0;
    }
    groups.at(-1)?.push(source);
    sharedBytes += source.file.size;
  }
  const large = sources.filter(({ file }) => file.size > BLOCK_BYTES);
  return [...groups, ...large.map((source) => [source])].map((group) => new Transfer(group));
}

/** One choice of files on its way to the vault, with its row in the list of uploads. */
class Upload {
  /**
   * The transactions that are still to be committed. It is undefined until they have been worked out.
   * @type {Transfer[] | undefined}
   */
  transfers;
  totalBytes = 0;
  committedBytes = 0;
  sentBytes = 0;
  committedFiles = 0;
  unchangedFiles = 0;
  /** Aborting this stops the current attempt. It stays aborted while the upload is paused. */
  attempt = new AbortController();
  /** The moment from which the speed is measured, and how much had been sent by then. */
  speedBaseline = { millis: 0, sentBytes: 0 };

  /**
   * @param {Choice} choice
   * @param {string | undefined} folder Without one, the files go into no folder.
   */
  constructor(choice, folder) {
    this.choice = choice;
    this.folder = folder;

    const names = [...new Set([...choice.folders, ...choice.files.map(({ way }) => way)].map((way) => way.split("/")[0]))];
    const title = names.length > 1 ? `${names[0]} and ${(names.length - 1).toLocaleString()} more` : names[0];
    this.progressBar = makeElement("progress", "");
    this.progressBar.setAttribute("aria-label", title);
    this.progressBar.value = 0;
    this.statusLine = makeElement("p", "quiet");
    this.pauseButton = makeButton("Pause", () => (this.isPaused ? this.run() : this.pause("Paused")));
    this.cancelButton = makeButton("Cancel", () => this.cancel());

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

  /**
   * @param {number} bytesInVault Of the current transaction.
   * @param {boolean} isNews
   */
  showProgress(bytesInVault, isNews) {
    const bytesBefore = this.sentBytes;
    this.sentBytes = this.committedBytes + bytesInVault;
    if (!isNews) this.speedBaseline.sentBytes += this.sentBytes - bytesBefore;
    const measuredBytes = this.sentBytes - this.speedBaseline.sentBytes;
    const measuredMillis = Math.max(1, performance.now() - this.speedBaseline.millis);
    const speed = measuredBytes > 0 ? ` · ${formatSize((measuredBytes * 1000) / measuredMillis)}/s` : "";
    this.showStatus(`${this.describeProgress()}${speed}`);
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
    announceChange();
  }

  /**
   * Stops sending, and rolls the current transaction back.
   * @returns {Promise<void>}
   */
  async cancel() {
    this.pause("Cancelling");
    try {
      await this.transfers?.[0]?.rollBack();
    } catch (error) {
      // The commit was already on its way, and may have landed. Running again finds out.
      if (error instanceof ApiError && error.status === 409) {
        this.transfers?.splice(1);
        return this.run();
      }
    }
    this.conclude(this.committedFiles > 0 ? `Cancelled after ${formatCount(this.committedFiles, "file")}` : "Cancelled");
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
        await this.sendAll(signal);
        const unchanged = this.unchangedFiles > 0 ? ` · ${this.unchangedFiles.toLocaleString()} unchanged` : "";
        this.conclude(`Stored ${formatCount(this.committedFiles, "file")} · ${formatSize(this.committedBytes)}${unchanged}`);
        return;
      } catch (error) {
        if (signal.aborted) return;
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
    sessionEvents.addEventListener("signed-in", resume, { once: true });
  }

  /**
   * @param {AbortSignal} signal
   * @returns {Promise<void>}
   */
  async sendAll(signal) {
    const transfers = this.transfers ?? (await this.plan());
    signal.throwIfAborted();
    this.transfers = transfers;
    this.speedBaseline = { millis: performance.now(), sentBytes: this.sentBytes };
    while (transfers.length > 0) {
      const transfer = transfers[0];
      interruptedRows.get(transfer.noteKey)?.remove();
      await transfer.run(signal, (bytesInVault, isNews) => this.showProgress(bytesInVault, isNews));
      // A run that has taken over from this one deals with it.
      signal.throwIfAborted();
      transfers.shift();
      this.committedBytes += transfer.bytes;
      this.committedFiles += transfer.files.length;
    }
  }

  /**
   * Makes the folders, and works out what has to be sent.
   * @returns {Promise<Transfer[]>}
   */
  async plan() {
    const { choice, folder } = this;
    const stored = folder ? await storedEntries(choice, folder) : new Map();
    const sources = folder ? changedFiles(choice, folder, stored) : choice.files;
    const paths = folder ? foldersOf(choice).map((way) => joinPath(folder, way)) : [];
    const folders = paths.filter((path) => !stored.has(path)).map((path) => ({ path, within: nearestId(path, stored) }));
    for (let start = 0; start < folders.length; start += FOLDERS_IN_A_CALL) {
      await callFolders("put", { folders: folders.slice(start, start + FOLDERS_IN_A_CALL) });
    }
    this.unchangedFiles = choice.files.length - sources.length;
    this.totalBytes = sources.reduce((sum, source) => sum + source.file.size, 0);
    return intoTransfers(sources);
  }
}

/**
 * @param {Choice} choice
 * @param {string | undefined} folder Without one, the files go into no folder.
 */
export function startUpload(choice, folder) {
  if (choice.files.length === 0 && !(folder && choice.folders.length > 0)) {
    notify("There is no file in what you chose.", { isBad: true });
    return;
  }
  const upload = new Upload(choice, folder);
  byId("uploads").prepend(upload.row);
  void upload.run();
}

/**
 * Lists the files whose upload a reload has interrupted, and which the vault still has a part of.
 * @returns {Promise<void>}
 */
export async function showInterruptedUploads() {
  if (hasUnfinishedUploads()) return;
  for (const key of allKeys().filter((key) => !interruptedRows.has(key))) {
    const note = readNote(key);
    if (!note || isRunningElsewhere(note)) continue;
    try {
      const progress = await (await callVault(note.transactionId, "GetTransaction", {})).json();
      if (progress.state === "committed") removeNote(key);
      else showInterrupted(key, note);
    } catch (error) {
      if (error instanceof ApiError && error.status === 404) removeNote(key);
    }
  }
}

/**
 * @param {string} key
 * @param {import("./unfinished.js").Note} note
 */
function showInterrupted(key, note) {
  const row = makeRow(note.label, "Not finished. Upload the same file to the same place, and it goes on where it stopped.");
  const discard = async () => {
    row.remove();
    removeNote(key);
    await callVault(note.transactionId, "RollbackTransaction", { method: "POST" }).catch(() => {});
  };
  row.append(makeButton("Discard", discard, `Discard ${note.label}`));
  interruptedRows.set(key, row);
  byId("uploads").append(row);
}

/** @returns {boolean} */
export function hasUnfinishedUploads() {
  return unfinishedUploads.size > 0;
}

window.onbeforeunload = (event) => {
  if (hasUnfinishedUploads()) event.preventDefault();
};
