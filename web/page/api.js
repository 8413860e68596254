// Calls the server, and turns its refusals into errors. session.js adds the user's token.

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
    // The server's own 429 has a code.
    const isProxysLimit = status === 429 && code === "";
    // A full quota has the status of a full disk, but waiting does not help with it.
    const hasTransientStatus = TRANSIENT_STATUSES.includes(status) && code !== "quota_exceeded";
    /** Whether the same call may succeed later. */
    this.isTransient = hasTransientStatus || TRANSIENT_CODES.includes(code) || isProxysLimit;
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
  const code = body.details?.code ?? (typeof body.error === "string" ? body.error : "");
  return new ApiError(message ?? `The server answered ${response.status}`, response.status, code);
}

/**
 * Waits, for example before a call is repeated.
 * @param {number} milliseconds
 * @returns {Promise<void>}
 */
export function sleep(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
