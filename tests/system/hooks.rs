//! What the operator's hook is asked and told.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::harness::*;

fn hooked(flags: &[&str]) -> (Server, Receiver) {
    let receiver = Receiver::start();
    (Server::new(flags).with_hook(&receiver).started(), receiver)
}

fn types_of(events: &[Value]) -> Vec<&str> {
    events.iter().map(|event| event["type"].as_str().unwrap()).collect()
}

#[test]
fn a_new_file_is_asked_about_once_with_its_user_name_and_size() {
    let (server, receiver) = hooked(&["--hook-events", "upload.requested"]);
    let (ann, ann_id) = server.admin().add_user("ann");
    for api in ROUTES.map(|route| ann.on(route)) {
        let (transaction, id) = (api.begin(), new_id());
        let send = |offset| {
            let chunk = api.chunk(&transaction, &id, offset, b"x", 8);
            chunk.header("Content-Disposition", "attachment; filename*=utf-8''Geh%C3%A4use.stp").send().is(200);
        };
        std::thread::scope(|scope| (0..8).for_each(|offset| drop(scope.spawn(move || send(offset)))));
        api.commit(&transaction, &[&id]).send().succeeds();

        let mut asked = receiver.taken("upload.requested");
        asked.retain(|event| event["data"]["transaction"] == transaction);
        let data = json!({
            "vault": VAULT_ID,
            "database": "innovatorsolutions",
            "user": { "id": ann_id, "login": "ann" },
            "transaction": transaction,
            "files": [{ "id": id, "name": "Gehäuse.stp", "size": 8 }],
        });
        assert_eq!((asked.len(), &asked[0]["data"]), (1, &data));
    }
    assert!(receiver.taken("commit.requested").is_empty() && receiver.taken("file.committed").is_empty());
}

#[test]
fn a_4xx_refuses_with_the_hooks_words_and_anything_else_is_no_yes() {
    let (server, receiver) = hooked(&["--hook-timeout", "1s"]);
    for api in ROUTES.map(|route| server.admin().on(route)) {
        receiver.answer(200);
        let ((transaction, id), other) = (api.stage(b"solid"), new_id());
        let aml = envelope(&file_aml(&other, "a.stp", ""));
        let requests = [
            api.chunk(&transaction, &other, 0, b"more", 4),
            api.chunk(&transaction, &other, 0, b"more", 4).without("Content-Range").chunked(),
            api.on(Route::Soap).call("ApplyItem", "").form(&[("XMLData", aml.as_bytes()), (&other, b"more")]),
            api.commit(&transaction, &[&id]),
        ];
        for request in &requests {
            receiver.script(|_| Some(response(422).json_body(&json!({ "message": "No drawings on Fridays" }))));
            request.send().fails(403, "refused_by_hook").says("No drawings on Fridays");
            for status in [302, 500] {
                receiver.answer(status);
                request.send().fails(503, "hook_unavailable");
            }
            receiver.script(|_| None);
            request.send().fails(503, "hook_unavailable");
        }
        receiver.script(|_| Some(response(200)).inspect(|_| pause(2000)));
        requests[3].send().fails(503, "hook_unavailable");
        assert!(!api.has_file(&id) && !api.has_file(&other));

        receiver.answer(200);
        requests[3].send().succeeds();
    }
    assert!(server.log().contains("refused_by_hook"));
}

#[test]
fn the_hook_reads_a_commits_bytes_through_any_node_until_it_has_answered() {
    let (items, s3, receiver) = (Server::items_only(), S3::start(), Receiver::start());
    let node = || Server::behind(&items.url, &[]).on_s3(&s3.url).with_hook(&receiver).started();
    let (owner, other) = (node(), node());
    let (read, bytes) = (Arc::new(Mutex::new(Vec::new())), content("hooked", MIB));
    let (kept, owner_url, other_url) = (read.clone(), owner.url.clone(), other.url.clone());
    receiver.script(move |event| {
        if let Some(url) = event["data"]["files"][0]["url"].as_str() {
            let through_other = request("GET", &url.replace(&owner_url, &other_url)).header("Range", "bytes=2-5");
            let guessed = request("GET", &url.replace("token=", "token=0"));
            kept.lock().extend([request("GET", url), through_other, guessed].map(|request| request.send()));
        }
        Some(response(200))
    });
    let id = items.admin().at(&owner.url).upload(&bytes);

    let read = read.lock();
    assert!(read[0].body == bytes && read[1].body == bytes[2..6] && read[2].status() == 404);
    let file = receiver.taken("commit.requested")[0]["data"]["files"][0].clone();
    let xxh3 = format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&bytes));
    let url = file["url"].as_str().unwrap();
    assert_eq!(
        file,
        json!({ "id": id, "name": "part.stp", "size": MIB, "xxh3": xxh3, "md5": md5_hex(&bytes), "url": url })
    );
    request("GET", url).send().fails(404, "file_not_found");
}

