//! The web page, embedded in the binary.

use serde_json::json;

use super::reply::{Response, WithHeader};
use super::{App, reply};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const SETTINGS_PATH: &str = "/page/settings.json";
const FILES: [(&str, &str, &str); 10] = [
    ("/", "text/html; charset=utf-8", include_str!("../../web/page/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("../../web/page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("../../web/page/icon.svg")),
    ("/page/main.js", SCRIPT, include_str!("../../web/page/main.js")),
    ("/page/api.js", SCRIPT, include_str!("../../web/page/api.js")),
    ("/page/view.js", SCRIPT, include_str!("../../web/page/view.js")),
    ("/page/upload.js", SCRIPT, include_str!("../../web/page/upload.js")),
    ("/page/files.js", SCRIPT, include_str!("../../web/page/files.js")),
    ("/page/activity.js", SCRIPT, include_str!("../../web/page/activity.js")),
    ("/page/xxhash.js", SCRIPT, include_str!("../../web/page/xxhash.js")),
];
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub fn has(path: &str) -> bool {
    path == SETTINGS_PATH || FILES.iter().any(|(known, ..)| *known == path)
}

pub fn serve(app: &App, path: &str) -> Response {
    let response = match FILES.iter().find(|(known, ..)| *known == path) {
        Some((_, content_type, text)) => reply::typed(200, content_type, *text),
        None => {
            reply::json(200, &json!({ "database": app.settings.database, "hasAdminToken": app.admin_token.is_some() }))
        }
    };
    response
        .with("content-security-policy", POLICY)
        .with("cache-control", "no-cache")
        .with("referrer-policy", "no-referrer")
}
