// Searching and downloading.

import { call, send } from "./api.js";
import { byId, input, make, reason, row, size, when } from "./view.js";

const PAGE_FILES = 25;
const TYPING_PAUSE_MS = 200;

/** @typedef {{id: string, filename: string, file_size: number | string, created_on?: string}} FileItem */

/** Tells the newest search from those that it has overtaken. */
let searches = 0;

/**
 * @param {string} id
 * @returns {Promise<string>}
 */
async function linkTo(id) {
  const url = `vault/vaultserver.aspx?fileId=${encodeURIComponent(id)}`;
  try {
    const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ param: { fileId: id } }) };
    const token = (await (await call("Server/AuthenticationBroker.asmx/GetFileDownloadToken", request)).json()).d;
    const link = `${url}&token=${encodeURIComponent(token)}`;
    await send(link, { method: "HEAD" });
    return link;
  } catch {
    // The vault cannot check a foreign item server's tokens, so the file comes through the page. Without its
    // own type, it cannot run on this origin.
    const bytes = await (await call(url)).blob();
    const link = URL.createObjectURL(bytes.slice(0, bytes.size, "application/octet-stream"));
    setTimeout(() => URL.revokeObjectURL(link), 60_000);
    return link;
  }
}

/**
 * @param {FileItem} file
 * @returns {HTMLLIElement}
 */
function fileRow(file) {
  const button = make("button", "", "Download");
  button.setAttribute("aria-label", `Download ${file.filename}`);
  button.onclick = async () => {
    try {
      Object.assign(make("a", ""), { href: await linkTo(file.id), download: file.filename }).click();
    } catch (error) {
      byId("files-note").textContent = `Cannot download ${file.filename}: ${reason(error)}`;
    }
  };
  const item = row(file.filename, [size(Number(file.file_size)), when(new Date(`${file.created_on}Z`))].filter(Boolean).join(" · "));
  item.append(button);
  return item;
}

/**
 * @param {number} skip The files that are shown already.
 * @returns {Promise<void>}
 */
export async function showFiles(skip = 0) {
  const [text, number] = [input("search").value.trim(), (searches += 1)];
  const filter = text ? `&$filter=${encodeURIComponent(`contains(filename,'${text.replaceAll("'", "''")}')`)}` : "";
  const query = `$select=filename,file_size,created_on&$orderby=created_on%20desc&$skip=${skip}&$top=${PAGE_FILES + 1}${filter}`;
  try {
    /** @type {FileItem[]} */
    const files = (await (await call(`Server/odata/File?${query}`)).json()).value;
    if (number !== searches) return;
    if (skip === 0) byId("file-list").replaceChildren();
    byId("file-list").append(...files.slice(0, PAGE_FILES).map(fileRow));
    byId("more").hidden = files.length <= PAGE_FILES;
    byId("files-note").textContent = skip || files.length ? "" : text ? "No file has that in its name." : "No files yet.";
  } catch (error) {
    if (number === searches) byId("files-note").textContent = `Cannot list the files: ${reason(error)}`;
  }
}

export function setUpFiles() {
  let timer = 0;
  input("search").oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => showFiles(), TYPING_PAUSE_MS);
  };
  byId("more").onclick = () => showFiles(byId("file-list").childElementCount);
}
