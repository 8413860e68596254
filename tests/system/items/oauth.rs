//! The authorization code with PKCE, and refresh tokens. `web/tests/oauth.test.js` has a real client and a real browser.

use std::collections::HashMap;

use crate::harness::*;

/// The example of RFC 7636.
pub const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
pub const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";
const BACK: &str = "https://viewer.example/back";
const FLAGS: [&str; 2] = ["--oauth-clients", "viewer=https://viewer.example/back, tool=http://127.0.0.1/done"];

type Fields<'a> = &'a [(&'a str, &'a str)];

/// Writes the `usual` fields, of which the `changed` ones replace those of the same name.
fn form(usual: Fields<'_>, changed: Fields<'_>) -> String {
    let kept = usual.iter().filter(|(name, _)| changed.iter().all(|(other, _)| other != name));
    form_urlencoded::Serializer::new(String::new()).extend_pairs(kept.chain(changed)).finish()
}

fn authorize(method: &str, url: &str, changed: Fields<'_>) -> Message {
    let usual = [
        ("response_type", "code"),
        ("client_id", "viewer"),
        ("redirect_uri", BACK),
        ("scope", "Innovator offline_access"),
        ("state", "a&b \"<c>"),
        ("code_challenge", CHALLENGE),
        ("code_challenge_method", "S256"),
    ];
    request(method, &format!("{url}/OAuthServer/connect/authorize?{}", form(&usual, changed)))
}

#[track_caller]
fn sent_back(reply: Message) -> HashMap<String, String> {
    let address: url::Url = reply.is(302).get("Location").unwrap().parse().unwrap();
    address.query_pairs().into_owned().collect()
}

#[track_caller]
fn code_for_ann(url: &str, changed: Fields<'_>) -> String {
    sent_back(authorize("POST", url, changed).body("username=ann&password=secret").send())["code"].clone()
}

fn token_call(url: &str, form: String) -> Message {
    request("POST", &format!("{url}/OAuthServer/connect/token")).body(form)
}

fn exchange(url: &str, code: &str, changed: Fields<'_>) -> Message {
    let usual = [
        ("grant_type", "authorization_code"),
        ("code", code),
        ("client_id", "viewer"),
        ("redirect_uri", BACK),
        ("code_verifier", VERIFIER),
    ];
    token_call(url, form(&usual, changed))
}

fn refresh(url: &str, tokens: &Value) -> Message {
    let token = tokens["refresh_token"].as_str().unwrap();
    token_call(url, form(&[("grant_type", "refresh_token"), ("refresh_token", token), ("client_id", "viewer")], &[]))
        .send()
}

#[track_caller]
fn tokens_for_ann(url: &str) -> Value {
    exchange(url, &code_for_ann(url, &[]), &[]).send().is(200).json()
}

#[track_caller]
fn is_refused(reply: Message) {
    assert_eq!(reply.is(400).json()["error"], "invalid_grant");
}

