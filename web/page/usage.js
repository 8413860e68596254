// Puts into words what a user holds, for the views that show it.

import { formatCount, formatSize } from "./view.js";

/**
 * What one user holds.
 * @typedef {object} Holder
 * @property {string | null} id
 * @property {string | null} login
 * @property {number} files
 * @property {number} stored_bytes
 * @property {number} staged_bytes
 * @property {number | null} quota_bytes
 */

/** @typedef {{files: number, stored_bytes: number, users: Holder[]}} UsageReport */

/**
 * Returns text such as "1.5 GiB of 10.0 GiB in 12 files".
 * @param {Holder} holder
 * @returns {string}
 */
export function describeHolding({ files, stored_bytes, staged_bytes, quota_bytes }) {
  const quota = quota_bytes === null ? "" : ` of ${formatSize(quota_bytes)}`;
  const staged = staged_bytes > 0 ? `, and ${formatSize(staged_bytes)} in unfinished uploads` : "";
  return `${formatSize(stored_bytes)}${quota} in ${formatCount(files, "file")}${staged}`;
}

/**
 * @param {Holder} holder
 * @returns {boolean}
 */
export function isFull({ stored_bytes, staged_bytes, quota_bytes }) {
  return quota_bytes !== null && stored_bytes + staged_bytes >= quota_bytes;
}
