//! Multilingual properties.

use super::{fault, texts};
use crate::harness::*;

/// A server whose Parts have a multilingual `name`.
fn multilingual() -> (Server, Api) {
    let server = Server::start(&[]);
    let api = server.admin();
    let name = json!({ "name": "name", "data_type": "ml_string", "is_required": true });
    api.create(
        "ItemType",
        json!({ "name": "Part", "label": "Part", "label#@aras.lang.ru": "Деталь", "Property": [name] }),
    );
    (server, api)
}

#[track_caller]
fn get_in(api: &Api, (header, language): (&str, &str), path: &str) -> Value {
    api.odata("GET", path).header(header, language).send().is(200).json()
}

#[test]
fn a_read_gives_the_callers_language_and_lang_adds_others() {
    let (_server, api) = multilingual();
    let label = |query: &str| api.get(&format!("ItemType?$select=label{query}"))["value"][0].take();
    let (plain, all) = (label(""), label("&lang=*"));
    assert_eq!((&plain["label"], &plain["label@aras.lang"]), (&json!("Part"), &json!("en")));
    assert_eq!((plain.get("label#@aras.lang.ru"), &all["label#@aras.lang.ru"]), (None, &json!("Деталь")));
    assert_eq!(label("&lang=de,en").get("label#@aras.lang.ru"), None);
    api.odata("GET", "ItemType?lang=german").send().fails(400, "bad_request");

    let gear =
        api.create("Part", json!({ "name": "gear", "name@#aras.lang.de": "Zahnrad", "name#@aras.lang.fr": "roue" }));
    for (choice, name, language) in [
        (("Accept-Language", "en;q=0.5, de-CH"), "Zahnrad", "de"),
        (("LOCALE", "fr-FR"), "roue", "fr"),
        (("Accept-Language", "ja"), "gear", "en"),
        (("Accept-Language", "*"), "gear", "en"),
    ] {
        let part = get_in(&api, choice, &format!("Part('{gear}')"));
        assert_eq!((&part["name"], &part["name@aras.lang"]), (&json!(name), &json!(language)));
        assert!(!part.to_string().contains("@lang."), "{part}");
    }
    let note = api.create("Note", json!({ "part_id": gear }));
    assert_eq!(api.get(&format!("Note('{note}')?$expand=part_id&lang=de"))["part_id"]["name#@aras.lang.de"], "Zahnrad");
}

#[test]
fn conditions_and_orders_see_what_the_caller_sees() {
    let (_server, api) = multilingual();
    api.create("Part", json!({ "name": "gear", "name#@aras.lang.de": "Zahnrad" }));
    api.create("Part", json!({ "name": "shaft", "name#@aras.lang.de": "Welle" }));
    api.create("Part", json!({ "name": "X-ring" }));
    let german = ("Accept-Language", "de");
    let names = |query: &str| -> Value {
        get_in(&api, german, &format!("Part?{query}"))["value"]
            .as_array()
            .unwrap()
            .iter()
            .map(|part| part["name"].clone())
            .collect()
    };
    assert_eq!(names("$orderby=name"), json!(["Welle", "X-ring", "Zahnrad"]));
    assert_eq!(names("$filter=name eq 'Welle' or name eq 'X-ring' or name eq 'gear'"), json!(["Welle", "X-ring"]));
    let by_german = r#"<i18n:name xml:lang="de" xmlns:i18n="http://www.aras.com/I18N">welle</i18n:name>"#;
    assert_eq!(texts(&api.aml(&format!(r#"<Item type="Part" action="get">{by_german}</Item>"#)), "name"), ["shaft"]);
}

#[test]
fn a_write_sets_the_language_that_it_names_or_else_the_callers() {
    let (_server, api) = multilingual();
    let address = format!("Part('{}')", api.create("Part", json!({ "name": "gear" })));
    let patch =
        |body: &Value| api.odata("PATCH", &address).header("Accept-Language", "de").json_body(body).send().is(200);
    let all = || api.get(&format!("{address}?$select=name&lang=*"));
    // What fell back to English goes back as English.
    patch(&get_in(&api, ("Accept-Language", "de"), &address));
    assert_eq!(all().get("name#@aras.lang.de"), None);
    patch(&json!({ "name": "Zahnrad" }));
    let mut read = all();
    read["name"] = "cog".into();
    patch(&read);
    assert_eq!((&all()["name"], &all()["name#@aras.lang.de"]), (&json!("cog"), &json!("Zahnrad")));
    patch(&json!({ "name#@aras.lang.de": null }));
    assert_eq!(all().get("name#@aras.lang.de"), None);

    api.create("Part", json!({ "name#@aras.lang.de": "nur deutsch" }));
    api.write("PATCH", &address, json!({ "note#@aras.lang.de": "x" })).is(501).says("note");
}

#[test]
fn aml_reads_and_writes_each_language_in_an_element_of_its_own() {
    let (_server, api) = multilingual();
    let german = r#"<i18n:name xml:lang="de" xmlns:i18n="http://www.aras.com/I18N">Zahnrad &amp; Co</i18n:name>"#;
    api.aml(&format!(r#"<Item type="Part" action="add"><name>gear</name>{german}</Item>"#)).succeeds();
    let get = |attributes: &str| api.aml(&format!(r#"<Item type="Part" action="get" select="name" {attributes}/>"#));
    assert!(!get("").says(r#"<name xml:lang="en">gear</name>"#).text().contains("Zahnrad"));
    get(r#"language="*""#).says(german);
    assert_eq!(texts(&get(r#"language="en,de""#), "i18n:name"), ["gear", "Zahnrad &amp; Co"]);
    assert!(fault(&api.aml(&format!(r#"<Item type="Note" action="add">{german}</Item>"#))).contains("ml_string"));
}

#[test]
fn an_etag_stands_for_one_language() {
    let server = Server::start(&[]);
    let api = server.admin();
    let id = api.create("ItemType", json!({ "name": "Nut", "label": "Nut", "label#@aras.lang.de": "Mutter" }));
    let english = api.odata("GET", &format!("ItemType('{id}')"));
    let again = english.clone().header("If-None-Match", english.send().get("ETag").unwrap());
    assert!(again.send().is(304).get("Vary").unwrap().contains("Accept-Language"));
    again.header("Accept-Language", "de").send().is(200).says("Mutter");
}
