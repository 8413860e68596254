// Previews of images, PDFs and text. None of them lets a file's script run.
//
// An image is shown in an img element, where even an SVG has no script. Text goes in as text, so HTML shows its source.
// A PDF goes to the browser's own viewer, under a type that the page sets, and only if it declares no script.

import { nameOf } from "./folders.js";
import { isFreeOfScript } from "./pdf.js";
import { sendAsUser } from "./session.js";
import { formatSize, makeElement } from "./view.js";

/** @type {Record<string, string | undefined>} */
const IMAGE_TYPES = {
  avif: "image/avif",
  bmp: "image/bmp",
  gif: "image/gif",
  jpeg: "image/jpeg",
  jpg: "image/jpeg",
  png: "image/png",
  svg: "image/svg+xml",
  webp: "image/webp",
};
const MAX_WHOLE_BYTES = 50 << 20;
const MAX_TEXT_BYTES = 256 << 10;

/**
 * Returns the preview of a file, or a line that says why it has none.
 * @param {import("./folders.js").Entry} entry
 * @param {HTMLDialogElement} dialog The preview's memory is freed when this closes.
 * @returns {Promise<HTMLElement[]>}
 */
export async function makePreview(entry, dialog) {
  const { file, size } = /** @type {{file: string, size: number}} */ (entry.content);
  const name = nameOf(entry.path);
  const extension = name.includes(".") ? name.slice(name.lastIndexOf(".") + 1).toLowerCase() : "";
  const imageType = Object.hasOwn(IMAGE_TYPES, extension) ? IMAGE_TYPES[extension] : undefined;
  // This page may not read a reply of the bucket, which is on another origin.
  const url = `vault/vaultserver.aspx?fileId=${file}&direct=false`;

  if (size === 0) return [makeNote("This file is empty.")];
  if (!imageType && extension !== "pdf") return previewText(url, size, name);
  if (size > MAX_WHOLE_BYTES) return [makeNote("This file is too large for a preview.")];

  const bytes = await (await sendAsUser(url)).arrayBuffer();
  return [imageType ? await previewImage(new Blob([bytes], { type: imageType }), name) : await previewPdf(bytes, name, dialog)];
}

/**
 * @param {string} text
 * @returns {HTMLElement}
 */
function makeNote(text) {
  return makeElement("p", "quiet note", text);
}

/**
 * @param {Blob} blob
 * @param {string} name
 * @returns {Promise<HTMLElement>}
 */
async function previewImage(blob, name) {
  // An SVG at a blob address would have this page's origin if the user opened it in a tab. At a data address it has none.
  const reader = new FileReader();
  await new Promise((resolve) => {
    reader.onloadend = resolve;
    reader.readAsDataURL(blob);
  });
  const image = makeElement("img", "preview");
  image.alt = `Preview of ${name}`;
  image.src = String(reader.result);
  return image.decode().then(
    () => image,
    () => makeNote("The browser cannot show this image."),
  );
}

/**
 * @param {ArrayBuffer} bytes
 * @param {string} name
 * @param {HTMLDialogElement} dialog
 * @returns {Promise<HTMLElement>}
 */
async function previewPdf(bytes, name, dialog) {
  if (!navigator.pdfViewerEnabled) return makeNote("This browser has no PDF viewer. Download the file to read it.");
  if (!(await isFreeOfScript(new Uint8Array(bytes)))) {
    return makeNote("This file may hold a script, or is no plain PDF, so it is not shown here. You can download it.");
  }
  const frame = makeElement("iframe", "preview");
  frame.title = `Preview of ${name}`;
  if (!dialog.open) return frame;
  frame.src = URL.createObjectURL(new Blob([bytes], { type: "application/pdf" }));
  dialog.addEventListener("close", () => URL.revokeObjectURL(frame.src));
  return frame;
}

/**
 * Shows the start of any file that turns out to be text, as a STEP or a DXF file does.
 * @param {string} url
 * @param {number} size
 * @param {string} name
 * @returns {Promise<HTMLElement[]>}
 */
async function previewText(url, size, name) {
  const response = await sendAsUser(url, { headers: { Range: `bytes=0-${Math.min(size, MAX_TEXT_BYTES) - 1}` } });
  const text = decode(new Uint8Array(await response.arrayBuffer()));
  if (text.includes("\0")) return [makeNote("There is no preview for this kind of file.")];

  const block = makeElement("pre", "preview", text);
  block.tabIndex = 0;
  block.setAttribute("role", "region");
  block.setAttribute("aria-label", `Preview of ${name}`);
  if (size <= MAX_TEXT_BYTES) return [block];
  return [block, makeElement("p", "quiet", `These are the first ${formatSize(MAX_TEXT_BYTES)}.`)];
}

/**
 * Decodes UTF-16 by its byte order mark, and else UTF-8 if it is that, and else Western European text.
 * @param {Uint8Array} bytes
 * @returns {string}
 */
function decode(bytes) {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return new TextDecoder("utf-16le").decode(bytes);
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return new TextDecoder("utf-16be").decode(bytes);
  try {
    // The last character may have been cut in two.
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes, { stream: true });
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}