#[test]
fn the_repeat_of_a_commit_in_doubt_is_asked_about_too() {
    let (items, receiver) = (Server::items_only(), Receiver::start());
    let proxy = Proxy::to(&items.url);
    let vault = Server::behind(&proxy.url, &[]).with_hook(&receiver).started();
    let api = items.admin().at(&vault.url);
    let (transaction, id) = api.stage(b"solid");
    proxy.spoil_next_commit(Fault::LoseRequest);
    api.commit(&transaction, &[&id]).send().fails(502, "commit_in_doubt");
    receiver.script(|event| Some(response(if event["data"]["files"][0]["name"] == "run.exe" { 403 } else { 200 })));
    let renamed = api.commit_json(&transaction, "File", &json!({ "id": id, "filename": "run.exe" }));
    renamed.send().fails(403, "refused_by_hook");

    proxy.deliver_lost();
    assert_eq!(receiver.awaits("file.committed", &id)["data"]["file"]["name"], "part.stp");
}

#[test]
fn a_files_life_is_told_in_its_order() {
    let (mut server, receiver) = hooked(&["--hook-events", TOLD_EVENTS]);
    server.skips_final_check = true;
    let api = server.admin();
    receiver.answer(500);
    let id = api.upload(b"solid");
    api.delete_file(&id);
    server.run(&["restore", &id]).ok();
    flip_a_bit(&server.stored("files", &id)[0]);
    for _ in 0..2 {
        assert!(!api.download(&id).try_send().is_ok_and(|reply| reply.is_success()));
    }
    eventually("four events wait", || server.status()["hook"]["backlog"].as_u64() >= Some(4));
    receiver.answer(200);
    receiver.awaits("file.damaged", &id);

    let told = receiver.told_of(&id);
    assert_eq!(types_of(&told), ["file.committed", "file.deleted", "file.restored", "file.damaged"]);
    assert!(told.iter().all(|event| event["data"]["file"]["name"] == "part.stp" && event["data"]["file"]["size"] == 5));
    assert_eq!(told[0]["data"]["user"]["login"], "admin");
}

#[test]
fn a_deleted_path_is_told_at_once_and_its_file_when_that_goes() {
    let (server, receiver) = hooked(&["--hook-events", TOLD_EVENTS]);
    let api = server.admin();
    let id = api.put("/pump/a.stp", b"solid");
    api.folders("restore", json!({ "id": api.delete_path("/pump/a.stp") })).is(200);
    let folder = api.delete_path("/pump");
    assert_eq!(receiver.awaits("file.deleted", folder.as_str().unwrap())["data"]["file"]["path"], "/pump");
    api.folders("purge", json!({ "id": folder })).is(200);

    eventually("all is told", || receiver.told_of(&id).len() == 4);
    let told = receiver.told_of(&id);
    assert_eq!(types_of(&told), ["file.committed", "file.deleted", "file.restored", "file.deleted"]);
    let paths: Vec<_> = told.iter().map(|event| event["data"]["file"]["path"].as_str()).collect();
    assert_eq!(paths, [Some("/pump/a.stp"), Some("/pump/a.stp"), Some("/pump/a.stp"), None]);
}

#[test]
fn a_move_between_regions_is_no_news_and_each_region_tells_of_a_deletion_and_its_undoing() {
    let (mut world, receiver) = (world(2, &[]), Receiver::start());
    for region in &mut world.regions {
        region.server.flags.extend(["--hook-url".into(), receiver.url.clone()]);
        region.server.variables.insert("CHUNKVAULT_HOOK_SECRET".into(), HOOK_SECRET.into());
        region.server.restart();
    }
    world.configure("rule boston --to munich --move");
    let id = world.at(0).upload(b"solid");
    world.await_holders(&id, &[1]);
    world.regions[0].server.await_trashed(&id);
    world.regions.iter().for_each(|region| region.server.await_empty_backlog());
    assert_eq!(types_of(&receiver.told_of(&id)), ["file.committed"]);
    assert_eq!((receiver.taken("upload.requested").len(), receiver.taken("commit.requested").len()), (1, 1));

    world.configure("rule munich --to boston");
    let copied = world.at(1).upload(b"solid");
    world.await_holders(&copied, &[0, 1]);
    world.admin.delete_file(&copied);
    world.regions.iter().for_each(|region| region.server.await_trashed(&copied));
    world.regions[1].server.run(&["restore", &copied]).ok();
    let await_last_word = |world: &World, kind: &str| {
        for region in &world.regions {
            let last = || receiver.told_of(&copied).into_iter().rfind(|event| event["data"]["vault"] == region.id);
            eventually(kind, || last().is_some_and(|event| event["type"] == kind));
        }
    };
    await_last_word(&world, "file.restored");

    world.regions[0].server.stop();
    world.admin.delete_file(&copied);
    world.regions[1].server.run(&["restore", &copied]).ok();
    world.admin.delete_file(&copied);
    world.regions[0].server.restart();
    await_last_word(&world, "file.deleted");
}

