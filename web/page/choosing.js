// Takes the files and folders that the user chooses or drops.

import { notify } from "./dialogs.js";
import { inputById, messageOf } from "./view.js";

/**
 * What the user has chosen. A way is a path from the chosen things on, such as "gearbox/housing.stp".
 * @typedef {object} Choice
 * @property {{file: File, way: string}[]} files
 * @property {string[]} folders The ways to the folders. Only a drop tells of those that are empty.
 */

/**
 * Adds a dropped file, or a dropped folder with all that is in it.
 * @param {FileSystemEntry} entry
 * @param {string} way
 * @param {Choice} choice
 * @returns {Promise<void>}
 */
async function addEntry(entry, way, choice) {
  if (entry.isFile) {
    const fileEntry = /** @type {FileSystemFileEntry} */ (entry);
    choice.files.push({ way, file: await new Promise((resolve, reject) => fileEntry.file(resolve, reject)) });
    return;
  }

  choice.folders.push(way);
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  // A folder is read in batches, until an empty one.
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const children = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (children.length === 0) return;
    for (const child of children) await addEntry(child, `${way}/${child.name}`, choice);
  }
}

/**
 * Returns what has been dropped. It must be called during the drop event, because the browser empties the items afterwards.
 * @param {DataTransferItem[]} items
 * @returns {Promise<Choice>}
 */
async function choiceInDrop(items) {
  const dropped = items.map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  /** @type {Choice} */
  const choice = { files: [], folders: [] };
  for (const { entry, file } of dropped) {
    if (entry) {
      await addEntry(entry, entry.name, choice);
    } else if (file) {
      choice.files.push({ file, way: file.name });
    }
  }
  return choice;
}

/**
 * Connects the buttons that open the browser's file chooser, and takes drops.
 *
 * Drops are taken on the whole page, since a near miss would otherwise make the browser leave it to show the file.
 * @param {() => ((choice: Choice) => void) | undefined} receiver Returns what takes a choice in the view that is shown.
 */
export function setUpChoosing(receiver) {
  for (const kind of ["files", "folder"]) {
    const chooser = inputById(kind);
    for (const button of document.querySelectorAll(`.choose-${kind}`)) button.addEventListener("click", () => chooser.click());
    chooser.onchange = () => {
      const files = [...(chooser.files ?? [])].map((file) => ({ file, way: file.webkitRelativePath || file.name }));
      receiver()?.({ files, folders: [] });
      // Otherwise, choosing the same files again would fire no event.
      chooser.value = "";
    };
  }

  document.ondragover = (event) => {
    event.preventDefault();
    document.body.classList.add("dropping");
  };
  document.ondragleave = () => document.body.classList.remove("dropping");
  document.ondrop = async (event) => {
    event.preventDefault();
    document.body.classList.remove("dropping");
    const receive = receiver();
    const items = [...(event.dataTransfer?.items ?? [])].filter((item) => item.kind === "file");
    if (items.length === 0) return;
    if (!receive) return notify("Open a folder first, and drop it there.", { isBad: true });
    try {
      receive(await choiceInDrop(items));
    } catch (error) {
      notify(`Cannot read what you dropped: ${messageOf(error)}`, { isBad: true });
    }
  };
}
