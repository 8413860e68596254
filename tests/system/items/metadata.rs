//! `$metadata` and the service document.

use super::column;
use crate::harness::*;

/// The lines of one type's description.
#[track_caller]
fn described(api: &Api, kind: &str) -> String {
    let text = api.odata("GET", "$metadata?$format=xml").send().is(200).text();
    let (_, rest) = text.split_once(&format!(r#"<EntityType Name="{kind}" OpenType="true">"#)).expect(&text);
    rest.split_once("</EntityType>").unwrap().0.into()
}

#[test]
fn metadata_describes_declared_types_and_what_stored_items_have() {
    let server = Server::start(&[]);
    let api = server.admin();
    server.run(&["type", "install", "plm"]).ok();
    let maker = api.create("Maker", json!({ "founded": 1901, "share": 1, "is_local": true, "xp-a": "b" }));
    api.create("Maker", json!({ "founded": 1950, "share": 0.5, "owner_id": maker, "Maker_Site": [{}] }));

    let part = described(&api, "Part");
    assert!(part.contains(r#"<Property Name="item_number" Type="Edm.String"/>"#), "{part}");
    assert!(part.contains(r#"<NavigationProperty Name="Part_BOM" Type="Collection(Innovator.Part_BOM)"/>"#));
    let maker = described(&api, "Maker");
    for line in [
        r#"<Key><PropertyRef Name="id"/></Key>"#,
        r#"Name="founded" Type="Edm.Int64""#,
        r#"Name="share" Type="Edm.Decimal""#,
        r#"Name="is_local" Type="Edm.Boolean""#,
        r#"Name="generation" Type="Edm.Int64"><Annotation Term="Org.OData.Core.V1.Computed""#,
        r#"Name="owner_id" Type="Innovator.Maker""#,
        r#"Name="Maker_Site" Type="Collection(Innovator.Maker_Site)""#,
    ] {
        assert!(maker.contains(line), "no {line} in {maker}");
    }
    assert!(!maker.contains("xp-a"));

    let document = api.odata("GET", "$metadata").send();
    chunkvault_wire::xml::parse(&document.body, 16).unwrap();
    assert!(column(&api, "", "name").as_array().unwrap().contains(&json!("Maker_Site")));
    api.write("POST", "$metadata", json!({})).is(405);
    request("GET", &format!("{}/Server/odata/$metadata", server.url)).send().is(401);
    api.create("Maker", json!({ "@odata.type": "#Innovator.Maker" }));
}

#[test]
fn metadata_tells_nothing_of_items_that_the_caller_may_not_read() {
    let server = Server::start(&[]);
    let (api, ann) = (server.admin(), server.admin().add_user("ann").0);
    let closed = api.create("Permission", json!({}));
    let merger = api.create("Merger", json!({ "permission_id": closed }));
    api.create("Note", json!({ "permission_id": closed, "secret_price": 1 }));
    api.create("Note", json!({ "about_id": merger, "Note_Secret": [{ "permission_id": closed }] }));
    let property = json!([{ "name": "secret_plan" }]);
    api.create("ItemType", json!({ "name": "Note", "permission_id": closed, "Property": property }));

    for path in ["$metadata", ""] {
        let text = ann.odata("GET", path).send().is(200).says("Note").text();
        assert!(!text.contains("Merger") && !text.to_lowercase().contains("secret"), "{text}");
    }
    api.odata("GET", "$metadata").send().says("Merger").says("secret_price").says("secret_plan").says("Note_Secret");
}

#[test]
#[ignore = "needs python-odata, which .ci/install provides"]
fn python_odata_builds_its_classes_from_the_metadata_and_works_with_them() {
    let server = Server::start(&[]);
    server.run(&["type", "install", "plm"]).ok();
    let api = server.admin();
    api.create(
        "Part",
        json!({ "name": "gear", "cost": 2.5, "Part_BOM": [{ "related_id": { "@odata.type": "#Part" } }] }),
    );

    api.upload(b"solid");
    api.create("Note", json!({ "__odata__": 1 }));

    Output::of(python("python_odata.py").args([&format!("{}/Server/odata/", server.url), &api.token])).ok();
    assert_eq!(column(&api, "Document", "name"), json!(["handbook"]));
}
