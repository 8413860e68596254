// Lists, searches, downloads and deletes files by their ids, whether or not they are in a folder.

import { send } from "./api.js";
import { attempt, notify } from "./dialogs.js";
import { callAsUser, sendAsUser } from "./session.js";
import { byId, formatDate, formatSize, inputById, makeButton, makeElement, makeRow, messageOf, onTyping } from "./view.js";

const FILES_PER_PAGE = 25;
const BLOB_LIFETIME_MS = 60_000;

/** @typedef {{id: string, filename: string, file_size: number | string, created_on?: string}} FileItem */

/** The number of the newest search. The replies to those that it has overtaken are dropped. */
let newestSearch = 0;
/** Tells whether a deleted file goes to a trash. A foreign item server's files are deleted there. */
let hasTrash = () => false;

/**
 * Returns a link from which the browser can download the file without the user's token.
 * @param {string} id
 * @returns {Promise<string>}
 */
async function downloadLink(id) {
  const url = `vault/vaultserver.aspx?fileId=${encodeURIComponent(id)}`;
  try {
    return await linkWithDownloadToken(id, url);
  } catch {
    // The vault cannot check a foreign item server's download tokens, so the file comes through the page.
    return linkToCopyInMemory(url);
  }
}

/**
 * Adds a download token to the file's URL, and checks that the vault takes it.
 * @param {string} id
 * @param {string} url
 * @returns {Promise<string>}
 */
async function linkWithDownloadToken(id, url) {
  const { d: token } = await callAsUser("POST", "Server/AuthenticationBroker.asmx/GetFileDownloadToken", { param: { fileId: id } });

  const link = `${url}&token=${encodeURIComponent(token)}`;
  await send(link, { method: "HEAD" });
  return link;
}

/**
 * Fetches the file as the user, and returns a short-lived link to the copy.
 * @param {string} url
 * @returns {Promise<string>}
 */
async function linkToCopyInMemory(url) {
  // This page may not read a reply of the bucket, which is on another origin.
  const response = await sendAsUser(`${url}&direct=false`);
  const blob = await response.blob();
  // Without its own type, the file cannot run on this origin.
  const untyped = blob.slice(0, blob.size, "application/octet-stream");

  const link = URL.createObjectURL(untyped);
  setTimeout(() => URL.revokeObjectURL(link), BLOB_LIFETIME_MS);
  return link;
}

/**
 * Makes the browser save what is at an address.
 * @param {string} url
 * @param {string} name The name that it gets unless the server gives one.
 */
export function saveFrom(url, name) {
  const anchor = makeElement("a", "");
  anchor.href = url;
  anchor.download = name;
  anchor.click();
}

/**
 * Makes the browser save a file.
 * @param {string} id
 * @param {string} name
 * @returns {Promise<void>}
 */
export async function downloadFile(id, name) {
  saveFrom(await downloadLink(id), name);
}

/**
 * @param {FileItem} file
 * @returns {Promise<void>}
 */
async function deleteFile(file) {
  await callAsUser("DELETE", `Server/odata/File('${file.id}')`);
  notify(`Moved ${file.filename} to the trash.`);
  await showFiles();
}

/**
 * Makes a file's row in the list, with its buttons.
 * @param {FileItem} file
 * @returns {HTMLLIElement}
 */
function makeFileRow(file) {
  const size = formatSize(Number(file.file_size));
  // The item server gives the time in UTC, without saying so.
  const created = formatDate(new Date(`${file.created_on}Z`));
  const row = makeRow(file.filename, created ? `${size} · ${created}` : size);

  const name = file.filename;
  const download = () => attempt(`Cannot download ${name}`, () => downloadFile(file.id, name));
  row.append(makeButton("Download", download, `Download ${name}`));
  if (hasTrash()) row.append(makeButton("Delete", () => attempt(`Cannot delete ${name}`, () => deleteFile(file)), `Delete ${name}`));
  return row;
}

/**
 * Fetches a page of the files that have the text in their name, newest first.
 * It asks for one file more than a page, to learn whether another page follows.
 * @param {string} text
 * @param {number} skip
 * @returns {Promise<FileItem[]>}
 */
async function fetchFiles(text, skip) {
  const options = [
    "$select=filename,file_size,created_on",
    "$orderby=created_on%20desc",
    `$skip=${skip}`,
    `$top=${FILES_PER_PAGE + 1}`,
  ];
  if (text) {
    const filter = `contains(filename,'${text.replaceAll("'", "''")}')`;
    options.push(`$filter=${encodeURIComponent(filter)}`);
  }

  const response = await sendAsUser(`Server/odata/File?${options.join("&")}`);
  const page = await response.json();
  return page.value;
}

/**
 * Shows a page of the files that match the search field.
 * @param {number} skip How many files are shown already. With zero, the list starts anew.
 * @returns {Promise<void>}
 */
export async function showFiles(skip = 0) {
  const text = inputById("search").value.trim();
  newestSearch += 1;
  const thisSearch = newestSearch;

  try {
    const files = await fetchFiles(text, skip);
    if (thisSearch !== newestSearch) return;

    if (skip === 0) byId("file-list").replaceChildren();
    const rows = files.slice(0, FILES_PER_PAGE).map(makeFileRow);
    byId("file-list").append(...rows);
    byId("more").hidden = files.length <= FILES_PER_PAGE;

    const isEmpty = skip === 0 && files.length === 0;
    const whyEmpty = text ? "No file has that in its name." : "No files yet.";
    byId("files-note").textContent = isEmpty ? whyEmpty : "";
  } catch (error) {
    if (thisSearch !== newestSearch) return;
    byId("files-note").textContent = `Cannot list the files: ${messageOf(error)}`;
  }
}

/**
 * Connects the search field and the "Show more" button.
 * @param {() => boolean} hasBuiltInServer
 */
export function setUpFiles(hasBuiltInServer) {
  hasTrash = hasBuiltInServer;
  onTyping(inputById("search"), () => showFiles());
  byId("more").onclick = () => showFiles(byId("file-list").childElementCount);
}
