// Shows admins what the vault is doing, from the stream of status reports at /admin/activity.

import { ApiError, send, sleep } from "./api.js";
import { sendAsUser, settings } from "./session.js";
import { describeHolding, isFull } from "./usage.js";
import { byId, formatCount, formatDate, formatSize, inputById, makeRow, messageOf, showList } from "./view.js";

const TRANSACTIONS_SHOWN = 6;
const RECONNECT_PAUSE_MS = 2000;

const CHART_SECONDS = 60;
const CHART_MIN_BYTES_PER_SECOND = 1 << 20;
// The area of the plot, in the units of the chart's viewBox in index.html.
const PLOT_WIDTH = 360;
const PLOT_HEIGHT = 84;
const PLOT_BOTTOM = 102;

/**
 * @typedef {{id: string, files: number, bytes: number, idle_seconds: number, in_doubt: string[]}} Transaction
 * @typedef {{name: string, backlog: number, oldest_seconds: number, last_error: string | null}} Region
 * @typedef {{id: string, reason: string}} SkippedRule
 * @typedef {{finished_unix: number | null, files: number, problems: number}} Scrub
 */

/**
 * One report of the server. It sends one each second.
 * @typedef {object} Status
 * @property {number} now_millis
 * @property {number} received_bytes
 * @property {number} sent_bytes
 * @property {number} free_bytes
 * @property {number} min_free_bytes
 * @property {number} open_transactions
 * @property {number} doubts
 * @property {Transaction[]} transactions
 * @property {Region[]} regions
 * @property {SkippedRule[]} skipped_rules
 * @property {Scrub} scrub
 * @property {import("./usage.js").UsageReport | null} usage
 */

/**
 * The bytes a second that the vault has received and sent.
 * @typedef {{in: number, out: number}} Throughput
 */

/**
 * The points of the chart, oldest first.
 * @type {Throughput[]}
 */
const chartPoints = [];

/** Aborting this ends the current watch, so that only one feed is open at a time. */
let currentWatch = new AbortController();
/** The admin token, once a user who is no admin has typed it in. It is never stored. */
let typedToken = "";

/**
 * Formats a duration in seconds, minutes or hours. A unit is used once there are at least two of it.
 * @param {number} seconds
 * @returns {string}
 */
function formatAge(seconds) {
  if (seconds < 2 * 60) return `${seconds} s`;
  if (seconds < 2 * 3600) return `${Math.round(seconds / 60)} min`;
  return `${Math.round(seconds / 3600)} h`;
}

/**
 * Returns the throughput between two reports. It is zero for the first report of a feed.
 * @param {Status | undefined} previous
 * @param {Status} status
 * @returns {Throughput}
 */
function throughputBetween(previous, status) {
  if (!previous) return { in: 0, out: 0 };

  const seconds = Math.max(1, status.now_millis - previous.now_millis) / 1000;
  return {
    in: Math.max(0, status.received_bytes - previous.received_bytes) / seconds,
    out: Math.max(0, status.sent_bytes - previous.sent_bytes) / seconds,
  };
}

/**
 * Adds a point at the right edge of the chart, and draws it again.
 * @param {Throughput} newest
 */
function extendChart(newest) {
  chartPoints.push(newest);
  if (chartPoints.length > CHART_SECONDS + 1) chartPoints.shift();

  // The scale is a power of two, so that it changes seldom and its label is a round size.
  const rates = chartPoints.flatMap((point) => [point.in, point.out]);
  const highestRate = Math.max(CHART_MIN_BYTES_PER_SECOND, ...rates);
  const topRate = 2 ** Math.ceil(Math.log2(highestRate));
  byId("chart-top").textContent = `${formatSize(topRate)}/s`;

  for (const direction of /** @type {const} */ (["in", "out"])) {
    const coordinates = chartPoints.map((point, index) => {
      const secondsAgo = chartPoints.length - 1 - index;
      const x = PLOT_WIDTH - secondsAgo * (PLOT_WIDTH / CHART_SECONDS);
      const y = PLOT_BOTTOM - (PLOT_HEIGHT * point[direction]) / topRate;
      return `${x},${y}`;
    });
    byId(`line-${direction}`).setAttribute("points", coordinates.join(" "));
    byId(`rate-${direction}`).textContent = `${formatSize(newest[direction])}/s`;
  }
}

/**
 * Replaces the text of one figure.
 * @param {string} id
 * @param {string} text
 * @param {{isBad?: boolean}} style A bad figure is shown as a warning.
 */
function showFigure(id, text, { isBad = false } = {}) {
  byId(id).textContent = text;
  byId(id).className = isBad ? "bad" : "";
}

/**
 * @param {Transaction} transaction
 * @returns {HTMLLIElement}
 */
function makeTransactionRow(transaction) {
  const isInDoubt = transaction.in_doubt.length > 0;
  const details = [
    isInDoubt ? "In doubt" : "Open",
    formatCount(transaction.files, "file"),
    formatSize(transaction.bytes),
    `idle ${formatAge(transaction.idle_seconds)}`,
  ];
  return makeRow(transaction.id, details.join(" · "), { isBad: isInDoubt });
}

