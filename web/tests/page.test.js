// The web page in headless Chromium. SCREENSHOTS names a folder for pictures.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { SECRETS, browser, root, serve } from "./harness.js";

function file(name, bytes) {
  const place = path.join(root, "files", name);
  fs.mkdirSync(path.dirname(place), { recursive: true });
  fs.writeFileSync(place, bytes);
  return place;
}

const shows = (page, selector, text) =>
  page.waitForFunction((where, wanted) => document.querySelector(where)?.innerText.includes(wanted), { timeout: 60_000, polling: 50 }, selector, text);

async function screenshot(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: path.join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });
}

// By keyboard alone.
async function signIn(url) {
  const downloads = fs.mkdtempSync(path.join(root, "downloads-"));
  const context = await browser.createBrowserContext({ downloadBehavior: { policy: "allow", downloadPath: downloads } });
  const [page, problems] = [await context.newPage(), []];
  page.on("pageerror", (error) => problems.push(error.message));
  page.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && problems.push(message.text()));
  await page.setViewport({ width: 1180, height: 720 });
  await page.goto(url);
  await page.waitForSelector("#login:focus");
  await screenshot(page, "sign-in");
  await page.keyboard.type("admin");
  await page.keyboard.press("Tab");
  await page.keyboard.type("wrong\n");
  await shows(page, "#sign-in-error", "password is wrong");
  await page.$eval("#password", (field) => field.select());
  await page.keyboard.type(`${SECRETS.CHUNKVAULT_ADMIN_PASSWORD}\n`);
  await page.waitForSelector("#choose-files:focus");
  return { page, problems, downloads };
}

async function choose(page, ...paths) {
  await page.focus("#choose-files");
  const [chooser] = await Promise.all([page.waitForFileChooser(), sleep(100).then(() => page.keyboard.press("Enter"))]);
  await chooser.accept(paths);
}

async function download({ page, downloads }, name) {
  await page.locator("#search").fill(name);
  await page.waitForFunction((wanted) => [...document.querySelectorAll("#file-list .name")].map((each) => each.textContent).join() === wanted, {}, name);
  await page.focus("#file-list button");
  await page.keyboard.press("Enter");
  for (let tries = 0; !fs.existsSync(path.join(downloads, name)) && tries < 600; tries += 1) await sleep(100);
  return fs.readFileSync(path.join(downloads, name));
}

test("an upload survives a pause and a killed server, and comes back identical", async () => {
  const server = await serve("interrupted", ["--scrub-interval", "5s"]);
  const session = await signIn(server.url);
  const { page } = session;
  await choose(page, file("bracket.sldprt", randomBytes(820_013)), file("housing rev B.pdf", randomBytes(2_400_007)));
  await shows(page, "#file-list", "housing rev B.pdf");

  const bytes = randomBytes((72 << 20) + 3);
  let chunksAccepted = 0;
  page.on("response", (response) => (chunksAccepted += response.url().includes("UploadFile") && response.request().method() === "POST" && response.ok()));
  // Lets a given number of chunks through, so that each step meets an upload that is still under way.
  await page.evaluate(() => {
    const plainFetch = window.fetch;
    window.chunksAllowed = 9;
    window.fetch = async (url, options) => {
      if (String(url).includes("UploadFile")) {
        do await new Promise((resolve) => setTimeout(resolve, 900));
        while (window.chunksAllowed <= 0 && !options.signal.aborted);
        options.signal.throwIfAborted();
        window.chunksAllowed -= 1;
      }
      return plainFetch(url, options);
    };
  });
  const allow = (chunks) => page.evaluate((count) => (window.chunksAllowed = count), chunks);
  await choose(page, file("gearbox-assembly.stp", bytes));
  await shows(page, "#uploads", "36.0 MiB of 72.0 MiB");
  await shows(page, "#transactions", "Open · 1 file");
  await screenshot(page, "page");
  await page.click("#uploads .toggle");
  await shows(page, "#uploads", "Paused");
  await page.keyboard.press("Enter");
  await allow(2);
  await shows(page, "#uploads", "44.0 MiB of 72.0 MiB");
  server.child.kill("SIGKILL");
  await once(server.child, "exit");
  await allow(1000);
  await shows(page, "#uploads", "Trying again");
  await serve("interrupted", [], {}, new URL(server.url).host);
  await shows(page, "#file-list", "gearbox-assembly.stp");
  assert.equal(chunksAccepted, 19);
  assert.ok((await download(session, "gearbox-assembly.stp")).equals(bytes));
  assert.deepEqual(session.problems, []);
});

test("a dropped folder goes up, names stay text, and the page fits a phone", async () => {
  const session = await signIn((await serve("folder")).url);
  const { page } = session;
  await page.setViewport({ width: 360, height: 700 });
  const hostile = `<img src=x onerror=alert(1)>'${"long".repeat(20)}.html`;
  const folder = path.dirname(file(`project/${hostile}`, "<script>alert(1)</script>"));
  file("project/deep/empty.txt", "");
  file("project/deep/図面 100%.dwg", "abc");
  const [devtools, data] = [await page.createCDPSession(), { items: [], files: [folder], dragOperationsMask: 1 }];
  for (const type of ["dragEnter", "dragOver", "drop"]) await devtools.send("Input.dispatchDragEvent", { type, x: 180, y: 160, data });
  await shows(page, "#file-list", hostile);
  await shows(page, "#file-list", "empty.txt");
  await shows(page, "#live", "Free space");
  await screenshot(page, "phone");
  assert.equal(await page.$$eval("main img", (images) => images.length), 0);
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth));
  assert.equal(String(await download(session, "図面 100%.dwg")), "abc");
  assert.deepEqual(session.problems, []);
});

test("with an item server elsewhere the page signs in through it, and downloads without its tokens", async () => {
  const items = await serve("items", ["--items-only"]);
  // As a foreign item server: it says nothing of roles, and gives no token that a vault can check.
  const foreign = http.createServer((request, response) => {
    if (request.url.includes("AuthenticationBroker")) return response.end('{"d": "opaque"}');
    const passed = http.request(items.url + request.url, { method: request.method, headers: request.headers }, (reply) => {
      response.writeHead(reply.statusCode, Object.fromEntries(Object.entries(reply.headers).filter(([name]) => !name.startsWith("x-item-"))));
      reply.pipe(response);
    });
    request.pipe(passed.on("error", () => response.destroy()));
  });
  await once(foreign.listen(0, "127.0.0.1").unref(), "listening");
  const flags = ["--item-server", `http://127.0.0.1:${foreign.address().port}/Server`, "--service-user", "vault"];
  const session = await signIn((await serve("vault", flags, { CHUNKVAULT_ADMIN_TOKEN: "operator" })).url);
  await choose(session.page, file("remote.stp", "solid"));
  await shows(session.page, "#file-list", "remote.stp");
  assert.equal(String(await download(session, "remote.stp")), "solid");
  await session.page.locator("#admin-token").fill("operator");
  await session.page.keyboard.press("Enter");
  await shows(session.page, "#live", "Free space");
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
