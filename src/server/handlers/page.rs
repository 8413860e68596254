//! Serves the web page, whose files are embedded in the binary.

use serde_json::json;

use crate::server::app::App;
use crate::server::reply::{self, Response, WithHeader};

/// One file of the page.
struct Asset {
    path: &'static str,
    content_type: &'static str,
    text: &'static str,
}

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SVG: &str = "image/svg+xml";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Embeds the file of this name in `web/page`.
macro_rules! asset {
    ($name:literal, $content_type:expr) => {
        Asset {
            path: concat!("/page/", $name),
            content_type: $content_type,
            text: include_str!(concat!("../../../web/page/", $name)),
        }
    };
}

const ASSETS: &[Asset] = &[
    Asset { path: "/", ..asset!("index.html", HTML) },
    asset!("account.js", SCRIPT),
    asset!("actions.js", SCRIPT),
    asset!("activity.js", SCRIPT),
    asset!("all-files.js", SCRIPT),
    asset!("api.js", SCRIPT),
    asset!("choosing.js", SCRIPT),
    asset!("dialogs.js", SCRIPT),
    asset!("entry-table.js", SCRIPT),
    asset!("file.svg", SVG),
    asset!("folder-view.js", SCRIPT),
    asset!("folder.svg", SVG),
    asset!("folders.js", SCRIPT),
    asset!("icon.svg", SVG),
    asset!("main.js", SCRIPT),
    asset!("pdf.js", SCRIPT),
    asset!("people.js", SCRIPT),
    asset!("preview.js", SCRIPT),
    asset!("session.js", SCRIPT),
    asset!("sharing.js", SCRIPT),
    asset!("style.css", CSS),
    asset!("transfer.js", SCRIPT),
    asset!("trash.js", SCRIPT),
    asset!("unfinished.js", SCRIPT),
    asset!("upload.js", SCRIPT),
    asset!("usage.js", SCRIPT),
    asset!("view.js", SCRIPT),
    asset!("xxhash.js", SCRIPT),
];

/// The one part of the page that is not a file: what it has to know about the server before anyone has signed in.
const SETTINGS_PATH: &str = "/page/settings.json";

/// `data:` and `blob:` are for the previews of images and PDFs, which the page has fetched itself.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; \
                                       frame-src blob:; connect-src 'self'; base-uri 'none'; form-action 'none'; \
                                       frame-ancestors 'none'; require-trusted-types-for 'script'";

fn find_asset(path: &str) -> Option<&'static Asset> {
    ASSETS.iter().find(|asset| asset.path == path)
}

/// Returns whether the path belongs to the page.
pub fn has(path: &str) -> bool {
    path == SETTINGS_PATH || find_asset(path).is_some()
}

/// Serves a path for which [`has`] holds.
pub fn serve(app: &App, path: &str) -> Response {
    let response = match find_asset(path) {
        Some(asset) => reply::typed(200, asset.content_type, asset.text),
        None => settings(app),
    };
    response
        .with("content-security-policy", CONTENT_SECURITY_POLICY)
        .with("cache-control", "no-cache")
        .with("referrer-policy", "no-referrer")
}

fn settings(app: &App) -> Response {
    let settings = json!({ "database": app.settings.database, "hasAdminToken": app.admin_token.is_some(), "trashSeconds": app.settings.trash_ttl.as_secs() });
    reply::json(200, &settings)
}
