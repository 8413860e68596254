// Calls the server. The user's token lives in this tab only, and never in a cookie.

/**
 * @typedef {object} RequestOptions
 * @property {string} [method]
 * @property {Record<string, string>} [headers]
 * @property {BodyInit} [body]
 * @property {AbortSignal} [signal]
 */

/** The status of an error for which no reply came. */
const NO_REPLY = 0;

// The statuses and error codes of failures that may go away when the call is repeated.
const TRANSIENT_STATUSES = [NO_REPLY, 408, 502, 503, 504, 507];
const TRANSIENT_CODES = ["body_interrupted", "chunk_superseded", "checksum_mismatch"];

/** Fires "signed-in" when the user has signed in, and "expired" when the server no longer takes the token. */
export const session = new EventTarget();

/** A call that the server has refused, or that has not reached it. */
export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {number} status The HTTP status, or zero when there was no reply.
   * @param {string} code The server's stable error code, or an empty string.
   */
  constructor(message, status, code) {
    super(message);
    this.status = status;
    this.code = code;
    /** Whether the same call may succeed later. */
    this.isTransient = TRANSIENT_STATUSES.includes(status) || TRANSIENT_CODES.includes(code);
  }
}

/**
 * Sends a request without the user's token. Any reply but a success is thrown as an ApiError.
 * @param {string} path
 * @param {RequestOptions} options
 * @returns {Promise<Response>}
 */
export async function send(path, options = {}) {
  let response;
  try {
    response = await fetch(path, { ...options, credentials: "omit", cache: "no-store" });
  } catch {
    options.signal?.throwIfAborted();
    throw new ApiError("No connection to the vault", NO_REPLY, "");
  }

  if (!response.ok) throw await errorIn(response);
  return response;
}

/**
 * Reads the error in a reply, which may be OAuth's, OData's, or no JSON at all.
 * @param {Response} response
 * @returns {Promise<ApiError>}
 */
async function errorIn(response) {
  const body = await response.json().catch(() => ({}));
  const message = body.error_description ?? body.details?.message ?? body.error?.message;
  const code = body.details?.code ?? "";
  return new ApiError(message ?? `The server answered ${response.status}`, response.status, code);
}

/**
 * Sends a request as the signed-in user, and fires "expired" if the server refuses the token.
 * @param {string} path
 * @param {RequestOptions} options
 * @returns {Promise<Response>}
 */
export async function sendAsUser(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, Authorization: `Bearer ${token}` };
  try {
    return await send(path, { ...options, headers });
  } catch (error) {
    // The user may have signed in again while this request was under way.
    const isCurrentToken = token === sessionStorage.getItem("token");
    if (error instanceof ApiError && error.status === 401 && isCurrentToken) {
      session.dispatchEvent(new Event("expired"));
    }
    throw error;
  }
}

/**
 * Signs in, and keeps the token for this tab. The server passes the call on to its item server, built in or not.
 * @param {string} username
 * @param {string} password
 * @param {string} database
 * @returns {Promise<void>}
 */
export async function signIn(username, password, database) {
  const form = new URLSearchParams({
    grant_type: "password",
    client_id: "IOMApp",
    scope: "Innovator",
    username,
    password,
    database,
  });
  const response = await send("OAuthServer/connect/token?password=plain", { method: "POST", body: form });
  const grant = await response.json();

  sessionStorage.setItem("token", grant.access_token);
  sessionStorage.setItem("user", username);
}

/**
 * Waits, for example before a call is repeated.
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