#[test]
#[cfg(debug_assertions)]
fn a_kill_at_any_step_loses_no_event_and_a_repeat_has_the_same_id() {
    let (mut server, receiver) = hooked(&["--hook-events", TOLD_EVENTS]);
    let api = server.admin();
    for point in ["commit.forwarded", "transaction.ended", "commit.recorded", "hook.delivered"] {
        let (transaction, id) = api.stage(b"solid");
        server.restart_with(&format!("{point}=return(kill)"));
        _ = api.commit(&transaction, &[&id]).try_send();
        server.await_death();
        server.restart();
        receiver.awaits("file.committed", &id);
        server.await_empty_backlog();
        let told = receiver.told_of(&id);
        assert!(told.iter().all(|event| event["id"] == told[0]["id"]), "{point}");
        assert!(point != "hook.delivered" || told.len() == 2);
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_kill_while_a_deletion_is_followed_loses_no_event() {
    for point in ["trash.recorded", "trash.followed"] {
        // A server for each, since a removal that is left from the last round would set the kill off too early.
        let (mut server, receiver) = hooked(&["--hook-events", TOLD_EVENTS]);
        let api = server.admin();
        let id = api.upload(b"solid");
        server.restart_with(&format!("{point}=return(kill)"));
        _ = api.odata("DELETE", &format!("File('{id}')")).try_send();
        server.await_death();
        server.restart();
        assert_eq!(receiver.awaits("file.deleted", &id)["data"]["file"]["name"], "part.stp");
    }
}

#[test]
fn a_check_of_a_stopped_server_leaves_its_findings_for_the_hook() {
    let (mut server, receiver) = hooked(&["--hook-events", "file.damaged"]);
    server.skips_final_check = true;
    let id = server.admin().upload(b"solid");
    server.stop();
    flip_a_bit(&server.stored("files", &id)[0]);
    server.run(&["check", "--deep", "--data", "vault-data"]).fails(1, "damaged");
    server.restart();
    receiver.awaits("file.damaged", &id);
}

#[test]
fn a_receiver_that_hangs_holds_up_no_commit_and_its_backlog_is_bounded_and_shown() {
    let flags = ["--hook-events", "file.committed", "--hook-backlog", "3", "--hook-timeout", "1h"];
    let (mut server, receiver) = hooked(&flags);
    let gate = Arc::new(Mutex::new(()));
    let (closed, shared) = (gate.lock(), gate.clone());
    receiver.script(move |_| {
        drop(shared.lock());
        None
    });
    let api = server.admin();
    let ids = [(); 5].map(|()| api.upload(b"solid"));
    drop(closed);

    eventually("the failure shows", || server.status()["hook"]["last_error"].is_string());
    let status = server.run(&["status"]).ok();
    assert!(status.contains("backlog 3 of 3") && status.contains("2 events were DROPPED"), "{status}");
    api.request("GET", "/metrics").send().says("chunkvault_hook_backlog 3\n").says("chunkvault_hook_dropped_total 2\n");
    assert!(server.log().lines().any(|line| line.contains("is dropped") && line.contains(&ids[4])));

    server.restart();
    assert_eq!(server.status()["hook"]["backlog"], 3);
    receiver.answer(200);
    server.await_empty_backlog();
    assert_eq!(ids.map(|id| receiver.told_of(&id).len()), [1, 1, 1, 0, 0]);
}

#[test]
fn events_that_the_hook_keeps_refusing_hold_up_no_others() {
    let (server, receiver) = hooked(&["--hook-events", "file.committed"]);
    receiver.script(|event| Some(response(if event["data"]["file"]["name"] == "odd" { 400 } else { 200 })));
    let api = server.admin();
    let odd: Vec<_> = (0..600).map(|_| part("POST File", file_json(&new_id(), "odd", 0))).collect();
    api.bare_commit(&api.begin()).batch(&odd).send().succeeds();
    receiver.awaits("file.committed", &api.upload_named(&"long".repeat(1000), b"solid"));
    eventually("only the refused ones wait", || server.status()["hook"]["backlog"] == 600);
}

#[test]
fn a_new_event_does_not_wait_for_the_retries_of_all_that_have_hung() {
    let (server, receiver) = hooked(&["--hook-events", "file.committed", "--hook-timeout", "300ms"]);
    let posts = Arc::new(Mutex::new(Vec::new()));
    let seen = posts.clone();
    receiver.script(move |event| {
        let is_odd = event["data"]["file"]["name"] == "odd";
        seen.lock().push(is_odd);
        if is_odd {
            pause(400);
        }
        (!is_odd).then(|| response(200))
    });
    let api = server.admin();
    let odd: Vec<_> = (0..80).map(|_| part("POST File", file_json(&new_id(), "odd", 0))).collect();
    api.bare_commit(&api.begin()).batch(&odd).send().succeeds();
    eventually("the retries have begun", || posts.lock().len() > 80);

    let id = api.upload(b"solid");
    let posts_before = posts.lock().len();
    receiver.awaits("file.committed", &id);
    assert!(posts.lock().iter().position(|is_odd| !is_odd).unwrap() < posts_before + 24);
    receiver.answer(200);
    server.await_empty_backlog();
}

#[test]
fn a_hook_needs_a_usable_secret_and_known_events() {
    let flags = ["--hook-url", "http://127.0.0.1:1/"];
    Server::new(&flags).refuses_to_start("needs a secret in CHUNKVAULT_HOOK_SECRET");
    Server::new(&flags).with("CHUNKVAULT_HOOK_SECRET", "whsec_?").refuses_to_start("base64");
    Server::new(&["--hook-events", "file.comitted"]).refuses_to_start("file.committed");
}

#[test]
#[ignore = "needs .ci/install"]
fn the_standardwebhooks_package_accepts_the_signature_of_every_event_and_of_no_other_secret() {
    let mut hook = python("signed_hook.py").arg(HOOK_SECRET).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(hook.stdout.take().unwrap()).lines().map(Result::unwrap);
    let url = lines.next().unwrap();
    let serve = |secret| Server::new(&["--hook-url", &url]).with("CHUNKVAULT_HOOK_SECRET", secret).started();
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        let mut server = serve(HOOK_SECRET);
        server.skips_final_check = true;
        let id = server.admin().upload_named("Gehäuse \"2\".stp", b"solid");
        server.admin().delete_file(&id);
        server.run(&["restore", &id]).ok();
        flip_a_bit(&server.stored("files", &id)[0]);
        server.findings();
        server.await_empty_backlog();

        let impostor = serve("whsec_b3RoZXI=");
        let api = impostor.admin();
        api.chunk(&api.begin(), &new_id(), 0, b"x", 1).send().fails(403, "refused_by_hook").says("401");
    }));
    hook.kill().unwrap();
    hook.wait().unwrap();
    outcome.unwrap();
    let expected = format!("upload.requested,commit.requested,{TOLD_EVENTS},No matching signature found");
    assert_eq!(lines.collect::<Vec<_>>().join(","), expected);
}

