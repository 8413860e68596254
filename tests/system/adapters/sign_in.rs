//! Sessions, cookies and keys, and where they must not work or show.

use super::started;
use crate::harness::*;

fn maxauth() -> String {
    base64_of(format!("admin:{ADMIN_PASSWORD}"))
}

fn anonymous(server: &Server, method: &str, path: &str) -> Message {
    request(method, &format!("{}{path}", server.url))
}

fn log_in(server: &Server, query: &str) -> Message {
    anonymous(server, "POST", &format!("/maximo/oslc/login{query}")).header("maxauth", maxauth()).send().is(200)
}

fn whoami(server: &Server, cookie: &str) -> Message {
    anonymous(server, "GET", "/maximo/oslc/whoami?lean=1").header("Cookie", cookie)
}

fn aris_token(server: &Server) -> String {
    let query = query(&[("tenant", "default"), ("name", "admin"), ("password", ADMIN_PASSWORD), ("key", "any")]);
    text(&anonymous(server, "POST", &format!("/umc/api/tokens?{query}")).send().is(200).json()["token"])
}

#[test]
fn a_client_signs_in_in_any_of_its_ways_and_gets_exactly_one_cookie() {
    let (server, _) = started();
    let form = query(&[("j_username", "admin"), ("j_password", ADMIN_PASSWORD)]);
    let by_header = |method, path| anonymous(&server, method, path).header("maxauth", maxauth());
    let by_basic = |value: String| anonymous(&server, "POST", "/maximo/oslc/login").header("Authorization", value);
    for request in [
        by_header("POST", "/maximo/oslc/login"),
        by_header("GET", "/maximo/oslc/login"),
        by_header("GET", "/maximo/oslc"),
        by_header("GET", "/maximo/oslc/"),
        by_header("GET", "/maximo/oslc/os/mxasset?oslc.select=*"),
        by_basic(format!("Basic {}", maxauth())),
        by_basic(format!("Basic{}", maxauth())),
        anonymous(&server, "POST", "/maximo/j_security_check").body(&form),
        anonymous(&server, "GET", &format!("/maximo/j_security_check?{form}")),
    ] {
        let reply = request.send().is(200);
        assert_eq!(reply.headers.iter().filter(|(name, _)| name.eq_ignore_ascii_case("set-cookie")).count(), 1);
        let set_cookie = reply.get("Set-Cookie").unwrap();
        assert!(
            set_cookie.starts_with("JSESSIONID=") && set_cookie.ends_with("; Path=/maximo; HttpOnly; SameSite=Strict")
        );
        for echo in [reply.cookie(), format!("{}; Path=/; HttpOnly", reply.cookie()), format!("a=b; {set_cookie}")] {
            assert_eq!(whoami(&server, &echo).send().is(200).json()["loginID"], "admin");
        }
    }
}

#[test]
fn a_client_is_asked_for_its_password_and_its_cookie_works_beside_others_and_under_any_root() {
    let (server, _) = started();
    assert!(whoami(&server, "").send().is(401).get("WWW-Authenticate").unwrap().starts_with("Basic "));
    whoami(&server, &format!("JSESSIONID=0000abc:-1; {}", log_in(&server, "").cookie())).send().is(200);
    for request in [
        anonymous(&server, "POST", "/alias/maximo/oslc/login"),
        anonymous(&server, "POST", "/maximo/oslc/login").header("x-public-uri", "http://proxy.test/mx"),
    ] {
        assert!(request.header("maxauth", maxauth()).send().is(200).get("Set-Cookie").unwrap().contains("; Path=/;"));
    }
}

