// Calls to the server. The token lives in this tab only, and never in a cookie.

/** @typedef {{method?: string, headers?: Record<string, string>, body?: BodyInit, signal?: AbortSignal}} Options */

const PASSING_CODES = ["body_interrupted", "chunk_superseded", "checksum_mismatch"];

/** Fires "signed-in", and "expired" when the server no longer takes the token. */
export const session = new EventTarget();

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {number} status Zero when there was no answer.
   * @param {string} code
   */
  constructor(message, status, code) {
    super(message);
    this.status = status;
    this.code = code;
    this.mayPass = [0, 408, 502, 503, 504, 507].includes(status) || PASSING_CODES.includes(code);
  }
}

/**
 * @param {string} path
 * @param {Options} options
 * @returns {Promise<Response>}
 */
export async function send(path, options) {
  const response = await fetch(path, { ...options, credentials: "omit", cache: "no-store" }).catch(() => {
    options.signal?.throwIfAborted();
    throw new ApiError("No connection to the vault", 0, "");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => ({}));
  const message = body.error_description ?? body.details?.message ?? body.error?.message;
  throw new ApiError(message ?? `The server answered ${response.status}`, response.status, body.details?.code ?? "");
}

/**
 * As the signed-in user.
 * @param {string} path
 * @param {Options} options
 * @returns {Promise<Response>}
 */
export async function call(path, options = {}) {
  const token = sessionStorage.getItem("token");
  try {
    return await send(path, { ...options, headers: { ...options.headers, Authorization: `Bearer ${token}` } });
  } catch (error) {
    if (error instanceof ApiError && error.status === 401 && token === sessionStorage.getItem("token")) {
      session.dispatchEvent(new Event("expired"));
    }
    throw error;
  }
}

/**
 * The server passes this on to its item server, built in or not.
 * @param {string} username
 * @param {string} password
 * @param {string} database
 * @returns {Promise<void>}
 */
export async function signIn(username, password, database) {
  const body = new URLSearchParams({ grant_type: "password", client_id: "IOMApp", scope: "Innovator", username, password, database });
  const granted = await (await send("OAuthServer/connect/token?password=plain", { method: "POST", body })).json();
  sessionStorage.setItem("token", granted.access_token);
  sessionStorage.setItem("user", username);
}

/**
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
