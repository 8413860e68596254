// The admins' live view, fed by /admin/activity.

import { ApiError, send, sleep } from "./api.js";
import { byId, count, make, reason, row, size, when } from "./view.js";

const CHART_SECONDS = 60;
const TRANSACTIONS_SHOWN = 6;

/**
 * @typedef {object} Status
 * @property {number} now_millis
 * @property {number} received_bytes
 * @property {number} sent_bytes
 * @property {number} free_bytes
 * @property {number} min_free_bytes
 * @property {number} open_transactions
 * @property {number} doubts
 * @property {{id: string, files: number, bytes: number, idle_seconds: number, in_doubt: string[]}[]} transactions
 * @property {{name: string, backlog: number, oldest_seconds: number, last_error: string | null}[]} regions
 * @property {{id: string, reason: string}[]} skipped_rules
 * @property {{finished_unix: number | null, files: number, problems: number}} scrub
 */

/** @type {{in: number, out: number}[]} */
const rates = [];
let watching = new AbortController();

/**
 * @param {number} seconds
 * @returns {string}
 */
function age(seconds) {
  return seconds < 120 ? `${seconds} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

/**
 * @param {Status} status
 * @param {Status | undefined} before
 */
function drawChart(status, before) {
  const seconds = before ? Math.max(0.001, (status.now_millis - before.now_millis) / 1000) : 1;
  /** @param {"received_bytes" | "sent_bytes"} field */
  const rate = (field) => (before ? Math.max(0, status[field] - before[field]) / seconds : 0);
  rates.push({ in: rate("received_bytes"), out: rate("sent_bytes") });
  rates.splice(0, rates.length - CHART_SECONDS - 1);
  const top = 2 ** Math.ceil(Math.log2(Math.max(1 << 20, ...rates.flatMap((each) => [each.in, each.out]))));
  byId("chart-top").textContent = `${size(top)}/s`;
  for (const way of /** @type {const} */ (["in", "out"])) {
    const points = rates.map((each, index) => `${360 - (rates.length - 1 - index) * (360 / CHART_SECONDS)},${102 - (84 * each[way]) / top}`);
    byId(`line-${way}`).setAttribute("points", points.join(" "));
    byId(`rate-${way}`).textContent = `${size(rates[rates.length - 1][way])}/s`;
  }
}

/**
 * @param {string} id
 * @param {HTMLLIElement[]} rows
 * @param {string} whenEmpty
 */
function fill(id, rows, whenEmpty) {
  byId(id).replaceChildren(...(rows.length ? rows : [make("li", "quiet", whenEmpty)]));
}

/**
 * @param {string} id
 * @param {string} text
 * @param {boolean} isBad
 */
function figure(id, text, isBad) {
  byId(id).textContent = text;
  byId(id).className = isBad ? "bad" : "";
}

/** @param {Status} status */
function draw({ free_bytes, min_free_bytes, open_transactions, doubts, transactions, regions, skipped_rules, scrub }) {
  figure("space", size(free_bytes), free_bytes < min_free_bytes);
  figure("open", open_transactions.toLocaleString(), false);
  figure("doubts", doubts.toLocaleString(), doubts > 0);
  const open = transactions.slice(0, TRANSACTIONS_SHOWN).map(({ id, files, bytes, idle_seconds, in_doubt }) => {
    return row(id, `${in_doubt.length ? "In doubt" : "Open"} · ${count(files, "file")} · ${size(bytes)} · idle ${age(idle_seconds)}`, in_doubt.length > 0);
  });
  fill("transactions", open, "None is open.");
  const others = regions.map(({ name, backlog, oldest_seconds, last_error }) => {
    const waiting = backlog ? `${count(backlog, "file")} waiting, the oldest for ${age(oldest_seconds)}` : "Up to date";
    return row(name, last_error ? `${waiting} · ${last_error}` : waiting, last_error !== null);
  });
  const skipped = skipped_rules.map(({ id, reason }) => row(`Rule ${id}`, `Skipped: ${reason}`, true));
  fill("regions", [...others, ...skipped], "There is no other region.");
  const found = `${count(scrub.files, "file")} read, ${scrub.problems} missing or damaged`;
  figure("scrub", scrub.finished_unix ? `${when(new Date(scrub.finished_unix * 1000))}: ${found}` : "None has finished yet.", scrub.problems > 0);
}

/**
 * Each part's body is one line of JSON, so the other lines can be passed over.
 * @param {Response} feed
 * @returns {Promise<void>}
 */
async function follow(feed) {
  const reader = /** @type {ReadableStream<Uint8Array<ArrayBuffer>>} */ (feed.body).pipeThrough(new TextDecoderStream()).getReader();
  /** @type {Status | undefined} */
  let before;
  let rest = "";
  for (let piece; (piece = (await reader.read()).value) !== undefined; ) {
    const lines = (rest + piece).split("\n");
    rest = lines.pop() ?? "";
    for (const status of lines.filter((line) => line.startsWith("{")).map((line) => JSON.parse(line))) {
      drawChart(status, before);
      draw(status);
      before = status;
    }
  }
}

/**
 * @param {string} token
 * @param {boolean} hasAdminToken Whether the server has one that a user who is no admin could enter.
 * @param {boolean} wasEntered Whether `token` is such an entry.
 * @returns {Promise<void>}
 */
export async function watchActivity(token, hasAdminToken, wasEntered = false) {
  watching.abort();
  const { signal } = (watching = new AbortController());
  while (!signal.aborted) {
    try {
      const feed = await send("admin/activity", { headers: { Authorization: `Bearer ${token}` }, signal });
      byId("operations").hidden = byId("live").hidden = false;
      byId("admin-form").hidden = true;
      byId("feed-error").textContent = "";
      await follow(feed);
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof ApiError && !error.mayPass) {
        byId("operations").hidden = byId("admin-form").hidden = !hasAdminToken;
        byId("live").hidden = true;
        byId("feed-error").textContent = wasEntered ? "That is not the admin token." : "";
        return;
      }
      byId("feed-error").textContent = `${reason(error)}. Trying again…`;
    }
    await sleep(2000);
  }
}
