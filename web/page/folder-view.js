// The view of one folder: its path, its tools, its entries and totals, and the search below it.

import { askForMove, askForNewFolder, deleteEntries, downloadEntry, showActions, showEntry } from "./actions.js";
import { attempt } from "./dialogs.js";
import { EntryTable } from "./entry-table.js";
import { allEntries, callFolders, hrefOf, joinPath, pagesOf, parentOf } from "./folders.js";
import { showSharing } from "./sharing.js";
import { byId, formatCount, formatSize, inputById, makeElement, messageOf, onTyping } from "./view.js";

/** A search ends with this many entries. */
const MAX_MATCHES = 10_000;

/** @typedef {import("./folders.js").Entry} Entry */

let shownPath = "/";
/**
 * The folder that is shown, once it has been loaded.
 * @type {Entry | undefined}
 */
let shownFolder;
/** The number of the newest load. Those that it has overtaken stop. */
let newestLoad = 0;

const table = new EntryTable({ onOpen: showEntry, onMenu: showActions, onSelect: showTools });

/** @returns {string} The path of the folder that is shown. */
export function currentFolder() {
  return shownPath;
}

/**
 * Shows a folder. The path of a file shows its folder, with the file opened.
 * @param {string} path
 * @returns {Promise<void>}
 */
export async function showFolder(path) {
  if (path !== shownPath) {
    shownPath = path;
    shownFolder = undefined;
    inputById("path-search").value = "";
    table.show(path, []);
    window.scrollTo(0, 0);
  }
  showBreadcrumbs();
  await load();
}

async function load() {
  newestLoad += 1;
  const thisLoad = newestLoad;
  const isCurrent = () => thisLoad === newestLoad;
  const text = inputById("path-search").value.trim();
  byId("shared").hidden = true;
  byId("totals").textContent = "";
  if (table.rows.length === 0) byId("folder-note").textContent = "Loading…";

  try {
    const entries = await loadEntries(text, isCurrent);
    if (!isCurrent() || !entries) return;
    table.show(shownPath, entries);
    byId("folder-note").textContent = noteOn(entries.length, text);
    if (text) {
      byId("totals").textContent = formatCount(entries.length, "result");
      return;
    }
    await Promise.all([showTotals(isCurrent), showShared(isCurrent)]);
  } catch (error) {
    if (!isCurrent()) return;
    table.show(shownPath, []);
    byId("folder-note").textContent = `Cannot list this folder: ${messageOf(error)}`;
  }
}

/**
 * Fetches the folder's entries, or those below it that match a search. A long list is shown while it grows.
 * @param {string} text
 * @param {() => boolean} isCurrent
 * @returns {Promise<Entry[] | undefined>}
 */
async function loadEntries(text, isCurrent) {
  // The server looks at the way from this folder, and the user may have pasted a whole path.
  const start = joinPath(shownPath, "");
  const contains = text.startsWith(start) ? text.slice(start.length) : text;
  const request = text ? { path: shownPath, deep: true, contains } : { path: shownPath };
  /** @type {Entry[]} */
  const entries = [];
  for await (const page of pagesOf(request)) {
    if (!isCurrent()) return undefined;
    if (page.entry.content) return openFileInItsFolder(page.entry);
    shownFolder = page.entry;
    entries.push(...page.entries);
    if (text && entries.length >= MAX_MATCHES) break;
    if (page.next && table.rows.length === 0) table.show(shownPath, entries);
  }
  return entries;
}

/**
 * @param {Entry} file
 * @returns {undefined}
 */
function openFileInItsFolder(file) {
  history.replaceState(null, "", hrefOf(parentOf(file.path)));
  void showFolder(parentOf(file.path));
  showEntry(file);
}

/**
 * @param {number} count
 * @param {string} searchedText
 * @returns {string}
 */
function noteOn(count, searchedText) {
  if (searchedText && count >= MAX_MATCHES) return "There may be more. Search for a longer text.";
  if (count > 0) return "";
  if (searchedText) return "No path in this folder has that text.";
  if (!shownFolder?.may.write) return "This folder is empty.";
  const elsewhere = shownPath === "/" ? " Files that have no path are under All files." : "";
  return `This folder is empty. Drop files or a folder here.${elsewhere}`;
}

/**
 * Adds how much the folder holds, and each folder in it. That takes longer than the list, which can do without.
 * @param {() => boolean} isCurrent
 */
async function showTotals(isCurrent) {
  /** @typedef {{name: string, files: number, folders: number, bytes: number}} Total */
  /** @type {{total: Total, folders: Total[]} | undefined} */
  const totals = await callFolders("totals", { path: shownPath }).catch(() => undefined);
  if (!totals || !isCurrent()) return;

  const { files, folders, bytes } = totals.total;
  byId("totals").textContent = [formatCount(files, "file"), formatCount(folders, "folder"), formatSize(bytes)].join(" · ");
  table.showFolderSizes(new Map(totals.folders.map((total) => [total.name, total.bytes])));
}

/**
 * Lists, at the root, what the user may read in folders that they may not.
 * @param {() => boolean} isCurrent
 */
async function showShared(isCurrent) {
  const shared = shownPath === "/" ? await allEntries("shared", {}).catch(() => []) : [];
  if (!isCurrent()) return;
  const rows = shared.map((entry) => makeElement("li", "", makeElement("div", "", makeLink(entry.path, entry.path))));
  byId("shared-list").replaceChildren(...rows);
  byId("shared").hidden = rows.length === 0;
}

/**
 * @param {string} text
 * @param {string} path
 * @returns {HTMLAnchorElement}
 */
function makeLink(text, path) {
  const link = makeElement("a", "name", text);
  link.href = hrefOf(path);
  return link;
}

function showBreadcrumbs() {
  const links = [makeLink("Vault", "/")];
  let path = "/";
  for (const name of shownPath.split("/").filter((name) => name !== "")) {
    path = joinPath(path, name);
    links.push(makeLink(name, path));
  }
  links.at(-1)?.setAttribute("aria-current", "location");
  byId("breadcrumbs").replaceChildren(...links.map((link) => makeElement("li", "", link)));
}

/** Shows the buttons for the selection if there is one, and else those that the user can use on the folder. */
function showTools() {
  const count = table.selectedIds.size;
  byId("selection-tools").hidden = count === 0;
  byId("selection-count").textContent = `${count.toLocaleString()} selected`;
  byId("folder-tools").hidden = count > 0;

  for (const button of byId("folder-tools").querySelectorAll("button")) {
    const isForReaders = button.id === "folder-zip" || button.id === "folder-access";
    button.hidden = !shownFolder || !(isForReaders || shownFolder.may.write);
  }
  if (shownPath === "/") byId("folder-access").hidden = true;
}

/** Connects the view's controls. */
export function setUpFolderView() {
  onTyping(inputById("path-search"), load);
  byId("new-folder").onclick = () => askForNewFolder(shownPath);
  byId("folder-zip").onclick = () => attempt("Cannot download it", () => downloadEntry(shownPath));
  byId("folder-access").onclick = () => shownFolder && showSharing(shownFolder);
  byId("move-selected").onclick = () => askForMove(table.selected);
  byId("delete-selected").onclick = () => deleteEntries(table.selected);
}