#[test]
fn a_client_gives_lean_once_and_a_requests_own_wins() {
    let (server, _) = started();
    let list = |cookie: &str, query: &str| {
        anonymous(&server, "GET", &format!("/maximo/oslc/os/mxsr{query}")).header("Cookie", cookie)
    };
    let is_lean = |request: Message| request.send().is(200).json().get("member").is_some();
    let (lean, plain) = (log_in(&server, "?lean=1").cookie(), log_in(&server, "").cookie());
    assert!(is_lean(list(&lean, "")) && !is_lean(list(&lean, "?lean=0")));
    assert!(!is_lean(list(&plain, "")) && is_lean(list(&plain, "?lean=1")));

    let with_password = list(&lean, "").header("maxauth", maxauth());
    assert_eq!(with_password.send().cookie(), lean);
    assert!(is_lean(with_password));
    list(&lean, "?oslc.where=(").send().refuses(400, "oslc.where");
}

#[test]
fn a_client_signs_out_with_get_and_only_that_session_ends_for_good() {
    let (mut server, admin) = started();
    let (ended, kept) = (log_in(&server, "").cookie(), log_in(&server, "").cookie());
    for _ in 0..2 {
        anonymous(&server, "GET", "/maximo/oslc/logout").header("Cookie", &ended).send().is(200);
    }
    server.restart();
    whoami(&server, &ended).send().refuses(401, "has ended");
    let id = text(&whoami(&server, &kept).send().is(200).json()["personid"]);

    admin.write("PATCH", &format!("User('{id}')"), json!({ "password": "another" })).is(200);
    whoami(&server, &kept).send().refuses(401, "has ended");
}

#[test]
#[cfg(debug_assertions)]
fn a_session_lasts_for_a_day() {
    let server = crate::clock::with_a_clock(Server::new(&ADAPTERS));
    let cookie = log_in(&server, "").cookie();
    crate::clock::shift_clock(&server, 23 * 3600);
    whoami(&server, &cookie).send().is(200);
    crate::clock::shift_clock(&server, 25 * 3600);
    whoami(&server, &cookie).send().refuses(401, "has ended");
}

#[test]
fn a_client_gets_json_for_wrong_credentials_which_are_audited_and_throttled() {
    let (server, admin) = started();
    admin.add_user("ann");
    let login = || anonymous(&server, "GET", "/maximo/oslc/login?lean=1");
    login().send().refuses(401, "sign in first");
    login().header("maxauth", "not base64!").send().refuses(401, "wrong");
    login().header("apikey", "cvk_none").send().refuses(401, "unknown");
    let guess = login().header("maxauth", base64_of("ann:guess"));
    assert!(guess.send().refuses(401, "wrong").get("Set-Cookie").is_none());
    let throttled = (0..50).map(|_| guess.send()).find(|reply| reply.status() != 401).unwrap();
    assert!(throttled.refuses(429, "too many").get("Retry-After").is_some());
    anonymous(&server, "POST", "/umc/api/tokens?name=bob&password=guess").send().refuses(401, "wrong");

    let audited = |words: [&str; 2]| server.log().lines().any(|line| words.iter().all(|word| line.contains(word)));
    assert!(audited(["login=\"ann\"", "refused"]) && audited(["login=\"ann\"", "throttled"]));
    assert!(audited(["login=\"bob\"", "sign_in_failed"]) && audited(["with=\"key\"", "sign_in_failed"]));
}

#[test]
fn a_user_has_one_maximo_key_beside_their_others_and_it_makes_no_session() {
    let (server, admin) = started();
    let other =
        text(&admin.request("POST", "/Server/ApiKeys").json_body(&json!({ "name": "ci" })).send().json()["key"]);
    let create =
        |minutes: i32| admin.maximo("POST", "apitoken/create").json_body(&json!({ "expiration": minutes })).send();
    let with_key = |key: &str| anonymous(&server, "GET", &format!("/maximo/api/whoami?lean=1&apikey={key}")).send();
    let (first, second) = (text(&create(-1).json()["apikey"]), text(&create(5).json()["apikey"]));
    create(0).refuses(400, "expiration");

    with_key(&first).refuses(401, "revoked");
    assert!(with_key(&second).is(200).get("Set-Cookie").is_none());
    let by_header = |path| anonymous(&server, "POST", path).header("apikey", &second).send();
    by_header("/maximo/api/apitoken/create?lean=1").refuses(403, "cannot make another");
    by_header("/maximo/api/apitoken/revoke").is(200);
    with_key(&second).is(401);
    with_key(&other).is(200);
}

