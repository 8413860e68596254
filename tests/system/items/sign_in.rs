use crate::harness::*;

#[test]
fn a_client_discovers_the_endpoint_signs_in_and_finds_its_vault() {
    let server = Server::start(&[]);
    let discovery = request("GET", &format!("{}/Server/OAuthServerDiscovery.aspx", server.url)).send().json();
    let issuer = discovery["locations"][0]["uri"].as_str().unwrap();
    for (slash, password) in [("", ADMIN_PASSWORD.to_string()), ("/", md5_hex(ADMIN_PASSWORD))] {
        let configuration = request("GET", &format!("{issuer}{slash}.well-known/openid-configuration")).send().json();
        let fields = [
            ("grant_type", "password"),
            ("client_id", "IOMApp"),
            ("username", "Admin"),
            ("password", &password),
            ("database", "InnovatorSolutions"),
        ];
        let granted = request("POST", configuration["token_endpoint"].as_str().unwrap())
            .form(&fields.map(|(name, value)| (name, value.as_bytes())))
            .send();
        let api = Api::with_token(&server.url, granted.is(200).json()["access_token"].as_str().unwrap());
        let me = api.get("User")["value"][0]["id"].as_str().unwrap().to_string();
        assert_eq!(api.get(&format!("User('{me}')?$select=default_vault"))["default_vault@aras.id"], VAULT_ID);
    }
    request("GET", &format!("{}/Server/odata/User", server.url)).send().fails(401, "unauthorized");
}

#[test]
fn guessing_is_throttled_without_ending_sessions() {
    let server = Server::start(&[]);
    let api = server.admin();
    for login in ["admin", "nobody"] {
        token_request(&server.url, login, "wrong").send().is(400).says("invalid_grant");
        let throttled = (0..20)
            .map(|guess| token_request(&server.url, login, &guess.to_string()).send())
            .find(|reply| reply.status() == 429);
        assert!(throttled.unwrap().get("Retry-After").is_some());
    }
    api.get("User");
    eventually("the right password works again", || {
        token_request(&server.url, "admin", ADMIN_PASSWORD).send().status() == 200
    });
}

#[test]
fn a_user_changes_their_own_password_and_old_tokens_end() {
    let server = Server::start(&[]);
    let ((user, me), (_, other)) = (server.admin().add_user("designer"), server.admin().add_user("other"));
    user.write("PATCH", &format!("User('{other}')"), json!({ "password": "new" })).is(403);
    user.write("PATCH", &format!("User('{me}')"), json!({ "password": "new" })).is(200);
    user.odata("GET", "User").send().is(401);
    token_request(&server.url, "designer", "secret").send().is(400);
    Api::sign_in(&server.url, "designer", "new");
    server.admin().write("POST", "User", json!({ "login_name": "DESIGNER" })).is(409);
}

#[test]
fn an_api_key_works_everywhere_until_it_is_revoked_or_expires() {
    let server = Server::start(&[]);
    let (user, _) = server.admin().add_user("designer");
    let make = |body: Value| user.request("POST", "/Server/ApiKeys").json_body(&body).send().is(201).json();
    let (lasting, brief) = (make(json!({ "name": "lasting" })), make(json!({ "name": "brief", "expires_in": 1 })));
    let key = Api::with_token(&server.url, lasting["key"].as_str().unwrap());
    let (transaction, id) = key.stage(b"by script");
    key.commit(&transaction, &[&id]).without("Authorization").header("apikey", &key.token).send().is(200);
    key.request("POST", "/Server/ApiKeys").json_body(&json!({ "name": "heir" })).send().is(403);
    assert!(!user.request("GET", "/Server/ApiKeys").send().says("lasting").text().contains(&key.token));
    assert!(
        files_under(&server.data).iter().all(|path| memchr::memmem::find(
            &std::fs::read(path).unwrap_or_default(),
            key.token.as_bytes()
        )
        .is_none())
    );
    let revoke = format!("/Server/ApiKeys/{}", lasting["id"].as_str().unwrap());
    server.admin().add_user("other").0.request("DELETE", &revoke).send().is(404);
    user.request("DELETE", &revoke).send().is(204);
    key.download(&id).send().is(401);
    eventually("the brief key expires", || {
        Api::with_token(&server.url, brief["key"].as_str().unwrap()).odata("GET", "Part").send().status() == 401
    });
}

