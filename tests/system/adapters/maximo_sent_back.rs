//! Attachments that a client has read, and sends back in a record.

use super::each;
use super::maximo_attachments::{described, with_record};
use crate::harness::*;

fn inline(api: &Api, href: &str) -> Value {
    api.record(&format!("{href}?inlinedoc=1"))["doclinks"].take()
}

fn send(api: &Api, href: &str, doclinks: &Value) -> Message {
    api.maximo("PATCH", href).json_body(&json!({ "doclinks": doclinks })).send()
}

#[test]
fn attachments_that_are_sent_back_with_their_content_are_copied_or_replaced_and_never_dropped() {
    let (_server, admin, href) = with_record();
    admin.attaching(&href, "a.txt", b"old").send().is(201);
    let mut read = inline(&admin, &href);
    let copy = admin.add_record("mxasset", json!({ "doclinks": read }));
    read[0]["documentdata"] = base64_of("new").into();
    admin.maximo("PATCH", &href).json_body(&json!({ "doclinks": read })).send().is(204);
    assert_eq!(
        [&href, &copy].map(|href| each(&inline(&admin, href), "documentdata")),
        ["new", "old"].map(|data| json!([base64_of(data)]))
    );

    let list = json!({ "href": format!("{copy}/doclinks"), "member": [{ "urlname": "b", "documentdata": "" }] });
    admin.maximo("PATCH", &copy).json_body(&json!({ "doclinks": list })).send().refuses(400, "must be an array");
    assert_eq!(admin.record(&format!("{copy}/doclinks?count=1")), json!({ "totalCount": 1 }));
    admin.maximo("PATCH", &copy).json_body(&json!({ "doclinks": ["aGk="] })).send().refuses(400, "JSON object");
    admin.maximo("GET", &format!("{copy}/doclinks?oslc.where=title=%22b%22")).send().refuses(501, "a condition");
}

#[test]
fn one_that_is_sent_back_keeps_its_link_its_media_type_and_its_access() {
    for is_versioned in [false, true] {
        let (server, admin, href) = with_record();
        if is_versioned {
            admin.create("ItemType", json!({ "name": "mxasset", "is_versionable": "1" }));
        }
        let bob = admin.add_user("bob").0;
        let hidden = json!({ "permission_id": admin.create("Permission", json!({})) });
        let link = admin.attaching(&href, "scan", b"old").header("Content-Type", "application/pdf").send().location();
        let first_file = admin.file_of(&link);
        let row = text(&admin.get("Doclinks")["value"][0]["id"]);
        admin.write("PATCH", &format!("Doclinks('{row}')"), hidden).is(200);

        let mut read = inline(&admin, &href);
        send(&admin, &href, &read).is(204);
        read[0]["documentdata"] = base64_of("new").into();
        (0..2).for_each(|_| drop(send(&admin, &href, &read).is(204)));
        let download = admin.maximo("GET", &link).send().is(200);
        assert_eq!((download.text().as_str(), download.get("Content-Type")), ("new", Some("application/pdf")));
        assert_eq!((described(&admin, &href).as_array().unwrap().len(), described(&bob, &href)), (1, json!([])));
        if !is_versioned {
            server.await_trashed(&first_file);
        }

        admin.maximo("DELETE", &link).send().is(200);
        send(&admin, &href, &read).refuses(404, "no attachment");
    }
}

#[test]
fn each_change_to_one_takes_effect_or_is_refused() {
    let (_server, admin, href) = with_record();
    let file = admin.attaching(&href, "a.txt", b"hi").send().location();
    let url = admin.attaching(&href, "Maker", b"").header("content-location", "a.test").send().location();
    let mut read = inline(&admin, &href);
    read[0]["document"] = "Note".into();
    read[0]["urlname"] = "b.txt".into();
    read[1]["urlname"] = "b.test".into();
    send(&admin, &href, &read).is(204);
    send(&admin, &href, &json!([{ "href": file, "description": "short" }])).is(204);
    let mut list = admin.record(&format!("{href}/doclinks"));
    list["member"][1]["describedBy"]["docType"] = "Sites".into();
    send(&admin, &href, &list).is(204);

    let now = inline(&admin, &href);
    assert_eq!(
        ["title", "urlname", "description", "doctype"].map(|name| each(&now, name)),
        [["Note", "Maker"], ["b.txt", "b.test"], ["short", ""], ["Attachments", "Sites"]].map(|texts| json!(texts))
    );
    let other = admin.add_record("mxsr", json!({}));
    for (record, entries, words) in [
        (&href, json!([{ "href": file, "urlname": "c.txt" }]), "only with its documentdata"),
        (&href, json!([{ "href": url, "urlname": "c.txt", "documentdata": "" }]), "urltype"),
        (&href, json!([{ "href": file }, { "href": file }]), "twice"),
        (&other, json!([{ "href": file }]), "inlinedoc"),
    ] {
        send(&admin, record, &entries).refuses(400, words);
    }
}
