// The file manager in headless Chromium, as an admin and as an ordinary user.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { test } from "node:test";
import { crc32, deflateSync } from "node:zlib";

import { serve } from "./harness.js";
import { PASSWORDS, Visitor, addUsers, file, run } from "./visitor.js";

const HOSTILE = `<img src=x onerror=alert(1)>'${"long".repeat(20)}.html`;

function png() {
  const chunk = (type, data) => {
    const typed = Buffer.concat([Buffer.from(type), data]);
    const number = (value) => Buffer.from(value.toString(16).padStart(8, "0"), "hex");
    return Buffer.concat([number(data.length), typed, number(crc32(typed))]);
  };
  const head = chunk("IHDR", Buffer.from("000000c8000000640800000000", "hex"));
  const rows = Buffer.from(Array.from({ length: 100 * 201 }, (_, index) => index % 201));
  return Buffer.concat([Buffer.from("89504e470d0a1a0a", "hex"), head, chunk("IDAT", deflateSync(rows)), chunk("IEND", Buffer.alloc(0))]);
}

// A page of text. `inCatalogue` goes into its catalogue, and `packed` into an object stream.
function pdf(inCatalogue = "", packed = "<< >>", filter = "/Filter /FlateDecode") {
  const text = "BT /F 24 Tf 20 50 Td (Housing, revision B) Tj ET";
  const stream = deflateSync(`9 0 ${packed}`).toString("latin1");
  const objects = [
    `<< /Type /Catalog /Pages 2 0 R ${inCatalogue} >>`,
    "<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
    "<< /Type /Page /Parent 2 0 R /MediaBox [0 0 300 100] /Contents 4 0 R /Resources << /Font << /F << /Type /Font /Subtype /Type1 /BaseFont /Helvetica >> >> >> >>",
    `<< /Length ${text.length} >>\nstream\n${text}\nendstream`,
    `<< /Type /ObjStm /N 1 /First 4 ${filter} /Length ${stream.length} >>\nstream\n${stream}\nendstream`,
  ];
  const body = objects.map((object, index) => `${index + 1} 0 obj\n${object}\nendobj\n`).join("");
  return Buffer.from(`%PDF-1.5\n${body}trailer\n<< /Root 1 0 R >>\n%%EOF\n`, "latin1");
}

// Starts a server whose folder /projects the user has made and filled, and signs them in there.
async function start(name, user, files) {
  const { url } = await serve(`${name}-${user}`);
  addUsers(url);
  for (const [way, bytes] of Object.entries(files)) file(`${name}/projects/${way}`, bytes);
  run(url, user, ["upload", `${name}/projects`, "--to", "/"]);
  const visitor = await Visitor.signIn(url, user);
  await visitor.press("projects");
  return { url, visitor };
}

