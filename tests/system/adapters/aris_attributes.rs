//! The attributes of ARIS's objects: their values, their languages, and their files.

use super::{each, started};
use crate::harness::*;

struct Object {
    api: Api,
    guid: String,
}

fn with_object() -> (Server, Object) {
    let (server, api) = started();
    let guid = api.add_named("objects", MAIN_GROUP, "Pump");
    (server, Object { api, guid })
}

impl Object {
    fn put(&self, options: &str, attributes: Value) -> Message {
        let body = json!({ "attributes": attributes });
        self.api.aris("PUT", "objects", &format!("/{}?{options}", self.guid)).json_body(&body).send()
    }

    fn attributes(&self, options: &str) -> Value {
        self.api.aris("GET", "objects", &format!("/{}?{options}", self.guid)).send().item()["attributes"].take()
    }

    fn values(&self, options: &str) -> Value {
        each(&self.attributes(options), "value")
    }

    fn remove(&self, options: &str) -> Message {
        self.api.aris("DELETE", "objects", &format!("/{}/attributes?{options}", self.guid)).send()
    }
}

#[test]
fn a_type_is_a_number_a_name_or_a_guid_and_a_value_keeps_its_kind() {
    let (_server, object) = with_object();
    let (guid, some_id) = ("0b5e5c20-1111-2222-3333-444455556666", id_of(&object.guid));
    let types = json!([9, "AT_AUTH", guid, 500, 501, "AT_ID", "AT_LINK_FILE"]);
    let values = json!(["text", "Ann", 7, 2.50, ["a", "b"], some_id, some_id]);
    object.put("", (0..7).map(|index| json!({ "type": types[index], "value": values[index] })).collect()).item();

    let name = json!({ "kind": "ATTRIBUTE", "id": format!("{}#AT_NAME#en_US", object.guid), "type": 1, "apiname": "AT_NAME",
                       "typename": "Name", "language": "en_US", "value": "Pump" });
    assert_eq!(object.attributes(""), json!([name]));
    let listed = format!("attributes=AT_DESC,at_auth,{guid},500,501,AT_ID,AT_LINK_FILE,777");
    assert_eq!((each(&object.attributes(&listed), "type"), object.values(&listed)), (types, values));
    assert_eq!(object.api.get(&format!("ARIS_Object('{some_id}')"))["description"], "text");

    let all = object.attributes("attributes=all");
    assert!(all.as_array().unwrap().len() == 10 && text(&all[9]["value"]).ends_with('Z'), "{all}");
    object.put("", all).item();
    object.put("", json!([{ "type": 9, "value": "changed" }, { "type": 1, "value": "" }])).refuses(400, "DELETE");
    assert_eq!(object.values("attributes=9"), json!(["text"]));
    assert!(object.remove("typenumbers=9,AT_AUTH,777").items().is_empty());
    assert_eq!(object.values("attributes=1,9,AT_AUTH"), json!(["Pump"]));
    object.remove("").refuses(400, "typenumbers");
    object.remove("typenumbers=AT_LAST_CHNG_2").refuses(400, "server");
}

