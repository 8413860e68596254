// The notes by which a large file's upload goes on after a reload. They are in the browser's storage.

import { currentSession } from "./session.js";

/**
 * @typedef {object} Note
 * @property {string} label The file's path in the vault, or its name if it is to have none.
 * @property {string} transactionId
 * @property {string} fileId
 * @property {(number | null)[]} checksums Of each block that has been read. They tell whether a file is the same one.
 * @property {string} [tab] The tab that has written it.
 * @property {number} [writtenMillis]
 */

/** A note that another tab has written so lately is of an upload that is still running there. */
const RUNNING_MS = 60_000;

/** @returns {string} An id that stays with this tab through a reload. */
function thisTab() {
  const id = sessionStorage.getItem("tab") ?? String(Math.random());
  sessionStorage.setItem("tab", id);
  return id;
}

/**
 * @param {Note} note
 * @returns {boolean}
 */
export function isRunningElsewhere(note) {
  return note.tab !== thisTab() && Date.now() - (note.writtenMillis ?? 0) < RUNNING_MS;
}

/** @returns {string} */
function prefix() {
  return `chunkvault upload ${location.pathname} ${currentSession()?.user.toLowerCase()} `;
}

/**
 * @param {string} label
 * @param {File} file
 * @returns {string}
 */
export function keyOf(label, file) {
  return `${prefix()}${file.size} ${file.lastModified} ${label}`;
}

/**
 * @param {string} key
 * @returns {Note | undefined}
 */
export function readNote(key) {
  try {
    return JSON.parse(localStorage.getItem(key) ?? "");
  } catch {
    return undefined;
  }
}

/**
 * @param {string} key
 * @param {Note} note
 */
export function writeNote(key, note) {
  try {
    localStorage.setItem(key, JSON.stringify({ ...note, tab: thisTab(), writtenMillis: Date.now() }));
  } catch {
    // The storage is full. An older note would lack the checksums of what is sent from now on.
    removeNote(key);
  }
}

/** @param {string} key */
export function removeNote(key) {
  localStorage.removeItem(key);
}

/** @returns {string[]} The keys of the signed-in user's notes. */
export function allKeys() {
  return Object.keys(localStorage).filter((key) => key.startsWith(prefix()));
}
