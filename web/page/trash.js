// The trash: the files and folders that were deleted at a path, and the files that were deleted by their id.

import { attempt, confirmFirst, notify } from "./dialogs.js";
import { callFolders } from "./folders.js";
import { callAsUser, sendAsUser, settings } from "./session.js";
import { byId, formatCount, formatDate, formatSize, makeButton, makeRow, messageOf } from "./view.js";

const LOOSE_FILES_PER_PAGE = 100;
/** The vault's trash also has bytes that were moved or damaged, which are an operator's business. */
const DELETED = "its File was deleted";

/** @typedef {{id: string, name: string, size: number, reason: string, trashed_millis: number, xxh3: string | null}} LooseFile */

/** Where the next page of each of the two lists starts. Each is undefined once its list has ended. */
const next = { entries: /** @type {number | null | undefined} */ (null), loose: /** @type {string | undefined} */ ("") };
/** The number of the newest load. Those that it has overtaken are dropped. */
let newestLoad = 0;

/**
 * Shows the newest of what the user may restore.
 * @returns {Promise<void>}
 */
export async function showTrash() {
  const days = Math.floor(settings.trashSeconds / 86_400);
  const time = days > 0 ? formatCount(days, "day") : "less than a day";
  byId("trash-rule").textContent = `What you delete stays here for ${time}, and you can restore it.`;
  byId("more-trash").onclick = () => showPage(false);
  next.entries = null;
  next.loose = `?limit=${LOOSE_FILES_PER_PAGE}`;
  await showPage(true);
}

/**
 * @param {boolean} isFirst
 * @returns {Promise<void>}
 */
async function showPage(isFirst) {
  newestLoad += 1;
  const thisLoad = newestLoad;
  const list = byId("trash-list");
  try {
    const entries = await nextEntries();
    const looseFiles = await nextLooseFiles();
    if (thisLoad !== newestLoad) return;
    if (isFirst) list.replaceChildren();
    list.append(...entries.map(makeEntryRow), ...looseFiles.map(makeLooseRow));
    const hasMore = next.entries !== undefined || next.loose !== undefined;
    byId("more-trash").hidden = !hasMore;
    byId("trash-note").textContent = list.childElementCount === 0 && !hasMore ? "The trash is empty." : "";
  } catch (error) {
    byId("trash-note").textContent = `Cannot list the trash: ${messageOf(error)}`;
  }
}

/** @returns {Promise<import("./folders.js").Entry[]>} */
async function nextEntries() {
  while (next.entries !== undefined) {
    const page = await callFolders("trash", { after: next.entries });
    next.entries = page.next ?? undefined;
    // A page may hold only what others have deleted.
    if (page.entries.length > 0) return page.entries;
  }
  return [];
}

/** @returns {Promise<LooseFile[]>} */
async function nextLooseFiles() {
  if (next.loose === undefined) return [];
  const response = await sendAsUser(`vault/trash${next.loose}`);
  next.loose = /^<(\?[^>]*)>/.exec(response.headers.get("Link") ?? "")?.[1];
  /** @type {LooseFile[]} */
  const files = await response.json();
  return files.filter((file) => file.reason === DELETED);
}

/**
 * @param {string} name
 * @param {() => Promise<unknown>} restore
 * @returns {HTMLButtonElement}
 */
function makeRestoreButton(name, restore) {
  const restoreAndTell = async () => {
    await restore();
    notify(`Restored ${name}.`);
    await showTrash();
  };
  return makeButton("Restore", () => attempt("Cannot restore it", restoreAndTell), `Restore ${name}`);
}

/**
 * @param {import("./folders.js").Entry} entry
 * @returns {HTMLLIElement}
 */
function makeEntryRow({ id, path, content, changed_on, changed_by }) {
  const deleted = `deleted ${formatDate(new Date(changed_on))}${changed_by ? ` by ${changed_by}` : ""}`;
  const row = makeRow(path, `${content ? formatSize(content.size) : "Folder"} · ${deleted}`);
  const purge = async () => {
    await callFolders("purge", { id });
    await showTrash();
  };
  const consequence = "It goes with all its versions, and you cannot bring it back.";
  const askToPurge = () => confirmFirst(`Remove ${path} for good?`, consequence, "Remove", purge);
  row.append(
    makeRestoreButton(path, () => callFolders("restore", { id })),
    makeButton("Remove", askToPurge, `Remove ${path} for good`),
  );
  return row;
}

/**
 * @param {LooseFile} file
 * @returns {HTMLLIElement}
 */
function makeLooseRow({ id, name, size, trashed_millis, xxh3 }) {
  const row = makeRow(name, `${formatSize(size)} · in no folder · deleted ${formatDate(new Date(trashed_millis))}`);
  const query = new URLSearchParams(xxh3 ? { fileId: id, xxh3 } : { fileId: id });
  row.append(makeRestoreButton(name, () => callAsUser("POST", `vault/restore?${query}`)));
  return row;
}
