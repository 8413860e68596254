//! Quotas, and the totals of who holds what.

use crate::harness::*;

fn usage_of(api: &Api) -> (u64, u64, u64) {
    let usage = api.request("GET", "/vault/usage").send().is(200).json();
    ["files", "stored_bytes", "staged_bytes"].map(|name| usage[name].as_u64().unwrap()).into()
}

fn first_byte_of(api: &Api, size: usize) -> Message {
    api.chunk(&api.begin(), &new_id(), 0, b"x", size).send()
}

#[test]
fn the_first_chunk_of_a_file_that_does_not_fit_is_refused_with_the_figures() {
    let mut server = Server::start(&["--default-quota", "1000"]);
    for route in ROUTES {
        let user = server.admin().add_user(&format!("{route:?}")).0.on(route);
        let stored = user.upload(&[1; 300]);
        let (transaction, id) = (user.begin(), new_id());
        user.chunk(&transaction, &id, 0, b"x", 500).send().is(200);
        server.restart();
        assert_eq!(usage_of(&user), (1, 300, 500));

        let refusal = first_byte_of(&user, 201).fails(507, "quota_exceeded");
        assert_eq!(refusal.get("Retry-After"), None);
        refusal.says("201 more bytes").says("quota of 1000").says("300 are stored").says("500 are in");
        // A file that has its room keeps it.
        user.chunk(&transaction, &id, 1, &[2; 499], 500).send().is(200);
        let exactly = user.upload(&[3; 200]);
        user.upload(b"");
        first_byte_of(&user, 1).fails(507, "quota_exceeded");

        user.rollback(&transaction).send().is(200);
        user.delete_file(&stored);
        user.delete_file(&exactly);
        assert_eq!(usage_of(&user), (1, 0, 0));
        user.upload(&[4; 1000]);
    }
}

#[test]
fn a_file_of_unknown_length_is_held_to_the_quota_too() {
    let server = Server::start(&["--default-quota", "100000"]);
    let api = server.admin();
    api.upload(&[1; 60_000]);
    for (size, words) in [(50_000, "60000 are stored"), (100_001, "whole quota of 100000")] {
        let chunk = api.chunk(&api.begin(), &new_id(), 0, &vec![2; size], size).without("Content-Range");
        chunk.chunked().send().fails(507, "quota_exceeded").says(words);

        let (id, soap) = (new_id(), api.on(Route::Soap));
        let aml = envelope(&file_aml(&id, "a.stp", ""));
        let form = soap.call("ApplyItem", "").form(&[("XMLData", aml.as_bytes()), (&id, &vec![2; size])]);
        form.send().fails(507, "quota_exceeded").says(words);
    }
    eventually("staging is empty", || server.staged_files() == 0);

    let large = Server::start(&["--default-quota", "5MiB"]);
    let api = large.admin();
    let body = || api.chunk(&api.begin(), &new_id(), 0, &vec![2; 4 * MIB], 0).without("Content-Range").chunked();
    let _held_open = body().start(3 * MIB).unwrap();
    eventually("it has arrived", || large.status()["received_bytes"].as_u64() > Some(2 * MIB as u64));
    assert!(!body().try_send().is_ok_and(|reply| reply.is_success()));
    assert!(large.log().contains("larger than your whole quota"));
}

#[test]
fn parallel_uploads_fill_a_quota_exactly() {
    let server = Server::start(&["--default-quota", "20000"]);
    let api = server.admin();
    let upload = |_| {
        let (transaction, id) = (api.begin(), new_id());
        let fits = api.chunk(&transaction, &id, 0, &[1; 1000], 1000).send().is_success();
        fits && api.commit(&transaction, &[&id]).send().succeeds().is_success()
    };
    let stored: usize = std::thread::scope(|scope| {
        let workers = [(); 8].map(|()| scope.spawn(|| (0..6).map(upload).filter(|is_stored| *is_stored).count()));
        workers.map(|worker| worker.join().unwrap()).iter().sum()
    });
    assert_eq!((stored, usage_of(&api)), (20, (20, 20_000, 0)));
}

#[test]
fn uploads_at_two_regions_cannot_pass_a_quota_together() {
    let world = world(2, &["--default-quota", "1000"]);
    for route in ROUTES {
        let user = world.admin.add_user(&format!("{route:?}")).0.on(route);
        let [first, second] = [0, 1].map(|region| user.at(&world.regions[region].server.url));
        let [(one, one_file), (other, other_file)] = [&first, &second].map(|api| api.stage(&[1; 600]));
        first.commit(&one, &[&one_file]).send().succeeds();
        second.commit(&other, &[&other_file]).send().fails(507, "quota_exceeded").says("600 are stored");

        user.delete_file(&one_file);
        second.commit(&other, &[&other_file]).send().succeeds();
    }
}

