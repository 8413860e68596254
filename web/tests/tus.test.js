// tus-js-client in Node, and Uppy in a page of another origin. Each upload meets a broken connection and a killed server.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import net from "node:net";
import path from "node:path";
import { Readable } from "node:stream";
import { test } from "node:test";

import { Upload } from "tus-js-client";

import { browser, serve } from "./harness.js";
import { file, run } from "./visitor.js";

const MIB = 1 << 20;
const BYTES = randomBytes(24 * MIB + 7);
const RETRY_DELAYS = [0, 200, 500, 1000, 2000, 4000, 8000];
const UPPY = path.resolve(import.meta.dirname, "../node_modules/uppy/dist/uppy.min.mjs");

// A vault behind a wire that breaks every connection after 6 MiB have passed, and kills the vault after 14 MiB.
async function troubledVault(t, name) {
  const flags = ["--protocols", "tus"];
  let { child, url } = await serve(name, flags);
  file(".keep", "");
  const key = run(url, "admin", ["key", "add", "tus"]).trim().split(/\s/).at(-1);
  const { port } = new URL(url);

  const sockets = new Set();
  const breakAll = () => sockets.forEach((socket) => socket.destroy());
  const killAndRestart = async () => {
    child.kill("SIGKILL");
    await once(child, "exit");
    ({ child } = await serve(name, flags, {}, `127.0.0.1:${port}`));
  };
  const mishaps = [[6 * MIB, breakAll], [14 * MIB, killAndRestart]];
  let passedBytes = 0;
  const wire = net.createServer((client) => {
    const vault = net.connect(port, "127.0.0.1");
    sockets.add(client);
    client.pipe(vault).pipe(client);
    client.on("error", () => {}).on("close", () => vault.end());
    vault.on("error", () => {}).on("close", () => client.destroy());
    client.on("data", (piece) => {
      passedBytes += piece.length;
      if (passedBytes >= mishaps[0]?.[0]) void mishaps.shift()[1]();
    });
  });
  await once(wire.listen(0, "127.0.0.1"), "listening");
  t.after(() => wire.close() && breakAll());

  const headers = { Authorization: `Bearer ${key}` };
  const verify = async (id) => {
    assert.equal(mishaps.length, 0);
    const download = await fetch(`${url}/vault/vaultserver.aspx?fileId=${id}`, { headers });
    assert.ok(BYTES.equals(Buffer.from(await download.arrayBuffer())));
    assert.match(run(url, "admin", ["ls", "/drawings"]), /Gehäuse\.stp/);
    assert.equal(await (await fetch(`${url}/Server/odata/File/$count`, { headers })).text(), "1");
  };
  return { endpoint: `http://127.0.0.1:${wire.address().port}/tus/`, headers, verify };
}

const WAYS = {
  "in one request": [() => BYTES, {}],
  "in chunks, the first with its creation": [() => BYTES, { chunkSize: 4 * MIB, uploadDataDuringCreation: true }],
  "from a stream of unknown length": [() => Readable.from(pieces(), { objectMode: false }), { chunkSize: 4 * MIB, uploadLengthDeferred: true }],
  "in parallel parts": [() => BYTES, { parallelUploads: 3, overridePatchMethod: true }],
};

function* pieces() {
  for (let start = 0; start < BYTES.length; start += 100_000) yield BYTES.subarray(start, start + 100_000);
}

for (const [way, [source, options]] of Object.entries(WAYS)) {
  test(`tus-js-client uploads ${way}`, async (t) => {
    const { endpoint, headers, verify } = await troubledVault(t, `tus ${way}`);
    const { lastResponse } = await new Promise((onSuccess, onError) => {
      const metadata = { filename: "Gehäuse.stp", folder: "/drawings" };
      new Upload(source(), { endpoint, headers, metadata, retryDelays: RETRY_DELAYS, onSuccess, onError, ...options }).start();
    });
    await verify(lastResponse.getHeader("File-Id"));
  });
}

test("Uppy uploads from a page of another origin", async (t) => {
  const { endpoint, headers, verify } = await troubledVault(t, "uppy");
  const site = http.createServer((request, response) => {
    const isScript = request.url === "/uppy.mjs";
    response.setHeader("Content-Type", isScript ? "text/javascript" : "text/html");
    response.end(isScript ? fs.readFileSync(UPPY) : '<input type="file">');
  });
  await once(site.listen(0, "127.0.0.1"), "listening");
  const page = await browser.newPage();
  t.after(() => page.close().then(() => site.close().closeAllConnections()));
  await page.goto(`http://127.0.0.1:${site.address().port}/`);
  await (await page.$("input")).uploadFile(file("Gehäuse.stp", BYTES));

  const upload = async (options) => {
    const { Uppy, Tus } = await import("/uppy.mjs");
    let id;
    const onAfterResponse = (request, response) => void (id ??= response.getHeader("File-Id"));
    const uppy = new Uppy({ meta: { folder: "/drawings" } }).use(Tus, { ...options, onAfterResponse });
    uppy.addFile(document.querySelector("input").files[0]);
    const { failed } = await uppy.upload();
    return { id, errors: failed.map((failure) => failure.error) };
  };
  const { id, errors } = await page.evaluate(upload, { endpoint, headers, retryDelays: RETRY_DELAYS });
  assert.deepEqual(errors, []);
  await verify(id);
});
