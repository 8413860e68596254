// Signing in as a program does it: openid-client, with the sign-in page in headless Chromium.

import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import path from "node:path";
import { test } from "node:test";

import * as openid from "openid-client";

import { SECRETS, browser, serve } from "./harness.js";

test("openid-client signs in through the page, checks the ID token, refreshes and signs out", async (context) => {
  const program = http.createServer((_, response) => response.end("back")).listen(0, "127.0.0.1");
  context.after(() => program.close().closeAllConnections());
  await once(program, "listening");
  const back = `http://127.0.0.1:${program.address().port}/back`;
  const { url } = await serve("oauth", ["--oauth-clients", "viewer=http://127.0.0.1/back"]);

  const execute = [openid.allowInsecureRequests, openid.enableNonRepudiationChecks];
  const client = await openid.discovery(new URL(`${url}/OAuthServer/`), "viewer", undefined, openid.None(), { execute });
  const checks = {
    pkceCodeVerifier: openid.randomPKCECodeVerifier(),
    expectedState: openid.randomState(),
    expectedNonce: openid.randomNonce(),
  };
  const address = openid.buildAuthorizationUrl(client, {
    redirect_uri: back,
    scope: "openid Innovator offline_access",
    code_challenge: await openid.calculatePKCECodeChallenge(checks.pkceCodeVerifier),
    code_challenge_method: "S256",
    state: checks.expectedState,
    nonce: checks.expectedNonce,
  });

  const page = await browser.newPage();
  const submit = (keys) => Promise.all([page.waitForNavigation(), page.keyboard.type(keys)]);
  await page.goto(address.href);
  await page.waitForSelector("[name=username]:focus");
  await page.keyboard.type("admin");
  await page.keyboard.press("Tab");
  await submit("wrong\n");
  await page.waitForSelector("[name=password]:focus");
  assert.match(await page.$eval("[role=alert]", (alert) => alert.innerText), /password is wrong/);
  assert.equal(await page.$eval(".card", (card) => getComputedStyle(card).borderRadius), "10px");
  if (process.env.SCREENSHOTS) await page.screenshot({ path: path.join(process.env.SCREENSHOTS, "oauth.png") });
  await submit(`${SECRETS.CHUNKVAULT_ADMIN_PASSWORD}\n`);

  const first = await openid.authorizationCodeGrant(client, new URL(page.url()), checks);
  assert.equal(first.claims().preferred_username, "admin");
  const second = await openid.refreshTokenGrant(client, first.refresh_token);
  await assert.rejects(openid.refreshTokenGrant(client, first.refresh_token), { error: "invalid_grant" });
  const me = new URL(`${url}/Server/odata/User('${first.claims().sub}')`);
  const reply = await openid.fetchProtectedResource(client, second.access_token, me, "GET");
  assert.equal((await reply.json()).login_name, "admin");

  await openid.tokenRevocation(client, second.refresh_token);
  await assert.rejects(openid.refreshTokenGrant(client, second.refresh_token), { error: "invalid_grant" });
});
