//! Data that earlier versions have stored. A released fixture is never made again: it stands for what users have.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

fn fixture(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{format}"))
}

fn id(format: u32, name: &str) -> String {
    let ids: Value = serde_json::from_slice(&fs::read(fixture(format).join("ids.json")).unwrap()).unwrap();
    ids[name].as_str().unwrap().into()
}

/// Not started yet. However old the fixture is, nothing in it has expired, since no server has run on it.
fn server_on(format: u32) -> Server {
    let server = Server::new(&[]).with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD);
    copy_tree(&fixture(format).join("data"), &server.data);
    server
}

/// Every fixture has a committed file, an open upload, a commit in doubt, and a file in the trash.
fn is_whole(server: &Server, format: u32) {
    let api = server.admin();
    let id = |name| id(format, name);
    api.reads(&id("committed"), b"committed bytes");
    assert_eq!(api.get("Document?$expand=native_file")["value"][0]["native_file"]["filename"], "Zeichnung ü.stp");
    Api::sign_in(&server.url, "designer", "secret").reads(&id("committed"), b"committed bytes");
    api.chunk(&id("open_transaction"), &id("open"), 5, b"bytes", 10).send().is(200);
    api.commit(&id("open_transaction"), &[&id("open")]).send().is(200);
    api.reads(&id("open"), b"open bytes");
    assert_eq!(api.progress(&id("doubt_transaction")).json()["state"], "in_doubt");
    api.commit(&id("doubt_transaction"), &[&id("doubt")]).send().is(200);
    api.reads(&id("doubt"), b"doubt bytes");
    assert_eq!(server.run(&["trash"]).ok().lines().count(), 1);
    server.run(&["restore", &id("trashed")]).ok();
    api.reads(&id("trashed"), b"trashed bytes");
    assert_eq!((server.findings(), server.stored("trash", "").len()), (json!({}), 0));
    let usage = server.operate("GET", "usage").send().json();
    assert_eq!([&usage["files"], &usage["stored_bytes"]], [4, 49]);
}

#[test]
fn a_data_folder_of_format_1_opens_whole() {
    let server = server_on(1).started();
    is_whole(&server, 1);
    // Nothing says who could read the deleted File.
    Api::sign_in(&server.url, "designer", "secret").download(&id(1, "trashed")).send().is(404);
    for file in ["node.json", "store/vault.meta/identity.json"] {
        assert!(fs::read_to_string(server.data.join(file)).unwrap().contains("\"format\":2"), "{file}");
    }
}

/// Stores items as format 1 has, each made by the user with the given login.
fn add_to_format_1(server: &Server, items: &[(&str, &str, &str, Value)]) {
    let database = rusqlite::Connection::open(server.data.join("items/items.sqlite")).unwrap();
    let insert = "INSERT INTO items (id, type, created_on, modified_on, created_by, modified_by, props) \
                  SELECT ?1, ?2, 1, 1, user, user, ?4 FROM accounts WHERE login = ?3";
    for (id, kind, login, properties) in items {
        assert_eq!(database.execute(insert, [id, kind, login, &properties.to_string().as_str()]), Ok(1));
    }
}

#[test]
fn what_clients_stored_in_format_1_under_names_that_now_mean_something_stays_as_it_is() {
    let server = server_on(1);
    let [part, item_type, world] = [new_id(), new_id(), new_id()];
    let stored = json!({
        "generation": "seven", "is_current": "0", "major_rev": 3, "config_id": "mine", "itemtype": "gear", "sort_order": "z",
        "is_released": true, "state": "Released", "xp-cost": 1.5, "xp-tags": ["a", 1], "label": "Zahnrad",
    });
    add_to_format_1(
        &server,
        &[
            (&part, "Part", "designer", stored.clone()),
            (&item_type, "ItemType", "designer", json!({ "name": "Part", "is_versionable": "1" })),
            (&world, "Identity", "designer", json!({ "name": "World" })),
        ],
    );
    let server = server.started();
    let (admin, designer) = (server.admin(), Api::sign_in(&server.url, "designer", "secret"));
    let address = format!("Part('{part}')");
    let is_unchanged =
        |item: Value| stored.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&item[name], value));
    is_unchanged(designer.get("Part?$filter=generation eq 'seven' and is_current eq '0'")["value"][0].take());

    // The ItemType is an ordinary user's, and so makes no generation until an admin saves it.
    let edited = designer.write("PATCH", &address, json!({ "xp-new": 1 })).is(200).json();
    assert_eq!(edited["id"], part);
    is_unchanged(edited);
    assert_eq!(admin.get(&format!("Identity('{world}')"))["@chunkvault.dormant"], true);
    admin.write("PATCH", &format!("ItemType('{item_type}')"), json!({})).is(200);
    let next = designer.write("PATCH", &address, json!({ "name": "gear" })).is(200).json();
    assert_eq!(
        (&next["generation"], &next["config_id"], &next["xp-tags"]),
        (&json!(2), &json!(part), &stored["xp-tags"])
    );
    assert_eq!(designer.get("Alias/$count?$filter=source_id/login_name eq 'designer'"), 1);
}

