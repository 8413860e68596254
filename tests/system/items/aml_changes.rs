//! AML that changes the items which it finds.

use super::{column, fault, texts};
use crate::harness::*;

fn add_parts(api: &Api) -> [String; 3] {
    [1, 2, 3].map(|cost| api.create("Part", json!({ "item_number": format!("P-{cost}"), "cost": cost })))
}

#[test]
fn where_and_idlist_take_the_place_of_an_id_in_any_action() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ids = add_parts(&api);
    let change =
        |attributes: &str, inside: &str| api.aml(&format!(r#"<Item type="Part" {attributes}>{inside}</Item>"#));

    let edited = change(r#"action="edit" where="cost > 1""#, "<name>dear</name>");
    assert_eq!(texts(&edited, "item_number"), ["P-2", "P-3"]);
    change(r#"action="edit" where="cost > 9""#, "<name>none</name>").says("<faultcode>0<");
    change(&format!(r#"action="edit" id="{}" where="cost > 1""#, ids[0]), "<name>none</name>").says("<faultcode>0<");
    for name in ["new", "merged"] {
        let fields = format!("<item_number>P-4</item_number><name>{name}</name>");
        change(r#"action="merge" where="[Part].item_number = 'P-4'""#, &fields).succeeds();
    }
    assert_eq!(column(&api, "Part", "name"), json!([null, "dear", "dear", "merged"]));
    assert!(fault(&change(r#"action="add" where="cost = 1""#, "")).contains("where"));

    change(&format!(r#"action="lock" idlist="{},{}""#, ids[0], ids[1]), "").succeeds();
    assert_eq!(api.get("Part/$count?$filter=locked_by_id ne null"), 2);
    change(r#"action="delete" idlist="""#, "").succeeds();
    assert!(fault(&change(r#"action="delete" where="""#, "")).contains("needs its id"));
    change(r#"action="delete" where="name = 'DEAR'""#, "").says(&ids[1]).says(&ids[2]);
    assert_eq!(column(&api, "Part", "item_number"), json!(["P-1", "P-4"]));
}

#[test]
fn a_change_of_many_items_lands_whole_or_not_at_all() {
    let server = Server::start(&[]);
    let (admin, ann) = (server.admin(), server.admin().add_user("ann").0);
    ann.create("Part", json!({ "cost": 1 }));
    admin.create("Part", json!({ "cost": 2 }));
    assert!(fault(&ann.aml(r#"<Item type="Part" action="delete" where="cost > 0"/>"#)).contains("may not delete"));
    assert_eq!(admin.get("Part/$count"), 2);
}

#[test]
fn a_nested_condition_reaches_only_the_rows_of_its_own_source() {
    let server = Server::start(&[]);
    let api = server.admin();
    let [id, _] = [(); 2].map(|()| api.create("Part", json!({ "Part_BOM": [{ "quantity": 1 }, { "quantity": 2 }] })));
    let rows = r#"<Item type="Part BOM" action="delete" where="[Part BOM].quantity = 2"/>"#;
    api.aml(&format!(r#"<Item type="Part" action="edit" id="{id}"><Relationships>{rows}</Relationships></Item>"#))
        .succeeds();
    assert_eq!(column(&api, "Part_BOM", "quantity"), json!([1, 1, 2]));
}

#[test]
fn a_nested_get_links_the_one_item_that_matches() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ids = add_parts(&api);
    let add = |get: &str| {
        let row = format!(r#"<Item type="Part BOM" action="add"><related_id>{get}</related_id></Item>"#);
        api.aml(&format!(r#"<Item type="Part" action="add"><Relationships>{row}</Relationships></Item>"#))
    };
    add(r#"<Item type="Part" action="get" select="id"><item_number>p-2</item_number></Item>"#).succeeds();
    add(r#"<Item type="Part" action="get" where="cost = 3"/>"#).succeeds();
    for (cost, reason) in [(0, "more than one Part"), (9, "no Part meets")] {
        let get = format!(r#"<Item type="Part" action="get"><cost condition="gt">{cost}</cost></Item>"#);
        assert!(fault(&add(&get)).contains(reason));
    }
    assert_eq!(column(&api, "Part_BOM?$select=related_id", "related_id@aras.id"), json!(ids[1..]));
    assert_eq!(api.get("Part/$count"), 5);
}

#[test]
fn a_change_may_ask_for_no_item_in_its_reply_but_a_commit_gets_its_files() {
    let server = Server::start(&[]);
    let api = server.admin();
    api.aml(r#"<Item type="Part" action="add" doGetItem="0" serverEvents="0"/>"#).says("<Result></Result>");
    assert_eq!(api.get("Part/$count"), 1);
    let (transaction, id) = api.stage(b"solid");
    let file = file_aml(&id, "a.stp", "").replace("action=", r#"doGetItem="0" action="#);
    api.commit_aml(&transaction, &file).send().succeeds().says("a.stp");
}
