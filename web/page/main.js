import { watchActivity } from "./activity.js";
import { send, session, signIn } from "./api.js";
import { setUpFiles, showFiles } from "./files.js";
import { setUpUploads } from "./upload.js";
import { byId, input, reason } from "./view.js";

/** @type {{database: string, hasAdminToken: boolean}} */
const settings = await (await send("page/settings.json", {})).json();

/** @param {string} why */
function askToSignIn(why) {
  sessionStorage.removeItem("token");
  byId("signed-in").hidden = byId("account").hidden = true;
  byId("sign-in").hidden = false;
  byId("sign-in-error").textContent = why;
  input("login").value ||= sessionStorage.getItem("user") ?? "";
  input(input("login").value ? "password" : "login").focus();
}

function enter() {
  byId("signed-in").hidden = byId("account").hidden = false;
  byId("sign-in").hidden = true;
  byId("user").textContent = sessionStorage.getItem("user");
  byId("choose-files").focus();
  session.dispatchEvent(new Event("signed-in"));
  void showFiles();
  void watchActivity(sessionStorage.getItem("token") ?? "", settings.hasAdminToken);
}

byId("sign-in").onsubmit = async (event) => {
  event.preventDefault();
  try {
    await signIn(input("login").value.trim(), input("password").value, settings.database);
    input("password").value = "";
    enter();
  } catch (error) {
    byId("sign-in-error").textContent = `Cannot sign in: ${reason(error)}.`;
  }
};

byId("admin-form").onsubmit = (event) => {
  event.preventDefault();
  void watchActivity(input("admin-token").value.trim(), true, true);
  input("admin-token").value = "";
};

byId("sign-out").onclick = () => {
  sessionStorage.clear();
  location.reload();
};

session.addEventListener("expired", () => askToSignIn("Your session has ended. Sign in again, and your uploads go on."));
setUpFiles();
setUpUploads(() => showFiles());
if (sessionStorage.getItem("token")) enter();
else askToSignIn("");
