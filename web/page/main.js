// Starts the page, and switches it between the sign-in form and the views. The address's fragment says which is shown.

import { showAccount } from "./account.js";
import { stopWatching, watchActivity } from "./activity.js";
import { setUpFiles, showFiles } from "./all-files.js";
import { ApiError } from "./api.js";
import { setUpChoosing } from "./choosing.js";
import { closeDialogs, confirmFirst, notify } from "./dialogs.js";
import { currentFolder, setUpFolderView, showFolder } from "./folder-view.js";
import { folderEvents } from "./folders.js";
import { showPeople } from "./people.js";
import { currentSession, followOtherTabs, sendAsUser, sessionEvents, settings, signIn, signOut, startOver } from "./session.js";
import { showTrash } from "./trash.js";
import { hasUnfinishedUploads, showInterruptedUploads, startUpload } from "./upload.js";
import { byId, inputById, messageOf } from "./view.js";

/** What the item server has said of itself and of the user. A foreign one says nothing. */
const caller = { id: "", isAdmin: false, hasBuiltInServer: false };

/**
 * The views by their names. The first that is offered is where the page starts.
 * @type {Record<string, {isOffered: () => boolean, show: (path: string) => unknown}>}
 */
const VIEWS = {
  folders: { isOffered: () => caller.hasBuiltInServer, show: showFolder },
  files: { isOffered: () => true, show: () => showFiles() },
  trash: { isOffered: () => caller.hasBuiltInServer, show: showTrash },
  people: { isOffered: () => caller.isAdmin, show: showPeople },
  operations: { isOffered: () => caller.isAdmin || settings.hasAdminToken, show: () => watchActivity() },
  account: { isOffered: () => caller.hasBuiltInServer, show: () => showAccount(caller.id) },
};

/** The name of the view that is shown. It is empty while the sign-in form is. */
let shownView = "";

/**
 * Reads the fragment, which is such as "#/folders/projects/gearbox".
 * @returns {{name: string, path: string}}
 */
function addressedView() {
  const [, name, ...names] = location.hash.split("/");
  const offered = Object.keys(VIEWS).filter((known) => VIEWS[known].isOffered());
  if (!offered.includes(name)) return { name: offered[0], path: "/" };
  try {
    return { name, path: `/${names.filter((part) => part !== "").map(decodeURIComponent).join("/")}` };
  } catch {
    return { name, path: "/" };
  }
}

function showAddressedView() {
  const { name, path } = addressedView();
  shownView = name;
  stopWatching();
  for (const [other, view] of Object.entries(VIEWS)) {
    byId(`${other}-view`).hidden = other !== name;
    const link = /** @type {HTMLElement} */ (document.querySelector(`#views a[href="#/${other}"]`));
    link.hidden = !view.isOffered();
    link.ariaCurrent = other === name ? "page" : null;
    if (other === name) document.title = `${path === "/" ? link.textContent : path} · chunkvault`;
  }
  void VIEWS[name].show(path);
}

/** @param {boolean} isSignedIn */
function showFrame(isSignedIn) {
  for (const id of ["signed-in", "who", "views"]) byId(id).hidden = !isSignedIn;
  byId("sign-in").hidden = isSignedIn;
}

/** @param {string} why What the form says to the user. It may be empty. */
function showSignInForm(why) {
  shownView = "";
  closeDialogs();
  stopWatching();
  showFrame(false);
  byId("sign-in-error").textContent = why;

  const login = inputById("login");
  login.value ||= currentSession()?.user ?? "";
  const fieldToFill = login.value ? inputById("password") : login;
  fieldToFill.focus();
}

/** Finds out who the user is, and shows the view that the address names. */
async function enter() {
  try {
    const { headers } = await sendAsUser("Server/odata/Vault?$top=0");
    caller.id = headers.get("x-item-user") ?? "";
    caller.isAdmin = (headers.get("x-item-role") ?? "").includes("admin");
    caller.hasBuiltInServer = headers.has("x-item-format");
  } catch (error) {
    if (error instanceof ApiError && error.status === 401) return;
    // A foreign item server may hide its vaults, which is no failure.
    if (error instanceof ApiError && error.isTransient) {
      notify(`${messageOf(error)}. Reload the page to try again.`, { isBad: true });
      return;
    }
  }
  byId("user").textContent = currentSession()?.user ?? "";
  showFrame(true);
  showAddressedView();
  sessionEvents.dispatchEvent(new Event("signed-in"));
  void showInterruptedUploads();
}

byId("sign-in").onsubmit = async (event) => {
  event.preventDefault();
  const password = inputById("password");
  try {
    await signIn(inputById("login").value.trim(), password.value);
  } catch (error) {
    byId("sign-in-error").textContent = `Cannot sign in: ${messageOf(error)}.`;
    return;
  }
  password.value = "";
  // What the page has loaded, and its uploads, are those of the user before.
  const userBefore = byId("user").textContent;
  if (userBefore && userBefore !== currentSession()?.user) startOver();
  else await enter();
};

async function leave() {
  await signOut();
  history.replaceState(null, "", location.pathname);
  startOver();
}

byId("sign-out").onclick = () => {
  if (hasUnfinishedUploads()) confirmFirst("Sign out?", "An upload is not finished, and stops.", "Sign out", leave);
  else void leave();
};

window.onhashchange = () => {
  closeDialogs();
  if (shownView) showAddressedView();
};
folderEvents.addEventListener("changed", () => {
  if (shownView === "folders" || shownView === "files") showAddressedView();
});
sessionEvents.addEventListener("expired", () => {
  showSignInForm("Your session has ended. Sign in again, and your uploads go on.");
});
followOtherTabs(() => shownView || enter());
setUpFolderView();
setUpFiles(() => caller.hasBuiltInServer);
setUpChoosing(() => {
  const folder = shownView === "folders" ? currentFolder() : undefined;
  return folder || shownView === "files" ? (choice) => startUpload(choice, folder) : undefined;
});

if (currentSession()) {
  await enter();
} else {
  showSignInForm("");
}
