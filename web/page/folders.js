// The calls about files and folders at paths, and the paths themselves. docs/folders-api.md describes the messages.

import { callAsUser } from "./session.js";

/**
 * A file or a folder.
 * @typedef {object} Entry
 * @property {string} id
 * @property {string} path
 * @property {{version: number, file: string, size: number}} [content] A folder has none.
 * @property {string} [modified]
 * @property {boolean} executable
 * @property {string} changed_on
 * @property {string | null} changed_by
 * @property {string | null} owner
 * @property {"everyone" | "some" | "you"} audience
 * @property {{write: boolean, remove: boolean, share: boolean}} may
 */

/** @typedef {{entry: Entry, entries: Entry[], next: string | null, mark: number}} Listing */

/** Fires "changed" when this tab has changed something, so that what is shown is loaded again. */
export const folderEvents = new EventTarget();

export function announceChange() {
  folderEvents.dispatchEvent(new Event("changed"));
}

/**
 * @param {string} name
 * @param {object} body
 * @returns {Promise<any>}
 */
export function callFolders(name, body) {
  return callAsUser("POST", `Server/Folders/${name}`, body);
}

/**
 * Gives the pages of a folder one by one. All show the same moment.
 * @param {{path: string, deep?: boolean, contains?: string}} request
 * @returns {AsyncGenerator<Listing>}
 */
export async function* pagesOf(request) {
  /** @type {Listing} */
  let page = await callFolders("list", request);
  yield page;
  while (page.next) {
    page = await callFolders("list", { ...request, after: page.next, mark: page.mark });
    yield page;
  }
}

/**
 * Returns the entries of all pages of a call that pages by numbers, such as "history".
 * @param {string} name
 * @param {object} body
 * @returns {Promise<Entry[]>}
 */
export async function allEntries(name, body) {
  const entries = [];
  let after = null;
  do {
    const page = await callFolders(name, { ...body, after });
    entries.push(...page.entries);
    after = page.next;
  } while (after !== null);
  return entries;
}

/**
 * Returns an address from which the browser can fetch a file, or a folder as a zip archive, for a few minutes.
 * @param {string} path
 * @returns {Promise<string>}
 */
export async function ticketUrl(path) {
  const { token } = await callFolders("ticket", { path });
  return shareUrl(token);
}

/**
 * @param {string} token That of a link or a ticket.
 * @returns {string}
 */
export function shareUrl(token) {
  return new URL(`vault/share?token=${encodeURIComponent(token)}`, location.href).href;
}

/**
 * @param {string} path
 * @returns {string}
 */
export function nameOf(path) {
  return path.slice(path.lastIndexOf("/") + 1);
}

/**
 * @param {string} path
 * @returns {string}
 */
export function parentOf(path) {
  return path.slice(0, path.lastIndexOf("/")) || "/";
}

/**
 * @param {string} folder
 * @param {string} way One name, or several with slashes between them.
 * @returns {string}
 */
export function joinPath(folder, way) {
  return folder === "/" ? `/${way}` : `${folder}/${way}`;
}

/**
 * Returns the link that opens a path on this page.
 * @param {string} path
 * @returns {string}
 */
export function hrefOf(path) {
  return `#/folders${path.split("/").map(encodeURIComponent).join("/")}`;
}

/**
 * Returns when a file was last changed where it came from, or else in the vault.
 * @param {Entry} entry
 * @returns {Date}
 */
export function timeOf(entry) {
  return new Date(entry.modified ?? entry.changed_on);
}
