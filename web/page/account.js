// The user's own account: their password, their API keys and what they hold.

import { Dialog, attempt, confirmFirst, makeCopyField, notify } from "./dialogs.js";
import { callAsUser, currentSession, signIn } from "./session.js";
import { describeHolding } from "./usage.js";
import { byId, formatDate, inputById, makeButton, makeElement, makeField, makeRow, makeSelect, showList } from "./view.js";

const DAY_SECONDS = 86_400;
const NEVER = "never";
const KEY_LIFETIMES = { [30 * DAY_SECONDS]: "In 30 days", [90 * DAY_SECONDS]: "In 90 days", [365 * DAY_SECONDS]: "In a year", [NEVER]: "Never" };

/** @typedef {{id: string, name: string, created_on: string, expires_on: string | null}} ApiKey */

/**
 * @param {string} userId
 * @returns {Promise<void>}
 */
export async function showAccount(userId) {
  byId("password-form").onsubmit = (event) => {
    event.preventDefault();
    void attempt("Cannot change the password", () => changePassword(userId));
  };
  byId("add-key").onclick = askForKey;
  await attempt("Cannot list your keys", showKeys);
  await attempt("Cannot tell what you hold", showHolding);
}

async function showHolding() {
  byId("holding").textContent = describeHolding(await callAsUser("GET", "vault/usage"));
}

/**
 * @param {string} userId
 * @returns {Promise<void>}
 */
async function changePassword(userId) {
  const user = currentSession()?.user ?? "";
  const password = inputById("new-password").value;
  if (password !== inputById("new-password-again").value) throw new Error("the two new passwords differ");

  // Whoever finds the browser unattended does not know the current one.
  await signIn(user, inputById("old-password").value);
  await callAsUser("PATCH", `Server/odata/User('${userId}')`, { password });
  await signIn(user, password);
  /** @type {HTMLFormElement} */ (byId("password-form")).reset();
  notify("Your password is changed, and you are signed out everywhere else.");
}

async function showKeys() {
  /** @type {{value: ApiKey[]}} */
  const keys = await callAsUser("GET", "Server/ApiKeys");
  showList("key-list", keys.value.map(makeKeyRow), "You have no key.");
}

/**
 * @param {ApiKey} key
 * @returns {HTMLLIElement}
 */
function makeKeyRow({ id, name, created_on, expires_on }) {
  // The item server gives times in UTC, without saying so.
  const end = expires_on ? `ends ${formatDate(new Date(`${expires_on}Z`))}` : "never ends";
  const row = makeRow(name, `Made ${formatDate(new Date(`${created_on}Z`))} · ${end}`);
  const revoke = async () => {
    await callAsUser("DELETE", `Server/ApiKeys/${id}`);
    await showKeys();
  };
  const askToRevoke = () => confirmFirst(`Revoke the key ${name}?`, "Whatever uses it stops working.", "Revoke", revoke);
  row.append(makeButton("Revoke", askToRevoke, `Revoke ${name}`));
  return row;
}

function askForKey() {
  const name = makeField("What it is for");
  const lifetime = makeSelect("When it ends", KEY_LIFETIMES, String(90 * DAY_SECONDS));
  new Dialog("Make a key", name.label, makeElement("label", "", "When it ends ", lifetime)).submitWith("Make it", async () => {
    const expires_in = lifetime.value === NEVER ? undefined : Number(lifetime.value);
    const { key } = await callAsUser("POST", "Server/ApiKeys", { name: name.input.value, expires_in });
    new Dialog("Your new key", makeElement("p", "", "Copy it now. It is shown only once."), makeCopyField("The new key", key));
    await showKeys();
  });
}
