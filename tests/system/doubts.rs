//! Commits whose answer never comes, on both routes.

use crate::harness::*;

/// Dropped in this order, so that the vault's last check still has its item server.
struct Setup {
    vault: Server,
    proxy: Proxy,
    items: Server,
    api: Api,
}

fn setup(flags: &[&str]) -> Setup {
    let items = Server::items_only();
    let proxy = Proxy::to(&items.url);
    let vault = Server::behind(&proxy.url, flags).started();
    Setup { api: items.admin().at(&vault.url), vault, proxy, items }
}

impl Setup {
    /// A commit that is in doubt: its transaction, its file, and the request that repeats it.
    fn doubt(&self, api: &Api, fault: Fault) -> (String, String, Message) {
        let (transaction, id) = api.stage(b"only copy");
        let commit = api.commit(&transaction, &[&id]);
        self.proxy.spoil_next_commit(fault);
        commit.send().fails(if fault == Fault::Misreport(504) { 504 } else { 502 }, "commit_in_doubt");
        (transaction, id, commit)
    }
}

#[test]
fn a_repeated_commit_ends_every_kind_of_doubt() {
    let setup = setup(&[]);
    let faults = [
        Fault::LoseRequest,
        Fault::LoseReply,
        Fault::CutReply,
        Fault::Misreport(504),
        Fault::Misreport(500),
        Fault::Refuse(503),
    ];
    for api in ROUTES.map(|route| setup.api.on(route)) {
        for fault in faults {
            let (_, id, commit) = setup.doubt(&api, fault);
            commit.send().is(200).succeeds().says(&id).says("part.stp");
            commit.send().is(200).succeeds().says(&id);
            api.reads(&id, b"only copy");
        }
    }
    assert_eq!(setup.api.get("File/$count"), 2 * faults.len());
    assert_eq!(setup.vault.findings(), json!({}));
}

#[test]
fn a_settled_commit_is_answered_in_the_minimal_form_too() {
    let setup = setup(&[]);
    let (_, id, commit) = setup.doubt(&setup.api, Fault::LoseReply);
    assert!(commit.header("Prefer", "return=minimal").send().is(204).get("Location").unwrap().contains(&id));
}

#[test]
fn an_item_server_that_stalls_gives_504_and_its_late_yes_counts() {
    let setup = setup(&["--item-server-timeout", "2s"]);
    for api in ROUTES.map(|route| setup.api.on(route)) {
        let (transaction, id) = api.stage(b"only copy");
        setup.proxy.spoil_next_commit(Fault::Stall(3000));
        api.commit(&transaction, &[&id]).send().fails(504, "commit_in_doubt");
        eventually("the late commit lands", || api.has_file(&id));
        api.reads(&id, b"only copy");
        assert_eq!(api.progress(&transaction).json()["state"], "committed");
    }
}

#[test]
fn a_first_attempt_may_land_after_the_retry_was_refused() {
    let setup = setup(&[]);
    for api in ROUTES.map(|route| setup.api.on(route)) {
        let (transaction, id, commit) = setup.doubt(&api, Fault::LoseRequest);
        setup.proxy.spoil_next_commit(Fault::Refuse(403));
        commit.send().is(403);
        api.rollback(&transaction).send().fails(409, "transaction_in_doubt");
        setup.proxy.deliver_lost().succeeds();
        api.reads(&id, b"only copy");
        commit.send().succeeds();
    }
}

#[test]
fn bytes_in_doubt_are_unreadable_and_unchangeable() {
    let setup = setup(&[]);
    let api = &setup.api;
    let (transaction, id, _) = setup.doubt(api, Fault::LoseRequest);
    assert_eq!(api.progress(&transaction).json()["state"], "in_doubt");
    api.download(&id).send().is(404);
    api.chunk(&transaction, &id, 0, b"ONLY COPY", 9).send().fails(409, "chunk_conflict");
    api.chunk(&transaction, &new_id(), 0, b"more", 4).send().fails(409, "transaction_in_doubt");
    api.commit(&transaction, &[&new_id()]).send().fails(409, "transaction_in_doubt");
    let second = api.begin();
    api.send_file(&second, &id, b"impostor!");
    api.commit(&second, &[&id]).send().fails(409, "file_id_taken");
    assert_eq!(setup.vault.findings(), json!({ "in_doubt": 1 }));
    assert_eq!(setup.vault.status()["transactions"][0]["in_doubt"], json!([id]));
}

#[test]
fn a_file_of_the_same_id_in_another_region_neither_settles_nor_exposes_a_doubt() {
    let setup = setup(&[]);
    let (transaction, id, commit) = setup.doubt(&setup.api, Fault::LoseRequest);
    let user = json!({ "login_name": "far", "password": "secret" });
    let elsewhere = setup.api.create("Vault", json!({ "name": "far", "service_user": user }));
    let file = json!({ "id": id, "filename": "theirs", "file_size": 9, "Located": [{ "related_id": elsewhere }] });
    Api::sign_in(&setup.items.url, "far", "secret").create("File", file);
    assert!(!setup.api.download(&id).send().is_success());
    commit.send().fails(409, "conflict");
    assert_eq!(setup.api.progress(&transaction).json()["state"], "in_doubt");
}

