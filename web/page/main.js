// Starts the page, and switches it between the sign-in form and the signed-in view.

import { watchActivity } from "./activity.js";
import { send, session, signIn } from "./api.js";
import { setUpFiles, showFiles } from "./files.js";
import { setUpUploads } from "./upload.js";
import { byId, inputById, messageOf } from "./view.js";

const settingsResponse = await send("page/settings.json");
/** @type {{database: string, hasAdminToken: boolean}} */
const settings = await settingsResponse.json();

/**
 * Forgets the token, and shows the sign-in form.
 * @param {string} why What the form says to the user. It may be empty.
 */
function showSignInForm(why) {
  sessionStorage.removeItem("token");
  byId("signed-in").hidden = true;
  byId("account").hidden = true;
  byId("sign-in").hidden = false;
  byId("sign-in-error").textContent = why;

  const login = inputById("login");
  login.value ||= sessionStorage.getItem("user") ?? "";
  const fieldToFill = login.value ? inputById("password") : login;
  fieldToFill.focus();
}

/** Shows the uploads, the files and, to an admin, the live activity. */
function showSignedInView() {
  byId("signed-in").hidden = false;
  byId("account").hidden = false;
  byId("sign-in").hidden = true;
  byId("user").textContent = sessionStorage.getItem("user");
  byId("choose-files").focus();

  session.dispatchEvent(new Event("signed-in"));
  void showFiles();
  const token = sessionStorage.getItem("token") ?? "";
  void watchActivity(token, { hasAdminToken: settings.hasAdminToken, wasTyped: false });
}

byId("sign-in").onsubmit = async (event) => {
  event.preventDefault();
  const login = inputById("login");
  const password = inputById("password");
  try {
    await signIn(login.value.trim(), password.value, settings.database);
    password.value = "";
    showSignedInView();
  } catch (error) {
    byId("sign-in-error").textContent = `Cannot sign in: ${messageOf(error)}.`;
  }
};

byId("admin-form").onsubmit = (event) => {
  event.preventDefault();
  const adminToken = inputById("admin-token");
  void watchActivity(adminToken.value.trim(), { hasAdminToken: true, wasTyped: true });
  adminToken.value = "";
};

byId("sign-out").onclick = () => {
  sessionStorage.clear();
  location.reload();
};

session.addEventListener("expired", () => {
  showSignInForm("Your session has ended. Sign in again, and your uploads go on.");
});
setUpFiles();
setUpUploads(() => showFiles());

if (sessionStorage.getItem("token")) {
  showSignedInView();
} else {
  showSignInForm("");
}