#[test]
fn a_users_own_quota_wins_and_only_an_admin_sets_it() {
    let server = Server::start(&["--default-quota", "10"]);
    let admin = server.admin();
    let (ann, id) = admin.add_user("ann");
    let path = format!("User('{id}')");
    ann.write("PATCH", &path, json!({ "quota_bytes": 5000 })).is(403);
    for wrong in [json!(-1), json!("much"), json!(1.5)] {
        admin.write("PATCH", &path, json!({ "quota_bytes": wrong })).fails(400, "bad_request");
    }

    server.run(&["user", "quota", "ann", "2KiB"]).ok();
    ann.upload(&[1; 2048]);
    server.write("more", "x");
    server.run_as("ann", &["upload", "more"]).fails(1, "quota of 2048 bytes");
    assert_eq!(server.status()["open_transactions"], 0);
    admin.request("GET", "/metrics").send().says("chunkvault_quota_refusals_total 1\n");
    assert!(server.run_as("ann", &["usage"]).ok().contains("2.00 KiB  ann"));
    server.run(&["user", "quota", "ann", "default"]).ok();
    first_byte_of(&ann, 1).says("quota of 10 bytes");
    assert!(server.log().contains("quota_bytes=2048"));
}

#[test]
fn the_trash_is_no_way_round_a_quota() {
    let items = Server::items_only();
    let server = Server::behind(&items.url, &["--default-quota", "1000"]).started();
    let ann = items.admin().add_user("ann").0.at(&server.url);
    let deleted = ann.upload(&[1; 600]);
    ann.delete_file(&deleted);
    ann.upload(&[2; 600]);
    server.run_as("ann", &["restore", &deleted]).fails(1, "quota of 1000");
    server.run(&["restore", &deleted]).ok();
    assert_eq!(usage_of(&ann), (2, 1200, 0));
}

#[test]
fn the_totals_follow_copies_moves_and_deletions() {
    let world = world(2, &[]);
    let totals = |region: usize| {
        let usage = world.regions[region].server.operate("GET", "usage").send().is(200).json();
        [&usage["files"], &usage["stored_bytes"], &usage["users"][0]["stored_bytes"]].map(|value| value.as_u64())
    };
    world.configure("rule boston --to munich --types stp");
    world.configure("rule boston --to munich --move --types pdf");
    let copied = world.at(0).upload_named("a.stp", &[1; 100]);
    let moved = world.at(0).upload_named("b.pdf", &[2; 20]);
    world.await_holders(&copied, &[0, 1]);
    world.await_holders(&moved, &[1]);
    assert_eq!([totals(0), totals(1)], [[1, 100, 120].map(Some), [2, 120, 120].map(Some)]);

    world.admin.delete_file(&copied);
    assert_eq!([totals(0), totals(1)], [[0, 0, 20].map(Some), [1, 20, 20].map(Some)]);
}

#[test]
fn the_command_the_status_and_the_metrics_show_who_holds_what() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let (ann, _) = admin.add_user("ann");
    admin.upload(&[1; 1024]);
    ann.upload(&[2; 2048]);
    ann.stage(&[3; 512]);

    let printed = server.run(&["usage"]).ok();
    let lines: Vec<_> = printed.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(lines[0], "Store 2 files, 3.00 KiB; 512 B staged");
    assert_eq!(lines[3..], ["1 2.00 KiB 512 B - ann", "1 1.00 KiB 0 B - admin"]);
    assert!(server.run(&["status"]).ok().contains("3.00 KiB; 512 B staged\n  ann  2.50 KiB\n"));
    admin
        .request("GET", "/metrics")
        .send()
        .says("chunkvault_stored_bytes 3072\n")
        .says("chunkvault_staged_bytes 512\n");
    ann.request("GET", "/admin/usage").send().is(403);
    ann.request("GET", "/Server/Usage?users=5").send().is(403);
}

#[test]
fn the_status_has_fresh_staged_bytes_while_the_item_server_is_down() {
    let mut items = Server::items_only();
    let mut vault = Server::behind(&items.url, &[]).started();
    vault.skips_final_check = true;
    let api = items.admin().at(&vault.url);
    api.upload(b"solid");
    vault.status();
    items.kill();
    api.stage(b"new");
    assert!(vault.run(&["status"]).ok().contains("1 files, 5 B (the item server does not answer); 3 B staged"));
}

#[test]
fn the_files_of_deleted_users_are_counted_together() {
    let server = Server::start(&[]);
    for login in ["ann", "bob"] {
        server.admin().add_user(login).0.upload(b"solid");
        server.run(&["user", "delete", login]).ok();
    }
    let users = server.operate("GET", "usage").send().json()["users"].take();
    assert_eq!((users.as_array().unwrap().len(), &users[0]["stored_bytes"]), (1, &json!(10)));
}
