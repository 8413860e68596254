// A person at the page, as the tests drive them. SCREENSHOTS names a folder for pictures.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import path from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

import axe from "axe-core";

import { BINARY, SECRETS, browser, root } from "./harness.js";

export const PASSWORDS = { admin: SECRETS.CHUNKVAULT_ADMIN_PASSWORD, ann: "ann's password", bob: "bob's password" };
export const DESKTOP = { width: 1180, height: 720 };
export const PHONE = { width: 360, height: 700 };

export function file(name, bytes) {
  const place = path.join(root, "files", name);
  fs.mkdirSync(path.dirname(place), { recursive: true });
  fs.writeFileSync(place, bytes);
  return place;
}

// Runs a command against a server, and returns what it prints.
export function run(url, user, args, variables = {}) {
  const env = { HOME: root, CHUNKVAULT_URL: url, CHUNKVAULT_USER: user, CHUNKVAULT_PASSWORD: PASSWORDS[user], ...variables };
  return execFileSync(BINARY, args, { env, cwd: path.join(root, "files"), encoding: "utf8", stdio: "pipe" });
}

export function addUsers(url) {
  file(".keep", "");
  for (const user of ["ann", "bob"]) run(url, "admin", ["user", "add", user], { CHUNKVAULT_NEW_PASSWORD: PASSWORDS[user] });
}

export class Visitor {
  problems = [];

  // Signs in by keyboard alone.
  static async signIn(url, user) {
    const visitor = new Visitor();
    visitor.user = user;
    visitor.downloads = fs.mkdtempSync(path.join(root, "downloads-"));
    visitor.context = await browser.createBrowserContext({ downloadBehavior: { policy: "allow", downloadPath: visitor.downloads } });
    await visitor.openTab(url);
    await visitor.page.waitForSelector("#login:focus");
    await visitor.type(`${user}\t${PASSWORDS[user]}\n`);
    await visitor.page.waitForSelector("#signed-in:not([hidden])");
    return visitor;
  }

  async openTab(url) {
    this.page = await this.context.newPage();
    this.page.on("pageerror", (error) => this.problems.push(error.message));
    this.page.on("console", (message) => /Content Security Policy|Trusted/.test(message.text()) && this.problems.push(message.text()));
    this.page.on("dialog", (dialog) => {
      if (dialog.type() !== "beforeunload") this.problems.push(`a script has run: ${dialog.message()}`);
      return dialog.accept();
    });
    await this.page.setViewport(DESKTOP);
    await this.page.goto(url);
  }

  async leave() {
    assert.deepEqual(this.problems, []);
    await this.context.close();
  }

  // Waits until a function of the page gives the wanted value, and fails with the one that it gave last.
  async waitFor(wanted, inPage, ...args) {
    let last;
    for (const started = Date.now(); Date.now() - started < 40_000; await sleep(50)) {
      last = await this.page.evaluate(inPage, ...args).catch((error) => error.message);
      if (typeof wanted === "function" ? wanted(last) : JSON.stringify(last) === JSON.stringify(wanted)) return last;
    }
    assert.fail(`wanted ${wanted}, and got ${JSON.stringify(last)}: ${await this.page.evaluate(() => document.body.innerText.slice(0, 1500))}`);
  }

  sees(selector, text) {
    const textOf = (where) => [...document.querySelectorAll(where)].map((element) => element.innerText).join("\n");
    return this.waitFor((shown) => shown.includes(text), textOf, selector);
  }

  seesNames(...names) {
    return this.waitFor(names, () => [...document.querySelectorAll("#entries .open")].map((name) => name.textContent));
  }

  // Finds and focuses a control by what a screen reader calls it, in the dialog if one is open.
  async control(name, kinds) {
    const find = (wanted, selector) => {
      const scope = [...document.querySelectorAll("dialog[open]")].at(-1) ?? document;
      const nameOf = (element) => element.getAttribute("aria-label") ?? element.labels?.[0]?.textContent.trim() ?? element.textContent;
      window.found = [...scope.querySelectorAll(selector)].find((element) => element.checkVisibility() && nameOf(element) === wanted);
      window.found?.focus();
      return window.found ? "" : `no ${wanted}`;
    };
    await this.waitFor("", find, name, kinds);
    return this.page.evaluateHandle(() => window.found);
  }

  // Presses buttons, links and boxes in turn, by keyboard.
  async press(...names) {
    for (const name of names) await this.pressOne(name);
  }

  // A list may be drawn anew between finding a control and pressing it. Unless the list hands the focus on, the key then
  // presses nothing, and is sent again.
  async pressOne(name) {
    const control = await this.control(name, "button, a, input[type=checkbox]");
    const key = await control.evaluate((element) => {
      window.wasClicked = false;
      window.addEventListener("click", () => (window.wasClicked = true), { capture: true, once: true });
      return element.type === "checkbox" ? "Space" : "Enter";
    });
    await this.page.keyboard.press(key);
    // This fails if the press has led to another page.
    const wasMissed = await control.evaluate((element) => !window.wasClicked && !element.isConnected).catch(() => false);
    if (wasMissed) await this.pressOne(name);
  }

  async fill(name, text) {
    const field = await this.control(name, "input");
    await field.evaluate((element) => element.select());
    await field.press("Backspace");
    await this.type(text);
  }

  // A tab in the text goes to the next field, and replaces what is there.
  async type(text) {
    for (const [index, part] of text.split("\t").entries()) {
      if (index > 0) await this.page.keyboard.press("Tab");
      await this.page.keyboard.type(part);
    }
  }

  async pick(name, text) {
    const select = await this.control(name, "select");
    await select.select(await select.evaluate((element, wanted) => [...element.options].find((option) => option.text === wanted).value, text));
  }

  dialogCloses() {
    return this.waitFor(0, () => document.querySelectorAll("dialog").length);
  }

  async choose(button, ...paths) {
    const [chooser] = await Promise.all([this.page.waitForFileChooser(), sleep(100).then(() => this.press(button))]);
    await chooser.accept(paths);
  }

  async drop(...files) {
    const devtools = await this.page.createCDPSession();
    const data = { items: [], files, dragOperationsMask: 1 };
    for (const type of ["dragEnter", "dragOver", "drop"]) await devtools.send("Input.dispatchDragEvent", { type, x: 180, y: 160, data });
  }

  // Waits for a download, and takes it out of the folder.
  async saved(name) {
    const place = path.join(this.downloads, name);
    for (let tries = 0; !fs.existsSync(place) && tries < 600; tries += 1) await sleep(100);
    const bytes = fs.readFileSync(place);
    fs.rmSync(place);
    return bytes;
  }

  // Holds what is shown against axe-core, on a desktop in light colours and on a phone in dark ones.
  async audit(name) {
    await this.page.evaluate(`window.axe ? 0 : (function () { ${axe.source} }).call(window); 0`);
    for (const [device, viewport, value] of [["phone", PHONE, "dark"], ["desktop", DESKTOP, "light"]]) {
      await this.page.setViewport(viewport);
      await this.page.emulateMediaFeatures([{ name: "prefers-color-scheme", value }]);
      const { violations } = await this.page.evaluate(() => window.axe.run({ preload: false, iframes: false }));
      assert.deepEqual(violations.map(({ id, nodes }) => `${name}, ${device}: ${id} at ${nodes[0].html}`), []);
      assert.ok(await this.page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth), `${name} is too wide`);
      if (process.env.SCREENSHOTS) await this.page.screenshot({ path: path.join(process.env.SCREENSHOTS, `${name}-${this.user}-${device}.png`) });
    }
  }
}
