// Users and groups, which admins manage here.

import { Dialog, attempt, confirmFirst } from "./dialogs.js";
import { allItems, callAsUser } from "./session.js";
import { describeHolding } from "./usage.js";
import { byId, makeButton, makeCheckbox, makeElement, makeField, makeRow, makeSelect, showList } from "./view.js";

/** The id of the group that everybody is in. */
const WORLD_ID = "A73B655731924CD0B027E4F4D5FCC0A9";
const GIB = 2 ** 30;

/** @typedef {boolean | string | null | undefined} Flag */
/** @typedef {{id: string, login_name: string, is_admin: Flag, logon_enabled: Flag, quota_bytes?: number | string | null}} User */
/** @typedef {{id: string, related_id?: {id: string, login_name?: string, name?: string}}} Member */
/** @typedef {{id: string, name: string, is_alias: Flag, Member?: Member[]}} Group */
/** @typedef {{users: User[], groups: Group[]}} People */

/**
 * JSON and AML each have their ways to write a flag.
 * @param {Flag} flag
 * @returns {boolean}
 */
function isSet(flag) {
  return ["true", "1"].includes(String(flag));
}

/**
 * @param {User} user
 * @returns {boolean}
 */
function maySignIn(user) {
  return isSet(user.logon_enabled ?? true);
}

/**
 * Returns the users and the groups that the signed-in user may see, in the order of their names.
 * @returns {Promise<People>}
 */
export async function loadPeople() {
  /** @type {[User[], Group[]]} */
  const [users, identities] = await Promise.all([
    allItems("User?$select=login_name,is_admin,logon_enabled,quota_bytes"),
    allItems("Identity?$select=name,is_alias&$expand=Member($expand=related_id($select=login_name,name))"),
  ]);
  const groups = identities.filter((identity) => !isSet(identity.is_alias) && identity.id !== WORLD_ID && identity.name);
  users.sort((one, other) => String(one.login_name).localeCompare(other.login_name));
  groups.sort((one, other) => String(one.name).localeCompare(other.name));
  return { users, groups };
}

/** @returns {Promise<void>} */
export async function showPeople() {
  byId("add-user").onclick = askForUser;
  byId("add-group").onclick = askForGroup;
  await attempt("Cannot list the users", reload);
}

/** @returns {Promise<People>} */
async function reload() {
  const people = await loadPeople();
  const holdings = await loadHoldings();
  showList("user-list", people.users.map((user) => makeUserRow(user, holdings.get(user.id))), "There is no user.");
  showList("group-list", people.groups.map((group) => makeGroupRow(group, people)), "There is no group yet.");
  return people;
}

/**
 * Returns what each user holds, in words and by their id. An item server that runs alone has no such route.
 * @returns {Promise<Map<string | null, string>>}
 */
async function loadHoldings() {
  /** @type {Pick<import("./usage.js").UsageReport, "users">} */
  const { users } = await callAsUser("GET", "admin/usage").catch(() => ({ users: [] }));
  return new Map(users.map((holder) => [holder.id, describeHolding(holder)]));
}

/**
 * Makes one change, and shows the lists as they are then.
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<People>}
 */
async function change(method, path, body) {
  await callAsUser(method, `Server/odata/${path}`, body);
  return reload();
}

/**
 * @param {User} user
 * @param {string | undefined} holding
 * @returns {HTMLLIElement}
 */
function makeUserRow(user, holding) {
  const name = user.login_name;
  const details = [isSet(user.is_admin) ? "Admin" : "User", maySignIn(user) ? "" : "cannot sign in", holding];
  const row = makeRow(name, details.filter(Boolean).join(" · "));
  const consequence = "Their files stay. Their keys and their links end.";
  const askToDelete = () => confirmFirst(`Delete the user ${name}?`, consequence, "Delete", () => change("DELETE", `User('${user.id}')`));
  row.append(makeButton("Edit", () => editUser(user), `Edit ${name}`), makeButton("Delete", askToDelete, `Delete ${name}`));
  return row;
}

/**
 * Access is given by name, so a second holder of one could not be told from the first.
 * @param {string} name
 * @returns {Promise<void>}
 */
async function requireFreeName(name) {
  const { users, groups } = await loadPeople();
  const taken = ["everyone", "World", ...users.map((user) => user.login_name), ...groups.map((group) => group.name)];
  if (taken.some((other) => String(other).toLowerCase() === name.toLowerCase())) throw new Error("That name is taken.");
}

