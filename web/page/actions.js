// What a user does to a file or a folder: open, download, rename, move and delete it, and look at its versions.

import { downloadFile, saveFrom } from "./all-files.js";
import { send } from "./api.js";
import { Dialog, attempt, notify } from "./dialogs.js";
import { allEntries, announceChange, callFolders, joinPath, nameOf, pagesOf, parentOf, ticketUrl, timeOf } from "./folders.js";
import { makePreview } from "./preview.js";
import { showSharing } from "./sharing.js";
import { formatCount, formatDate, formatSize, makeButton, makeElement, makeField, makeRow } from "./view.js";

/** @typedef {import("./folders.js").Entry} Entry */

/**
 * Makes the browser save a file, or a folder as a zip archive.
 * @param {string} path
 * @returns {Promise<void>}
 */
export async function downloadEntry(path) {
  const url = await ticketUrl(path);
  // The browser would save an error as if it were the file.
  await send(url, { method: "HEAD" });
  saveFrom(url, "");
}

/**
 * Makes the buttons for all that the user may do to an entry. Each closes the dialog first.
 * @param {Entry} entry
 * @param {Dialog} dialog
 * @returns {HTMLButtonElement[]}
 */
function makeActionButtons(entry, dialog) {
  const download = () => attempt("Cannot download it", () => downloadEntry(entry.path));
  const actions = [
    { label: entry.content ? "Download" : "Download as zip", isOffered: true, run: download },
    { label: "History", isOffered: entry.content !== undefined, run: () => showHistory(entry) },
    { label: "Share", isOffered: true, run: () => showSharing(entry) },
    { label: "Rename", isOffered: entry.may.remove, run: () => askForName(entry) },
    { label: "Move", isOffered: entry.may.remove, run: () => askForMove([entry]) },
    { label: "Delete", isOffered: entry.may.remove, run: () => deleteEntries([entry]) },
  ];
  const makeActionButton = (/** @type {(typeof actions)[number]} */ { label, run }) => {
    const button = makeButton(label, () => {
      dialog.close();
      void run();
    });
    button.classList.toggle("danger", label === "Delete");
    return button;
  };
  return actions.filter((action) => action.isOffered).map(makeActionButton);
}

/**
 * @param {Entry} entry
 * @returns {HTMLElement}
 */
function makeSummary(entry) {
  const facts = entry.content ? [formatSize(entry.content.size), `version ${entry.content.version}`] : ["Folder"];
  facts.push(formatDate(timeOf(entry)));
  if (entry.owner) facts.push(`owned by ${entry.owner}`);
  return makeElement("p", "quiet", facts.join(" · "));
}

/** @param {Entry} entry */
export function showActions(entry) {
  const dialog = new Dialog(nameOf(entry.path), makeSummary(entry));
  const buttons = makeActionButtons(entry, dialog);
  dialog.body.append(makeElement("div", "menu", ...buttons));
  buttons[0].focus();
}

/**
 * Opens a file, with a preview if it can have one.
 * @param {Entry} entry
 */
export function showEntry(entry) {
  const dialog = new Dialog(nameOf(entry.path), makeSummary(entry));
  dialog.element.classList.add("wide");
  dialog.footer.prepend(...makeActionButtons(entry, dialog));
  void dialog.attempt(async () => dialog.body.append(...(await makePreview(entry, dialog.element))));
}

/**
 * Lists the versions of a file, newest first.
 * @param {Entry} entry
 */
function showHistory(entry) {
  const name = nameOf(entry.path);
  const list = makeElement("ul", "rows");
  const dialog = new Dialog(`History of ${name}`, list);

  const load = async () => {
    const versions = (await allEntries("history", { path: entry.path })).reverse();
    list.replaceChildren(...versions.map((version, index) => makeVersionRow(version, index === 0)));
  };
  const makeVersionRow = (/** @type {Entry} */ { content, changed_on, changed_by }, /** @type {boolean} */ isNewest) => {
    const { version, file, size } = /** @type {NonNullable<Entry["content"]>} */ (content);
    const detail = [formatDate(new Date(changed_on)), changed_by, formatSize(size)].filter(Boolean).join(" · ");
    const row = makeRow(`Version ${version}${isNewest ? " (current)" : ""}`, detail);
    const revert = async () => {
      await callFolders("revert", { path: entry.path, version });
      announceChange();
      await load();
      dialog.closeButton.focus();
    };
    if (!isNewest && entry.may.write) {
      row.append(makeButton("Bring back", () => dialog.attempt(revert), `Bring back version ${version}`));
    }
    row.append(makeButton("Download", () => dialog.attempt(() => downloadFile(file, name)), `Download version ${version}`));
    return row;
  };
  void dialog.attempt(load);
}

/**
 * Fails for a name that would be taken as a path.
 * @param {string} name
 * @returns {string}
 */
function checkedName(name) {
  if (name.includes("/")) throw new Error("A name cannot hold a slash.");
  if (name === "." || name === "..") throw new Error("A name cannot be one dot or two.");
  return name;
}

/** @param {string} folder */
export function askForNewFolder(folder) {
  const { label, input } = makeField("Name");
  new Dialog("New folder", label).submitWith("Create", async () => {
    const path = joinPath(folder, checkedName(input.value));
    if (await callFolders("list", { path, limit: 0 }).catch(() => false)) throw new Error("That name is taken.");
    const { entry } = await callFolders("list", { path: folder, limit: 0 });
    await callFolders("put", { folders: [{ path, within: entry.id }] });
    announceChange();
  });
}