#[test]
fn a_client_of_aris_gets_a_token_in_any_of_its_ways_and_sends_it_in_the_query_or_a_cookie() {
    let (server, _) = started();
    let form = query(&[("tenant", "default"), ("name", "admin"), ("password", ADMIN_PASSWORD)]);
    let by_form = anonymous(&server, "POST", "/umc/api/tokens").body(format!("{form}&key=any")).send().is(200);
    assert!(by_form.get("Set-Cookie").unwrap().ends_with("; Path=/abs; HttpOnly; SameSite=Strict"));
    let second_version = anonymous(&server, "POST", &format!("/umc/api/v2/tokens?{form}")).send().is(200);

    for token in [aris_token(&server), text(&by_form.json()["token"]), text(&second_version.json()["token"])] {
        let by_query = anonymous(&server, "GET", &format!("/abs/api/databases?umcsession={token}"));
        let by_cookie =
            anonymous(&server, "GET", "/abs/api/databases").header("Cookie", format!("accesstoken={token}"));
        assert_eq!(by_query.send().item(), by_cookie.send().item());
        anonymous(&server, "DELETE", &format!("/umc/api/tokens/{token}")).send().items();
        by_query.send().refuses(401, "has ended");
        by_cookie.send().refuses(401, "has ended");
    }
}

#[test]
fn a_session_works_only_on_its_own_protocols_routes() {
    let (server, admin) = started();
    let file = admin.upload(b"solid");
    let (cookie, token) = (log_in(&server, "").cookie(), aris_token(&server));
    let session = cookie.strip_prefix("JSESSIONID=").unwrap();
    for path in ["/Server/odata/File", &format!("/vault/vaultserver.aspx?fileId={file}"), "/vault/usage"] {
        anonymous(&server, "GET", path).header("Cookie", format!("{cookie}; accesstoken={token}")).send().is(401);
        for secret in [session, &token] {
            Api::with_token(&server.url, secret).request("GET", path).send().is(401);
        }
    }
    whoami(&server, &format!("JSESSIONID={token}")).send().is(401);
    anonymous(&server, "GET", &format!("/abs/api/databases?umcsession={session}")).send().is(401);
    anonymous(&server, "GET", "/abs/api/databases").header("Cookie", &cookie).send().is(401);
}

