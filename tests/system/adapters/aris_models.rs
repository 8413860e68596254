//! The models of ARIS: their content, their assignments, their pictures, and the graph that they make.

use super::{each, names, started};
use crate::harness::*;

fn put(api: &Api, model: &str, body: Value) -> Message {
    api.aris("PUT", "models", &format!("/{model}")).json_body(&body).send()
}

fn content_of(api: &Api, model: &str) -> Value {
    api.aris("GET", "models", &format!("/{model}?withcontent=true")).send().item()
}

fn sizes(api: &Api, model: &str) -> [usize; 2] {
    let content = content_of(api, model);
    ["modelobjects", "modelconnections"].map(|name| content[name].as_array().unwrap().len())
}

/// A model in which a → b → c, and the GUIDs of those three objects.
fn with_flow(api: &Api) -> (String, [String; 3]) {
    let model = api.add_model(json!({ "name": "flow", "type": 13 }));
    let new = |occid: &str, kind: u32, name: &str| json!({ "occid": occid, "type": kind, "symbol": 335, "attributes": [{ "type": 1, "value": name }] });
    let objects = json!([{ "occid": "#1", "symbol": 1, "guid": api.add_named("objects", MAIN_GROUP, "a") }, new("#2", 22, "b"), new("#3", 18, "c")]);
    let connections = json!([{ "type": 43, "source_occid": "#1", "target_occid": "#2" }, { "type": 44, "source_occid": "#2", "target_occid": "#3" }]);
    let filled = put(api, &model, json!({ "modelobjects": objects, "modelconnections": connections })).item();
    assert_eq!(filled["new_occids"]["#2"], filled["modelobjects"][1]["occid"]);
    (model, [0, 1, 2].map(|index| text(&filled["modelobjects"][index]["guid"])))
}

#[test]
fn a_model_gains_and_loses_content_and_an_occurrence_takes_its_connections_along() {
    let (_server, admin) = started();
    let (model, [a, b, c]) = with_flow(&admin);
    assert!(admin.aris("GET", "models", &format!("/{model}")).send().item().get("modelobjects").is_none());
    let content = content_of(&admin, &model);
    let (occids, connections) = (each(&content["modelobjects"], "occid"), &content["modelconnections"]);
    assert_eq!(
        (each(&content["modelobjects"], "symbol"), each(connections, "type")),
        (json!([1, 335, 335]), json!([43, 44]))
    );
    assert_eq!((&connections[1]["source_occid"], &connections[1]["target_guid"]), (&occids[1], &json!(c)));
    put(&admin, &model, content.clone()).item();
    assert_eq!(content_of(&admin, &model), content);

    for (pointer, value, status, words) in [
        ("/type", json!(14), 400, "cannot change"),
        ("/modelobjects/0/type", json!(14), 400, "cannot change"),
        ("/modelconnections/0/type", json!(14), 400, "cannot change"),
        ("/modelconnections/0/target_occid", occids[2].clone(), 400, "cannot change"),
        ("/group_guid", admin.add_named("groups", MAIN_GROUP, "Other").into(), 501, "moving"),
    ] {
        let mut changed = content.clone();
        *changed.pointer_mut(pointer).unwrap() = value;
        put(&admin, &model, changed).refuses(status, words);
    }

    let back = json!({ "type": 1, "source_occid": occids[2], "target_occid": occids[0] });
    let changed = put(
        &admin,
        &model,
        json!({ "modelobjects": [{ "occid": occids[0], "symbol": 2 }], "modelconnections": [back] }),
    )
    .item();
    assert_eq!((&changed["modelobjects"][0]["symbol"], sizes(&admin, &model)), (&json!(2), [3, 3]));
    let remove = |what: &str, occid: &Value| {
        admin.aris("DELETE", "models", &format!("/{model}/{what}?occid={}", text(occid))).send()
    };
    remove("connections", &changed["modelconnections"][2]["occid"]).items();
    remove("connections", &occids[0]).refuses(404, "no connection");
    assert_eq!(sizes(&admin, &model), [3, 2]);

    admin.aris("DELETE", "objects", &format!("/{a}")).send().items();
    assert_eq!(sizes(&admin, &model), [2, 1]);
    remove("objects", &occids[2]).items();
    assert_eq!((sizes(&admin, &model), admin.get("ARIS_Connection/$count")), ([1, 0], json!(0)));
    admin.aris("DELETE", "models", &format!("/{model}")).send().items();
    [b, c].iter().for_each(|guid| drop(admin.aris("GET", "objects", &format!("/{guid}")).send().item()));
}

