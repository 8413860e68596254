// Uploads from the page in headless Chromium, and the page beside other servers.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { test } from "node:test";

import { SECRETS, browser, serve } from "./harness.js";
import { Visitor, addUsers, file, run } from "./visitor.js";

// Lets only a given number of chunks through, so that each step meets an upload that is still under way.
async function holdChunksAfter({ page }, count) {
  await page.evaluate((allowed) => {
    window.plainFetch ??= window.fetch;
    window.chunksAllowed = allowed;
    window.fetch = async (url, options) => {
      if (String(url).includes("UploadFile")) {
        while (window.chunksAllowed <= 0 && !options.signal.aborted) await new Promise((resolve) => setTimeout(resolve, 50));
        options.signal.throwIfAborted();
        window.chunksAllowed -= 1;
      }
      return window.plainFetch(url, options);
    };
  }, count);
}

function countChunks({ page }) {
  const counter = { accepted: 0 };
  page.on("response", (response) => (counter.accepted += response.url().includes("UploadFile") && response.ok()));
  return counter;
}

async function download(visitor, name) {
  await visitor.press(`Actions for ${name}`, "Download");
  return visitor.saved(name);
}

test("an upload survives a pause and a killed server, and comes back identical", async () => {
  const server = await serve("interrupted");
  const visitor = await Visitor.signIn(server.url, "admin");
  const bytes = randomBytes((72 << 20) + 3);
  const chunks = countChunks(visitor);
  await holdChunksAfter(visitor, 9);
  await visitor.choose("Upload files", file("gearbox-assembly.stp", bytes));
  await visitor.sees("#uploads", "36.0 MiB of 72.0 MiB");
  await visitor.press("Operations");
  await visitor.sees("#transactions", "Open · 1 file");
  await visitor.press("Folders", "Pause");
  await visitor.sees("#uploads", "Paused");
  await visitor.press("Resume");
  await holdChunksAfter(visitor, 2);
  await visitor.sees("#uploads", "44.0 MiB of 72.0 MiB");
  server.child.kill("SIGKILL");
  await once(server.child, "exit");
  await holdChunksAfter(visitor, 1000);
  await visitor.sees("#uploads", "Trying again");
  await serve("interrupted", [], {}, new URL(server.url).host);
  assert.ok((await download(visitor, "gearbox-assembly.stp")).equals(bytes));
  assert.equal(chunks.accepted, 19);
  await visitor.leave();
});

for (const user of ["admin", "ann"]) {
  test(`after a reload, ${user} goes on with the same file, and never with another that looks like it`, async () => {
    const { url } = await serve(`reload-${user}`);
    addUsers(url);
    const visitor = await Visitor.signIn(url, user);
    const chunks = countChunks(visitor);
    const write = (name) => {
      const bytes = randomBytes(20 << 20);
      const place = file(name, bytes);
      fs.utimesSync(place, 1e9, 1e9);
      return { bytes, place };
    };
    const interrupt = async (place) => {
      await holdChunksAfter(visitor, 3);
      await visitor.choose("Upload files", place);
      await visitor.sees("#uploads", "12.0 MiB of 20.0 MiB");
      await visitor.audit("uploading");
      await visitor.page.reload();
      await visitor.sees("#uploads", "Not finished");
      chunks.accepted = 0;
    };

    const same = write("same.stp");
    await interrupt(same.place);
    await visitor.audit("interrupted");
    await visitor.choose("Upload files", same.place);
    assert.ok((await download(visitor, "same.stp")).equals(same.bytes));
    assert.equal(chunks.accepted, 2);

    await interrupt(write("other.stp").place);
    const other = write("other.stp");
    await visitor.choose("Upload files", other.place);
    assert.ok((await download(visitor, "other.stp")).equals(other.bytes));
    assert.equal(chunks.accepted, 5);
    assert.match(run(url, "admin", ["status"]), /0 open/);
    await visitor.leave();
  });

  test(`${user} drops a folder, which keeps its tree, and the second time only its changes go`, async () => {
    const { url } = await serve(`drop-${user}`, ["--max-files", "2"]);
    addUsers(url);
    const visitor = await Visitor.signIn(url, user);
    const folder = path.dirname(file(`${user}/project/top.txt`, "top"));
    file(`${user}/project/deep/empty.txt`, "");
    file(`${user}/project/deep/図面 100%.dwg`, "abc");
    fs.mkdirSync(path.join(folder, "hollow"));
    await visitor.sees("#folder-note", "empty");
    await visitor.drop(folder);
    await visitor.sees("#uploads", "Stored 3 files");
    file(`${user}/project/top.txt`, "changed");
    await visitor.drop(folder);
    await visitor.sees("#uploads", "Stored 1 file · 7 B · 2 unchanged");

    await visitor.press("project");
    await visitor.seesNames("deep", "hollow", "top.txt");
    await visitor.press("deep");
    assert.equal(String(await download(visitor, "図面 100%.dwg")), "abc");
    await visitor.press("All files");
    await visitor.choose("Upload files", file("loose.txt", "loose"));
    await visitor.sees("#file-list", "loose.txt");
    await visitor.audit("all-files");
    await visitor.press("Delete loose.txt");
    await visitor.sees("#notice", "to the trash");
    await visitor.leave();
  });
}

