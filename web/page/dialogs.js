// Dialogs, and the notice at the foot of the page by which the user hears how something went.

import { byId, makeButton, makeElement, messageOf } from "./view.js";

const NOTICE_MS = 6000;
const BAD_NOTICE_MS = 15_000;

let noticeTimer = 0;
let openedDialogs = 0;

/**
 * Shows a message for a few seconds.
 * @param {string} text
 * @param {{isBad?: boolean}} style
 */
export function notify(text, { isBad = false } = {}) {
  const notice = byId("notice");
  notice.textContent = text;
  notice.className = isBad ? "bad" : "";
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => notice.replaceChildren(), isBad ? BAD_NOTICE_MS : NOTICE_MS);
}

/**
 * Does some work, and shows its failure as a notice.
 * @param {string} failure What the notice starts with, such as "Cannot restore it".
 * @param {() => Promise<unknown>} work
 * @returns {Promise<void>}
 */
export async function attempt(failure, work) {
  try {
    await work();
  } catch (error) {
    notify(`${failure}: ${messageOf(error)}`, { isBad: true });
  }
}

/** A modal dialog with a title, a body, a line for errors and a row of buttons. It opens at once. */
export class Dialog {
  /**
   * @param {string} title
   * @param {...(Node | string)} content
   */
  constructor(title, ...content) {
    openedDialogs += 1;
    const heading = makeElement("h2", "name", title);
    heading.id = `dialog-title-${openedDialogs}`;
    this.body = makeElement("div", "", ...content);
    this.errorLine = makeElement("p", "error");
    this.errorLine.setAttribute("role", "alert");
    this.closeButton = makeButton("Close", () => this.close());
    this.footer = makeElement("p", "buttons footer", this.closeButton);
    this.form = makeElement("form", "", heading, this.body, this.errorLine, this.footer);
    this.form.onsubmit = (event) => event.preventDefault();

    this.element = makeElement("dialog", "", this.form);
    this.element.setAttribute("aria-labelledby", heading.id);
    this.element.addEventListener("close", () => this.element.remove());
    document.body.append(this.element);
    this.element.showModal();
  }

  close() {
    this.element.close();
  }

  /**
   * Does some work, and shows its failure in the dialog.
   * @param {() => Promise<unknown>} work
   * @returns {Promise<void>}
   */
  async attempt(work) {
    this.errorLine.textContent = "";
    try {
      await work();
    } catch (error) {
      this.errorLine.textContent = messageOf(error);
    }
  }

  /**
   * Adds the button that does what the dialog is for. The dialog closes once that has succeeded.
   * @param {string} label
   * @param {() => Promise<unknown>} work
   */
  submitWith(label, work) {
    const button = makeElement("button", "primary", label);
    this.closeButton.textContent = "Cancel";
    this.footer.append(button);
    this.form.onsubmit = async (event) => {
      event.preventDefault();
      button.disabled = true;
      await this.attempt(async () => {
        await work();
        this.close();
      });
      button.disabled = false;
    };
  }
}

/** Closes every dialog, for example because the user has to sign in again. */
export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
}

/**
 * Asks before something is done that cannot be undone.
 * @param {string} title
 * @param {string} consequence
 * @param {string} label
 * @param {() => Promise<unknown>} work
 */
export function confirmFirst(title, consequence, label, work) {
  new Dialog(title, makeElement("p", "", consequence)).submitWith(label, work);
}

/**
 * Makes a field that shows a secret or a link, with a button that copies it.
 * @param {string} label
 * @param {string} text
 * @returns {HTMLElement}
 */
export function makeCopyField(label, text) {
  const field = makeElement("input", "copy");
  field.readOnly = true;
  field.value = text;
  field.setAttribute("aria-label", label);
  const button = makeButton("Copy", async () => {
    field.select();
    // A page that is served without TLS has no clipboard, and the user copies what is selected.
    await navigator.clipboard?.writeText(text);
    button.textContent = navigator.clipboard ? "Copied" : "Selected";
  });
  return makeElement("p", "inline", field, button);
}
