//! The attachments of Maximo's records.

use super::{each, started};
use crate::harness::*;

pub fn with_record() -> (Server, Api, String) {
    let (server, admin) = started();
    let href = admin.add_record("mxasset", json!({ "assetnum": "A1", "siteid": "S" }));
    (server, admin, href)
}

pub fn described(api: &Api, href: &str) -> Value {
    each(&api.record(&format!("{href}/doclinks"))["member"], "describedBy")
}

#[test]
fn an_attachment_is_listed_described_and_downloaded_with_ranges() {
    let (_server, admin, href) = with_record();
    let bytes = content("manual", 3 * MIB + 1);
    let upload = admin.attaching(&href, "pump.pdf", &bytes).header("Content-Type", "application/pdf");
    let created =
        upload.header("x-document-description", "The manual").header("x-document-meta", "FILE/Manuals").send().is(201);
    let (link, number) = (created.location(), created.location().rsplit('/').next().unwrap().to_string());
    let describes = format!("<{href}/doclinks/meta/{number}>; rel=\"describes\"");
    assert_eq!((created.get("Link"), created.body.len()), (Some(describes.as_str()), 0));

    let list = admin.record(&format!("{href}/doclinks"));
    let meta = admin.record(&format!("{href}/doclinks/meta/{number}"));
    assert_eq!(list["member"], json!([{ "href": link, "describedBy": meta }]));
    let expected = json!({
        "identifier": number, "fileName": "pump.pdf", "title": "pump.pdf", "description": "The manual", "docType": "Manuals",
        "attachmentSize": bytes.len(), "urlType": "FILE", "createby": "admin", "ownertable": "ASSET", "addinfo": false,
        "format": { "href": "http://purl.org/NET/mediatypes/application/pdf", "label": "application/pdf" },
    });
    expected.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&meta[name], value, "{name}"));
    assert!(text(&meta["created"]).ends_with("+00:00"));
    assert_eq!(admin.record(&format!("{href}?oslc.select=doclinks%7B*%7D"))["doclinks"], list);

    let whole = admin.maximo("GET", &link).header("Accept", "application/json").send().is(200);
    assert!(whole.body == bytes && whole.get("Content-Security-Policy").unwrap().contains("sandbox"));
    assert_eq!((whole.get("Link"), whole.get("Content-Type")), (Some(describes.as_str()), Some("application/pdf")));
    assert_eq!(admin.maximo("GET", &link).header("Range", "bytes=5-9").send().is(206).body, bytes[5..10]);
    let outside = admin.maximo("GET", &link).header("Range", "bytes=99999999-").send().refuses(416, "outside");
    assert_eq!(outside.get("Content-Range").unwrap(), format!("bytes */{}", bytes.len()));
    assert_eq!(admin.maximo("HEAD", &link).send().is(200).get("Content-Length").unwrap(), bytes.len().to_string());
    admin.maximo("PUT", &link).body("new").send().refuses(405, "PUT");
}

#[test]
fn a_client_uploads_raw_in_chunks_in_base64_as_json_or_to_the_record_itself() {
    let (server, admin, href) = with_record();
    for size in [0, 1, 200_002] {
        let bytes = content("upload", size);
        let lines: Vec<_> = base64_of(&bytes).into_bytes().chunks(76).map(|line| [line, b"\r\n"].concat()).collect();
        let upload = || admin.attaching(&href, "a.txt", &bytes);
        for request in [
            upload(),
            upload().chunked(),
            upload().header("Content-Type", "application/json"),
            upload().header("custom-encoding", "base64").body(base64_of(&bytes)),
            upload().header("custom-encoding", "base64").body(lines.concat()).chunked(),
            admin.maximo("POST", &href).overriding("PATCH").header("slug", "a.txt").body(&bytes),
        ] {
            let reply = admin.maximo("GET", &request.send().is(201).location()).send().is(200);
            assert!(reply.body == bytes && reply.get("Content-Type") == Some("text/plain"));
        }
    }

    let upload = |body: &str| admin.attaching(&href, "a", body.as_bytes()).header("custom-encoding", "base64");
    for body in ["a", "aGk=aGk=", "no base64!"] {
        upload(body).send().refuses(400, "base64");
    }
    upload("").header("custom-encoding", "hex").send().refuses(400, "custom-encoding");
    upload("aGk=").header("Content-Range", "bytes 0-3/8").send().refuses(400, "whole");
    upload("").without("slug").send().refuses(400, "slug");
    assert_eq!(admin.get("File/$count"), 18);
    eventually("nothing stays staged", || server.staged_files() == 0);
}