#[test]
fn a_text_has_a_value_in_each_language_and_a_number_one_for_all() {
    let (_server, object) = with_object();
    object
        .put(
            "language=de",
            json!([{ "type": 1, "value": "Pumpe" }, { "type": 500, "value": 3 }, { "type": 9, "value": "nur" }]),
        )
        .item();
    object.put("", json!([{ "type": 1, "value": "Pompe", "language": "fr_FR" }])).item();
    let read = |language: &str| object.values(&format!("attributes=1,9,500&language={language}"));
    assert_eq!(
        (read("en"), read("de_DE"), read("fr")),
        (json!(["Pump", 3]), json!(["Pumpe", "nur", 3]), json!(["Pompe", 3]))
    );
    let language_of = |asked: &str| object.attributes(&format!("language={asked}"))[0]["language"].take();
    assert_eq!([language_of("de_DE"), language_of("it")], ["de_DE", "en_US"]);
    let found = |language: &str| {
        object
            .api
            .aris("GET", "databases", &format!("/find?kind=OBJECT&attrfilter=1=pumpe&language={language}"))
            .send()
            .items()
            .len()
    };
    assert_eq!((found("de"), found("en")), (1, 0));

    object.remove("typenumbers=1&language=de").items();
    assert_eq!((&read("de")[0], &read("fr")[0]), (&json!("Pump"), &json!("Pompe")));
    object.put("language=fr", json!([{ "type": 9, "value": "seul" }])).item();
    object.remove("typenumbers=9&language=fr").items();
    assert_eq!(read("de")[1], "nur");
    object.remove("typenumbers=1,9").items();
    assert_eq!((read("de"), read("fr")), (json!([3]), json!([3])));
    for _ in 0..2 {
        object.put("language=fr", json!([{ "type": 500, "value": 3 }])).item();
        assert_eq!(read("en"), json!([3]));
    }
    object
        .put("language=de", json!([{ "type": 1, "value": "a" }, { "type": 1, "value": "b", "language": "de_CH" }]))
        .refuses(400, "twice");
    object
        .put("", json!([{ "type": 7, "value": 1 }, { "type": 7, "value": "b", "language": "de" }]))
        .refuses(400, "twice");
    object.put("language=klingon", json!([])).refuses(400, "language");
}

#[test]
fn a_styled_value_wins_and_is_read_only_on_request() {
    let (_server, object) = with_object();
    let html = "<p><b>Big</b> &amp; fast</p><p>second</p>";
    object.put("", json!([{ "type": 9, "value": "ignored", "styled_value": html }])).item();
    let plain = object.attributes("attributes=9")[0].take();
    assert!(plain["value"] == "Big & fast\nsecond" && plain.get("styled_value").is_none());
    let styled = || object.attributes("attributes=9&withstyledtext=true")[0]["styled_value"].take();
    assert_eq!(styled(), html);
    object.put("", json!([plain])).item();
    assert_eq!(styled(), html);
    object.put("", json!([{ "type": 7, "styled_value": "<style>p {}</style>1 < 2&nbsp;&#65; & &what;<BR>x" }])).item();
    assert_eq!(object.values("attributes=7"), json!(["1 < 2\u{a0}A & &what;\nx"]));

    object
        .api
        .write("PATCH", &format!("ARIS_Object('{}')", id_of(&object.guid)), json!({ "description": "a <b>" }))
        .is(200);
    assert_eq!(styled(), "a &lt;b&gt;");
    object.put("", json!([{ "type": 9, "value": "Big & fast\nsecond" }])).item();
    assert_eq!(styled(), "Big &amp; fast<br/>second");
}

#[test]
fn a_binary_attribute_is_a_file_that_goes_to_the_trash_when_it_is_let_go() {
    let (server, object) = with_object();
    let store = |bytes: &[u8]| {
        let attribute = json!({ "type": "AT_DOC", "binary": true, "value": base64_of(bytes) });
        let stored = object.put("attributes=AT_DOC", json!([attribute])).item()["attributes"][0].take();
        assert!(from_base64(&stored["value"]) == bytes && stored["binary"] == true);
        object.api.reads(&text(&stored["file_id"]), bytes);
        text(&stored["file_id"])
    };
    let first = store(&content("first", MIB + 1));
    let second = store(b"");
    server.await_trashed(&first);
    object.put("", json!([{ "type": "AT_DOC", "value": "text now" }])).item();
    server.await_trashed(&second);
    let third = store(b"third");
    object.remove("typenumbers=AT_DOC").items();
    assert_eq!(object.values("attributes=AT_DOC"), json!([]));
    server.await_trashed(&third);

    let binary = |value: &str| json!({ "type": 5, "binary": true, "value": value });
    object.put("", json!([binary("aGk="), { "type": "none", "value": 1 }])).refuses(400, "attribute type");
    object.put("", json!([binary("aGk="), binary("aGk=")])).refuses(400, "twice");
    object.put("", json!([binary("***")])).refuses(400, "base64");
    object.put("", json!([{ "type": 5, "binary": "perhaps", "value": "aGk=" }])).refuses(400, "binary");
    assert_eq!(object.api.get("File/$count"), 0);
    let last = store(b"last");
    object.api.aris("DELETE", "objects", &format!("/{}", object.guid)).send().items();
    server.await_trashed(&last);
}
