//! The databases, groups and objects of ARIS, and the lists of them.

use super::{names, started};
use crate::harness::*;

pub fn find(api: &Api, pairs: &[(&str, &str)]) -> Message {
    api.aris("GET", "databases", &format!("/find?{}", query(pairs))).send()
}

pub fn sorted(items: &[Value]) -> String {
    let mut names = names(items);
    names.sort();
    names.join(" ")
}

pub fn children(api: &Api, group: &str, options: &str) -> String {
    sorted(&api.aris("GET", "groups", &format!("/{group}/children?{options}")).send().items())
}

#[test]
fn a_client_gets_even_one_item_in_the_wrapper_with_its_guid_type_typename_and_attributes() {
    let (_server, admin) = started();
    let database =
        json!({ "kind": "DATABASE", "name": "InnovatorSolutions", "isversioned": false, "maingroup_guid": MAIN_GROUP });
    assert_eq!(admin.request("GET", "/abs/api/databases?unknown=1&methodfilter=any").send().item(), database);
    let detail = admin.aris("GET", "databases", "").send().item();
    assert!(["methodfilters", "languages", "changelists"].iter().all(|name| detail[name].is_array()));

    let guids = [
        ("groups", MAIN_GROUP.into()),
        ("groups", admin.add_named("groups", MAIN_GROUP, "Plant")),
        ("objects", admin.add_named("objects", MAIN_GROUP, "Pump")),
        ("models", admin.add_model(json!({ "name": "Flow", "type": 13 }))),
    ];
    for (kind, guid) in &guids {
        let item = admin.aris("GET", kind, &format!("/{guid}?attributes=all")).send().item();
        assert_eq!((text(&item["guid"]), text(&item["kind"]) + "S"), (guid.to_lowercase(), kind.to_uppercase()));
        assert!(
            item["type"].is_number() && item["typename"].is_string() && item["attributes"][0]["type"] == 1,
            "{item}"
        );
    }
    let pump = &guids[2].1;
    assert_eq!(admin.get(&format!("ARIS_Object('{}')", id_of(pump)))["name"], "Pump");
    assert_eq!(find(&admin, &[("kind", "OBJECT")]).json()["request"], "abs#find");

    admin.aris("GET", "models", &format!("/{pump}")).send().refuses(404, "no model");
    admin.aris("GET", "objects", "/nonsense").send().refuses(400, "GUID");
    admin.request("GET", "/abs/api/databases/Other").send().refuses(404, "InnovatorSolutions");
    admin.aris("PATCH", "objects", &format!("/{pump}")).send().refuses(405, "PATCH");
    admin.aris("POST", "models", &format!("?parent={MAIN_GROUP}")).send().refuses(501, "OData");
    admin.aris("POST", "objects", "").body(r#"{"type":1}"#).send().refuses(400, "parent");
    admin.aris("POST", "objects", &format!("?parent={MAIN_GROUP}")).send().refuses(400, "type");
    let elsewhere = json!({ "type": 1, "group_guid": guids[1].1 });
    admin
        .aris("POST", "objects", &format!("?parent={MAIN_GROUP}"))
        .json_body(&elsewhere)
        .send()
        .refuses(400, "group_guid");
    admin.request("GET", "/umc/api/users").send().refuses(404, "user management");
    assert!(admin.aris("DELETE", "objects", &format!("/{pump}")).send().items().is_empty());
    admin.aris("GET", "objects", &format!("/{pump}")).send().refuses(404, "no object");
}

#[test]
fn a_group_is_a_folder_and_a_second_of_its_name_is_numbered() {
    let (_server, admin) = started();
    let [plant, ..] = [(); 3].map(|()| admin.add_named("groups", MAIN_GROUP, "X"));
    admin.put("/X/Hall/a.stp", b"solid");
    assert_eq!(admin.tree(), ["/X", "/X/Hall", "/X/Hall/a.stp", "/X(1)", "/X(2)"]);
    assert_eq!(admin.entry("/X")["id"], id_of(&plant));
    let hall = text(&admin.aris("GET", "groups", &format!("/{plant}/children")).send().item()["guid"]);
    for (group, name) in [(MAIN_GROUP, "top"), (&plant, "pump"), (&plant, "pump"), (&hall, "valve")] {
        admin.add_named("objects", group, name);
    }
    admin.add_model(json!({ "name": "flow", "group_id": id_of(&hall) }));

    let rename = |attribute: Value| {
        admin.aris("PUT", "groups", &format!("/{plant}")).json_body(&json!({ "attributes": [attribute] })).send()
    };
    assert_eq!(rename(json!({ "type": 1, "value": "Plant" })).item()["path"], "/Plant");
    rename(json!({ "type": 1, "value": "a/b" })).refuses(400, "slash");
    rename(json!({ "type": 9, "value": "text" })).refuses(501, "AT_NAME");
    assert_eq!(children(&admin, MAIN_GROUP, "withobjects=true"), "Plant X(1) X(2) top");
    assert_eq!(children(&admin, &plant, "withobjects=true&withmodels=true"), "Hall pump pump");
    assert_eq!(children(&admin, &plant, "recursive=true&withmodels=true"), "Hall flow");
    assert_eq!(
        children(&admin, MAIN_GROUP, "recursive=true&withobjects=true"),
        "Hall Plant X(1) X(2) pump pump top valve"
    );
    let by_path = find(&admin, &[("kind", "OBJECT"), ("orderby", "path")]).items();
    assert_eq!(names(&by_path), ["top", "pump", "pump", "valve"]);

    let second = format!("/{}", text(&admin.entry("/X(1)")["id"]));
    for (name, path) in [("X(2)", "/X(2)(1)"), ("X(2)", "/X(2)(1)"), ("X(1)", "/X(1)")] {
        let body = json!({ "attributes": [{ "type": 1, "value": name }] });
        assert_eq!(admin.aris("PUT", "groups", &second).json_body(&body).send().item()["path"], path);
    }
    admin.aris("PUT", "groups", &second).json_body(&json!({ "group_guid": plant })).send().refuses(501, "moving");

    admin.aris("DELETE", "groups", &format!("/{plant}")).send().refuses(409, "holds objects");
    admin.folders("delete", json!({ "path": "/Plant/Hall" })).fails(409, "conflict");
    admin.put("/X(1)/Inner/a.stp", b"solid");
    admin.aris("DELETE", "groups", &format!("/{}", text(&admin.entry("/X(1)")["id"]))).send().items();
    assert_eq!(sorted(&find(&admin, &[("kind", "GROUP")]).items()), "Hall Plant X(2)");
    assert_eq!(sorted(&find(&admin, &[("kind", "GROUP"), ("attrfilter", "AT_NAME = pl*")]).items()), "Plant");
}

#[test]
fn a_client_finds_by_type_and_by_each_test_of_an_attribute() {
    let (_server, admin) = started();
    for (kind, name, more) in [
        (
            43,
            "Big Water Pump",
            json!([{ "type": "AT_AUTH", "value": "Ann" }, { "type": 500, "value": 10 }, { "type": 501, "value": true }]),
        ),
        (
            43,
            "pumping {station}",
            json!([{ "type": 500, "value": 9.5 }, { "type": 502, "value": "2025-03-01T09:00:00Z" }]),
        ),
        (
            22,
            "water pump 10",
            json!([{ "type": 501, "value": false }, { "type": 502, "value": "2025-04-01" }, { "type": 503, "value": "14:30:00" }]),
        ),
        (22, "a*z", json!([{ "type": "AT_AUTH", "binary": true, "value": "" }])),
    ] {
        let attributes = [vec![json!({ "type": "AT_NAME", "value": name })], more.as_array().unwrap().clone()].concat();
        admin
            .aris("POST", "objects", &format!("?parent={MAIN_GROUP}"))
            .json_body(&json!({ "type": kind, "attributes": attributes }))
            .send()
            .item();
    }
    let initials = |pairs: &[(&str, &str)]| -> String {
        let found = find(&admin, &[pairs, &[("kind", "OBJECT"), ("orderby", "name")]].concat()).items();
        names(&found).iter().map(|name| &name[..1]).collect()
    };
    for (filter, expected) in [
        ("AT_NAME = pump", "Bw"),
        ("1=PUMP water", "Bw"),
        ("AT_NAME = pum", ""),
        ("AT_NAME = pum*", "Bpw"),
        ("AT_NAME = p*g", "p"),
        ("AT_NAME = 10", "w"),
        ("AT_AUTH +", "aB"),
        ("{AT_NAME = pump} AND {AT_AUTH -}", "w"),
        ("{500 = 10} OR {{501 = false} and {AT_NAME = water}}", "Bw"),
        ("{500 = 10} OR {500 = 9.5} AND {501 +}", "B"),
        (r"{AT_NAME = \{station\}}", "p"),
        ("500 = 9", ""),
        ("500 != 10", "p"),
        ("500 < 10", "p"),
        ("500 >= 9.5", "Bp"),
        ("501 = true", "B"),
        ("501 != true", "w"),
        ("502 > 2025-03-01", "pw"),
        ("502 <= 2025-03-01T09:00:00Z", "p"),
        ("502 = 2025-04-01T00:00:00Z", "w"),
        ("AT_NAME > 2025-03-01", ""),
        ("500 < 2025-03-01", ""),
        ("503 > 09:00:00", "w"),
        ("503 < 09:00:00", ""),
        ("AT_CREAT_TIME_STMP > 2020-01-01", "aBpw"),
        ("AT_LAST_CHNG_2 < 2020-01-01T00:00:00Z", ""),
    ] {
        assert_eq!(initials(&[("attrfilter", filter)]), expected, "{filter}");
    }
    for (filter, flag, expected) in [
        ("AT_NAME = Water Pump", "matchcase", "B"),
        ("AT_NAME = Pump Water", "matchcase", ""),
        ("AT_NAME = water pump", "exactsearch", ""),
        ("AT_NAME = big water pump", "exactsearch", "B"),
        ("AT_NAME = a*z", "exactsearch", "a"),
        ("AT_NAME = w*", "exactsearch", ""),
    ] {
        assert_eq!(initials(&[("attrfilter", filter), (flag, "true")]), expected, "{filter} {flag}");
    }
    assert_eq!(
        (initials(&[("typefilter", "22")]), initials(&[("typefilter", "22, 43")])),
        ("aw".into(), "aBpw".into())
    );

    for (filter, words) in
        [("AT_NAME > a", "only ="), ("{AT_NAME = a", "`}`"), ("NAME = a", "attribute type"), ("AT_NAME", "operator")]
    {
        find(&admin, &[("kind", "OBJECT"), ("attrfilter", filter)]).refuses(400, words);
    }
    assert_eq!(initials(&[("pagesize", "99999999999")]), "aBpw");
    find(&admin, &[]).refuses(400, "kind");
    find(&admin, &[("kind", "OBJECT"), ("attrfilter", &["{1 = 1}"; 166].join(" OR "))]).items();
    find(&admin, &[("kind", "OBJECT"), ("attrfilter", &"{".repeat(100))]).refuses(413, "--max-nesting");
}

#[test]
fn pages_give_each_item_once_in_any_order_and_end_at_five_thousand() {
    let (_server, admin) = started();
    let add = |number: usize| {
        format!(r#"<Item type="ARIS_Object" action="add" doGetItem="0"><name>{:04}</name></Item>"#, number * 7 % 5010)
    };
    for numbers in [0..2500, 2500..5010] {
        admin.aml(&format!("<AML>{}</AML>", numbers.map(add).collect::<String>())).succeeds();
    }
    assert_eq!(find(&admin, &[("kind", "OBJECT")]).items().len(), 100);

    let all = |order: &str, filter: &str, size: &str, deletes: bool| {
        let (mut items, mut token) = (Vec::new(), String::new());
        loop {
            let reply = find(
                &admin,
                &[
                    ("kind", "OBJECT"),
                    ("orderby", order),
                    ("attrfilter", filter),
                    ("pagesize", size),
                    ("pagetoken", &token),
                ],
            );
            let next = reply.json()["next_pagetoken"].take();
            let page = reply.items();
            assert!(page.len() <= 500);
            for item in page.iter().filter(|_| deletes) {
                admin.aris("DELETE", "objects", &format!("/{}", text(&item["guid"]))).send().items();
            }
            items.extend(page);
            let Some(next) = next.as_str() else { return items };
            token = next.into();
        }
    };
    let by_guid: Vec<_> = all("", "", "9999", false).iter().map(|item| text(&item["guid"])).collect();
    assert!(by_guid.len() == 5000 && by_guid.is_sorted_by(|one, other| one < other));
    let descending: Vec<_> = (0..100).rev().map(|number| format!("{number:04}")).collect();
    assert_eq!(names(&all("-name", "1 = 00*", "30", false)), descending);
    for (order, filter) in [("", "1 = 001*"), ("name", "1 = 002*"), ("-modified", "1 = 003*"), ("path", "1 = 004*")] {
        assert_eq!(all(order, filter, "3", true).len(), 10, "{order}");
    }
    find(&admin, &[("kind", "OBJECT"), ("pagetoken", "x")]).refuses(400, "pagetoken");
    find(&admin, &[("kind", "OBJECT"), ("orderby", "size")]).refuses(400, "orderby");
}
