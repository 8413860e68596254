// The table of a folder's entries. It sorts them, keeps the selection, and has elements only for the rows near the screen.

import { hrefOf, timeOf } from "./folders.js";
import { byId, formatDate, formatSize, inputById, makeButton, makeElement } from "./view.js";

/** It is set in style.css. */
const ROW_HEIGHT_PX = 44;
/** How many rows exist above and below those that can be seen. */
const SPARE_ROWS = 15;
const AUDIENCES = { everyone: "Everyone", some: "Some people", you: "Only you" };

/** @typedef {import("./folders.js").Entry} Entry */

/**
 * An entry, with what the table shows of it.
 * @typedef {object} Row
 * @property {Entry} entry
 * @property {string} name Its way from the folder that is shown.
 * @property {number} size It is negative for a folder whose total is not known yet.
 * @property {number} time
 */

const collator = new Intl.Collator(undefined, { numeric: true });

/** @type {Record<string, (first: Row, second: Row) => number>} */
const ORDERS = {
  name: (first, second) => collator.compare(first.name, second.name),
  size: (first, second) => first.size - second.size,
  time: (first, second) => first.time - second.time,
  owner: (first, second) => collator.compare(first.entry.owner ?? "", second.entry.owner ?? ""),
  audience: (first, second) => collator.compare(first.entry.audience, second.entry.audience),
};

/** @returns {HTMLTableRowElement} A row that takes the height of those which have no element. */
function makeSpacer() {
  const spacer = makeElement("tr", "spacer", makeElement("td", ""));
  spacer.setAttribute("aria-hidden", "true");
  return spacer;
}

export class EntryTable {
  /** @type {Row[]} */
  rows = [];
  /**
   * The elements that exist, by the places of their rows.
   * @type {Map<number, HTMLTableRowElement>}
   */
  elements = new Map();
  /** @type {Set<string>} */
  selectedIds = new Set();
  sortedBy = "name";
  isDescending = false;
  spacerAbove = makeSpacer();
  spacerBelow = makeSpacer();

  /** @param {{onOpen: (entry: Entry) => void, onMenu: (entry: Entry) => void, onSelect: () => void}} handlers */
  constructor(handlers) {
    this.handlers = handlers;
    this.table = /** @type {HTMLTableElement} */ (byId("entries"));
    this.body = this.table.tBodies[0];
    this.body.append(this.spacerAbove, this.spacerBelow);

    for (const heading of this.headings()) {
      heading.onclick = () => this.sortBy(heading.dataset.sort ?? "name");
    }
    inputById("select-all").onchange = () => {
      const all = inputById("select-all").checked ? this.rows : [];
      this.selectedIds = new Set(all.map((row) => row.entry.id));
      this.redraw();
    };
    window.addEventListener("scroll", () => this.fillScreen(), { passive: true });
    window.addEventListener("resize", () => this.fillScreen());
  }

  /** @returns {HTMLElement[]} */
  headings() {
    return [.../** @type {NodeListOf<HTMLElement>} */ (this.table.querySelectorAll("[data-sort]"))];
  }

  /** @returns {Entry[]} */
  get selected() {
    return this.rows.filter((row) => this.selectedIds.has(row.entry.id)).map((row) => row.entry);
  }

  /**
   * Shows entries in place of the earlier ones.
   * @param {string} folder The path that their names are shown from.
   * @param {Entry[]} entries
   */
  show(folder, entries) {
    const start = folder === "/" ? 1 : folder.length + 1;
    this.rows = entries.map((entry) => {
      const name = entry.path.slice(start);
      return { entry, name, size: entry.content?.size ?? -1, time: timeOf(entry).getTime() };
    });
    this.selectedIds = new Set(this.selected.map((entry) => entry.id));
    this.sort();
  }

  /**
   * Adds the sizes of the folders. Their rows stay, since the user may be clicking on one.
   * @param {Map<string, number>} sizes By the folders' names.
   */
  showFolderSizes(sizes) {
    for (const [index, row] of this.rows.entries()) {
      if (row.entry.content) continue;
      row.size = sizes.get(row.name) ?? 0;
      this.elements.get(index)?.querySelector(".size")?.replaceChildren(formatSize(row.size));
    }
    if (this.sortedBy === "size") this.sort();
  }

  /** @param {string} key A second click on a heading turns its order round. */
  sortBy(key) {
    this.isDescending = key === this.sortedBy && !this.isDescending;
    this.sortedBy = key;
    this.sort();
  }