#[test]
fn a_tree_is_uploaded_without_the_files_that_are_refused() {
    let (server, receiver) = hooked(&[]);
    receiver.script(|event| {
        let files = event["data"]["files"].as_array().cloned().unwrap_or_default();
        let refused = files.iter().find(|file| {
            file["name"] == "setup.exe" && file["url"].is_null() || file["path"] == "/p/tree/secret/plan.stp"
        });
        Some(refused.map_or(response(200), |file| response(403).body(format!("Not {}", file["id"]))))
    });
    for name in ["a.stp", "setup.exe", "secret/plan.stp", "z.stp"] {
        server.write(&format!("tree/{name}"), name);
    }
    server.write("tree/stub/setup.exe", "");
    let output = server.line("upload tree --to /p");
    for refused in ["tree/stub/setup.exe", "tree/setup.exe", "tree/secret/plan.stp"] {
        assert!(output.stderr.contains(&format!("not committed: {refused} was refused: Not ")), "{}", output.stderr);
    }
    output.fails(1, "3 of the files were not committed");
    assert_eq!(
        server.admin().tree(),
        ["/p", "/p/tree", "/p/tree/a.stp", "/p/tree/secret", "/p/tree/stub", "/p/tree/z.stp"]
    );

    server.line("upload tree/a.stp tree/setup.exe").fails(1, "nothing was committed");
    assert_eq!(server.status()["open_transactions"], 0);
}

#[test]
fn the_doctor_misses_neither_a_secret_nor_a_scanner() {
    let output = Server::new(&[]).line("doctor --listen 127.0.0.1:0 --hook-url http://127.0.0.1:1/ --clamd ./absent");
    assert!(output.stdout.contains("CHUNKVAULT_HOOK_SECRET"), "{}", output.stdout);
    output.fails(1, "clamd at ./absent");
}
