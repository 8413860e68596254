//! Poly types, which are unions of others.

use super::{column, texts};
use crate::harness::*;

/// Declares `Changeable` as the union of Part and File, and as the target of an Affected Item's `affected_id`.
fn declare(api: &Api) {
    let members =
        json!([{ "related_id": { "name": "Part", "is_versionable": "1" } }, { "related_id": { "name": "File" } }]);
    let poly = api
        .create("ItemType", json!({ "name": "Changeable", "implementation_type": "polymorphic", "Morphae": members }));
    let link = json!({ "name": "affected_id", "data_type": "item", "data_source": poly });
    api.create("ItemType", json!({ "name": "Affected Item", "Property": [link] }));
}

#[test]
fn a_poly_set_has_the_readable_items_of_all_its_types_and_names_each_ones() {
    let server = Server::start(&["--unattached-files", "creator"]);
    let (api, ann) = (server.admin(), server.admin().add_user("ann").0);
    declare(&api);
    let (part, file) = (api.create("Part", json!({ "name": "gear" })), api.upload(b"solid"));
    let note = api.create("Note", json!({}));
    assert_eq!(column(&api, "Changeable", "@odata.type"), json!(["#Part", "#File"]));
    assert_eq!((column(&ann, "Changeable", "id"), ann.get("Changeable/$count")), (json!([part]), json!(1)));
    assert_eq!(column(&api, "Changeable?$filter=filename ne null", "id"), json!([file]));
    assert_eq!(api.get(&format!("Changeable('{part}')"))["@odata.type"], "#Part");
    assert_eq!(api.get(&format!("Part('{part}')")).get("@odata.type"), None);
    api.odata("GET", &format!("Changeable('{note}')")).send().is(404);
    let by_name = api.aml(r#"<Item type="Changeable" action="get"><name condition="in">'GEAR','x'</name></Item>"#);
    assert_eq!(texts(&by_name.says(r#"<Item type="Part""#), "name"), ["gear"]);

    let edited = api.write("PATCH", &format!("Changeable('{part}')"), json!({ "name": "cog" })).is(200).json();
    assert_eq!((&edited["generation"], api.get("Changeable/$count")), (&json!(2), json!(2)));
    api.write("PATCH", &format!("Changeable('{file}')"), json!({ "filename": "b" })).is(403);
    api.write("POST", "Changeable", json!({})).fails(400, "bad_request").says("poly type");
    api.write("POST", "Changeable", json!({ "@odata.type": "#Note" })).is(501);
    api.create("Changeable", json!({ "@odata.type": "#Part" }));
    assert_eq!(api.get("Part/$count"), 2);
}

#[test]
fn a_property_that_points_to_a_poly_type_names_the_type_of_its_item() {
    let server = Server::start(&[]);
    let api = server.admin();
    declare(&api);
    let affected = api.create("Affected_Item", json!({ "affected_id": api.create("Part", json!({})) }));
    let target = api.get(&format!("Affected_Item('{affected}')/affected_id"));
    assert_eq!(target["@odata.type"], "#Part");
    assert!(target["@odata.context"].as_str().unwrap().ends_with("#Affected_Item/$entity/affected_id"));
    assert_eq!(column(&api, "Affected_Item?$expand=affected_id", "affected_id")[0]["@odata.type"], "#Part");
    let note = api.create("Note", json!({}));
    api.write("POST", "Affected_Item", json!({ "affected_id": note })).fails(400, "bad_request").says("Changeable");
}
