//! Where tus meets quotas, the hook and the virus scanner.

use super::serve;
use crate::harness::*;
use crate::scanning::{Clamd, VIRUS};

#[test]
fn a_quota_holds_at_the_creation_and_while_a_deferred_upload_grows() {
    let (mut server, api) = serve(&["--default-quota", "1000"]);
    api.creation(1001).send().fails(507, "quota_exceeded");
    let reserved = api.creation(400).send().created();
    let growing = api.deferred_creation().tus_bytes(&[1; 500]).send().created();
    server.restart();
    api.creation(101).send().fails(507, "quota_exceeded").says("900 are in unfinished");
    let more = api.patch(&growing, 500, &[1; 101]);
    for too_much in [more.clone(), more.chunked(), api.patch(&growing, 500, b"").header("Upload-Length", "601")] {
        too_much.send().fails(507, "quota_exceeded");
    }
    api.tus("DELETE", &reserved.path).send().is(204);
    api.patch(&growing, 500, &[1; 500]).header("Upload-Checksum", "sha1 AAAA").send().is(460);
    assert_eq!(api.request("GET", "/vault/usage").send().json()["staged_bytes"], 500);
    api.patch(&growing, 500, &[1; 100]).header("Upload-Length", "600").send().is(204);

    // Parts make way for the file that they become, but only once.
    let parts = [api.partial(&[2; 200]), api.partial(&[3; 200])];
    api.joining(&[&parts[0], &parts[1], &parts[0]]).send().fails(507, "quota_exceeded");
    api.joining(&[&parts[0], &parts[1]]).send().is(201);
    assert_eq!(api.request("GET", "/vault/usage").send().json()["stored_bytes"], 1000);
}

#[test]
fn the_hook_is_asked_at_the_creation_and_at_the_last_byte() {
    let receiver = Receiver::start();
    let server = Server::new(&TUS).with_hook(&receiver).started();
    let api = server.admin();
    let creation = api.creation(5).metadata(&[("filename", "a.stp")]);
    receiver.script(|_| Some(response(403).body("Not today")));
    creation.send().fails(403, "refused_by_hook").says("Not today");
    assert_eq!(server.status()["open_transactions"], 0);

    receiver.answer(200);
    let upload = creation.send().created();
    let files = json!([{ "id": upload.file, "name": "a.stp", "size": 5 }]);
    assert_eq!(receiver.taken("upload.requested")[0]["data"]["files"], files);
    receiver.answer(500);
    api.patch(&upload, 0, b"solid").send().fails(503, "hook_unavailable");
    assert_eq!(api.head(&upload).offset(), 4);
    receiver.answer(200);
    api.patch(&upload, 4, b"d").send().is(204);
    receiver.awaits("file.committed", &upload.file);

    api.joining(&[&api.partial(b"part")]).metadata(&[("name", "b.stp"), ("folder", "pump")]).send().is(201);
    let last_file =
        |kind, back: usize| receiver.taken(kind).iter().rev().nth(back).unwrap()["data"]["files"][0].clone();
    assert_eq!([1, 0].map(|back| last_file("upload.requested", back)["partial"].as_bool()), [Some(true), None]);
    assert_eq!(last_file("commit.requested", 0)["path"], "/pump/b.stp");
}

#[test]
#[ignore = "needs clamd"]
fn an_infected_upload_ends_even_if_the_virus_is_split_over_parts() {
    let clamd = Clamd::start("");
    let (server, api) = serve(&["--clamd", &clamd.socket, "--clamd-max-size", "100"]);
    let upload = api.creation(VIRUS.len()).metadata(&[("filename", "setup.exe")]).send().created();
    api.patch(&upload, 0, VIRUS).send().fails(422, "file_infected").says("setup.exe");
    api.head(&upload).is(404);
    api.joining(&[&api.partial(&VIRUS[..9]), &api.partial(&VIRUS[9..])]).send().fails(422, "file_infected");

    api.creation(101).send().fails(413, "too_large_to_scan");
    api.deferred_creation().tus_bytes(&[1; 101]).chunked().send().fails(413, "too_large_to_scan");
    assert_eq!((server.staged_files(), api.get("File/$count")), (0, json!(0)));
}