#[test]
fn another_site_can_neither_use_a_cookie_nor_plant_one() {
    let (server, admin) = started();
    let cookie = format!("{}; accesstoken={}", log_in(&server, "?lean=1").cookie(), aris_token(&server));
    let changes = [
        anonymous(&server, "POST", "/maximo/oslc/os/mxsr").body("{}"),
        anonymous(&server, "POST", &format!("/abs/api/objects/InnovatorSolutions?parent={MAIN_GROUP}"))
            .body(r#"{"type":1}"#),
        anonymous(&server, "GET", "/maximo/oslc/logout"),
    ];
    let signs = [
        ("Origin", "https://elsewhere.test"),
        ("Origin", "null"),
        ("Origin", "http://127.0.0.1:1"),
        ("Referer", "https://elsewhere.test/page"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Sec-Fetch-Site", "same-site"),
    ];
    for (name, value) in signs {
        for change in &changes {
            let reply = change.clone().header("Cookie", &cookie).header(name, value).send().is(403);
            assert!(reply.get("Access-Control-Allow-Credentials").is_none());
        }
        changes[0].clone().header("Authorization", format!("Basic {}", maxauth())).header(name, value).send().is(403);
        let login = anonymous(&server, "POST", "/maximo/j_security_check").header(name, value);
        let reply = login.body(query(&[("j_username", "admin"), ("j_password", ADMIN_PASSWORD)])).send();
        assert!(reply.get("Set-Cookie").is_none());
    }
    assert_eq!((admin.get("mxsr/$count"), admin.get("ARIS_Object/$count")), (json!(0), json!(0)));

    let link = admin.add_record("mxsr", json!({}));
    request("GET", &link).overriding("DELETE").header("Cookie", &cookie).send().is(200);
    admin.record(&link);
    changes.iter().for_each(|change| {
        drop(change.clone().header("Cookie", &cookie).header("Origin", &server.url).send().succeeds())
    });
}

#[test]
fn no_credential_reaches_the_log_the_metrics_or_a_link() {
    let server = Server::new(&ADAPTERS).with("RUST_LOG", "debug").started();
    let admin = server.admin();
    (0..3).for_each(|_| drop(admin.add_record("mxsr", json!({}))));
    let key = text(&admin.maximo("POST", "apitoken/create").send().json()["apikey"]);
    let (cookie, token) = (log_in(&server, "").cookie(), aris_token(&server));
    let session = cookie.strip_prefix("JSESSIONID=").unwrap();

    let mut seen = String::new();
    for (method, path) in [
        ("GET", format!("/maximo/api/os/mxsr?oslc.pageSize=1&pageno=2&APIKEY={key}&j_password=horse&_lpwd=horse")),
        ("GET", format!("/maximo/api/os/mxsr?oslc.pageSize=1&stablepaging=true&%61pikey={key}")),
        ("GET", format!("/maximo/api/os/mxsr/_bm8-;jsessionid={session}?apikey={key}")),
        ("GET", format!("/maximo/api/os/mxsr?apikey={key}&oslc.pageSize=1&lean=1&a=b?apikey={key}")),
        ("GET", format!("/elsewhere;jsessionid={session}")),
        ("GET", "/maximo/j_security_check?j_username=admin&j_password=wrong+horse".into()),
        ("POST", "/umc/api/tokens?name=admin&password=wrong+horse".into()),
        ("GET", format!("/umc/api/tokens/{token}")),
        ("DELETE", format!("/umc/api/token/{token}")),
        ("DELETE", format!("/a/b/umc/api/tokens/{token}")),
        ("GET", format!("/abs/api/databases/none?umcsession={token}")),
    ] {
        seen += &anonymous(&server, method, &path)
            .header("x-public-uri", "http://u:horse@proxy.test/mx?horse")
            .send()
            .text();
    }
    assert!(seen.contains("http://proxy.test/mx/os/mxsr?oslc.pageSize=1&pageno=3"), "{seen}");
    seen += &(server.log() + &anonymous(&server, "GET", "/metrics").send().text());
    assert!(seen.contains(r#"route="maximo""#) && seen.contains(r#"route="aris""#));
    for secret in [&key[..20], &session[..50], &token[..50], "horse", &maxauth()] {
        assert!(!seen.contains(secret), "{secret} is in {seen}");
    }
}

#[test]
fn each_interface_is_off_unless_it_is_named_and_needs_the_built_in_item_server() {
    for (listed, maximo, aris) in [("none", 404, 404), ("maximo", 200, 404), ("tus, ARIS", 404, 200)] {
        let server = Server::start(&["--protocols", listed]);
        let admin = server.admin();
        for reply in
            [admin.maximo("GET", "whoami").send().is(maximo), admin.aris("GET", "databases", "").send().is(aris)]
        {
            assert!(reply.status() == 200 || reply.text().contains("--protocols"));
        }
        admin.request("POST", "/Server/Adapters").send().fails(403, "forbidden");
        admin.request("GET", "/maximo/Server/odata/File").send().is(200);
    }

    let foreign = Mock::start(|request| {
        assert!(!request.text().contains("horse"));
        Some(response(404))
    });
    let mut server =
        Server::new(&[&ADAPTERS[..], &["--item-server", &format!("{}/Server", foreign.url)]].concat()).started();
    server.skips_final_check = true;
    anonymous(&server, "GET", "/maximo/oslc?lean=1")
        .header("maxauth", maxauth())
        .send()
        .refuses(501, "built-in item server");
    anonymous(&server, "POST", "/umc/api/tokens?name=a&password=horse").send().refuses(501, "built-in item server");
}
