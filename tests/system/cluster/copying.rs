//! Moving the items between SQLite and PostgreSQL, and backing them up.

use super::*;

/// All that the admin can read of some types, and of the folders.
fn everything(api: &Api) -> Value {
    let sets = ["File", "Located", "User", "Part", "Part_BOM", "Identity", "ItemType", "Permission", "Access"];
    let items = sets.map(|set| api.get(&format!("{set}?$filter=generation ge 1"))["value"].take());
    json!([items, api.folders("list", json!({ "path": "/", "deep": true })).json()["entries"]])
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_items_move_to_postgres_and_back_with_nothing_lost() {
    let postgres = Postgres::start();
    let url = postgres.url();
    let mut server = Server::new(&[]).on_sqlite().started();
    let api = server.admin();
    let (ann, _) = api.add_user("ann");
    api.create("ItemType", json!({ "name": "Part", "is_versionable": "1" }));
    let odd: Value =
        serde_json::from_str(r#"{"name": "a\u0000b\u0001", "huge": 1e999999, "nested": {"b": [1.50], "a": null}}"#)
            .unwrap();
    let part = api.create("Part", odd);
    api.write("PATCH", &format!("Part('{part}')"), json!({ "Part_BOM": [{ "related_id": api.upload(b"held") }] }))
        .is(200);
    let secret = api.put("/plans/secret.stp", b"secret");
    api.grant("/plans", &[]);
    let deleted = ann.upload(b"deleted");
    ann.delete_file(&deleted);
    server.await_trashed(&deleted);
    let before = everything(&api);

    let copy = ["items", "copy", "--to", &url];
    server.run(&copy).fails(1, "Stop that server first");
    server.stop();
    server.flags = vec!["--item-database".into(), url.clone()];
    server.refuses_to_start("chunkvault items copy");
    Output::of(server.command(&copy).env("FAILPOINTS", "items.copied=return(kill)")).fails(-1, "");
    assert!(server.run(&copy).ok().contains("and verified"));
    server.run(&copy).fails(1, "never replaces one");

    server.restart();
    assert_eq!(everything(&api), before);
    ann.download(&secret).send().is(404);
    server.run_as("ann", &["restore", &deleted]).ok();
    let later = api.put("/plans/secret.stp", b"newer");
    assert_eq!(api.entry("/plans/secret.stp")["content"]["version"], 2);
    assert_eq!(api.get("Part/$count?$filter=name eq 'a%00b%01'"), 1);
    let before = everything(&api);

    let copy_back = ["items", "copy", "--to", "vault-data"];
    server.run(&copy_back).fails(1, "stop all of its nodes");
    server.stop();
    eventually("its connections have ended", || server.run(&copy_back).stderr.contains("never replaces one"));
    std::fs::remove_dir_all(server.data.join("items")).unwrap();
    server.run(&copy_back).ok();
    server.flags.clear();
    server.refuses_to_start("--switch-item-server");
    server.flags.push("--switch-item-server".into());
    server.restart();

    assert_eq!(everything(&api), before);
    ann.reads(&deleted, b"deleted");
    api.reads(&later, b"newer");
    api.put("/plans/secret.stp", b"newest");
    assert_eq!(api.entry("/plans/secret.stp")["content"]["version"], 3);
    assert_eq!(ann.request("GET", "/vault/usage").send().json()["stored_bytes"], 7);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_copy_that_differs_from_its_original_is_undone() {
    let postgres = Postgres::start();
    let mut server = Server::new(&[]).on_sqlite().started();
    server.admin().add_user("ann");
    server.stop();
    let copy = ["items", "copy", "--to", &postgres.url()];
    Output::of(server.command(&copy).env("FAILPOINTS", "items.copied=return(kill)")).fails(-1, "");
    postgres.sql(
        "CREATE FUNCTION spoil() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NEW.login := upper(NEW.login); RETURN NEW; END';
         CREATE TRIGGER spoil BEFORE INSERT ON accounts FOR EACH ROW EXECUTE FUNCTION spoil()",
    );
    server.run(&copy).fails(1, "the table accounts differs");
    assert_eq!(postgres.sql("SELECT count(*) FROM items"), "0");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_start_on_a_copy_is_refused_once_the_original_has_been_used_again() {
    let postgres = Postgres::start();
    let mut server = Server::new(&[]).on_sqlite().started();
    server.stop();
    server.run(&["items", "copy", "--to", &postgres.url()]).ok();
    server.restart();
    server.admin().upload(b"not in the copy");
    server.stop();
    server.on_postgres(&postgres.url()).refuses_to_start("may be out of date");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dump_that_is_restored_into_the_same_server_counts_as_a_failover() {
    let postgres = Postgres::start();
    let mut server = Server::new(&[]).on_postgres(&postgres.url()).started();
    server.stop();
    let forget = || server.run(&["items", "forget-failover"]).ok();
    assert!(forget().contains("has not failed over"));
    postgres.dump_and_restore();
    assert!(forget().contains("is forgotten"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_backup_through_any_node_opens_alone_and_goes_back_into_postgres() {
    let cluster = cluster(2, &[]);
    let [first, second] = cluster.apis();
    let folder = tempfile::tempdir().unwrap();
    let backup = folder.path().join("backup");
    let back_up_through = |node: usize| cluster.nodes[node].run(&["backup", backup.to_str().unwrap()]).ok();
    let early = first.put("/a/early", b"early");
    back_up_through(0);
    let late = second.upload(b"late");
    assert!(back_up_through(1).contains("1 files copied"));

    let mut restored = Server::new(&[]).on_sqlite();
    restored.data = backup;
    restored.restart();
    restored.admin().reads(&late, b"late");
    restored.stop();

    let url = cluster.postgres.url() + "_restored";
    cluster.postgres.sql("CREATE DATABASE postgres_restored");
    restored.run(&["items", "copy", "--data", restored.data.to_str().unwrap(), "--to", &url]).ok();
    let restored = restored.on_postgres(&url).started();
    restored.admin().reads(&early, b"early");
    assert_eq!(restored.admin().tree(), ["/a", "/a/early"]);
}