#[test]
fn a_call_that_fails_anywhere_changes_nothing() {
    let (_server, admin) = started();
    let ((model, _), (other, _)) = (with_flow(&admin), with_flow(&admin));
    let foreign = content_of(&admin, &other)["modelobjects"][0]["occid"].take();
    let object = json!({ "occid": "#1", "type": 22, "attributes": [{ "type": 5, "binary": true, "value": "aGk=" }] });
    for target in [json!("#9"), foreign] {
        let connection = json!({ "type": 1, "source_occid": "#1", "target_occid": target });
        let body = json!({ "attributes": [{ "type": 1, "value": "new" }], "modelobjects": [object], "modelconnections": [connection] });
        put(&admin, &model, body).refuses(400, "no occurrence");
    }
    put(&admin, &model, json!({ "modelobjects": [object, object] })).refuses(400, "twice");
    assert_eq!((names(&[content_of(&admin, &model)]), sizes(&admin, &model)), (vec!["flow".into()], [3, 2]));
    assert_eq!((admin.get("ARIS_Object/$count"), admin.get("File/$count")), (json!(6), json!(0)));
}

#[test]
fn a_model_is_assigned_once_and_unassigned() {
    let (_server, admin) = started();
    let (model, [a, ..]) = with_flow(&admin);
    let assignment = |api: &Api, method| api.aris(method, "objects", &format!("/{a}/assignment/{model}")).send();
    let assigned = || each(&admin.aris("GET", "objects", &format!("/{a}")).send().item()["assignments"], "model_guid");
    assert_eq!(assignment(&admin, "POST").item(), assignment(&admin, "POST").item());
    assert_eq!(assigned(), json!([model]));

    let (ann, _) = admin.add_user("ann");
    ["POST", "DELETE"].into_iter().for_each(|method| drop(assignment(&ann, method).refuses(403, "may not")));
    put(&ann, &model, json!({ "modelobjects": [{ "guid": a }] })).refuses(403, "may not");
    assert!(assignment(&admin, "DELETE").items().is_empty());
    assignment(&admin, "DELETE").refuses(404, "assignment");
    assert_eq!(assigned(), json!([]));
}

/// The names of all that a query has reached, with brackets around what is nested.
fn outline(item: &Value) -> String {
    let own = item["attributes"][0]["value"].as_str().map_or_else(|| text(&item["kind"]), String::from);
    let nested: Vec<_> = item["items"].as_array().unwrap().iter().map(outline).collect();
    if nested.is_empty() { own } else { format!("{own}({})", nested.join(" ")) }
}

#[test]
fn the_graph_query_follows_each_kind_of_edge_as_far_as_its_caller_may_see() {
    let (_server, admin) = started();
    let (model, [a, b, c]) = with_flow(&admin);
    let detail = admin.add_model(json!({ "name": "detail" }));
    admin.aris("POST", "objects", &format!("/{b}/assignment/{detail}")).send().item();
    let ask = |api: &Api, kind, start: Value, steps: Value| {
        api.aris("POST", kind, "/query").json_body(&json!({ "start_guids": start, "items": steps })).send()
    };
    let walk = |kind, start: &str, step: Value| outline(&ask(&admin, kind, start.into(), json!([step])).item());
    let to = |kind: &str| json!([{ "type": kind }]);

    let out = |then: Value| json!({ "type": "CONNECTION", "direction": "OUT", "items": [{ "type": "OBJECT", "items": then }] });
    assert_eq!(walk("objects", &a, out(json!([out(json!([]))]))), "a(MODELCONNECTION(b(MODELCONNECTION(c))))");
    assert_eq!(
        walk("objects", &b, json!({ "type": "CONNECTION", "typenum": "43", "items": to("OBJECT") })),
        "b(MODELCONNECTION(a))"
    );
    assert_eq!(walk("objects", &b, json!({ "type": "OBJECT" })), "b(a c)");
    assert_eq!(walk("objects", &b, json!({ "type": "OBJECT", "direction": "IN" })), "b(a)");
    assert_eq!(walk("objects", &b, json!({ "type": "MODEL" })), "b(flow detail)");
    assert_eq!(walk("objects", &b, json!({ "type": "ASSIGNMENT", "items": to("MODEL") })), "b(ASSIGNMENT(detail))");
    assert_eq!(
        walk("models", &detail, json!({ "type": "ASSIGNMENT", "items": to("OBJECT") })),
        "detail(ASSIGNMENT(b))"
    );
    assert_eq!(walk("models", &model, json!({ "type": "OBJECT", "typenum": [22, 18] })), "flow(b c)");
    assert_eq!(ask(&admin, "objects", json!([a, c]), json!([])).items().len(), 2);
    ask(&admin, "objects", json!([]), json!([])).refuses(400, "start_guids");
    ask(&admin, "objects", a.clone().into(), to("GROUP")).refuses(400, "OBJECT");

    let (ann, _) = admin.add_user("ann");
    let hidden = json!({ "permission_id": admin.create("Permission", json!({})) });
    admin.write("PATCH", &format!("ARIS_Object('{}')", id_of(&c)), hidden.clone()).is(200);
    assert_eq!(
        (outline(&ask(&ann, "objects", b.clone().into(), to("OBJECT")).item()), sizes(&ann, &model)),
        ("b(a)".into(), [2, 1])
    );
    admin.write("PATCH", &format!("ARIS_Model('{}')", id_of(&model)), hidden).is(200);
    assert_eq!(
        outline(&ask(&ann, "objects", b.into(), json!([{ "type": "OBJECT" }, { "type": "MODEL" }])).item()),
        "b(detail)"
    );
}