#[test]
fn the_first_start_generates_a_password_and_prints_it_once() {
    use std::os::unix::fs::PermissionsExt;
    let mut server = Server::new(&[]);
    server.variables.remove("CHUNKVAULT_ADMIN_PASSWORD");
    server.restart();
    let path = server.data.join("admin-password");
    let password = std::fs::read_to_string(&path).unwrap().trim().to_string();
    assert!(password.len() >= 20 && server.greeting.contains(&password) && !server.log().contains(&password));
    assert_eq!(std::fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
    server.restart();
    assert!(!server.greeting.contains(&password));
    server.run(&["ls"]).ok();
    std::fs::remove_file(server.data.join("admin-password")).unwrap();
    server.flags.push("--reset-admin-password".into());
    server.restart();
    token_request(&server.url, "admin", &password).send().is(400);
    server.run(&["ls"]).ok();
    // Refused before any connection is made.
    server.run(&["ls", "--url", "http://vault.invalid"]).fails(1, "no credentials");
}

#[test]
fn an_admins_key_gains_no_credential_that_outlives_it() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let me = format!("User('{}')", admin.get("User")["value"][0]["id"].as_str().unwrap());
    let other = format!("User('{}')", admin.add_user("designer").1);
    let made = admin.request("POST", "/Server/ApiKeys").json_body(&json!({ "name": "script" })).send().is(201).json();
    let key = Api::with_token(&server.url, made["key"].as_str().unwrap());
    let mole = json!({ "login_name": "mole", "password": "mine", "is_admin": true });
    for (method, path, body) in [
        ("PATCH", &*me, json!({ "password": "mine", "login_name": "admin" })),
        ("PUT", &format!("{me}/password"), json!({ "value": "mine" })),
        ("PATCH", &other, json!({ "password": "mine" })),
        ("POST", "User", mole.clone()),
        ("POST", "Part", json!({ "owned_by_id": mole })),
    ] {
        key.write(method, path, body).fails(403, "forbidden");
    }
    key.aml(r#"<Item type="User" action="add"><login_name>mole</login_name><password>mine</password></Item>"#)
        .says("an API key cannot");
    key.request("GET", "/admin/backup/items").send().fails(403, "forbidden");
    key.write("PATCH", &other, json!({ "first_name": "Dana" })).is(200);
    key.request("GET", "/admin/status").send().is(200);
}

#[test]
fn an_admin_who_is_deleted_or_demoted_loses_the_operators_routes_at_once() {
    let (alone, items) = (Server::start(&[]), Server::items_only());
    let region = Server::behind(&items.url, &[]).started();
    for server in [&alone, &region] {
        let admin = server.admin();
        let id = admin.create("User", json!({ "login_name": "second", "password": "secret", "is_admin": true }));
        let (second, address) = (Api::sign_in(&server.url, "second", "secret"), format!("User('{id}')"));
        second.request("GET", "/admin/status").send().is(200);
        admin.write("PATCH", &address, json!({ "is_admin": false })).is(200);
        second.request("GET", "/admin/status").send().is(403);
        admin.write("PATCH", &address, json!({ "is_admin": true })).is(200);
        second.request("GET", "/vault/trash").send().is(200);
        admin.odata("DELETE", &address).send().is(204);
        for path in ["/vault/trash", "/admin/status"] {
            second.request("GET", path).send().is(401);
        }
        second.call("BeginTransaction", "").send().is(401);
    }
}

#[test]
fn short_passwords_earn_a_warning_and_can_be_refused() {
    let mut server = Server::new(&["--min-password-length", "14"]);
    server.refuses_to_start("CHUNKVAULT_ADMIN_PASSWORD is refused");
    server.flags[1] = "6".into();
    server.restart();
    let add = |login: &str, password: &str| {
        Output::of(server.command(&["user", "add", login]).env("CHUNKVAULT_NEW_PASSWORD", password))
    };
    add("ann", "äöüäö").fails(1, "--min-password-length (6 characters)");
    add("ann", "secret").fails(0, "warning: this password is short");
    assert_eq!(add("bob", "long enough for anyone").stderr, "");
    let ann = Api::sign_in(&server.url, "ann", "secret");
    let me = format!("User('{}')", ann.get("User?$filter=login_name eq 'ann'")["value"][0]["id"].as_str().unwrap());
    ann.write("PATCH", &me, json!({ "password": "short" })).fails(400, "bad_request");
    server.flags[1] = "30".into();
    server.restart();
    let printed = server.run(&["user", "add", "carol"]).ok();
    Api::sign_in(&server.url, "carol", printed.trim().rsplit('\t').next().unwrap());
}
