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
  return name;
}

/** @param {string} folder */
export function askForNewFolder(folder) {
  const { label, input } = makeField("Name");
  new Dialog("New folder", label).submitWith("Create", async () => {
    await callFolders("put", { folders: [{ path: joinPath(folder, checkedName(input.value)) }] });
    announceChange();
  });
}

/** @param {Entry} entry */
function askForName(entry) {
  const name = nameOf(entry.path);
  const { label, input } = makeField("New name");
  input.value = name;
  new Dialog(`Rename ${name}`, label).submitWith("Rename", async () => {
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
  const dialog = new Dialog(`Move ${describe(waiting)}`, targetLine, list);

  const walkTo = async (/** @type {string} */ path) => {
    const rows = path === "/" ? [] : [makeFolderRow("Up one folder", parentOf(path))];
    for await (const page of pagesOf({ path })) {
      const folders = page.entries.filter((entry) => !entry.content && !movedIds.has(entry.id));
      rows.push(...folders.map((folder) => makeFolderRow(`${nameOf(folder.path)}/`, folder.path)));
    }
    target = path;
    targetLine.textContent = `Into ${path}`;
    list.replaceChildren(...rows);
    (list.querySelector("button") ?? dialog.closeButton).focus();
  };
  const makeFolderRow = (/** @type {string} */ label, /** @type {string} */ path) =>
    makeElement("li", "", makeButton(label, () => dialog.attempt(() => walkTo(path))));

  dialog.submitWith("Move here", async () => {
    try {
      // After a failure, another try goes on with the rest.
      for (; waiting.length > 0; waiting.shift()) {
        await callFolders("move", { path: waiting[0].path, to: joinPath(target, nameOf(waiting[0].path)) });
      }
    } finally {
      announceChange();
    }
  });
  void dialog.attempt(() => walkTo(target).catch(() => walkTo("/")));
}

/**
 * Puts entries into the trash. It does not ask first, since they can be restored.
 * @param {Entry[]} chosen
 * @returns {Promise<void>}
 */
export async function deleteEntries(chosen) {
  const entries = outermost(chosen);
  await attempt("Cannot delete", async () => {
    for (const entry of entries) await callFolders("delete", { path: entry.path });
    notify(`Moved ${describe(entries)} to the trash.`);
  });
  announceChange();
}
