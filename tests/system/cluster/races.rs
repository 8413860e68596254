//! Changes on different nodes at the same moment are as right as if one had followed the other.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;

const ROUNDS: usize = 12;

fn post(api: &Api, set: &str, body: Value) -> Message {
    api.odata("POST", set).json_body(&body)
}

fn values_of(api: &Api, query: &str, name: &str) -> Vec<Value> {
    api.get(query)["value"].as_array().unwrap().iter().map(|item| item[name].clone()).collect()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_id_a_login_and_a_type_are_each_given_once() {
    let cluster = cluster(3, &[]);
    let apis: [Api; 3] = cluster.apis();
    for round in 0..ROUNDS {
        for (set, body) in [
            ("Part", json!({ "id": new_id() })),
            ("User", json!({ "login_name": format!("user{round}") })),
            ("ItemType", json!({ "name": format!("Type{round}") })),
        ] {
            let replies = at_once(&apis.each_ref().map(|api| post(api, set, body.clone())));
            assert_eq!(sorted_statuses(&replies), [201, 409, 409], "{set}");
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_whose_id_is_taken_fails_alone_among_those_that_share_its_transaction() {
    let cluster = cluster(1, &[]);
    let [api] = cluster.apis();
    let mut commits = Vec::new();
    for index in 0..12 {
        let (transaction, id) = api.stage(b"solid");
        if index % 4 == 0 {
            api.create("Part", json!({ "id": id }));
        }
        commits.push(api.commit(&transaction, &[&id]));
    }
    for (index, reply) in at_once(&commits).into_iter().enumerate() {
        assert_eq!(reply.status(), if index % 4 == 0 { 409 } else { 200 }, "{}", reply.text());
    }
    assert_eq!(api.get("File/$count"), 9);
    assert_eq!(api.request("GET", "/vault/usage").send().json()["stored_bytes"], 45);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_sequence_gives_each_number_once_and_leaves_no_gap() {
    let cluster = cluster(3, &[]);
    let apis: [Api; 30] = cluster.apis();
    let sequence = apis[0].create("Sequence", json!({ "name": "Orders", "pad_to": 3 }));
    let number = json!({ "name": "item_number", "data_type": "sequence", "data_source": sequence });
    apis[0].create("ItemType", json!({ "name": "Order", "Property": [number] }));
    for _ in 0..3 {
        assert_eq!(sorted_statuses(&at_once(&apis.each_ref().map(|api| post(api, "Order", json!({}))))), [201; 30]);
    }
    let expected: Vec<_> = (1..=90).map(|number| json!(format!("{number:03}"))).collect();
    assert_eq!(values_of(&apis[1], "Order", "item_number"), expected);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn one_user_gets_a_lock_and_an_item_has_one_current_generation() {
    let cluster = cluster(3, &[]);
    let admins: [Api; 3] = cluster.apis();
    admins[0].create("ItemType", json!({ "name": "Part", "is_versionable": "1" }));
    let add_editor = |(index, admin): (usize, &Api)| {
        let (editor, id) = admin.add_user(&format!("editor{index}"));
        admin.write("PATCH", &format!("User('{id}')"), json!({ "is_admin": true })).is(200);
        editor
    };
    let users: Vec<_> = admins.iter().enumerate().map(add_editor).collect();
    let patch = |api: &Api, id: &str, body: Value| api.odata("PATCH", &format!("Part('{id}')")).json_body(&body);

    for _ in 0..ROUNDS {
        let id = admins[0].create("Part", json!({}));
        let locks: Vec<_> = users.iter().map(|user| patch(user, &id, json!({ "@aras.action": "lock" }))).collect();
        assert_eq!(sorted_statuses(&at_once(&locks)), [200, 409, 409]);

        let id = admins[0].create("Part", json!({}));
        let edits: Vec<_> = users.iter().map(|user| patch(user, &id, json!({ "by": user.url }))).collect();
        let edited = at_once(&edits).iter().filter(|reply| reply.status() == 200).count();
        let history = format!("Part?$filter=config_id eq '{id}' and generation ge 1&$orderby=generation");
        assert!(edited > 0);
        assert_eq!(values_of(&admins[1], &history, "generation"), Vec::from_iter(1..=edited + 1));
        assert_eq!(admins[2].get(&format!("Part/$count?$filter=config_id eq '{id}'")), 1);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_quota_holds_although_each_node_sees_room() {
    let cluster = cluster(3, &["--default-quota", "1000"]);
    let [admin] = cluster.apis();
    for round in 0..ROUNDS / 2 {
        let users: [Api; 3] = cluster.spread(&admin.add_user(&format!("user{round}")).0);
        let commits = users.each_ref().map(|user| {
            let (transaction, id) = user.stage(&[0; 400]);
            user.commit(&transaction, &[&id])
        });
        assert_eq!(sorted_statuses(&at_once(&commits)), [200, 200, 507]);
        assert_eq!(users[0].request("GET", "/vault/usage").send().json()["stored_bytes"], 800);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_file_keeps_its_last_located_row_and_the_server_its_last_admin() {
    let mut cluster = cluster(2, &[]);
    cluster.nodes[1].variables.insert("CHUNKVAULT_SERVICE_PASSWORD".into(), SERVICE_PASSWORD.into());
    cluster.nodes[1].restart();
    cluster.nodes.iter_mut().for_each(|node| node.skips_final_check = true);
    let apis: [Api; 2] = cluster.apis();
    let service_user = apis[0].create("User", json!({ "login_name": "far", "password": "secret" }));
    let far_vault = apis[0].create("Vault", json!({ "name": "far", "service_user": service_user }));
    let near = Api::sign_in(&apis[0].url, "vault", SERVICE_PASSWORD);
    let far = Api::sign_in(&apis[1].url, "far", "secret");
    for _ in 0..ROUNDS {
        let id = apis[0].upload(b"solid");
        far.create("Located", json!({ "source_id": id, "related_id": far_vault }));
        let delete = |vault: &Api, vault_id: &str| {
            let rows = values_of(vault, &format!("File('{id}')/Located?$filter=related_id eq '{vault_id}'"), "id");
            vault.odata("DELETE", &format!("Located('{}')", rows[0].as_str().unwrap()))
        };
        assert_eq!(sorted_statuses(&at_once(&[delete(&near, VAULT_ID), delete(&far, &far_vault)])), [204, 409]);
    }

    let mut admin = apis[0].clone();
    let mut admin_id = values_of(&admin, "User?$filter=login_name eq 'admin'", "id")[0].as_str().unwrap().to_string();
    for round in 0..ROUNDS {
        let (other, other_id) = admin.add_user(&format!("admin{round}"));
        admin.write("PATCH", &format!("User('{other_id}')"), json!({ "is_admin": true })).is(200);
        let resign =
            |api: Api, id: &str| api.odata("PATCH", &format!("User('{id}')")).json_body(&json!({ "is_admin": false }));
        let replies = at_once(&[resign(admin.at(&apis[0].url), &admin_id), resign(other.at(&apis[1].url), &other_id)]);
        assert_eq!(sorted_statuses(&replies), [200, 409]);
        if replies[0].status() == 200 {
            admin = other;
            admin_id = other_id;
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn writers_of_one_path_make_one_folder_and_a_version_each() {
    let cluster = cluster(3, &[]);
    let apis: [Api; 9] = cluster.apis();
    let commits = apis.each_ref().map(|api| {
        let (transaction, id) = api.stage(new_id().as_bytes());
        api.commit_json(&transaction, "File", &json!({ "id": id, "filename": "f", "@chunkvault.path": "/new/deep/f" }))
    });
    assert_eq!(sorted_statuses(&at_once(&commits)), [200; 9]);
    assert_eq!(apis[1].tree(), ["/new", "/new/deep", "/new/deep/f"]);
    assert_eq!(apis[2].entry("/new/deep/f")["content"]["version"], 9);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_pages_of_a_listing_show_one_moment_while_other_nodes_move_files() {
    let cluster = cluster(3, &[]);
    let [reader, movers @ ..]: [Api; 3] = cluster.apis();
    for index in 0..movers.len() {
        reader.put(&format!("/a{index}/file{index}"), b"solid");
        reader.put(&format!("/z{index}/stays"), b"solid");
    }
    // The first mover's commits take long, so the other's overtake them.
    cluster.postgres.sql(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(0.05); RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER dawdle AFTER INSERT ON entries INITIALLY DEFERRED FOR EACH ROW
         WHEN (NEW.name = 'file0') EXECUTE FUNCTION dawdle()",
    );

    let is_over = AtomicBool::new(false);
    let wrong_listing = std::thread::scope(|scope| {
        for (index, mover) in movers.iter().enumerate() {
            let is_over = &is_over;
            let mut places = [format!("/a{index}/file{index}"), format!("/z{index}/file{index}")];
            scope.spawn(move || {
                while !is_over.load(Ordering::SeqCst) {
                    mover.folders("move", json!({ "path": places[0], "to": places[1] })).is(200);
                    places.reverse();
                }
            });
        }
        let list = |_| {
            let first = reader.folders("list", json!({ "path": "/", "deep": true, "limit": 4 })).is(200).json();
            let mut paths: Vec<_> =
                first["entries"].as_array().unwrap().iter().map(|entry| entry["path"].to_string()).collect();
            pause(60);
            paths.extend(
                reader.listed(json!({ "path": "/", "deep": true, "after": first["next"], "mark": first["mark"] })),
            );
            paths
        };
        let has_each_once = |paths: &Vec<String>| {
            ["file0", "file1"].map(|name| paths.iter().filter(|path| path.contains(name)).count()) == [1, 1]
        };
        let wrong_listing = (0..40).map(list).find(|paths| !has_each_once(paths));
        is_over.store(true, Ordering::SeqCst);
        wrong_listing
    });
    assert_eq!(wrong_listing, None);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_change_that_is_stuck_on_one_node_holds_up_no_commit_or_short_listing_on_another() {
    let cluster = cluster(2, &[]);
    let [stuck, other] = cluster.apis();
    let gate = "CREATE TABLE gate (); CREATE FUNCTION wait_at_gate() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
                WHILE to_regclass('chunkvault.gate') IS NOT NULL AND pg_table_size('chunkvault.gate') = 0 LOOP
                PERFORM pg_sleep(0.05); END LOOP; RETURN NULL; END $$;
                CREATE TRIGGER wait_at_gate AFTER INSERT ON entries FOR EACH ROW WHEN (NEW.name = 'slow')
                EXECUTE FUNCTION wait_at_gate()";
    cluster.postgres.sql(gate);
    other.put("/other/file", b"solid");

    std::thread::scope(|scope| {
        let slow = scope.spawn(|| stuck.put("/slow", b"solid"));
        let waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("the change is stuck", || cluster.postgres.sql(waiting) == "1");
        let ids: BTreeSet<_> = (0..5).map(|_| other.upload(b"solid")).collect();
        other.create("Part", json!({}));
        assert_eq!(other.tree(), ["/other", "/other/file"]);
        assert!(ids.len() == 5 && !slow.is_finished());
        cluster.postgres.sql("INSERT INTO gate DEFAULT VALUES");
    });
    assert_eq!(other.tree(), ["/other", "/other/file", "/slow"]);
}
