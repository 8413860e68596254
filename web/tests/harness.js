// Servers from target/debug/chunkvault and a headless Chromium, which last as long as the tests of one file.

import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { after, before } from "node:test";

import puppeteer from "puppeteer-core";

const REPOSITORY = path.resolve(import.meta.dirname, "../..");
export const BINARY = path.resolve(REPOSITORY, process.env.CARGO_TARGET_DIR ?? "target", "debug/chunkvault");
export const SECRETS = { CHUNKVAULT_ADMIN_PASSWORD: "correct horse", CHUNKVAULT_SERVICE_PASSWORD: "battery staple" };
export const root = fs.mkdtempSync(path.join(os.tmpdir(), "chunkvault-page-"));
const children = [];
export let browser;

export async function serve(name, flags = [], variables = {}, address = "127.0.0.1:0") {
  const options = { env: { ...SECRETS, ...variables }, stdio: ["ignore", "pipe", "ignore"] };
  const child = spawn(BINARY, ["serve", "--listen", address, "--data", path.join(root, name), ...flags], options);
  children.push(child);
  const [greeting] = await Promise.race([once(child.stdout, "data"), once(child, "exit")]);
  return { child, url: String(greeting).match(/http:\S+/)[0] };
}

before(async () => {
  // No name resolves, so the browser can reach nothing but the servers that this test has started.
  const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--disable-background-networking", "--disable-component-update"];
  if (process.getuid() === 0) args.push("--no-sandbox");
  browser = await puppeteer.launch({ executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium", args, pipe: true });
});

after(async () => {
  await browser?.close();
  await Promise.all(children.map((child) => child.kill("SIGKILL") && once(child, "exit")));
  fs.rmSync(root, { recursive: true });
});
