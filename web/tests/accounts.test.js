// Signing in and out, a user's own account, and what only admins see.

import assert from "node:assert/strict";
import { test } from "node:test";

import { serve } from "./harness.js";
import { PASSWORDS, Visitor, addUsers, file, run } from "./visitor.js";

const offeredViews = () => [...document.querySelectorAll("#views a:not([hidden])")].map((link) => link.textContent).join();

for (const user of ["admin", "ann"]) {
  test(`${user} stays signed in across tabs and past a token's end, until they sign out`, async () => {
    const { url } = await serve(`session-${user}`);
    addUsers(url);
    const visitor = await Visitor.signIn(url, user);
    const firstTab = visitor.page;
    const stored = () => visitor.page.evaluate(() => JSON.parse(localStorage.getItem("chunkvault session /")));
    const spoilt = JSON.stringify({ ...(await stored()), accessToken: "run out" });
    await firstTab.evaluate((session) => localStorage.setItem("chunkvault session /", session), spoilt);

    await visitor.openTab(`${url}/#/people`);
    await visitor.waitFor(user === "admin" ? "Folders,All files,Trash,People,Operations,Account" : "Folders,All files,Trash,Account", offeredViews);
    await visitor.sees("main", user === "admin" ? "Add a user" : "This folder is empty");
    const headers = { Authorization: `Bearer ${(await stored()).accessToken}` };
    assert.equal((await fetch(`${url}/Server/odata/File`, { headers })).status, 200);

    await visitor.press("Sign out");
    await visitor.sees("main", "Password");
    await firstTab.waitForSelector("#sign-in:not([hidden])");
    assert.equal((await fetch(`${url}/Server/odata/File`, { headers })).status, 401);
    await visitor.fill("User", `${user}\twrong\n`);
    await visitor.sees("#sign-in-error", "password is wrong");
    await visitor.audit("sign-in");
    await visitor.leave();
  });

  test(`${user} changes their password, and makes and revokes a key`, async () => {
    const { url } = await serve(`account-${user}`);
    addUsers(url);
    const visitor = await Visitor.signIn(url, user);
    await visitor.press("Account");
    await visitor.fill("Current password", "wrong\ta new password\ta new password\n");
    await visitor.sees("#notice", "password is wrong");
    await visitor.fill("Current password", `${PASSWORDS[user]}\n`);
    await visitor.sees("#notice", "Your password is changed");
    assert.throws(() => run(url, user, ["ls"]), /password is wrong/);
    run(url, user, ["ls"], { CHUNKVAULT_PASSWORD: "a new password" });

    await visitor.press("Make a key");
    await visitor.fill("What it is for", "nightly build\n");
    const key = await (await visitor.control("The new key", "input")).evaluate((field) => field.value);
    await visitor.audit("key");
    run(url, user, ["ls"], { CHUNKVAULT_TOKEN: key });
    await visitor.press("Close");
    await visitor.sees("#key-list", "nightly build");
    await visitor.audit("account");
    await visitor.press("Revoke nightly build", "Revoke");
    await visitor.sees("#key-list", "You have no key");
    assert.throws(() => run(url, user, ["ls"], { CHUNKVAULT_TOKEN: key }), /revoked/);
    await visitor.leave();
  });
}

test("an admin manages users and groups, and watches the operations", async () => {
  const { url } = await serve("people");
  const visitor = await Visitor.signIn(url, "admin");
  await visitor.press("People");
  for (const user of ["ann", "bob"]) {
    await visitor.press("Add a user");
    await visitor.fill("Login", `${user}\t${PASSWORDS[user]}\n`);
    await visitor.dialogCloses();
  }
  await visitor.press("Add a group");
  await visitor.fill("Name", "Design\n");
  await visitor.press("Members of Design");
  await visitor.pick("User or group", "ann");
  await visitor.press("Add");
  await visitor.sees("#group-list", "ann");
  await visitor.audit("members");

  run(url, "admin", ["upload", file("plan.txt", "plan"), "--to", "/design"]);
  run(url, "admin", ["access", "/design", "Design=read"]);
  assert.match(run(url, "ann", ["ls", "/design"]), /plan.txt/);
  await visitor.press("Remove ann");
  await visitor.sees("#group-list", "No members");
  assert.throws(() => run(url, "ann", ["ls", "/design"]), /may not read/);

  await visitor.press("Close", "Edit bob", "Can sign in");
  await visitor.audit("user");
  await visitor.press("Save");
  await visitor.sees("#user-list", "cannot sign in");
  await visitor.audit("people");
  assert.throws(() => run(url, "bob", ["ls"]), /cannot sign in/);
  await visitor.press("Delete admin", "Delete");
  await visitor.sees("dialog .error", "no admin");
  await visitor.press("Cancel", "Delete bob", "Delete");
  await visitor.dialogCloses();
  await visitor.press("Delete Design", "Delete");
  await visitor.sees("#group-list", "no group yet");
  assert.doesNotMatch(run(url, "admin", ["user", "list"]), /bob/);

  await visitor.press("Operations");
  await visitor.sees("#live", "None is open");
  await visitor.audit("operations");
  await visitor.leave();
});

test("an admin sets a quota, and everybody sees what it holds and what it refuses", async () => {
  const { url } = await serve("quotas");
  addUsers(url);
  run(url, "ann", ["upload", file("held.bin", Buffer.alloc(600 << 10))]);
  const admin = await Visitor.signIn(url, "admin");
  await admin.press("People", "Edit ann");
  await admin.fill("Quota in GiB, or nothing for the default", `${1 / 1024}\n`);
  await admin.sees("#user-list", "600.0 KiB of 1.0 MiB in 1 file");
  await admin.press("Operations");
  await admin.sees("#holders", "600.0 KiB of 1.0 MiB in 1 file");
  await admin.sees("#stored", "600.0 KiB");
  await admin.leave();

  const ann = await Visitor.signIn(url, "ann");
  await ann.choose("Upload files", file("too-much.bin", Buffer.alloc(600 << 10)));
  await ann.sees("#uploads", "do not fit your quota of 1048576 bytes");
  await ann.press("Account");
  await ann.sees("#holding", "600.0 KiB of 1.0 MiB in 1 file");
  await ann.leave();
});