/**
 * @param {Region} region
 * @returns {HTMLLIElement}
 */
function makeRegionRow(region) {
  let detail = "Up to date";
  if (region.backlog > 0) {
    detail = `${formatCount(region.backlog, "file")} waiting, the oldest for ${formatAge(region.oldest_seconds)}`;
  }
  if (region.last_error) detail += ` · ${region.last_error}`;
  return makeRow(region.name, detail, { isBad: region.last_error !== null });
}

/**
 * @param {SkippedRule} rule
 * @returns {HTMLLIElement}
 */
function makeSkippedRuleRow(rule) {
  return makeRow(`Rule ${rule.id}`, `Skipped: ${rule.reason}`, { isBad: true });
}

/**
 * @param {import("./usage.js").Holder} holder
 * @returns {HTMLLIElement}
 */
function makeHolderRow(holder) {
  return makeRow(holder.login ?? holder.id ?? "(no user)", describeHolding(holder), { isBad: isFull(holder) });
}

/**
 * @param {Scrub} scrub
 * @returns {string}
 */
function describeScrub(scrub) {
  if (!scrub.finished_unix) return "None has finished yet.";

  const finished = formatDate(new Date(scrub.finished_unix * 1000));
  return `${finished}: ${formatCount(scrub.files, "file")} read, ${scrub.problems} missing or damaged`;
}

/**
 * Shows all of a report but its throughput.
 * @param {Status} status
 */
function showStatus(status) {
  showFigure("space", formatSize(status.free_bytes), { isBad: status.free_bytes < status.min_free_bytes });
  showFigure("open", status.open_transactions.toLocaleString());
  showFigure("doubts", status.doubts.toLocaleString(), { isBad: status.doubts > 0 });

  showFigure("stored", status.usage ? formatSize(status.usage.stored_bytes) : "–");
  showList("holders", (status.usage?.users ?? []).map(makeHolderRow), "Nobody is known to hold anything.");

  const transactionRows = status.transactions.slice(0, TRANSACTIONS_SHOWN).map(makeTransactionRow);
  showList("transactions", transactionRows, "None is open.");

  const regionRows = status.regions.map(makeRegionRow);
  const ruleRows = status.skipped_rules.map(makeSkippedRuleRow);
  showList("regions", [...regionRows, ...ruleRows], "There is no other region.");

  showFigure("scrub", describeScrub(status.scrub), { isBad: status.scrub.problems > 0 });
}

/**
 * Shows each report of the feed as it comes, until the feed ends.
 * The feed is a multipart stream. Each part's body is one line of JSON, so the other lines can be passed over.
 * @param {Response} feed
 * @returns {Promise<void>}
 */
async function followFeed(feed) {
  const bytes = /** @type {ReadableStream<Uint8Array<ArrayBuffer>>} */ (feed.body);
  const reader = bytes.pipeThrough(new TextDecoderStream()).getReader();
  /** @type {Status | undefined} */
  let previous;
  let unfinishedLine = "";

  for (;;) {
    const { done, value: text } = await reader.read();
    if (done) return;
    const lines = (unfinishedLine + text).split("\n");
    unfinishedLine = lines.pop() ?? "";

    for (const line of lines) {
      if (!line.startsWith("{")) continue;
      /** @type {Status} */
      const status = JSON.parse(line);
      extendChart(throughputBetween(previous, status));
      showStatus(status);
      previous = status;
    }
  }
}

function showLiveView() {
  byId("live").hidden = false;
  byId("admin-form").hidden = true;
  byId("feed-error").textContent = "";
}

/**
 * Hides the live view from a user who may not see it, and asks for the admin token if there is one.
 * @param {ApiError} refusal
 */
function showRefusal(refusal) {
  byId("admin-form").hidden = !settings.hasAdminToken;
  byId("live").hidden = true;
  const whyNot = settings.hasAdminToken ? "" : refusal.message;
  byId("feed-error").textContent = typedToken ? "That is not the admin token." : whyNot;
  typedToken = "";
}

/** Closes the feed, which would otherwise hold one of the browser's few connections. */
export function stopWatching() {
  currentWatch.abort();
}

/**
 * Shows the live view, and reconnects whenever the feed breaks.
 * It ends when the server refuses the user, or when a later call takes over.
 * @returns {Promise<void>}
 */
export async function watchActivity() {
  stopWatching();
  currentWatch = new AbortController();
  const signal = currentWatch.signal;
  chartPoints.length = 0;

  while (!signal.aborted) {
    try {
      const headers = { Authorization: `Bearer ${typedToken}` };
      const feed = await (typedToken ? send("admin/activity", { headers, signal }) : sendAsUser("admin/activity", { signal }));
      showLiveView();
      await followFeed(feed);
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof ApiError && !error.isTransient) {
        showRefusal(error);
        return;
      }
      byId("feed-error").textContent = `${messageOf(error)}. Trying again…`;
    }
    await sleep(RECONNECT_PAUSE_MS);
  }
}

byId("admin-form").onsubmit = (event) => {
  event.preventDefault();
  typedToken = inputById("admin-token").value.trim();
  inputById("admin-token").value = "";
  void watchActivity();
};