  /** Folders come first, in either direction. */
  sort() {
    const sign = this.isDescending ? -1 : 1;
    const isFile = (/** @type {Row} */ row) => Number(row.entry.content !== undefined);
    const order = ORDERS[this.sortedBy];
    this.rows.sort((one, other) => isFile(one) - isFile(other) || sign * order(one, other) || ORDERS.name(one, other));

    for (const heading of this.headings()) {
      const direction = this.isDescending ? "descending" : "ascending";
      heading.ariaSort = heading.dataset.sort === this.sortedBy ? direction : null;
    }
    this.redraw();
  }

  /** Makes all elements anew. The focus stays with its entry. */
  redraw() {
    const focused = document.activeElement;
    const focusedId = focused?.closest("tr")?.dataset.id;
    const focusedColumn = focused?.closest("td")?.cellIndex ?? 0;

    // The page must not get shorter in between, or it would scroll.
    this.spacerBelow.style.height = `${this.rows.length * ROW_HEIGHT_PX}px`;
    for (const element of this.elements.values()) element.remove();
    this.elements.clear();
    this.table.hidden = this.rows.length === 0;
    this.table.setAttribute("aria-rowcount", String(this.rows.length + 1));
    this.fillScreen();
    this.noteSelection();

    const successor = [...this.elements.values()].find((element) => element.dataset.id === focusedId);
    const control = successor?.cells[focusedColumn].querySelector("a, button, input");
    if (control instanceof HTMLElement) control.focus({ preventScroll: true });
  }

  /** Adds the rows that have come near the screen, and removes those that have left. The others stay as they are. */
  fillScreen() {
    const rowsAbove = Math.floor(-this.body.getBoundingClientRect().top / ROW_HEIGHT_PX);
    const first = Math.max(0, Math.min(rowsAbove, this.rows.length) - SPARE_ROWS);
    const end = Math.min(this.rows.length, first + Math.ceil(window.innerHeight / ROW_HEIGHT_PX) + 2 * SPARE_ROWS);

    for (const [index, element] of this.elements) {
      if (index >= first && index < end) continue;
      element.remove();
      this.elements.delete(index);
    }
    let previous = this.spacerAbove;
    for (let index = first; index < end; index += 1) {
      let element = this.elements.get(index);
      if (!element) {
        element = this.makeRow(index);
        this.elements.set(index, element);
        previous.after(element);
      }
      previous = element;
    }
    this.spacerAbove.style.height = `${first * ROW_HEIGHT_PX}px`;
    this.spacerBelow.style.height = `${(this.rows.length - end) * ROW_HEIGHT_PX}px`;
  }

  noteSelection() {
    const count = this.selectedIds.size;
    inputById("select-all").checked = count > 0 && count === this.rows.length;
    inputById("select-all").indeterminate = count > 0 && count < this.rows.length;
    this.handlers.onSelect();
  }

  /**
   * @param {number} index
   * @returns {HTMLTableRowElement}
   */
  makeRow(index) {
    const { entry, name, size, time } = this.rows[index];
    const menu = makeButton("⋯", () => this.handlers.onMenu(entry), `Actions for ${name}`);
    const element = makeElement(
      "tr",
      "",
      makeElement("td", "pick", makeElement("label", "", this.makeCheckbox(entry, name))),
      makeElement("td", "title", this.makeOpener(entry, name)),
      makeElement("td", "size", size < 0 ? "" : formatSize(size)),
      makeElement("td", "time", formatDate(new Date(time))),
      makeElement("td", "owner", entry.owner ?? ""),
      makeElement("td", "audience", AUDIENCES[entry.audience]),
      makeElement("td", "more", menu),
    );
    element.dataset.id = entry.id;
    element.setAttribute("aria-rowindex", String(index + 2));
    return element;
  }

  /**
   * @param {Entry} entry
   * @param {string} name
   * @returns {HTMLElement}
   */
  makeOpener(entry, name) {
    const opener = entry.content ? makeButton(name, () => this.handlers.onOpen(entry)) : makeElement("a", "", name);
    if (opener instanceof HTMLAnchorElement) opener.href = hrefOf(entry.path);
    opener.className = "open name";
    opener.title = name;
    if (name.trim() === "") opener.setAttribute("aria-label", "A name of spaces");
    return opener;
  }

  /**
   * @param {Entry} entry
   * @param {string} name
   * @returns {HTMLInputElement}
   */
  makeCheckbox(entry, name) {
    const checkbox = makeElement("input", "");
    checkbox.type = "checkbox";
    checkbox.checked = this.selectedIds.has(entry.id);
    checkbox.setAttribute("aria-label", `Select ${name}`);
    checkbox.onchange = () => {
      if (checkbox.checked) {
        this.selectedIds.add(entry.id);
      } else {
        this.selectedIds.delete(entry.id);
      }
      this.noteSelection();
    };
    return checkbox;
  }
}