#[test]
fn a_name_and_a_description_may_come_in_base64_and_stay_text() {
    let (_server, admin, href) = with_record();
    let (name, description) = ("../Gehäuse \"泵\"\r\nX: y.html", "<b>line\nbreak</b>");
    let upload = admin.attaching(&href, "ignored", b"<script>").header("x-document-meta", "Drawings");
    let link = upload
        .header("encslug", base64_of(name))
        .header("x-document-encdescription", base64_of(description))
        .send()
        .location();
    let meta = described(&admin, &href)[0].take();
    assert_eq!(["fileName", "description", "docType"].map(|field| text(&meta[field])), [name, description, "Drawings"]);
    let download = admin.maximo("GET", &link).send().is(200);
    assert!(download.get("Content-Disposition").unwrap().starts_with("attachment") && download.get("X").is_none());
}

#[test]
fn a_client_finds_the_link_on_a_bare_record_strings_in_each_description_and_meta_only_once() {
    let (_server, admin) = started();
    let href = admin.add_record("mxmetadata", json!({}));
    assert_eq!(admin.record(&text(&admin.record(&href)["doclinks"]["href"]))["member"], json!([]));

    let id = text(&admin.record(&href)["id"]);
    admin.create(&format!("mxmetadata('{id}')/Doclinks"), json!({ "related_id": admin.upload(b"by OData") }));
    let meta = described(&admin, &href)[0].take();
    assert_eq!(["title", "description", "urlType"].map(|field| text(&meta[field])), ["part.stp", "", "FILE"]);
    assert!(text(&meta["href"]).matches("meta").count() == 1 && text(&meta["identifier"]).len() >= 9);
    assert_eq!(admin.maximo("GET", &text(&meta["href"]).replace("meta/", "")).send().is(200).body, b"by OData");
}

#[test]
fn a_url_attachment_is_stored_and_never_fetched() {
    let (_server, admin, href) = with_record();
    let site = Proxy::to(&admin.url);
    let attach = |body: &[u8]| admin.attaching(&href, "Maker", body).header("x-document-meta", "URL/Attachments");
    let link = attach(b"").header("content-location", &site.url).send().is(201).location();
    let meta = described(&admin, &href)[0].take();
    assert_eq!(["title", "urlType", "weblink"].map(|field| text(&meta[field])), ["Maker", "URL", &site.url]);
    assert_eq!(admin.maximo("GET", &link).send().is(200).text().trim(), site.url);
    assert_eq!(site.count(""), 0);

    attach(b"").send().refuses(400, "content-location");
    attach(b"").header("x-document-meta", "URL").send().refuses(400, "content-location");
    attach(b"bytes").header("content-location", &site.url).send().refuses(400, "either");
    admin.maximo("DELETE", &link).send().is(200);
    assert_eq!(described(&admin, &href), json!([]));
}

#[test]
fn a_client_brings_attachments_inside_a_new_record_and_reads_them_back_there() {
    let (_server, admin) = started();
    let large = content("inline", 2 * MIB + 1);
    let doclinks = json!([
        { "urltype": "FILE", "doctype": "Attachments", "urlname": "a.txt", "documentdata": "aGk=", "document": "Note", "description": "d" },
        { "urltype": "URL", "doctype": "Attachments", "title": "Maker", "urlname": "example.com", "newurlname": "example.com" },
        { "spi:urlname": "b.bin", "spi:documentdata": base64_of(&large) },
    ]);
    let href = admin.add_record("mxasset", json!({ "assetnum": "A3", "doclinks": doclinks }));
    assert_eq!(each(&described(&admin, &href), "title"), json!(["Note", "Maker", "b.bin"]));
    let inline = admin.record(&format!("{href}?inlinedoc=1"))["doclinks"].take();
    assert_eq!(each(&inline, "urlname"), json!(["a.txt", "example.com", "b.bin"]));
    assert!(inline[0]["documentdata"] == "aGk=" && inline[0]["description"] == "d" && inline[1]["urltype"] == "URL");
    assert!(from_base64(&inline[2]["documentdata"]) == large);

    let change = json!({ "doclinks": [{ "href": inline[0]["href"], "_action": "Delete" }, { "urlname": "c", "documentdata": "" }] });
    admin.maximo("PATCH", &href).json_body(&change).send().is(204);
    assert_eq!(each(&described(&admin, &href), "title"), json!(["Maker", "b.bin", "c"]));

    let stolen = admin.upload(b"someone's");
    for (entry, words) in [
        (json!({ "urlname": "a" }), "documentdata"),
        (json!({ "documentdata": "aGk=" }), "urlname"),
        (json!({ "urlname": "a", "documentdata": 5 }), "base64"),
        (json!({ "urlname": "a", "documentdata": "aGk=", "urltype": "URL" }), "URL"),
    ] {
        admin.maximo("POST", "os/mxasset").json_body(&json!({ "doclinks": [entry] })).send().refuses(400, words);
    }
    let taken = json!({ "assetnum": "A3", "doclinks": [{ "urlname": "a", "documentdata": stolen }] });
    admin.maximo("POST", "os/mxasset").json_body(&taken).send().refuses(400, "exists already");
    assert_eq!((admin.get("mxasset/$count"), admin.get("File/$count")), (json!(1), json!(3)));
}

