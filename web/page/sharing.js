// The dialog that shows and changes who can see a file or a folder, and its share links.

import { Dialog, makeCopyField } from "./dialogs.js";
import { announceChange, callFolders, nameOf, parentOf, shareUrl } from "./folders.js";
import { loadPeople } from "./people.js";
import { formatDate, makeButton, makeElement, makeRow, makeSelect } from "./view.js";

const DAY_SECONDS = 86_400;
const LEVELS = { read: "Read", write: "Write", manage: "Manage" };
const LINK_LIFETIMES = {
  [3600]: "1 hour",
  [DAY_SECONDS]: "1 day",
  [7 * DAY_SECONDS]: "7 days",
  [30 * DAY_SECONDS]: "30 days",
  [365 * DAY_SECONDS]: "1 year",
};

/** @typedef {import("./folders.js").Entry} Entry */
/** @typedef {{name: string, id?: string, is_group?: boolean, level: string}} Grant */
/** @typedef {{entry: Entry, inherits: boolean, permission: string | null, grants: Grant[]}} Access */
/** @typedef {{id: string, created_by: string | null, expires_on: string, token?: string}} ShareLink */

/**
 * Opens the dialog. Each change in it takes effect at once.
 * @param {Entry} entry
 */
export function showSharing(entry) {
  const accessPart = makeElement("div", "access");
  const linksPart = makeElement("div", "links");
  const dialog = new Dialog(`Share ${nameOf(entry.path)}`, accessPart, linksPart);
  void dialog.attempt(async () => {
    new AccessEditor(dialog, accessPart).show(await callFolders("access", { path: entry.path }));
    if (entry.may.share) await showLinks(entry.path, dialog, linksPart);
  });
}

class AccessEditor {
  /**
   * @param {Dialog} dialog
   * @param {HTMLElement} part
   */
  constructor(dialog, part) {
    this.dialog = dialog;
    this.part = part;
  }

  /** @param {Access} access */
  show(access) {
    const { entry, inherits, permission, grants } = access;
    const folder = parentOf(entry.path);
    const sentences = [permission ? "Only these and the admins can see it, and whoever has a link to it or to a folder above." : "Every user can read it and add to it."];
    if (inherits && folder !== "/") sentences.push(`It has the access of ${folder}.`);
    const rows = grants.map((grant) => this.makeGrantRow(grant, access));
    this.part.replaceChildren(makeElement("p", "", sentences.join(" ")), makeElement("ul", "rows", ...rows));
    if (!entry.may.share) return;

    const buttons = makeElement("p", "inline buttons");
    if (entry.audience !== "you") buttons.append(makeButton("Make private", () => this.change(entry, { grants: [] })));
    if (!inherits) {
      const label = folder === "/" ? "Open to every user" : "Use the folder's access";
      buttons.append(makeButton(label, () => this.change(entry, { inherit: true })));
    }
    const advice = permission ? "Write includes moving and deleting. Manage includes sharing." : "Once you add someone, only those on the list can see it.";
    this.part.append(this.makeAdder(access), makeElement("p", "quiet", advice), buttons);
  }

  /**
   * @param {Entry} entry
   * @param {{grants?: Grant[], inherit?: boolean}} change
   * @returns {Promise<void>}
   */
  change(entry, change) {
    return this.dialog.attempt(async () => {
      const focusedName = document.activeElement?.ariaLabel;
      this.show(await callFolders("set-access", { path: entry.path, ...change }));
      const successor = [...this.part.querySelectorAll("select")].find((select) => select.ariaLabel === focusedName);
      (successor ?? this.part.querySelector("input") ?? this.dialog.closeButton).focus();
      announceChange();
    });
  }

  /**
   * Changes one grant. The others are read anew, since someone else may have changed them while the dialog was open.
   * @param {Entry} entry
   * @param {(grants: Grant[]) => Grant[]} edit
   * @returns {Promise<void>}
   */
  changeGrants(entry, edit) {
    return this.dialog.attempt(async () => {
      /** @type {Access} */
      const { grants } = await callFolders("access", { path: entry.path });
      await this.change(entry, { grants: edit(grants) });
    });
  }