/** @param {Entry} entry */
function askForName(entry) {
  const name = nameOf(entry.path);
  const { label, input } = makeField("New name");
  input.value = name;
  // A field cannot hold a line break, so this may differ from the name.
  const unedited = input.value;
  new Dialog(`Rename ${name}`, label).submitWith("Rename", async () => {
    if (input.value === unedited) return;
    await callFolders("move", { path: entry.path, to: joinPath(parentOf(entry.path), checkedName(input.value)) });
    announceChange();
  });
  const extensionStart = entry.content ? name.lastIndexOf(".") : -1;
  input.setSelectionRange(0, extensionStart > 0 ? extensionStart : name.length);
}

/**
 * Leaves out the entries that are inside another of them, since they go with that. A search can have both.
 * @param {Entry[]} entries
 * @returns {Entry[]}
 */
function outermost(entries) {
  const paths = new Set(entries.map((entry) => entry.path));
  const isInsideAnother = (/** @type {string} */ path) => {
    for (let above = parentOf(path); above !== "/"; above = parentOf(above)) {
      if (paths.has(above)) return true;
    }
    return false;
  };
  return entries.filter((entry) => !isInsideAnother(entry.path));
}

/**
 * @param {Entry[]} entries
 * @returns {string}
 */
function describe(entries) {
  return entries.length === 1 ? nameOf(entries[0].path) : formatCount(entries.length, "item");
}

/**
 * Lets the user walk to a folder, and moves the entries there.
 * @param {Entry[]} chosen
 */
export function askForMove(chosen) {
  const waiting = outermost(chosen);
  const movedIds = new Set(waiting.map((entry) => entry.id));
  let target = parentOf(waiting[0].path);
  const targetLine = makeElement("p", "name");
  targetLine.setAttribute("role", "status");
  const list = makeElement("ul", "rows");
  const warning = makeElement("p", "error");
  const dialog = new Dialog(`Move ${describe(waiting)}`, targetLine, warning, list);

  const walkTo = async (/** @type {string} */ path) => {
    const rows = path === "/" ? [] : [makeFolderRow("Up one folder", parentOf(path), "/")];
    const shared = path === "/" ? await allEntries("shared", {}) : [];
    rows.push(...shared.filter((entry) => !entry.content).map((folder) => makeFolderRow(`${folder.path}/`, folder.path)));
    for await (const page of pagesOf({ path })) {
      warning.textContent = warningOfMove(waiting, page.entry);
      const folders = page.entries.filter((entry) => !entry.content && !movedIds.has(entry.id));
      rows.push(...folders.map((folder) => makeFolderRow(`${nameOf(folder.path)}/`, folder.path)));
    }
    target = path;
    targetLine.textContent = `Into ${path}`;
    list.replaceChildren(...rows);
    (list.querySelector("button") ?? dialog.closeButton).focus();
  };
  // The folder above a shared one may be hidden.
  const makeFolderRow = (/** @type {string} */ label, /** @type {string} */ path, otherwise = path) =>
    makeElement("li", "", makeButton(label, () => dialog.attempt(() => walkTo(path).catch(() => walkTo(otherwise)))));

  const move = (/** @type {Entry} */ { path }) => callFolders("move", { path, to: joinPath(target, nameOf(path)) });
  dialog.submitWith("Move here", () => workThrough(waiting, dialog, move));
  void dialog.attempt(() => walkTo(target).catch(() => walkTo("/")));
}

/**
 * Says how a move changes who can see the entries, if it may.
 * @param {Entry[]} entries
 * @param {Entry} folder
 * @returns {string}
 */
function warningOfMove(entries, folder) {
  const mayChange = (/** @type {Entry} */ entry) =>
    parentOf(entry.path) !== folder.path && (entry.audience !== folder.audience || entry.audience === "some");
  if (!entries.some(mayChange)) return "";
  const who = { everyone: "every user", some: "those who can see that folder", you: "you alone" }[folder.audience];
  return `What has no access list of its own will then be seen by ${who}.`;
}

/**
 * Does something to each entry in turn, and shows in a dialog how far it is. Closing the dialog stops it.
 * @param {Entry[]} waiting Each is taken off once it is done, so another try goes on with the rest.
 * @param {Dialog} dialog
 * @param {(entry: Entry) => Promise<unknown>} work
 * @returns {Promise<void>}
 */
async function workThrough(waiting, dialog, work) {
  const bar = makeElement("progress", "");
  bar.setAttribute("aria-label", "Progress");
  bar.max = waiting.length;
  dialog.body.append(bar);
  try {
    for (; waiting.length > 0 && dialog.element.open; waiting.shift()) {
      await work(waiting[0]);
      bar.value += 1;
    }
  } finally {
    bar.remove();
    announceChange();
  }
}

/**
 * Puts entries into the trash. For one it does not ask first, since that is easily restored.
 * @param {Entry[]} chosen
 * @returns {Promise<void>}
 */
export async function deleteEntries(chosen) {
  const waiting = outermost(chosen);
  if (waiting.length === 1) {
    await attempt("Cannot delete it", async () => {
      await callFolders("delete", { path: waiting[0].path });
      notify(`Moved ${describe(waiting)} to the trash.`);
    });
    announceChange();
    return;
  }

  /** @type {Entry[]} */
  const deleted = [];
  const dialog = new Dialog(`Delete ${describe(waiting)}?`, makeElement("p", "", "They go to the trash."));
  dialog.submitWith("Delete", async () => {
    await workThrough(waiting, dialog, async ({ path }) => deleted.push(await callFolders("delete", { path })));
    if (deleted.length > 0) offerUndo(deleted);
  });
}

/** @param {Entry[]} deleted */
function offerUndo(deleted) {
  const dialog = new Dialog(`Moved ${describe(deleted)} to the trash`);
  dialog.submitWith("Undo", () => workThrough(deleted, dialog, ({ id }) => callFolders("restore", { id })));
  dialog.closeButton.textContent = "Close";
}
