//! Against a scripted item server that answers as the vendor's reference does.

use std::collections::HashMap;
use std::sync::Arc;

use base64::Engine;
use parking_lot::Mutex;

use crate::harness::*;

#[derive(Default)]
struct Script {
    files: HashMap<String, Value>,
    commits: Vec<Message>,
    next_reply: Option<Option<Message>>,
    /// The one password that it takes. None takes any.
    password: Option<String>,
    tried_passwords: Vec<String>,
}

struct Setup {
    vault: Server,
    script: Arc<Mutex<Script>>,
    api: Api,
    _mock: Mock,
}

fn jwt(user: &str, database: &str) -> String {
    let claims = json!({ "sub": user, "database": database, "nonce": new_id() }).to_string();
    format!("good.{}.signature", base64::engine::general_purpose::URL_SAFE_NO_PAD.encode(claims))
}

/// With no space after a header's colon, as the vendor writes them.
fn batch_reply(status: &str, body: &Value) -> Message {
    let inner = format!(
        "Content-Type: application/http\r\n\r\nHTTP/1.1 {status}\r\nLocation:http://plm/odata/Document('D')\r\nOData-Version:4.0\r\nContent-Type:application/json;odata.metadata=minimal\r\n\r\n{body}"
    );
    response(200).header("Content-Type", "multipart/mixed; boundary=reply").body(multipart("reply", &[inner]))
}

fn vendor_error(status: u16) -> Value {
    let details =
        json!({ "code": "SOAP-ENV:Server", "message": "The item number is taken", "target": "System.Exception" });
    json!({ "code": status.to_string(), "message": "Bad Request", "target": "AML", "details": details })
}

fn answer(script: &mut Script, request: Message) -> Option<Message> {
    let path = request.first_line.split(' ').nth(1).unwrap().strip_prefix("/plm/Server").unwrap().to_string();
    if path.starts_with("/OAuthServerDiscovery") {
        return Some(response(200).json_body(
            &json!({ "locations": [{ "uri": format!("http://{}/plm/Server/oauth/", request.get("Host")?) }] }),
        ));
    } else if path.ends_with("openid-configuration") {
        return Some(
            response(200)
                .json_body(&json!({ "token_endpoint": format!("http://{}/plm/Server/token", request.get("Host")?) })),
        );
    } else if path == "/token" {
        let password = form_urlencoded::parse(&request.body).find(|(name, _)| name == "password")?.1.into_owned();
        script.tried_passwords.push(password.clone());
        if script.password.as_ref().is_some_and(|right| *right != password) {
            return Some(response(400).json_body(&json!({ "error": "invalid_grant" })));
        }
        return Some(
            response(200)
                .json_body(&json!({ "access_token": jwt("service", "InnovatorSolutions"), "expires_in": 3600 })),
        );
    } else if !request.get("Authorization").is_some_and(|token| token.starts_with("Bearer good."))
        && request.get("AUTHUSER").is_none()
    {
        return Some(response(401));
    } else if path.starts_with("/odata/Vault(") {
        return Some(response(200).json_body(&json!({ "id": VAULT_ID })));
    } else if let Some(id) = path.strip_prefix("/odata/File('") {
        if request.first_line.starts_with("DELETE") {
            script.files.remove(&id[..32]);
            return Some(response(204));
        }
        return Some(script.files.get(&id[..32]).map_or(response(404), |file| response(200).json_body(file)));
    } else if !is_commit(&request) {
        return Some(response(404));
    }
    let text = request.text();
    script.commits.push(request);
    script.next_reply.take().unwrap_or_else(|| {
        let file: Value = serde_json::from_str(&text[text.find('{').unwrap()..=text.rfind('}').unwrap()]).unwrap();
        script.files.insert(file["id"].as_str().unwrap().into(), file.clone());
        Some(batch_reply("201 Created", &file))
    })
}

fn setup(flags: &[&str]) -> Setup {
    let script = Arc::new(Mutex::new(Script::default()));
    let shared = script.clone();
    let mock = Mock::start(move |request| answer(&mut shared.lock(), request));
    let vault = Server::new(&[&["--item-server", &format!("{}/plm/Server/", mock.url)], flags].concat());
    let vault =
        if flags.contains(&"--service-user") { vault.with("CHUNKVAULT_SERVICE_PASSWORD", "secret") } else { vault }
            .started();
    Setup { api: Api::with_token(&vault.url, &jwt("designer", "InnovatorSolutions")), vault, script, _mock: mock }
}