for (const user of ["admin", "ann"]) {
  test(`${user} browses, sorts and searches, and names stay text`, async () => {
    const files = { "gearbox/shaft.stp": "x".repeat(3000), "gearbox/old/shaft.stp": "x", "part 10.stp": "xx", "part 9.stp": "xxx", [HOSTILE]: "x" };
    const { url, visitor } = await start("browse", user, files);
    run(url, "bob", ["upload", file("bobs.txt", "bob's notes"), "--to", "/projects"]);
    await visitor.page.reload();
    await visitor.seesNames("gearbox", HOSTILE, "bobs.txt", "part 9.stp", "part 10.stp");
    await visitor.sees("#totals", "6 files · 2 folders · 2.9 KiB");
    await visitor.sees("#entries .size", "2.9 KiB");
    await visitor.audit("folder");
    assert.equal(await visitor.page.$("main img"), null);

    await visitor.press("Size", "Size");
    await visitor.seesNames("gearbox", "bobs.txt", "part 9.stp", "part 10.stp", HOSTILE);
    await visitor.press("Owner");
    await visitor.waitFor([user, user, user, user, "bob"], () => [...document.querySelectorAll("td.owner")].map((cell) => cell.textContent));

    await visitor.fill("Search this folder by path", "OLD/sh");
    await visitor.seesNames("gearbox/old/shaft.stp");
    await visitor.fill("Search this folder by path", "/projects/gearbox/s");
    await visitor.seesNames("gearbox/shaft.stp");
    await visitor.fill("Search this folder by path", "");
    await visitor.press("gearbox", "old");
    await visitor.sees("#breadcrumbs", "Vault\nprojects\ngearbox\nold");
    await visitor.press("gearbox");
    await visitor.seesNames("old", "shaft.stp");
    await visitor.page.goBack();
    await visitor.seesNames("shaft.stp");
    await visitor.leave();
  });

  test(`${user} renames, moves, deletes, restores and brings back a version`, async () => {
    const { url, visitor } = await start("change", user, { "a.txt": "first", "b.txt": "b", "c.txt": "c" });
    run(url, "bob", ["upload", file("second/a.txt", "second"), "--to", "/projects"]);

    await visitor.press("New folder");
    await visitor.fill("Name", "100% #1?\n");
    await visitor.press("Actions for a.txt");
    await visitor.audit("actions");
    await visitor.press("Rename");
    await visitor.fill("New name", "b.txt\n");
    await visitor.sees("dialog .error", "exists already");
    await visitor.audit("rename");
    await visitor.fill("New name", "notes.txt\n");
    await visitor.seesNames("100% #1?", "b.txt", "c.txt", "notes.txt");

    await visitor.press("Select b.txt", "Select notes.txt", "Move", "100% #1?/");
    await visitor.sees("dialog", "Into /projects/100% #1?");
    await visitor.audit("move");
    await visitor.press("Move here");
    await visitor.seesNames("100% #1?", "c.txt");
    await visitor.press("100% #1?", "Actions for notes.txt", "History");
    await visitor.sees("dialog", "bob · 6 B");
    await visitor.audit("history");
    await visitor.press("Download version 2");
    assert.equal(String(await visitor.saved("a.txt")), "second");
    await visitor.press("Bring back version 1");
    await visitor.sees("dialog", "Version 3 (current)");
    await visitor.press("Close", "Actions for notes.txt", "Download");
    assert.equal(String(await visitor.saved("notes.txt")), "first");

    run(url, user, ["delete", run(url, user, ["upload", file("loose.txt", "loose")]).slice(0, 32)]);
    await visitor.waitFor(() => run(url, user, ["trash"]).includes("loose.txt"), () => 0);
    await visitor.press("projects");
    await visitor.seesNames("100% #1?", "c.txt");
    await visitor.press("Select all", "Delete", "Delete", "Undo");
    await visitor.dialogCloses();
    await visitor.seesNames("100% #1?", "c.txt");
    await visitor.page.reload();
    await visitor.seesNames("100% #1?", "c.txt");
    await visitor.press("Select all", "Delete");
    await visitor.audit("delete");
    await visitor.press("Delete");
    await visitor.sees("dialog", "Moved 2 items");
    await visitor.press("Close");
    await visitor.sees("#folder-note", "This folder is empty");
    await visitor.press("Trash");
    await visitor.sees("#trash-list", "loose.txt");
    await visitor.audit("trash");
    await visitor.press("Restore loose.txt");
    await visitor.sees("#notice", "Restored loose.txt");
    await visitor.press("Remove /projects/c.txt for good", "Remove");
    await visitor.dialogCloses();
    await visitor.press("Restore /projects/100% #1?");
    await visitor.sees("#trash-note", "The trash is empty");
    assert.match(run(url, user, ["ls", "-R", "/projects"]), /^.*1\?\/\n.*b.txt\n.*notes.txt\n$/);
    await visitor.leave();
  });

  test(`${user} previews files, of which none runs a script, and downloads their folder`, async () => {
    const action = "<< /S /JavaScript /JS (app.alert(1)) >>";
    const files = {
      "drawing.png": png(),
      "logo.svg": '<svg xmlns="http://www.w3.org/2000/svg" width="99" height="9" onload="alert(1)"><script>alert(2)</script></svg>',
      "page.html": "<script>alert(1)</script>",
      "shaft.stp": Buffer.from("ISO-10303-21; /* Maß */", "latin1"),
      "model.bin": Buffer.from([1, 0, 2]),
      "sub/housing.pdf": pdf("/Note (https://example.com/Web/JavaScript/Guide)"),
      "sub/twice.pdf": pdf("", "3c3c 3e3e", "/Filter /FlateDecode /Filter [/FlateDecode /ASCIIHexDecode]"),
      "sub/open.pdf": pdf(`/OpenAction ${action}`),
      "sub/spelt.pdf": pdf(`/OpenAction ${action.replace("Java", "J#61va")}`),
      "sub/packed.pdf": pdf("/OpenAction 9 0 R", action),
      "sub/fake.pdf": "<script>alert(1)</script>",
    };
    const { visitor } = await start("preview", user, files);
    const previews = async (name, check) => {
      await visitor.press(name);
      await check();
      await visitor.press("Close");
      await visitor.dialogCloses();
    };
    const imageWidth = () => document.querySelector("dialog img")?.naturalWidth;
    await previews("drawing.png", () => visitor.waitFor(200, imageWidth).then(() => visitor.audit("image")));
    await previews("logo.svg", () => visitor.waitFor(99, imageWidth));
    await previews("page.html", () => visitor.sees("dialog pre", files["page.html"]).then(() => visitor.audit("text")));
    await previews("shaft.stp", () => visitor.sees("dialog pre", "Maß"));
    await previews("model.bin", () => visitor.sees("dialog", "no preview"));

    await visitor.press("Download as zip");
    const archive = file(`${user}.zip`, await visitor.saved("projects.zip"));
    execFileSync("python3", ["-m", "zipfile", "--extract", archive, `${archive}.out`]);
    for (const [way, bytes] of Object.entries(files)) {
      assert.deepEqual(fs.readFileSync(path.join(`${archive}.out`, "projects", way)), Buffer.from(bytes));
    }

    await visitor.press("sub");
    for (const name of ["open.pdf", "spelt.pdf", "packed.pdf", "twice.pdf", "fake.pdf"]) await previews(name, () => visitor.sees("dialog", "not shown here"));
    await previews("housing.pdf", async () => {
      await visitor.page.waitForFrame((frame) => frame.url().startsWith("chrome-extension:"));
      await new Promise((resolve) => setTimeout(resolve, process.env.SCREENSHOTS ? 3000 : 0));
      await visitor.audit("pdf");
    });
    await visitor.leave();
  });

  test(`${user} says who can see a folder, and makes and revokes a link`, async () => {
    const { url, visitor } = await start("share", user, { "offer/price.txt": "42" });
    await visitor.press("Share");
    await visitor.sees("dialog", "Every user can read it");
    await visitor.press("Make private");
    await visitor.sees("#entries .audience", "Only you");
    await visitor.press("Close", "Actions for offer", "Share");
    await visitor.sees("dialog", "It has the access of /projects");
    await visitor.fill("User or group", "nobody\n");
    await visitor.sees("dialog .error", "no user or group");
    await visitor.fill("User or group", "bob\n");
    await visitor.sees("#entries .audience", "Some people");

    const bob = await Visitor.signIn(url, "bob");
    await bob.press("/projects/offer", "Actions for price.txt");
    await bob.waitFor(["Download", "History", "Share"], () => [...document.querySelectorAll(".menu button")].map((button) => button.textContent));
    await bob.press("Share");
    await bob.sees("dialog", "bob\n\nRead");
    assert.equal(await bob.page.$("dialog select, #new-folder:not([hidden])"), null);
    await bob.audit("reader");
    await visitor.page.bringToFront();
    await visitor.pick("Level of bob", "Write");
    await visitor.waitFor(() => run(url, user, ["access", "/projects/offer"]).includes("write\tbob"), () => 0);
    await visitor.pick("How long the link lasts", "1 hour");
    await visitor.press("Make a link");
    const link = await (await visitor.control("The new link", "input")).evaluate((field) => field.value);
    await visitor.audit("share");
    const archive = await fetch(link);
    assert.ok(archive.ok && (await archive.text()).includes("offer/price.txt"));

    const revoke = await visitor.page.$eval(".links li button", (button) => button.ariaLabel);
    const until = Date.parse(revoke.split("Until ")[1].replace(/\s/g, " "));
    assert.ok(Math.abs(until - Date.now() - 3_600_000) < 180_000, revoke);
    await visitor.press(revoke);
    await visitor.waitFor(0, () => document.querySelectorAll(".links li").length);
    assert.equal((await fetch(link)).status, 404);
    await visitor.press("Remove bob");
    await visitor.sees("#entries .audience", "Only you");

    // A dialog that was opened before someone lost their access does not give it back.
    run(url, user, ["access", "/projects/offer", "bob=read"]);
    await visitor.press("Close", "Actions for offer", "Share");
    await visitor.sees("dialog", "bob");
    run(url, user, ["access", "/projects/offer", "bob=none"]);
    await visitor.fill("User or group", `${user === "ann" ? "admin" : "ann"}\n`);
    await visitor.waitFor(false, () => document.querySelector("dialog").innerText.includes("bob"));
    await visitor.press("Close", "Actions for offer", "Move", "Up one folder");
    await visitor.sees("dialog", "seen by every user");
    await bob.page.reload();
    await bob.sees("#folder-note", "you may not read it");
    await bob.leave();
    await visitor.leave();
  });
}