#[test]
fn generations_groups_translations_and_refresh_tokens_of_format_2_open_whole() {
    let server = server_on(2).started();
    let form = format!("grant_type=refresh_token&client_id=viewer&refresh_token={}", id(2, "refresh_token"));
    let tokens = request("POST", &format!("{}/OAuthServer/connect/token", server.url)).body(form).send().is(200).json();
    let designer = Api::with_token(&server.url, tokens["access_token"].as_str().unwrap());
    let history =
        designer.get("Sheet?$filter=generation ge 1&$orderby=generation&$expand=Sheet_Note&lang=de")["value"].take();
    for (index, is_current) in ["0", "1"].into_iter().enumerate() {
        let sheet = &history[index];
        assert_eq!((&sheet["is_current"], &sheet["title#@aras.lang.de"]), (&json!(is_current), &json!("Blatt")));
        assert_eq!(
            (&sheet["Sheet_Note"][0]["text"], &sheet["xp-cost@aras.restricted"]),
            (&json!("kept"), &json!(true))
        );
    }
    assert_eq!(server.admin().add_user("outsider").0.get("Sheet/$count"), 0);
}

#[test]
fn a_data_folder_of_format_2_opens_whole() {
    let server = server_on(2).started();
    assert!(server.run_as("designer", &["trash"]).ok().contains(&id(2, "trashed")));
    is_whole(&server, 2);
    assert_eq!(server.admin().get("Part?$select=native_file")["value"][0]["native_file@aras.id"], id(2, "trashed"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_items_of_each_format_are_whole_after_a_copy_into_postgres() {
    for format in [1, 2] {
        let postgres = Postgres::start();
        let server = server_on(format).on_postgres(&postgres.url());
        server.run(&["items", "copy", "--to", &postgres.url()]).ok();
        is_whole(&server.started(), format);
    }
}

/// The fixture is what `pg_dump` has made of the items of `data`.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_database_of_format_2_opens_whole() {
    let postgres = Postgres::start();
    postgres.run_script(&fixture(2).join("postgres.sql"));
    let server = server_on(2).on_postgres(&postgres.url());
    fs::remove_dir_all(server.data.join("items")).unwrap();
    is_whole(&server.started(), 2);
}

#[test]
fn tus_uploads_totals_and_queued_events_of_format_2_open_whole() {
    let receiver = Receiver::start();
    let server = Server::new(&TUS).with_hook(&receiver);
    copy_tree(&fixture(2).join("tus-and-hook"), &server.data);
    let server = server.started();
    let api = server.admin();
    let upload =
        |name: &str| TusUpload { path: format!("/tus/{}", id(2, &format!("tus_{name}_upload"))), file: String::new() };
    api.creation(87).send().fails(507, "quota_exceeded").says("100 bytes, of which 6 are stored and 8 are in");

    assert_eq!(api.head(&upload("stored")).offset(), 6);
    assert_eq!(receiver.awaits("file.committed", &id(2, "tus_stored"))["data"]["file"]["name"], "a.stp");
    api.patch(&upload("growing"), 4, b"ing").header("Upload-Length", "7").send().is(204);
    api.reads(&id(2, "tus_growing"), b"growing");
    api.reads(&api.joining(&[&upload("part")]).send().created().file, b"part");
}

#[test]
fn the_records_and_models_of_format_2_open_whole() {
    let server = Server::new(&ADAPTERS);
    copy_tree(&fixture(2).join("adapters"), &server.data);
    let server = server.started();
    let api = server.admin();
    let asset = api.record("os/mxasset/_MTAwMS9T?inlinedoc=1");
    assert_eq!((&asset["status"], &asset["assetmeter"][0]["metername"]), (&json!("IDLE"), &json!("RUN")));
    assert_eq!(
        (&asset["doclinks"][0]["documentdata"], &asset["doclinks"][1]["urlname"]),
        (&json!("aGk="), &json!("example.com"))
    );
    api.maximo("DELETE", &text(&asset["href"])).send().is(200);
    assert_eq!(api.record(&api.add_record("mxasset", json!({})))["assetnum"], "1002");

    let model = api
        .aris("GET", "groups", &format!("/{}/children?withmodels=true", text(&api.entry("/Plant")["id"])))
        .send()
        .item();
    let options = "withcontent=true&attributes=1,9,5&language=de&withstyledtext=true";
    let content = api.aris("GET", "models", &format!("/{}?{options}", text(&model["guid"]))).send().item();
    let attributes = &content["modelobjects"][0]["attributes"];
    assert_eq!(
        [&attributes[0]["value"], &attributes[1]["styled_value"], &attributes[2]["value"]],
        ["Pumpe", "<b>big</b>", "aGk="]
    );
    assert_eq!(content["modelconnections"][0]["type"], 7);
    api.grant("/Plant", &[]);
    assert_eq!(api.add_user("ann").0.get("ARIS_Object/$count"), 0);
}

#[test]
fn a_commit_that_a_power_cut_left_only_in_a_log_of_format_2_comes_back() {
    let server = server_on(2);
    copy_tree(&fixture(2).join("commit-log"), &server.data.join("commit-log"));
    let server = server.started();
    let api = server.admin();
    assert_eq!(api.progress(&id(2, "logged_transaction")).json()["state"], "in_doubt");
    api.commit(&id(2, "logged_transaction"), &[&id(2, "logged")]).send().is(200);
    api.reads(&id(2, "logged"), b"logged bytes");
}

#[test]
#[cfg(debug_assertions)]
fn the_upgrade_from_format_1_survives_a_kill_at_each_step() {
    for step in ["upgrade.items", "upgrade.paired", "upgrade.identity", "upgrade.trash"] {
        let mut server = server_on(1);
        server.try_start(&format!("{step}=return(kill)")).expect_err(step);
        server.restart();
        is_whole(&server, 1);
    }
}

#[test]
fn a_file_of_format_1_gets_its_digest_from_the_first_scrub() {
    let mut server = server_on(1);
    if cfg!(debug_assertions) {
        server.try_start("upgrade.trash=return(kill)").unwrap_err();
    }
    server.restart();
    let committed = id(1, "committed");
    let vault = Api::sign_in(&server.url, "vault", SERVICE_PASSWORD);
    eventually("it has one", || vault.get(&format!("File('{committed}')"))["@chunkvault.origin"]["xxh3"].is_string());
    fs::remove_file(&server.stored("manifests", &committed)[0]).unwrap();
    server.admin().reads(&committed, b"committed bytes");
}

#[test]
fn bytes_are_taken_for_a_file_with_no_digest_only_on_an_operators_word() {
    let mut server = server_on(1);
    server.flags = ["--transaction-ttl", "1s", "--trash-ttl", "0"].map(String::from).into();
    let committed = id(1, "committed");
    fs::remove_file(&server.stored("manifests", &committed)[0]).unwrap();
    server.restart();
    server.run(&["check", "--repair"]).fails(1, "no bytes");
    server.admin().download(&committed).send().is(404);
    server.run(&["restore", &committed]).ok();
    server.admin().reads(&committed, b"committed bytes");
}

#[test]
fn another_database_is_refused_for_a_folder_or_a_backup_of_format_1() {
    for is_backup in [false, true] {
        let mut server = server_on(1);
        if is_backup {
            fs::remove_file(server.data.join("last-run.toml")).unwrap();
        }
        server.flags = vec!["--database".into(), "Other".into()];
        server.refuses_to_start("not Other; check --database");
    }
}
