// Finds and builds the page's elements, and formats values for people to read.
// Text only ever goes in as text, never as HTML, so a file's name cannot run as a script.

const TYPING_PAUSE_MS = 200;
const DATE_FORMAT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });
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
 * @param {string} text
 * @param {() => unknown} onClick
 * @param {string} [spokenName] What a screen reader says, where many buttons have the same text.
 * @returns {HTMLButtonElement}
 */
export function makeButton(text, onClick, spokenName) {
  const button = makeElement("button", "", text);
  button.type = "button";
  button.onclick = () => void onClick();
  if (spokenName) button.setAttribute("aria-label", spokenName);
  return button;
}

/**
 * Makes a field that must be filled in, inside its label.
 * @param {string} text
 * @param {"text" | "password" | "number"} type
 * @returns {{label: HTMLLabelElement, input: HTMLInputElement}}
 */
export function makeField(text, type = "text") {
  const input = makeElement("input", "");
  input.type = type;
  input.required = true;
  input.autocomplete = type === "password" ? "new-password" : "off";
  return { label: makeElement("label", "", `${text} `, input), input };
}

/**
 * @param {string} text
 * @param {boolean} isChecked
 * @returns {{label: HTMLLabelElement, input: HTMLInputElement}}
 */
export function makeCheckbox(text, isChecked) {
  const input = makeElement("input", "");
  input.type = "checkbox";
  input.checked = isChecked;
  return { label: makeElement("label", "choice", input, text), input };
}

/**
 * @param {string} spokenName
 * @param {Record<string, string>} options The text of each option, by its value.
 * @param {string} value
 * @returns {HTMLSelectElement}
 */
export function makeSelect(spokenName, options, value) {
  const select = makeElement("select", "", ...Object.entries(options).map(([key, text]) => new Option(text, key)));
  select.setAttribute("aria-label", spokenName);
  select.value = value;
  return select;
}

/**
 * Calls a function whenever the user pauses in typing into a field.
 * @param {HTMLInputElement} field
 * @param {() => unknown} onPause
 */
export function onTyping(field, onPause) {
  let timer = 0;
  field.oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(() => void onPause(), TYPING_PAUSE_MS);
  };
}

/**
 * Replaces the rows of a list.
 * @param {string} id
 * @param {HTMLLIElement[]} rows
 * @param {string} textIfEmpty
 */
export function showList(id, rows, textIfEmpty) {
  byId(id).replaceChildren(...(rows.length > 0 ? rows : [makeElement("li", "quiet", textIfEmpty)]));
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
  return DATE_FORMAT.format(date);
}

/**
 * Returns the message of whatever was thrown.
 * @param {unknown} error
 * @returns {string}
 */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}
