// Finds and builds the page's elements, and formats values for people to read.
// Text only ever goes in as text, never as HTML, so a file's name cannot run as a script.

const SIZE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/**
 * Returns the element of index.html that has this id.
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * Returns the input field of index.html that has this id.
 * @param {string} id
 * @returns {HTMLInputElement}
 */
export function inputById(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

/**
 * Makes an element. A child that is a string becomes text.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function makeElement(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/**
 * Makes a row of a list, with a name over a line of detail.
 * @param {string} name
 * @param {string} detail
 * @param {{isBad?: boolean}} style A bad detail is shown as a warning.
 * @returns {HTMLLIElement}
 */
export function makeRow(name, detail, { isBad = false } = {}) {
  const nameLine = makeElement("p", "name", name);
  const detailLine = makeElement("p", isBad ? "quiet bad" : "quiet", detail);
  return makeElement("li", "", makeElement("div", "", nameLine, detailLine));
}

/**
 * Formats a size in the largest unit that fits, such as "1.5 MiB".
 * @param {number} bytes
 * @returns {string}
 */
export function formatSize(bytes) {
  const powerOf1024 = Math.floor(Math.log2(Math.max(1, bytes)) / 10);
  const unit = Math.min(SIZE_UNITS.length - 1, powerOf1024);
  const decimals = unit === 0 ? 0 : 1;
  return `${(bytes / 1024 ** unit).toFixed(decimals)} ${SIZE_UNITS[unit]}`;
}

/**
 * Formats a number with its noun, such as "1 file" or "2 files".
 * @param {number} count
 * @param {string} noun
 * @returns {string}
 */
export function formatCount(count, noun) {
  const ending = count === 1 ? "" : "s";
  return `${count.toLocaleString()} ${noun}${ending}`;
}

/**
 * Formats a date and time in the user's own way. An invalid date becomes an empty string.
 * @param {Date} date
 * @returns {string}
 */
export function formatDate(date) {
  if (Number.isNaN(date.getTime())) return "";
  return date.toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });
}

/**
 * Returns the message of whatever was thrown.
 * @param {unknown} error
 * @returns {string}
 */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}