test("a folder of 10,000 entries has elements only for those near the screen", async () => {
  const { url } = await serve("large");
  addUsers(url);
  const form = new URLSearchParams({ grant_type: "password", username: "ann", password: PASSWORDS.ann });
  const { access_token } = await (await fetch(`${url}/OAuthServer/connect/token`, { method: "POST", body: form })).json();
  for (let thousand = 0; thousand < 10; thousand += 1) {
    const folders = Array.from({ length: 1000 }, (_, index) => ({ path: `/large/part ${thousand * 1000 + index}` }));
    const request = { method: "POST", headers: { Authorization: `Bearer ${access_token}` }, body: JSON.stringify({ folders }) };
    assert.ok((await fetch(`${url}/Server/Folders/put`, request)).ok);
  }

  for (const user of ["admin", "ann"]) {
    const visitor = await Visitor.signIn(url, user);
    await visitor.press("large");
    await visitor.sees("#totals", "10,000 folders");
    const nameInTheMiddle = () => document.elementFromPoint(300, 400).closest("tr")?.querySelector(".open")?.textContent;
    await visitor.page.evaluate(() => window.scrollTo(0, 5000 * 44));
    await visitor.waitFor((name) => /^part 500\d$/.test(name), nameInTheMiddle);
    assert.ok((await visitor.page.$$("#entries tr")).length < 60);
    await visitor.audit("large");
    await visitor.page.evaluate(() => window.scrollTo(0, document.body.scrollHeight));
    await visitor.sees("#entries", "part 9999");
    await visitor.press("Name");
    await visitor.waitFor("part 9999", () => document.querySelector("#entries .open").textContent);
    await visitor.leave();
  }
});