  /**
   * @param {Grant} grant
   * @param {Access} access
   * @returns {HTMLLIElement}
   */
  makeGrantRow(grant, { entry }) {
    const row = makeRow(grant.name, grant.is_group ? "Group" : "");
    if (!entry.may.share) {
      row.append(LEVELS[/** @type {keyof LEVELS} */ (grant.level)]);
      return row;
    }
    const level = makeSelect(`Level of ${grant.name}`, LEVELS, grant.level);
    const withLevel = (/** @type {Grant} */ known) => (known.id === grant.id ? { ...known, level: level.value } : known);
    level.onchange = () => this.changeGrants(entry, (grants) => grants.map(withLevel));
    const remove = () => this.changeGrants(entry, (grants) => grants.filter((known) => known.id !== grant.id));
    row.append(level, makeButton("Remove", remove, `Remove ${grant.name}`));
    return row;
  }

  /**
   * @param {Access} access
   * @returns {HTMLElement}
   */
  makeAdder({ entry }) {
    const suggestions = makeElement("datalist", "");
    suggestions.id = "known-names";
    const name = makeElement("input", "");
    name.placeholder = "User or group";
    name.setAttribute("aria-label", "User or group");
    name.setAttribute("list", suggestions.id);
    name.addEventListener("input", () => suggestNames(suggestions), { once: true });

    const level = makeSelect("Level", LEVELS, "read");
    const add = () => this.changeGrants(entry, (grants) => [...grants, { name: name.value, level: level.value }]);
    name.onkeydown = (event) => {
      if (event.key === "Enter") void add();
    };
    return makeElement("p", "inline", name, suggestions, level, makeButton("Add", add));
  }
}

/**
 * Fills a list with the names that can be given access. Without it, the user can still type one.
 * @param {HTMLDataListElement} suggestions
 */
async function suggestNames(suggestions) {
  const people = await loadPeople().catch(() => ({ users: [], groups: [] }));
  const names = ["everyone", ...people.groups.map((group) => group.name), ...people.users.map((user) => user.login_name)];
  suggestions.replaceChildren(...names.map((name) => new Option(name)));
}

/**
 * Lists the links to a path, with the controls that make and revoke one.
 * @param {string} path
 * @param {Dialog} dialog
 * @param {HTMLElement} part
 * @param {string} [newToken] The secret of the link that has just been made.
 * @returns {Promise<void>}
 */
async function showLinks(path, dialog, part, newToken) {
  const makeLinkRow = (/** @type {ShareLink} */ link) => {
    const until = `Until ${formatDate(new Date(link.expires_on))}`;
    const row = makeRow(until, link.created_by ? `Made by ${link.created_by}` : "");
    const revoke = async () => {
      await callFolders("revoke-link", { id: link.id });
      await showLinks(path, dialog, part);
      dialog.closeButton.focus();
    };
    row.append(makeButton("Revoke", () => dialog.attempt(revoke), `Revoke the link: ${until}`));
    return row;
  };
  const lifetime = makeSelect("How long the link lasts", LINK_LIFETIMES, String(7 * DAY_SECONDS));
  const add = async () => {
    const link = await callFolders("add-link", { path, expires_in: Number(lifetime.value) });
    await showLinks(path, dialog, part, link.token);
    part.querySelector("input")?.select();
  };

  /** @type {ShareLink[]} */
  const links = await callFolders("links", { path });
  part.replaceChildren(
    makeElement("h3", "", "Links"),
    makeElement("p", "quiet", "Anyone who has a link can download it, with no account."),
    makeElement("ul", "rows", ...links.map(makeLinkRow)),
    makeElement("p", "inline", lifetime, makeButton("Make a link", () => dialog.attempt(add))),
  );
  if (newToken) {
    part.append(makeCopyField("The new link", shareUrl(newToken)), makeElement("p", "quiet", "Copy it now. It is shown only once."));
  }
}