#[test]
fn the_service_account_settles_doubts_in_the_background() {
    let setup = setup(&[]);
    for api in ROUTES.map(|route| setup.api.on(route)) {
        let (transaction, ..) = setup.doubt(&api, Fault::LoseReply);
        eventually("the doubt is settled", || api.progress(&transaction).json()["state"] == "committed");
    }
}

#[test]
fn a_commit_that_has_landed_is_settled_and_served_though_its_manifest_is_lost() {
    let setup = setup(&[]);
    let (transaction, id) = setup.api.stage(b"only copy");
    let commit = setup.api.commit(&transaction, &[&id]);
    setup.proxy.script(|request| Some(if is_commit(request) { Fault::LoseReply } else { Fault::Refuse(503) }));
    commit.send().is(502);
    std::fs::remove_file(&setup.vault.stored("manifests", &id)[0]).unwrap();
    setup.proxy.behave();
    commit.send().is(200);
    setup.api.reads(&id, b"only copy");
}

#[test]
fn a_kill_while_forwarding_loses_nothing() {
    let mut setup = setup(&[]);
    for api in ROUTES.map(|route| setup.api.on(route)) {
        let (transaction, id) = api.stage(b"only copy");
        let forwarded = |proxy: &Proxy| proxy.count("$batch") + proxy.count("InnovatorServer.aspx");
        let before = forwarded(&setup.proxy);
        setup.proxy.spoil_next_commit(Fault::Stall(1000));
        let commit = api.commit(&transaction, &[&id]);
        let _connection = commit.start(commit.body.len()).unwrap();
        eventually("the commit is on its way", || forwarded(&setup.proxy) > before);
        setup.vault.restart();
        eventually("the commit lands", || api.has_file(&id));
        api.reads(&id, b"only copy");
        commit.send().succeeds();
    }
}

#[test]
fn a_commit_goes_on_when_its_client_hangs_up() {
    let setup = setup(&[]);
    let (transaction, id) = setup.api.stage(b"only copy");
    setup.proxy.spoil_next_commit(Fault::Stall(500));
    let commit = setup.api.commit(&transaction, &[&id]);
    let connection = commit.start(commit.body.len()).unwrap();
    eventually("the commit is on its way", || setup.proxy.count("$batch") == 1);
    drop(connection);
    commit.send().is(200).says("201 Created");
    assert_eq!(setup.proxy.count("$batch"), 1);
}

#[test]
fn expiry_keeps_a_doubt_until_absence_is_proved_and_then_only_trashes_it() {
    let setup = setup(&["--transaction-ttl", "3s"]);
    let (_, id, _) = setup.doubt(&setup.api, Fault::LoseRequest);
    setup.proxy.script(|_| Some(Fault::Refuse(503)));
    eventually("expiry has cleared staging", || setup.vault.staged_files() == 0);
    assert_eq!(setup.vault.stored("manifests", &id).len(), 1);
    setup.proxy.behave();
    eventually("the doubt ends", || {
        setup.vault.status()["doubts"] == 0 && setup.vault.stored("manifests", &id).is_empty()
    });
    assert_eq!(setup.vault.stored("trash", &id).len(), 1);
    setup.vault.run(&["restore", &id]).ok();
    setup.api.reads(&id, b"only copy");
}

#[test]
fn an_item_server_that_is_down_is_no_doubt() {
    let mut items = Server::items_only();
    let vault = Server::behind(&items.url, &[]).started();
    let api = items.admin().at(&vault.url);
    let (transaction, id) = api.stage(b"only copy");
    items.kill();
    // Lets the vault notice that its pooled connections are closed.
    eventually("the vault sees the outage", || api.download(&id).send().text().contains("cannot connect"));
    assert!(api.commit(&transaction, &[&id]).send().fails(503, "item_server_unavailable").get("Retry-After").is_some());
    assert_eq!(api.progress(&transaction).json()["state"], "open");
    items.restart();
    eventually("the commit succeeds", || api.commit(&transaction, &[&id]).send().is_success());
    api.reads(&id, b"only copy");
}

#[test]
fn a_repeated_commit_does_not_bring_back_a_file_that_landed_and_was_deleted() {
    let setup = setup(&[]);
    let (transaction, id) = setup.api.stage(b"only copy");
    let commit = setup.api.commit(&transaction, &[&id]);
    // Nothing else gets through, so no background job can settle it first.
    setup.proxy.script(|request| Some(if is_commit(request) { Fault::LoseReply } else { Fault::Refuse(503) }));
    commit.send().is(502);
    setup.items.admin().delete_file(&id);
    setup.proxy.behave();
    commit.send().is(200);
    assert!(!setup.api.has_file(&id));
}
