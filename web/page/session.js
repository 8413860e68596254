// Keeps the user signed in. The tokens are in the browser's storage, so that all tabs share them, and never in a cookie.

import { ApiError, send } from "./api.js";

/** Several vaults may share an origin, each under a path of its own. */
const STORAGE_KEY = `chunkvault session ${location.pathname}`;
const CLIENT_ID = "IOMApp";
const TOKEN_PATH = "OAuthServer/connect/token";
/** An access token is renewed this long before its end. */
const RENEWAL_MARGIN_MS = 60_000;

/**
 * @typedef {object} Session
 * @property {string} user
 * @property {string} accessToken
 * @property {number} expiresMillis
 * @property {string} [refreshToken] A foreign item server may give none.
 */

/** Fires "signed-in" when the user has signed in, and "expired" when the server no longer takes their tokens. */
export const sessionEvents = new EventTarget();

/** @type {{database: string, hasAdminToken: boolean, trashSeconds: number}} */
export const settings = await (await send("page/settings.json")).json();

/**
 * The renewal that is under way in this tab.
 * @type {Promise<void> | undefined}
 */
let renewal;

/** @returns {Session | undefined} */
export function currentSession() {
  try {
    return JSON.parse(localStorage.getItem(STORAGE_KEY) ?? "");
  } catch {
    return undefined;
  }
}

/**
 * Posts a form to the token endpoint, and keeps the tokens that it gives.
 * @param {string} user
 * @param {string} path
 * @param {Record<string, string>} fields
 * @returns {Promise<void>}
 */
async function obtainTokens(user, path, fields) {
  const response = await send(path, { method: "POST", body: new URLSearchParams({ client_id: CLIENT_ID, ...fields }) });
  const grant = await response.json();
  /** @type {Session} */
  const session = {
    user,
    accessToken: grant.access_token,
    expiresMillis: Date.now() + Number(grant.expires_in ?? 600) * 1000,
    refreshToken: grant.refresh_token ?? fields.refresh_token,
  };
  localStorage.setItem(STORAGE_KEY, JSON.stringify(session));
}

/**
 * Signs in. The server passes the call on to its item server, built in or not.
 * @param {string} username
 * @param {string} password
 * @returns {Promise<void>}
 */
export async function signIn(username, password) {
  const earlier = currentSession();
  const path = `${TOKEN_PATH}?password=plain`;
  const fields = { grant_type: "password", username, password, database: settings.database };
  try {
    await obtainTokens(username, path, { ...fields, scope: "Innovator offline_access" });
  } catch (error) {
    if (!(error instanceof ApiError && error.code === "invalid_scope")) throw error;
    await obtainTokens(username, path, { ...fields, scope: "Innovator" });
  }
  await revoke(earlier);
}

/**
 * Forgets the tokens, and ends them at the server.
 * @returns {Promise<void>}
 */
export async function signOut() {
  const session = currentSession();
  localStorage.removeItem(STORAGE_KEY);
  await revoke(session);
}

/**
 * Ends tokens at the server. A failure is passed over, since the browser no longer has them.
 * @param {Session | undefined} session
 * @returns {Promise<void>}
 */
async function revoke(session) {
  if (!session?.refreshToken) return;
  const body = new URLSearchParams({ token: session.refreshToken });
  await send("OAuthServer/connect/revocation", { method: "POST", body }).catch(() => {});
}

/**
 * Replaces an access token, unless another request or tab has done so meanwhile.
 * @param {string} accessToken
 * @returns {Promise<void>}
 */
function renew(accessToken) {
  const renewUnlessDone = async () => {
    const session = currentSession();
    if (session?.accessToken !== accessToken || !session.refreshToken) return;
    try {
      await obtainTokens(session.user, TOKEN_PATH, { grant_type: "refresh_token", refresh_token: session.refreshToken });
    } catch (error) {
      if (!(error instanceof ApiError) || error.isTransient) throw error;
    }
  };
  // A refresh token works once. A page that is served without TLS has no locks between its tabs.
  const renewAlone = async () => (navigator.locks ? navigator.locks.request(STORAGE_KEY, renewUnlessDone) : renewUnlessDone());
  renewal ??= renewAlone().finally(() => (renewal = undefined));
  return renewal;
}

/**
 * Sends a request as the signed-in user. It fires "expired" if the server refuses the token, and gives no other.
 * @param {string} path
 * @param {import("./api.js").RequestOptions} options
 * @returns {Promise<Response>}
 */
export async function sendAsUser(path, options = {}) {
  const session = currentSession();
  if (session && session.expiresMillis < Date.now() + RENEWAL_MARGIN_MS) await renew(session.accessToken);

  for (let isSecondTry = false; ; isSecondTry = true) {
    const token = currentSession()?.accessToken ?? "";
    try {
      return await send(path, { ...options, headers: { ...options.headers, Authorization: `Bearer ${token}` } });
    } catch (error) {
      if (!(error instanceof ApiError && error.status === 401)) throw error;
      if (!isSecondTry) await renew(token);
      if (isSecondTry || (currentSession()?.accessToken ?? "") === token) {
        sessionEvents.dispatchEvent(new Event("expired"));
        throw error;
      }
    }
  }
}

/**
 * Makes a call as the user, with JSON both ways.
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<any>}
 */
export async function callAsUser(method, path, body) {
  const options = { method, headers: { "Content-Type": "application/json" }, body: body && JSON.stringify(body) };
  const response = await sendAsUser(path, options);
  return response.status === 204 ? undefined : response.json();
}

/**
 * Returns all the items that an OData query finds, over all of its pages.
 * @param {string} query It has a question mark.
 * @returns {Promise<any[]>}
 */
export async function allItems(query) {
  const items = [];
  for (let next = query; next; ) {
    const page = await callAsUser("GET", `Server/odata/${next}`);
    items.push(...page.value);
    // The link has the address that the item server knows itself by, which may not be the page's.
    next = page["@odata.nextLink"]?.split(/\/odata\//i)[1];
  }
  return items;
}

/** Reloads the page, and does not ask whether to stay. What it holds is that of a user who is no longer signed in. */
export function startOver() {
  window.onbeforeunload = null;
  location.reload();
}

/**
 * Reloads the page when another tab signs out, or signs in as someone else.
 * @param {() => void} onSignedInAgain Is called when another tab has new tokens for the same user.
 */
export function followOtherTabs(onSignedInAgain) {
  window.addEventListener("storage", (event) => {
    if (event.key !== STORAGE_KEY) return;
    const userBefore = event.oldValue && JSON.parse(event.oldValue).user;
    if (userBefore === currentSession()?.user) {
      onSignedInAgain();
    } else {
      startOver();
    }
  });
}