#[test]
fn the_batch_is_forwarded_as_the_caller_with_relative_urls_and_one_scheme() {
    let setup = setup(&["--service-user", "vault"]);
    let (transaction, id) = setup.api.stage(b"solid");
    let file = format!(r#"{{"id": "{id}", "filename": "a.stp", "mass": 1.50E+3}}"#);
    let inner = part("POST http://elsewhere.invalid/x/odata/File", file)
        .replace("Content-Type: application/json", "Authorization: Bearer smuggled");
    let commit =
        setup.api.bare_commit(&transaction).batch(&[inner]).header("AUTHUSER", "admin").header("AUTHPASSWORD", "x");
    commit.header("X-Vault-Authorization", "Bearer forged").send().is(200).says("a.stp");
    let forwarded = setup.script.lock().commits[0]
        .clone()
        .says("POST File HTTP/1.1")
        .says("1.50E+3")
        .says("\"file_size\":5")
        .says(VAULT_ID);
    assert_eq!(forwarded.first_line, "POST /plm/Server/odata/$batch HTTP/1.1");
    assert_eq!(forwarded.get("Authorization").unwrap(), format!("Bearer {}", setup.api.token));
    assert!(forwarded.get("X-Vault-Authorization").unwrap().starts_with("Bearer good."));
    assert!(
        forwarded.get("AUTHUSER").is_none()
            && !forwarded.text().contains("smuggled")
            && !forwarded.text().contains("elsewhere")
    );
    setup.api.reads(&id, b"solid");
}

#[test]
fn several_requests_go_as_one_change_set() {
    let setup = setup(&[]);
    let ((transaction, first), second) = (setup.api.stage(b"one"), new_id());
    setup.api.send_file(&transaction, &second, b"two");
    setup.script.lock().next_reply = Some(Some(batch_reply("400 BadRequest", &vendor_error(400))));
    setup.api.commit(&transaction, &[&first, &second]).send().is(400);
    let forwarded = setup.script.lock().commits[0].clone();
    let mail =
        [format!("Content-Type: {}\r\n\r\n", forwarded.get("Content-Type").unwrap()).as_bytes(), &forwarded.body]
            .concat();
    let mail = mailparse::parse_mail(&mail).unwrap();
    assert_eq!((mail.subparts.len(), mail.subparts[0].subparts.len()), (1, 2));
    forwarded.says("Content-ID: 1").says("Content-ID: 2");
}

#[test]
fn the_item_servers_own_errors_are_passed_on_and_release_the_claim() {
    let setup = setup(&[]);
    let (transaction, id) = setup.api.stage(b"solid");
    let commit = setup.api.commit(&transaction, &[&id]);
    let own = [
        (400, batch_reply("400 BadRequest", &vendor_error(400))),
        (500, batch_reply("500 InternalServerError", &vendor_error(500))),
    ];
    for (status, reply) in own.into_iter().chain([(500, response(500).json_body(&vendor_error(500)))]) {
        setup.script.lock().next_reply = Some(Some(reply));
        let error = commit.send().fails(status, "SOAP-ENV:Server").json();
        assert_eq!(error["error"]["details"]["message"], "The item number is taken");
        assert!(setup.vault.stored("", &id).is_empty());
    }
    setup.script.lock().next_reply = Some(Some(batch_reply("204 NoContent", &json!(""))));
    let reply = commit.header("Prefer", "return=minimal").send().is(204);
    assert_eq!(reply.get("Location"), Some("http://plm/odata/Document('D')"));
}

#[test]
fn a_redirect_or_a_page_under_200_is_a_doubt_and_is_not_followed() {
    let setup = setup(&[]);
    let visited = Proxy::to(&setup.vault.url);
    for reply in [response(307).header("Location", &visited.url), response(200).body("<html>Sign in</html>")] {
        let (transaction, id) = setup.api.stage(b"solid");
        setup.script.lock().next_reply = Some(Some(reply));
        setup.api.commit(&transaction, &[&id]).send().fails(502, "commit_in_doubt");
    }
    assert_eq!(visited.count(""), 0);
}

#[test]
fn bytes_are_served_only_for_a_file_that_is_located_here_and_agrees() {
    let setup = setup(&[]);
    let id = setup.api.upload(b"solid");
    let original = setup.script.lock().files[&id].clone();
    for (name, value) in [
        ("Located", json!([{ "related_id": new_id() }])),
        ("Located", json!([])),
        ("file_size", json!(6)),
        ("checksum", json!(md5_hex("other"))),
    ] {
        setup.script.lock().files.get_mut(&id).unwrap()[name] = value;
        setup.api.download(&id).send().is(404);
        setup.script.lock().files.insert(id.clone(), original.clone());
    }
    setup.script.lock().files.get_mut(&id).unwrap()["checksum"] = md5_hex("solid").into();
    setup.api.reads(&id, b"solid");
    Api::with_token(&setup.vault.url, "bad").download(&id).send().is(401);
}

#[test]
fn databases_are_kept_apart_by_the_credentials_alone() {
    let setup = setup(&[]);
    let (id, transaction) = (setup.api.upload(b"solid"), setup.api.begin());
    let other = Api::with_token(&setup.vault.url, &jwt("designer", "../Other"));
    other.request("GET", &format!("/vault/vaultserver.aspx?dbName=InnovatorSolutions&fileId={id}")).send().is(404);
    other.progress(&transaction).is(404);
    Api::with_token(&setup.vault.url, &jwt("designer", "innovatorsolutions")).progress(&transaction).is(200);
    other.reads(&other.upload(b"theirs"), b"theirs");
    assert!(setup.vault.data.join("store/~2e~2e~2fother").is_dir());
}

#[test]
fn a_404_proves_nothing_so_a_doubt_stays_until_the_operator_names_it() {
    let setup = setup(&["--service-user", "vault", "--transaction-ttl", "2s"]);
    let (transaction, id) = setup.api.stage(b"only copy");
    setup.script.lock().next_reply = Some(None);
    setup.api.commit(&transaction, &[&id]).send().is(502);
    eventually("expiry has cleared staging", || setup.vault.staged_files() == 0);
    pause(1500);
    assert!(setup.vault.run(&["check", "--repair"]).ok().contains("1 in doubt"));
    setup.api.request("GET", "/admin/status").send().is(403);
    assert!(setup.vault.run(&["check", "--repair", &id]).ok().contains("1 trashed"));
    assert_eq!((setup.vault.stored("trash", &id).len(), &setup.vault.status()["doubts"]), (1, &json!(0)));
}

#[test]
fn what_an_operator_has_trashed_is_restored_or_purged_and_returns_if_its_file_shows() {
    let mut setup = setup(&["--service-user", "vault"]);
    let [restored, purged, hidden] = [(); 3].map(|()| setup.api.upload(b"only copy"));
    assert!(!setup.script.lock().commits[0].text().contains("chunkvault"));
    let mut files = std::mem::take(&mut setup.script.lock().files);
    assert!(setup.vault.run(&["check", "--repair", &restored, &purged, &hidden]).ok().contains("3 trashed"));
    setup.vault.run(&["restore", &restored]).ok();
    assert_eq!((setup.vault.stored("trash", &restored).len(), setup.vault.stored("", &restored).len()), (0, 2));
    files.remove(&purged);
    setup.script.lock().files = files;
    setup.vault.flags.extend(["--trash-ttl".into(), "0".into()]);
    setup.vault.restart();
    eventually("the trash is empty", || setup.vault.stored("trash", "").is_empty());
    assert!(setup.vault.stored("", &purged).is_empty());
    setup.api.reads(&restored, b"only copy");
    setup.api.reads(&hidden, b"only copy");
}

#[test]
fn a_backup_keeps_the_files_that_the_server_has_lost() {
    let setup = setup(&["--service-user", "vault"]);
    let id = setup.api.upload(b"only copy");
    assert!(setup.vault.run(&["backup", "backup"]).stderr.contains("--item-server"));
    setup.vault.stored("", &id).iter().for_each(|path| std::fs::remove_file(path).unwrap());
    assert!(setup.vault.run(&["backup", "backup"]).ok().contains("holds 1 files"));
    assert!(setup.vault.run(&["check", "--deep", "--data", "backup"]).ok().starts_with("1 files, 9 B: nothing"));
}

#[test]
fn aml_is_forwarded_unchanged_but_for_the_missing_facts() {
    let setup = setup(&[]);
    let (transaction, id) = setup.api.stage(b"solid");
    let document = |file: &str| {
        format!(
            "<Item  type='Document' action='add'><!-- kept --><name><![CDATA[a<b]]></name><native_file>{file}</native_file></Item>"
        )
    };
    let commit = setup.api.commit_aml(&transaction, &document(&file_aml(&id, "a&amp;b.stp", "")));
    let soap = |body: &str| {
        Some(Some(
            response(200)
                .header("Content-Type", "text/xml")
                .body(envelope(body).replace("<ApplyItem>", "").replace("</ApplyItem>", "")),
        ))
    };
    setup.script.lock().next_reply = soap("<s:Fault><faultcode>1</faultcode><faultstring>No.</faultstring></s:Fault>");
    commit.send().is(200).says("<faultstring>No.");
    assert!(setup.vault.stored("", &id).is_empty());
    setup.script.lock().next_reply = soap("<Result>theirs</Result>");
    commit.send().is(200).says("<Result>theirs</Result>");
    let located = format!(
        r#"<Item type="Located" action="add"><file_version>1</file_version><related_id>{VAULT_ID}</related_id></Item>"#
    );
    let filled =
        file_aml(&id, "a&amp;b.stp", &format!("<file_size>5</file_size><Relationships>{located}</Relationships>"));
    let forwarded = setup.script.lock().commits[1].clone();
    assert_eq!((forwarded.text(), forwarded.get("SOAPAction")), (envelope(&document(&filled)), Some("ApplyItem")));
}

#[test]
fn only_the_item_api_is_passed_on_through_the_vault() {
    let setup = setup(&[]);
    assert!(Api::sign_in(&setup.vault.url, "designer", "secret").token.starts_with("good."));
    setup.api.request("GET", &format!("/Server/odata/Vault('{VAULT_ID}')")).send().is(200);
    setup.api.request("GET", "/Server/web.config").send().fails(404, "not_found");
    setup.api.request("GET", "/Server/odata/%2e%2e/web.config").send().is(400);
}

#[test]
fn a_password_goes_out_as_its_md5_and_else_as_it_is() {
    let md5 = |text: &str| md5_hex(text).to_lowercase();
    let (hash, sha256) = (md5("secret"), "ab".repeat(32));
    for (given, taken, tries) in [
        ("secret", hash.clone(), 1),
        ("secret", "secret".into(), 2),
        (&hash, hash.clone(), 1),
        (&sha256, sha256.clone(), 1),
        // A password that only looks like a hash.
        (&hash, md5(&hash), 2),
    ] {
        let mut setup = setup(&["--service-user", "vault"]);
        setup.vault.kill();
        *setup.script.lock() = Script { password: Some(taken), ..Script::default() };
        setup.vault.variables.insert("CHUNKVAULT_SERVICE_PASSWORD".into(), given.into());
        setup.vault.restart();
        let id = setup.api.upload(b"solid");
        assert_eq!(setup.script.lock().tried_passwords.len(), tries, "{given}");

        let mut download = setup.vault.command(&["download", &id, "-o", "-"]);
        assert_eq!(Output::of(download.env("CHUNKVAULT_PASSWORD", given)).ok(), "solid");
        let as_a_client = token_request(&setup.vault.url, "ann", given);
        let first_line = as_a_client.first_line.replace("/token", "/token?password=plain");
        Message { first_line, ..as_a_client.clone() }.send().is(200);
        as_a_client.send();
        assert_eq!(setup.script.lock().tried_passwords.last().unwrap(), given);
    }
}

#[test]
fn the_doctor_tells_whether_the_item_server_takes_a_file() {
    let setup = setup(&["--service-user", "vault"]);
    let report = setup.vault.run(&["doctor", "--commit"]).ok();
    assert!(report.contains("it is not a chunkvault") && report.contains("it is deleted again"), "{report}");
    assert_eq!(setup.script.lock().commits.len(), 1);
    assert!(setup.script.lock().files.is_empty());

    setup.script.lock().next_reply = Some(Some(batch_reply("400 Bad Request", &vendor_error(400))));
    setup.vault.run(&["doctor", "--commit"]).fails(1, "the File is not accepted: The item number is taken");
    setup.vault.run(&["doctor"]).ok();
    assert_eq!(setup.script.lock().commits.len(), 2);

    setup.script.lock().password = Some("another".into());
    setup.vault.run(&["doctor"]).fails(1, "Check --service-user, CHUNKVAULT_SERVICE_PASSWORD");
}