#[test]
fn a_code_works_once_and_only_for_its_client_address_and_verifier() {
    let server = Server::start(&FLAGS);
    let url = &server.url;
    server.admin().add_user("ann");
    let page = authorize("GET", url, &[]).send().is(200).says(r#"value="a&amp;b &quot;&lt;c&gt;""#);
    assert!(page.get("Content-Security-Policy").unwrap().contains("frame-ancestors 'none'"));
    authorize("POST", url, &[])
        .body("username=<ann>&password=wrong")
        .send()
        .is(400)
        .says("is wrong")
        .says("&lt;ann&gt;");
    authorize("GET", url, &[("username", "ann"), ("password", "secret")]).send().is(200);
    assert!(server.log().contains(r#"event="sign_in_failed""#));

    let answer = sent_back(authorize("POST", url, &[]).body("username=ann&password=secret").send());
    assert_eq!(answer["state"], "a&b \"<c>");
    let code = &answer["code"];
    for wrong in [("code_verifier", CHALLENGE), ("client_id", "tool"), ("redirect_uri", "https://viewer.example/")] {
        is_refused(exchange(url, code, &[wrong]).send());
    }
    exchange(url, code, &[("code_verifier", "")]).send().is(400).says("invalid_request");
    Api::with_token(url, code).odata("GET", "Part").send().is(401);
    is_refused(refresh(url, &json!({ "refresh_token": code.replace("cvc", "cvr") })));

    let by_basic = exchange(url, code, &[("client_id", "")]).header("Authorization", "Basic dmlld2VyOg==");
    let tokens = by_basic.send().is(200).json();
    let ann = Api::with_token(url, tokens["access_token"].as_str().unwrap());
    ann.reads(&ann.upload(b"solid"), b"solid");
    ann.write("POST", "User", json!({ "login_name": "bob" })).is(403);
    is_refused(exchange(url, code, &[]).send());

    let brief = exchange(url, &code_for_ann(url, &[("scope", "Innovator")]), &[]).send().is(200).json();
    assert_eq!((brief.get("refresh_token"), brief.get("id_token")), (None, None));
}

#[test]
fn nothing_is_sent_to_an_address_that_is_not_registered() {
    let server = Server::start(&FLAGS);
    let url = &server.url;
    server.admin().add_user("ann");
    let stock = format!("{url}/InnovatorServer/Client/OAuth/PopupCallback");
    for (client, address) in [
        ("nobody", BACK),
        ("viewer", "https://viewer.example/back/../steal"),
        ("viewer", "http://127.0.0.1/done"),
        ("viewer", &stock),
        ("viewer", ""),
        ("InnovatorClient", BACK),
        ("InnovatorClient", &format!("{url}@other.example/Client/OAuth/PopupCallback")),
        ("InnovatorClient", &format!("{stock}?to=elsewhere")),
    ] {
        let asked = authorize("POST", url, &[("client_id", client), ("redirect_uri", address)]);
        asked.body("username=ann&password=secret").send().is(400).says("not registered");
    }
    code_for_ann(url, &[("client_id", "tool"), ("redirect_uri", "http://127.0.0.1:50123/done")]);
    let code = code_for_ann(url, &[("client_id", "InnovatorClient"), ("redirect_uri", &stock)]);
    request("GET", &format!("{stock}?code={code}")).send().is(200).says("Signed in");

    for (wrong, error) in [
        (("response_type", "token"), "unsupported_response_type"),
        (("code_challenge_method", "plain"), "invalid_request"),
        (("code_challenge", ""), "invalid_request"),
        (("prompt", "none"), "login_required"),
    ] {
        let answer = sent_back(authorize("POST", url, &[wrong]).body("username=ann&password=secret").send());
        assert_eq!((answer["error"].as_str(), answer.get("code"), answer.contains_key("state")), (error, None, true));
    }
}

#[test]
fn a_refresh_token_is_replaced_at_each_use_and_a_copy_ends_the_series() {
    let mut server = Server::start(&FLAGS);
    server.admin().add_user("ann");
    let (first, unrelated) = (tokens_for_ann(&server.url), tokens_for_ann(&server.url));
    let token = first["refresh_token"].as_str().unwrap();
    is_refused(refresh(&server.url, &json!({ "refresh_token": token[..token.len() - 1] })));
    let second = refresh(&server.url, &json!({ "refresh_token": format!("{token}\n") })).is(200).json();
    is_refused(refresh(&server.url, &first));
    server.restart();
    let third = refresh(&server.url, &second).is(200).json();
    Api::with_token(&server.url, third["access_token"].as_str().unwrap()).get("Part");
    let secret = third["refresh_token"].as_str().unwrap().rsplit('_').next().unwrap().as_bytes();
    let holds_secret = |path| memchr::memmem::find(&std::fs::read(path).unwrap_or_default(), secret).is_some();
    assert!(!files_under(&server.data).into_iter().any(holds_secret));

    is_refused(refresh(&server.url, &first));
    is_refused(refresh(&server.url, &third));
    assert!(server.log().contains(r#"event="token_reused""#));

    let url = &server.url;
    let at_once: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..8).map(|_| scope.spawn(|| refresh(url, &unrelated))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).filter(|reply| reply.status() == 200).collect()
    });
    assert_eq!(at_once.len(), 1);
    refresh(url, &at_once[0].json()).is(200);
}

#[test]
fn a_refresh_token_ends_with_its_users_password_or_right_to_sign_in_and_when_revoked() {
    let server = Server::start(&FLAGS);
    let (url, admin) = (&server.url, server.admin());
    let ann = format!("User('{}')", admin.add_user("ann").1);
    for changes in
        [vec![json!({ "password": "secret" })], vec![json!({ "logon_enabled": "0" }), json!({ "logon_enabled": "1" })]]
    {
        let (tokens, code) = (tokens_for_ann(url), code_for_ann(url, &[]));
        for change in changes {
            admin.write("PATCH", &ann, change).is(200);
        }
        is_refused(refresh(url, &tokens));
        is_refused(exchange(url, &code, &[]).send());
    }

    let by_password = "grant_type=password&client_id=viewer&scope=offline_access&username=ann&password=secret";
    let tokens = refresh(url, &token_call(url, by_password.into()).send().is(200).json()).is(200).json();
    assert_eq!(token_request(url, "ann", "secret").send().json().get("refresh_token"), None);
    let revoke = |name: &str| {
        let form = format!("token={}", tokens[name].as_str().unwrap());
        request("POST", &format!("{url}/OAuthServer/connect/revocation")).body(form).send()
    };
    revoke("access_token").is(400).says("unsupported_token_type");
    let signed_in = Api::with_token(url, tokens["access_token"].as_str().unwrap());
    signed_in.odata("GET", "File").send().is(200);
    revoke("refresh_token").is(200);
    revoke("refresh_token").is(200);
    signed_in.odata("GET", "File").send().is(401);
    is_refused(refresh(url, &tokens));

    let tokens = tokens_for_ann(url);
    admin.odata("DELETE", &ann).send().is(204);
    is_refused(refresh(url, &tokens));
}

#[test]
#[cfg(debug_assertions)]
fn a_code_lasts_minutes_and_a_refresh_token_thirty_days_from_its_last_use() {
    use crate::clock::{shift_clock, with_a_clock};
    const DAY: i64 = 86_400;
    let server = with_a_clock(Server::new(&FLAGS));
    let url = &server.url;
    server.admin().add_user("ann");
    let (late_code, used_code) = (code_for_ann(url, &[]), code_for_ann(url, &[]));
    let from_used_code = exchange(url, &used_code, &[]).send().is(200).json();
    let (used, idle) = (tokens_for_ann(url), tokens_for_ann(url));

    shift_clock(&server, 400);
    is_refused(exchange(url, &late_code, &[]).send());
    is_refused(exchange(url, &used_code, &[]).send());
    is_refused(refresh(url, &from_used_code));
    shift_clock(&server, 29 * DAY);
    let used = refresh(url, &used).is(200).json();
    shift_clock(&server, 31 * DAY);
    is_refused(refresh(url, &idle));
    refresh(url, &used).is(200);
    shift_clock(&server, 0);
}

#[test]
fn a_vault_in_another_process_serves_the_page_and_the_keys_for_its_item_server() {
    let items = Server::items_only();
    items.admin().add_user("ann");
    let vault = Server::behind(&items.url, &FLAGS).started();
    let code = code_for_ann(&vault.url, &[("scope", "openid offline_access")]);
    let tokens = refresh(&items.url, &exchange(&vault.url, &code, &[]).send().is(200).says("id_token").json());
    let ann = Api::with_token(&vault.url, tokens.is(200).json()["access_token"].as_str().unwrap());
    request("GET", &format!("{}/Server/jwks", vault.url)).send().is(200).says("RS256");

    // Download tokens are still checked with the right one of the two keys.
    let file = ann.upload(b"solid");
    let link = ann.odata("GET", &format!("File('{file}')/$value")).send().is(302).get("Location").unwrap().to_string();
    request("GET", &format!("{}/vault/{}", vault.url, link.split_once("/vault/").unwrap().1))
        .send()
        .is(200)
        .says("solid");
}

#[test]
fn no_password_is_asked_for_or_passed_on_for_a_foreign_item_server() {
    let foreign = Mock::start(|_| Some(response(404)));
    let mut vault = Server::start(&[&FLAGS[..], &["--item-server", &foreign.url]].concat());
    vault.skips_final_check = true;
    let configuration = request("GET", &format!("{}/OAuthServer/.well-known/openid-configuration", vault.url)).send();
    assert_eq!(configuration.is(200).json().get("authorization_endpoint"), None);
    authorize("GET", &vault.url, &[]).send().is(501).says("its own");
    authorize("POST", &vault.url, &[]).body("username=ann&password=secret").send().is(501);
}
