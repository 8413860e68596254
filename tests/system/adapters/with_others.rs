//! The adapters together with the vault's other protocols and features.

use super::started;
use crate::harness::*;

fn binary(bytes: &[u8]) -> Value {
    json!({ "type": 43, "attributes": [{ "type": 5, "binary": true, "filename": "a.bin", "value": base64_of(bytes) }] })
}

/// One request for each way in which a file enters by an adapter.
fn uploads(api: &Api, record: &str, bytes: &[u8]) -> [Message; 4] {
    let inline = json!({ "doclinks": [{ "urlname": "a.bin", "documentdata": base64_of(bytes) }] });
    [
        api.attaching(record, "a.bin", bytes),
        api.attaching(record, "a.bin", bytes).chunked(),
        api.maximo("POST", "os/mxsr").json_body(&inline),
        api.aris("POST", "objects", &format!("?parent={MAIN_GROUP}&attributes=5")).json_body(&binary(bytes)),
    ]
}

#[test]
fn a_file_stored_by_each_protocol_is_read_back_through_the_vault_and_the_adapters() {
    let mut server = Server::start(&["--protocols", "tus,maximo,aris"]);
    let admin = server.admin();
    let record = admin.add_record("inspection", json!({}));
    let bytes = ["odata", "soap", "tus", "maximo", "aris"].map(|protocol| content(protocol, MIB + 7));
    let [.., by_aris] = uploads(&admin, &record, &bytes[4]);
    let ids = [
        admin.upload(&bytes[0]),
        admin.on(Route::Soap).upload(&bytes[1]),
        admin.creation(bytes[2].len()).tus_bytes(&bytes[2]).send().created().file,
        admin.file_of(&admin.attaching(&record, "a.bin", &bytes[3]).send().location()),
        text(&by_aris.send().item()["attributes"][0]["file_id"]),
    ];

    server.restart();
    for (id, bytes) in ids.iter().zip(&bytes) {
        admin.reads(id, bytes);
        let holder = admin.create("inspection", json!({ "Doclinks": [{ "related_id": id }] }));
        let list = admin.record(&format!("os/inspection/{holder}/doclinks"));
        assert!(admin.maximo("GET", &text(&list["member"][0]["href"])).send().is(200).body == *bytes);
        let object = admin.create("ARIS_Object", json!({ "binary_at_5@odata.bind": format!("File('{id}')") }));
        let read = admin.aris("GET", "objects", &format!("/{object}?attributes=5")).send().item();
        assert!(from_base64(&read["attributes"][0]["value"]) == *bytes);
    }
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn damaged_bytes_never_come_back_as_if_they_were_whole() {
    let (mut server, admin) = started();
    server.skips_final_check = true;
    let record = admin.add_record("mxsr", json!({}));
    let link = admin.attaching(&record, "a.bin", &content("rot", 5 * MIB)).send().location();
    flip_a_bit(&server.stored("files", &admin.file_of(&link))[0]);
    for path in [format!("{record}?inlinedoc=1"), link] {
        assert!(!admin.maximo("GET", &path).try_send().is_ok_and(|reply| reply.status() == 200), "{path}");
    }
}

#[test]
fn the_quota_the_size_limit_and_the_hook_hold_for_every_way_in() {
    let receiver = Receiver::start();
    let flags = [&ADAPTERS[..], &["--default-quota", "100", "--max-file-size", "80"]].concat();
    let server = Server::new(&flags).with_hook(&receiver).started();
    let (ann, _) = server.admin().add_user("ann");
    let record = ann.add_record("mxsr", json!({}));
    let refused =
        |bytes: &[u8], status, words| uploads(&ann, &record, bytes).map(|upload| upload.send().refuses(status, words));
    refused(&[0; 81], 413, "--max-file-size");
    receiver.script(|event| {
        (event["type"] == "commit.requested").then(|| response(422).body("no drawings")).or(Some(response(200)))
    });
    refused(b"x", 403, "no drawings");
    receiver.answer(200);

    uploads(&ann, &record, &[0; 20]).iter().for_each(|upload| drop(upload.send().succeeds()));
    eventually("the hook is told of each", || receiver.taken("file.committed").len() == 4);
    assert!(receiver.taken("upload.requested").iter().all(|event| event["data"]["files"][0]["name"] == "a.bin"));
    assert!(refused(&[0; 21], 507, "quota").iter().all(|reply| reply.get("Retry-After").is_none()));
    assert_eq!((ann.get("mxsr/$count"), ann.get("ARIS_Object/$count")), (json!(2), json!(1)));
}

#[test]
#[ignore = "needs clamd"]
fn an_infected_file_is_refused_for_every_way_in() {
    let clamd = crate::scanning::Clamd::start("");
    let server = Server::start(&[&ADAPTERS[..], &["--clamd", &clamd.socket]].concat());
    let admin = server.admin();
    for upload in uploads(&admin, &admin.add_record("mxsr", json!({})), &crate::scanning::infected(1000)) {
        upload.send().refuses(422, "a.bin");
    }
    assert_eq!(admin.get("File/$count"), 0);
}

#[test]
fn any_node_serves_them_with_the_item_server_in_another_process() {
    let (mut items, s3) = (Server::items_only(), S3::start());
    let nodes = [(); 2].map(|()| Server::behind(&items.url, &ADAPTERS).on_s3(&s3.url).started());
    let [first, second] = [&nodes[0], &nodes[1]].map(|node| items.admin().at(&node.url));
    let record = first.add_record("mxsr", json!({}));
    let bytes = content("nodes", MIB);
    uploads(&first, &record, &bytes).iter().for_each(|upload| drop(upload.send().succeeds()));
    let inline = second.record(&format!("{}?inlinedoc=1", record.replace(&first.url, &second.url)));
    assert!(from_base64(&inline["doclinks"][1]["documentdata"]) == bytes);
    let taken = json!({ "ticketid": "1001", "doclinks": [{ "urlname": "a", "documentdata": "" }] });
    second.maximo("POST", "os/mxsr").json_body(&taken).send().refuses(400, "exists already");

    let get = |node: &Server, path: &str| request("GET", &format!("{}/maximo/oslc/{path}?lean=1", node.url));
    get(&nodes[0], "login").header("maxauth", base64_of("admin:guess")).send().refuses(401, "wrong");
    let cookie =
        get(&nodes[0], "login").header("maxauth", base64_of(format!("admin:{ADMIN_PASSWORD}"))).send().cookie();
    get(&nodes[1], "whoami").header("Cookie", &cookie).send().is(200);
    get(&nodes[0], "logout").header("Cookie", &cookie).send().is(200);
    get(&nodes[1], "whoami").header("Cookie", &cookie).send().is(401);
    items.admin().request("POST", "/Server/Adapters").send().is(403);

    items.kill();
    second.maximo("GET", "os/mxsr").send().refuses(503, "item server");
    items.restart();
}

#[test]
fn an_attachment_whose_commit_loses_its_answer_is_kept_and_known_as_a_repeat() {
    let items = Server::items_only();
    let proxy = Proxy::to(&items.url);
    let vault = Server::behind(&proxy.url, &ADAPTERS).started();
    let admin = items.admin().at(&vault.url);
    let record = admin.add_record("mxsr", json!({}));
    proxy.spoil_next_commit(Fault::LoseReply);
    let upload = admin.attaching(&record, "a.bin", b"solid").header("transactionid", "one");
    upload.send().refuses(502, "may or may not");
    upload.send().refuses(409, "made already");
    let link = text(&admin.record(&format!("{record}/doclinks"))["member"][0]["href"]);
    assert_eq!(admin.maximo("GET", &link).send().is(200).body, b"solid");
}
