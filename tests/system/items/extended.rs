//! xProperties, their guards, and xClasses.

use super::{column, fault, texts};
use crate::harness::*;

/// A server whose Parts have `xp-cost` assigned. The class Fastener gives `xp-length`, and its child Bolt `xp-thread`.
/// Returns the ids of those classes too.
fn extended() -> (Server, Api, [String; 2]) {
    let server = Server::start(&[]);
    let api = server.admin();
    let row = |name: &str, data_type: &str| json!([{ "related_id": { "name": name, "data_type": data_type } }]);
    api.create("ItemType", json!({ "name": "Part", "ItemType_xPropertyDefinition": row("xp-cost", "decimal") }));
    let fastener =
        api.create("xClass", json!({ "name": "Fastener", "XClass_xPropertyDefinition": row("xp-length", "integer") }));
    let bolt =
        json!({ "name": "Bolt", "parent_id": fastener, "XClass_xPropertyDefinition": row("xp-thread", "string") });
    let bolt = api.create("xClass", bolt);
    (server, api, [fastener, bolt])
}

/// The names of the Parts that a `$filter` finds, which AML's conditions must find too.
#[track_caller]
fn found(api: &Api, filter: &str, conditions: &str) -> String {
    let names: Vec<String> =
        serde_json::from_value(column(api, &format!("Part?$filter={filter}"), "item_number")).unwrap();
    let get = format!(r#"<Item type="Part" action="get" select="item_number">{conditions}</Item>"#);
    assert_eq!(texts(&api.aml(&get), "item_number"), names, "{conditions}");
    names.concat()
}

#[test]
fn a_type_with_assigned_xproperties_takes_those_and_the_ones_of_an_items_classes() {
    let (_server, api, [fastener, bolt]) = extended();
    let part = format!("Part('{}')", api.create("Part", json!({ "name": "gear" })));
    assert_eq!(api.write("PATCH", &part, json!({ "xp-cost": "4" })).is(200).json()["xp-cost"], "4");
    for (name, value) in [("xp-other", "1"), ("xp-length", "1"), ("xp-cost", "cheap")] {
        api.write("PATCH", &part, json!({ name: value })).fails(400, "bad_request").says(name);
    }
    api.create(&format!("{part}/Part_xClass"), json!({ "related_id": fastener }));
    api.write("PATCH", &part, json!({ "xp-thread": "M4" })).is(400);
    let selected = api.get(&format!("{part}?$select=xp-*"));
    assert_eq!(
        (&selected["xp-cost"], selected.get("xp-length"), selected.get("name")),
        (&json!("4"), Some(&Value::Null), None)
    );
    assert_eq!(selected["itemtype"], column(&api, "ItemType", "id")[0]);

    let new =
        api.create("Part", json!({ "xp-length": 20, "xp-thread": "M4", "Part_xClass": [{ "related_id": bolt }] }));
    let get = format!(r#"<Item type="Part" action="get" id="{new}" select="xp-*( $value)"/>"#);
    api.aml(&get).says("<xp-length>20</xp-length><xp-thread>M4</xp-thread></Item>");
    api.create("Note", json!({ "xp-anything": 1 }));
    api.write("POST", "Note", json!({ "xp-length": "long", "Note_xClass": [{ "related_id": bolt }] })).is(400);
}

#[test]
fn an_xproperty_is_defined_explicitly_or_through_a_class() {
    let (_server, api, [_, bolt]) = extended();
    let classified = json!([{ "related_id": bolt }]);
    let a =
        api.create("Part", json!({ "item_number": "a", "xp-cost@aras.set": "explicit", "xp-cost@aras.explicit": "1" }));
    let b = api.create("Part", json!({ "item_number": "b", "xp-length": 3, "Part_xClass": classified }));
    let c = api.create("Part", json!({ "item_number": "c", "Part_xClass": classified }));
    let edit =
        |id: &str, inside: &str| api.aml(&format!(r#"<Item type="Part" action="edit" id="{id}">{inside}</Item>"#));
    edit(&c, r#"<xp-cost set="value|explicit" explicit="1">5</xp-cost><xp-length set="explicit" explicit="1"/>"#)
        .succeeds();

    let defined = |name: &str, way: &str| {
        let argument = if way.is_empty() { String::new() } else { format!(",{way}") };
        let condition = |words: &str| format!(r#"<{name} condition="{words}" defined_as="{way}"/>"#);
        let yes = found(&api, &format!("is_defined({name}{argument})"), &condition("is defined"));
        let no = found(&api, &format!("not is_defined({name}{argument})"), &condition("is not defined"));
        assert_eq!(yes.len() + no.len(), 3);
        yes
    };
    assert_eq!(["", "explicit", "class"].map(|way| defined("xp-cost", way)), ["ac", "ac", ""]);
    assert_eq!(["", "explicit", "class"].map(|way| defined("xp-length", way)), ["bc", "c", "bc"]);
    assert_eq!(column(&api, "Part?$select=xp-cost@aras.explicit", "xp-cost@aras.explicit"), json!(["1", "0", "1"]));

    edit(&c, r#"<xp-cost set="explicit" explicit="0"/><xp-length set="explicit" explicit="0"/>"#).succeeds();
    api.write("PATCH", &format!("Part('{a}')"), json!({ "xp-cost@aras.explicit": "0" })).is(200);
    api.aml(&format!(r#"<Item type="Part xClass" action="delete" where="source_id = '{b}'"/>"#)).succeeds();
    assert_eq!([defined("xp-cost", ""), defined("xp-length", "")], ["", "c"]);
    assert_eq!(column(&api, "Part", "xp-cost"), json!([null, null, null]));

    assert!(fault(&edit(&a, r#"<xp-cost set="explicit"/>"#)).contains("explicit"));
    api.write("PATCH", &format!("Part('{a}')"), json!({ "xp-cost@aras.set": "explicit" })).fails(400, "bad_request");
    api.odata("GET", "Part?$filter=is_defined(name)").send().fails(400, "bad_request");
}

#[test]
fn items_are_found_by_their_class_or_by_any_below_it() {
    let (_server, api, [fastener, bolt]) = extended();
    for (number, class) in [("f", &fastener), ("b", &bolt)] {
        api.create("Part", json!({ "item_number": number, "Part_xClass": [{ "related_id": class }] }));
    }
    api.create("Part", json!({ "item_number": "none" }));
    let by_class = |action: &str, condition: &str| {
        let class = format!(r#"<related_id><Item type="xClass" action="{action}">{condition}</Item></related_id>"#);
        format!(r#"<Relationships><Item type="Part_xClass" action="get">{class}</Item></Relationships>"#)
    };
    let below = "getXClassAndAllDescendants";
    assert_eq!(found(&api, "isof_xclass('Fastener')", &by_class("get", "<name>Fastener</name>")), "f");
    assert_eq!(found(&api, &format!("isof_xclass('{bolt}')"), &by_class("get", &format!("<id>{bolt}</id>"))), "b");
    assert_eq!(found(&api, "isof_xclassordescendants('Fastener')", &by_class(below, "<name>Fastener</name>")), "fb");
    assert_eq!(found(&api, "isof_xclassordescendants('Bolt')", &by_class(below, "<name>Bolt</name>")), "b");
    api.write("PATCH", &format!("xClass('{fastener}')"), json!({ "parent_id": bolt })).is(400).says("itself");
}

#[test]
fn one_set_spans_the_types_that_have_xproperties() {
    let (_server, api, [_, bolt]) = extended();
    let part = api.create("Part", json!({}));
    api.create("Tool", json!({ "Tool_xClass": [{ "related_id": bolt }] }));
    api.create("Note", json!({}));
    assert_eq!(column(&api, "xPropertyContainerItem", "@odata.type"), json!(["#Part", "#Tool"]));
    let of_parts = "in(itemtype,$root/Itemtype($select=id; $filter=name eq 'Part'),'id')";
    let found = api.get(&format!("xPropertyContainerItem?$select=id,itemtype&$filter={of_parts}"))["value"].take();
    assert_eq!((found.as_array().unwrap().len(), &found[0]["id"]), (1, &json!(part)));
    let types = r#"<Item type="ItemType" select="id"><Name condition="eq">Part</Name></Item>"#;
    let get = format!(
        r#"<Item type="xPropertyContainerItem" action="get"><itemtype condition="in" by="id">{types}</itemtype></Item>"#
    );
    assert_eq!(texts(&api.aml(&get), "id"), [part]);
}

#[test]
fn a_guarded_value_is_read_and_changed_only_by_those_whom_its_permission_names() {
    let (_server, admin, _) = extended();
    admin
        .write(
            "PATCH",
            &format!("ItemType('{}')", column(&admin, "ItemType", "id")[0].as_str().unwrap()),
            json!({ "is_versionable": "1" }),
        )
        .is(200);
    let ((ann, _), (bob, bob_id)) = (admin.add_user("ann"), admin.add_user("bob"));
    let guard =
        admin.create("Permission_PropertyValue", json!({ "Access": [{ "related_id": bob_id, "can_get": true }] }));
    let first = ann.create("Part", json!({ "item_number": "a", "xp-cost": "4711.5" }));
    let guarded =
        ann.write("PATCH", &format!("Part('{first}')"), json!({ "xp-cost@aras.permission_id": guard })).is(200).json();
    let id = guarded["id"].as_str().unwrap();
    let part = format!("Part('{id}')");
    assert_eq!((&guarded["xp-cost@aras.restricted"], guarded.get("xp-cost")), (&json!(true), None));

    for path in [format!("{part}?$select=*"), format!("{part}/xp-cost/$value"), format!("Part('{first}')")] {
        assert!(!ann.odata("GET", &path).send().text().contains("4711.5"), "{path}");
        bob.odata("GET", &path).send().says("4711.5");
    }
    let at_least = r#"<xp-cost condition="gt">1</xp-cost>"#;
    assert_eq!([found(&ann, "xp-cost gt 1", at_least), found(&bob, "xp-cost gt 1", at_least)], ["", "a"]);
    let both = format!(r#"<Item type="Part" action="get" id="{id}" select="xp-cost($value,@permission_id)"/>"#);
    bob.aml(&both).says(&format!(r#"<xp-cost permission_id="{guard}">4711.5</xp-cost>"#));
    ann.aml(&both).says(r#"is_null="0"/>"#);
    let only_guard = bob.get(&format!("{part}?$select=xp-cost@aras.permission_id"));
    assert_eq!((&only_guard["xp-cost@aras.permission_id"], only_guard.get("xp-cost")), (&json!(guard), None));

    let all = bob.get(&format!("{part}?$select=xp-*, xp-*@aras.permission_id"));
    assert_eq!((&all["xp-cost@aras.permission_id"], &all["xp-cost"]), (&json!(guard), &json!("4711.5")));

    for change in [
        json!({ "xp-cost": "4711.5" }),
        json!({ "xp-cost": null }),
        json!({ "xp-cost@aras.permission_id": null }),
        json!({ "xp-cost@aras.explicit": "0" }),
    ] {
        ann.write("PATCH", &part, change).fails(403, "forbidden");
    }
    admin.odata("DELETE", &format!("Permission_PropertyValue('{guard}')")).send().fails(409, "conflict");
    // What a client has read, it can send back.
    ann.aml(&format!(r#"<Item type="Part" action="edit" id="{id}"><xp-cost is_null="0"/></Item>"#)).succeeds();
    assert_eq!([&ann, &bob].map(|api| column(api, "Part", "xp-cost")), [json!([null]), json!(["4711.5"])]);
}
