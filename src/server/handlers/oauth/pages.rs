//! The HTML of the sign-in page and of its notices. They have no script.

use chunkvault_wire::xml::escape;

use crate::server::reply::{self, Response, WithHeader};

/// It has no `form-action`, since browsers would hold the redirect to the client against that.
const CONTENT_SECURITY_POLICY: &str =
    "default-src 'none'; style-src 'self'; img-src 'self'; base-uri 'none'; frame-ancestors 'none'";

/// What the sign-in page shows.
pub struct SignInForm<'a> {
    pub client: &'a str,
    pub user: &'a str,
    /// Why the last attempt has failed. It is empty at first.
    pub error: &'a str,
    /// The hidden fields.
    pub carried: &'a [(&'a str, &'a str)],
}

/// Makes the sign-in page. Its form is posted to the page's own address.
pub fn sign_in(status: u16, form: &SignInForm<'_>) -> Response {
    let mut hidden = String::new();
    for (name, value) in form.carried.iter().filter(|(_, value)| !value.is_empty()) {
        hidden.push_str(&format!(r#"<input type="hidden" name="{name}" value="{}" />"#, escape(value)));
    }
    let (user_focus, password_focus) = if form.user.is_empty() { ("autofocus", "") } else { ("", "autofocus") };
    let client = escape(form.client);
    let user = escape(form.user);
    let error = escape(form.error);
    let card = format!(
        r#"<form id="sign-in" class="card" method="post">
<h2>Sign in for {client}</h2>
{hidden}
<label>User <input type="text" name="username" value="{user}" autocomplete="username" autocapitalize="none" required {user_focus} /></label>
<label>Password <input type="password" name="password" autocomplete="current-password" required {password_focus} /></label>
<p class="error" role="alert">{error}</p>
<button class="primary" type="submit">Sign in</button>
</form>"#
    );
    page(status, "Sign in", &card)
}

/// Makes a page that only tells something.
pub fn notice(status: u16, title: &'static str, text: &str) -> Response {
    page(status, title, &format!(r#"<div id="sign-in" class="card"><h2>{title}</h2><p>{}</p></div>"#, escape(text)))
}

/// All of these pages lie two folders deep, and a proxy may have put a prefix before that.
fn page(status: u16, title: &str, card: &str) -> Response {
    let html = format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8" />
<meta name="viewport" content="width=device-width, initial-scale=1" />
<title>{title} - chunkvault</title>
<link rel="icon" href="../../page/icon.svg" />
<link rel="stylesheet" href="../../page/style.css" />
</head>
<body>
<header><h1><img src="../../page/icon.svg" alt="" width="26" height="26" /> chunkvault</h1></header>
{card}
</body>
</html>
"#
    );
    reply::typed(status, "text/html; charset=utf-8", html)
        .with("content-security-policy", CONTENT_SECURITY_POLICY)
        .with("x-frame-options", "DENY")
        .with("cache-control", "no-store")
        .with("referrer-policy", "no-referrer")
}
