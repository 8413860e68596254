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

const ASSETS: &[Asset] = &[
    Asset { path: "/", content_type: HTML, text: include_str!("../../../web/page/index.html") },
    Asset { path: "/page/style.css", content_type: CSS, text: include_str!("../../../web/page/style.css") },
    Asset { path: "/page/icon.svg", content_type: SVG, text: include_str!("../../../web/page/icon.svg") },
    Asset { path: "/page/main.js", content_type: SCRIPT, text: include_str!("../../../web/page/main.js") },
    Asset { path: "/page/api.js", content_type: SCRIPT, text: include_str!("../../../web/page/api.js") },
    Asset { path: "/page/view.js", content_type: SCRIPT, text: include_str!("../../../web/page/view.js") },
    Asset { path: "/page/upload.js", content_type: SCRIPT, text: include_str!("../../../web/page/upload.js") },
    Asset { path: "/page/files.js", content_type: SCRIPT, text: include_str!("../../../web/page/files.js") },
    Asset { path: "/page/activity.js", content_type: SCRIPT, text: include_str!("../../../web/page/activity.js") },
    Asset { path: "/page/xxhash.js", content_type: SCRIPT, text: include_str!("../../../web/page/xxhash.js") },
];

/// The one part of the page that is not a file: what it has to know about the server before anyone has signed in.
const SETTINGS_PATH: &str = "/page/settings.json";

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                                       connect-src 'self'; base-uri 'none'; form-action 'none'; \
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
    let settings = json!({ "database": app.settings.database, "hasAdminToken": app.admin_token.is_some() });
    reply::json(200, &settings)
}