#[test]
fn an_attachment_is_deleted_only_if_its_tag_matches_and_a_record_takes_the_files_of_all_generations_along() {
    let (server, admin) = started();
    admin.create("ItemType", json!({ "name": "mxwo", "is_versionable": "1" }));
    let href = admin.add_record("mxwo", json!({}));
    let link = admin.attaching(&href, "a.txt", b"hi").send().location();
    let (file, download) = (admin.file_of(&link), admin.maximo("GET", &link).send().is(200));
    admin.maximo("DELETE", &link).header("If-Match", "stale").send().is(412);
    admin.maximo("DELETE", &link).header("If-Match", download.get("ETag").unwrap()).send().is(200);
    admin.reads(&file, b"hi");
    admin.maximo("DELETE", &href).send().is(200);
    server.await_trashed(&file);
}

#[test]
fn a_client_deletes_an_attachment_in_either_way_and_a_restore_puts_it_back() {
    let (server, admin, href) = with_record();
    for method in ["DELETE", "POST"] {
        let link = admin.attaching(&href, "a.txt", b"hi").send().location();
        let file = admin.file_of(&link);
        admin.maximo(method, &link).overriding("DELETE").send().is(200);
        admin.maximo("GET", &link).send().refuses(404, "no attachment");
        server.await_trashed(&file);
        server.run(&["restore", &file]).ok();
        assert_eq!(admin.maximo("GET", &link).send().is(200).body, b"hi");
    }

    let files = each(&described(&admin, &href), "fileId");
    admin.create("Part", json!({ "native_file": files[0] }));
    admin.maximo("DELETE", &href).send().is(200);
    admin.reads(&text(&files[0]), b"hi");
    server.await_trashed(&text(&files[1]));
    server.run(&["restore", &text(&files[1])]).ok();
    admin.reads(&text(&files[1]), b"hi");
}

#[test]
fn an_attachment_has_its_records_access_and_a_refusal_comes_before_the_bytes() {
    let (_server, admin) = started();
    let [(ann, ann_id), (bob, bob_id), (eve, _)] = ["ann", "bob", "eve"].map(|login| admin.add_user(login));
    let rows = json!([{ "related_id": ann_id, "can_get": true, "can_update": true }, { "related_id": bob_id, "can_get": true }]);
    let href =
        admin.add_record("mxwo", json!({ "permission_id": admin.create("Permission", json!({ "Access": rows })) }));
    let link = admin.attaching(&href, "a.txt", b"hi").send().is(201).location();
    let file = admin.file_of(&link);

    bob.reads(&file, b"hi");
    eve.download(&file).send().is(404);
    eve.maximo("GET", &link).send().is(404);
    let open = eve.add_record("mxwo", json!({}));
    eve.maximo("GET", &link.replace(&href, &open)).send().is(404);
    for (api, status) in [(&bob, 403), (&eve, 404)] {
        let unsent =
            api.attaching(&href, "big", b"").header("Content-Length", "9000000000").header("Expect", "100-continue");
        unsent.send().is(status);
        api.maximo("DELETE", &link).send().is(status);
    }

    // Only its uploader or an admin deletes a File, so this one stays, out of the record's readers' sight.
    ann.maximo("DELETE", &link).send().is(200);
    bob.download(&file).send().is(404);
    admin.reads(&file, b"hi");
}

#[test]
fn an_upload_that_breaks_off_or_is_repeated_leaves_nothing_more() {
    let (server, admin, href) = with_record();
    let upload = admin.attaching(&href, "a", &content("cut", 8 * MIB)).header("transactionid", "one");
    let stream = upload.start(6 * MIB).unwrap();
    eventually("it is being staged", || server.staged_files() == 1);
    drop(stream);
    eventually("it is gone", || server.staged_files() == 0);

    upload.send().is(201);
    upload.body("short").send().refuses(409, "made already");
    assert_eq!((admin.get("File/$count"), &server.status()["open_transactions"]), (json!(1), &json!(0)));
}

#[test]
#[cfg(debug_assertions)]
fn a_kill_at_any_step_leaves_the_attachment_its_file_and_its_id_whole_or_absent() {
    for (point, lands) in
        [("log.synced", false), ("commit.intended", false), ("commit.forwarded", true), ("commit.recorded", true)]
    {
        let (mut server, admin, href) = with_record();
        server.restart_with(&format!("{point}=return(kill)"));
        let upload = admin.attaching(&href, "a.txt", b"solid").header("transactionid", "one");
        assert!(upload.try_send().is_err(), "{point}");
        server.await_death();
        server.restart();

        upload.send().is(if lands { 409 } else { 201 });
        let links = each(&admin.record(&format!("{href}/doclinks"))["member"], "href");
        assert_eq!((links.as_array().unwrap().len(), admin.get("File/$count")), (1, json!(1)), "{point}");
        assert_eq!(admin.maximo("GET", &text(&links[0])).send().is(200).body, b"solid");
    }
}