function askForUser() {
  const login = makeField("Login");
  const password = makeField("Password", "password");
  const isAdmin = makeCheckbox("Is an admin", false);
  new Dialog("Add a user", login.label, password.label, isAdmin.label).submitWith("Add", async () => {
    const login_name = login.input.value.trim();
    await requireFreeName(login_name);
    await change("POST", "User", { login_name, password: password.input.value, is_admin: isAdmin.input.checked });
  });
}

/** @param {User} user */
function editUser(user) {
  const password = makeField("New password, if they need one", "password");
  password.input.required = false;
  const isAdmin = makeCheckbox("Is an admin", isSet(user.is_admin));
  const isEnabled = makeCheckbox("Can sign in", maySignIn(user));
  const quota = makeQuotaField(user);
  new Dialog(`Edit ${user.login_name}`, password.label, isAdmin.label, isEnabled.label, quota.label).submitWith("Save", () => {
    const flags = { is_admin: isAdmin.input.checked, logon_enabled: isEnabled.input.checked };
    return change("PATCH", `User('${user.id}')`, { ...flags, password: password.input.value || undefined, quota_bytes: quotaIn(quota.input) });
  });
}

/**
 * @param {User} user
 * @returns {{label: HTMLElement, input: HTMLInputElement}}
 */
function makeQuotaField(user) {
  const field = makeField("Quota in GiB, or nothing for the default", "number");
  const bytes = user.quota_bytes ?? "";
  const defaultValue = bytes === "" ? "" : String(Number((Number(bytes) / GIB).toPrecision(6)));
  Object.assign(field.input, { required: false, min: "0", step: "any", defaultValue });
  return field;
}

/**
 * Returns the bytes in a quota's field: null if it has been emptied, and undefined if it has not been touched.
 * @param {HTMLInputElement} input
 * @returns {number | null | undefined}
 */
function quotaIn(input) {
  if (input.value === input.defaultValue) return undefined;
  return input.value === "" ? null : Math.round(input.valueAsNumber * GIB);
}

/**
 * @param {Member} member
 * @returns {string}
 */
function nameOfMember({ related_id: who }) {
  return who?.login_name ?? who?.name ?? "(unknown)";
}

/**
 * @param {Group} group
 * @param {People} people
 * @returns {HTMLLIElement}
 */
function makeGroupRow(group, people) {
  const { id, name, Member: members = [] } = group;
  const row = makeRow(name, members.map(nameOfMember).join(", ") || "No members");
  const consequence = "Its members lose the access that they have through it.";
  const askToDelete = () => confirmFirst(`Delete the group ${name}?`, consequence, "Delete", () => change("DELETE", `Identity('${id}')`));
  const edit = () => showMembers(new Dialog(`Members of ${name}`), id, people);
  row.append(makeButton("Members", edit, `Members of ${name}`), makeButton("Delete", askToDelete, `Delete ${name}`));
  return row;
}

function askForGroup() {
  const { label, input } = makeField("Name");
  new Dialog("Add a group", label).submitWith("Add", async () => {
    const name = input.value.trim();
    await requireFreeName(name);
    await change("POST", "Identity", { name });
  });
}

/**
 * Fills a dialog with a group's members. Each change in it takes effect at once.
 * @param {Dialog} dialog
 * @param {string} groupId
 * @param {People} people
 */
function showMembers(dialog, groupId, people) {
  const members = people.groups.find((group) => group.id === groupId)?.Member ?? [];
  const rowsPath = `Identity('${groupId}')/Member`;
  const apply = (/** @type {() => Promise<People>} */ work) => dialog.attempt(async () => showMembers(dialog, groupId, await work()));

  const rows = members.map((member) => {
    const name = nameOfMember(member);
    const row = makeRow(name, "");
    row.append(makeButton("Remove", () => apply(() => change("DELETE", `${rowsPath}('${member.id}')`)), `Remove ${name}`));
    return row;
  });
  dialog.body.replaceChildren(makeElement("ul", "rows", ...rows));

  const everybody = [...people.users.map((user) => [user.id, user.login_name]), ...people.groups.map((group) => [group.id, `${group.name} (group)`])];
  const others = everybody.filter(([id]) => id !== groupId && !members.some((member) => member.related_id?.id === id));
  if (others.length > 0) {
    const choice = makeSelect("User or group", Object.fromEntries(others), others[0][0]);
    const add = () => apply(() => change("POST", rowsPath, { related_id: choice.value }));
    dialog.body.append(makeElement("p", "inline", choice, makeButton("Add", add)));
  }
  (dialog.body.querySelector("select") ?? dialog.closeButton).focus();
}