test("an upload is refused if its file changes but keeps its time, or if its folder is renamed", async () => {
  const { url } = await serve("undermined");
  const place = file("changing.stp", randomBytes(12 << 20));
  fs.utimesSync(place, 1e9, 1e9);
  run(url, "admin", ["upload", file("old.txt", "old"), "--to", "/secret"]);
  const visitor = await Visitor.signIn(`${url}/#/folders/secret`, "admin");
  await visitor.seesNames("old.txt");
  await holdChunksAfter(visitor, 1);
  await visitor.choose("Upload files", place);
  await visitor.sees("#uploads", "4.0 MiB of 12.0 MiB");
  fs.writeFileSync(place, randomBytes(12 << 20));
  fs.utimesSync(place, 1e9, 1e9);
  await holdChunksAfter(visitor, 1000);
  await visitor.sees("#uploads", "has changed during the upload");

  run(url, "admin", ["mv", "/secret", "/renamed"]);
  await visitor.press("Resume");
  await visitor.sees("#uploads", "has been moved or deleted");
  assert.doesNotMatch(run(url, "admin", ["ls", "-R", "/"]), /changing|secret/);
  await visitor.press("Sign out");
  await visitor.sees("dialog", "An upload is not finished");
  await visitor.leave();
});

// Passes requests on to a server. `answer` may answer one itself, and `keepsHeader` picks the headers of the replies.
async function relayTo(url, answer, keepsHeader = () => true) {
  const relay = http.createServer((request, response) => {
    if (answer(request, response)) return;
    const passed = http.request(url + request.url, { method: request.method, headers: request.headers }, (reply) => {
      response.writeHead(reply.statusCode, Object.fromEntries(Object.entries(reply.headers).filter(([name]) => keepsHeader(name))));
      reply.pipe(response);
    });
    request.pipe(passed.on("error", () => response.destroy()));
  });
  await once(relay.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${relay.address().port}`;
}

test("a proxy's limits only slow an upload", async () => {
  let chunks = 0;
  const proxy = await relayTo((await serve("proxied")).url, (request, response) => {
    chunks += request.url.includes("UploadFile");
    const isTooLarge = request.headers["content-length"] > 1e6;
    if (!request.url.includes("UploadFile") || (chunks > 1 && !isTooLarge)) return false;
    return request.resume().on("end", () => response.writeHead(chunks > 1 ? 413 : 429).end("<html>"));
  });
  const visitor = await Visitor.signIn(proxy, "admin");
  const bytes = randomBytes(3 << 20);
  await visitor.choose("Upload files", file("proxied.stp", bytes));
  assert.ok((await download(visitor, "proxied.stp")).equals(bytes));
  await visitor.leave();
});

test("with an item server elsewhere the page signs in through it, and downloads without its tokens", async () => {
  const items = await serve("items", ["--items-only"]);
  // As a foreign item server: it says nothing of roles, and gives no token that a vault can check.
  const opaqueToken = (request, response) => request.url.includes("AuthenticationBroker") && response.end('{"d": "opaque"}');
  const foreign = await relayTo(items.url, opaqueToken, (name) => !name.startsWith("x-item-"));
  const flags = ["--item-server", `${foreign}/Server`, "--service-user", "vault"];
  const visitor = await Visitor.signIn((await serve("vault", flags, { CHUNKVAULT_ADMIN_TOKEN: "operator" })).url, "admin");
  await visitor.waitFor(2, () => document.querySelectorAll("#views a:not([hidden])").length);
  await visitor.choose("Upload files", file("remote.stp", "solid"));
  await visitor.fill("Search files by name", "remote");
  await visitor.sees("#uploads", "Stored");
  await visitor.press("Download remote.stp");
  assert.equal(String(await visitor.saved("remote.stp")), "solid");
  await visitor.press("Operations");
  await visitor.fill("Admin token", "operator\n");
  await visitor.sees("#live", "Free space");
  await visitor.leave();
});

test("a page on another origin uploads, unless --cors-origins leaves it out", async () => {
  const elsewhere = http.createServer((_, response) => response.end("<!doctype html><title>PLM</title>"));
  await once(elsewhere.listen(0, "127.0.0.1").unref(), "listening");
  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${elsewhere.address().port}/`);
  const upload = async (url, password) => {
    const form = new URLSearchParams({ grant_type: "password", username: "admin", password });
    const Authorization = `Bearer ${(await (await fetch(`${url}/OAuthServer/connect/token`, { method: "POST", body: form })).json()).access_token}`;
    const post = (call, headers, body) => fetch(`${url}/vault/odata/vault.${call}`, { method: "POST", headers: { Authorization, ...headers }, body });
    const [transactionid, id] = [(await (await post("BeginTransaction")).json()).transactionId, "A".repeat(32)];
    await post(`UploadFile?fileId=${id}`, { transactionid, "Content-Range": "bytes 0-0/1", "Aras-Content-Range-Checksum": "275094093" }, "A");
    const batch = `--b\r\nContent-Type: application/http\r\n\r\nPOST File\r\n\r\n{"id": "${id}", "filename": "a"}\r\n--b--`;
    await post("CommitTransaction", { transactionid, "Content-Type": "multipart/mixed; boundary=b" }, batch);
    const stored = await fetch(`${url}/vault/vaultserver.aspx?fileId=${id}`, { headers: { Authorization } });
    return [await stored.text(), stored.headers.get("ETag").length];
  };
  assert.deepEqual(await page.evaluate(upload, (await serve("open")).url, SECRETS.CHUNKVAULT_ADMIN_PASSWORD), ["A", 34]);
  const closed = await serve("closed", ["--cors-origins", "https://plm.example"]);
  await assert.rejects(page.evaluate(upload, closed.url, SECRETS.CHUNKVAULT_ADMIN_PASSWORD), /Failed to fetch/);
});
