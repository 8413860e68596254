//! Declared types, and the properties that every item answers.

use super::{column, fault, texts};
use crate::harness::*;

#[test]
fn every_item_answers_the_standard_properties_in_replies_and_in_conditions() {
    let server = Server::start(&[]);
    let api = server.admin();
    let file = api.upload_named("manual.pdf", b"%PDF");
    let id = api.create("Part", json!({ "Part_BOM": [{}, { "sort_order": 1000 }, {}] }));
    let part = api.get(&format!("Part('{id}')"));
    let type_id = part["itemtype"].as_str().unwrap();
    let expected =
        [("generation", "1"), ("config_id", &id), ("is_current", "1"), ("major_rev", "A"), ("itemtype", type_id)];
    assert_eq!(part["generation"], 1);
    for (name, value) in expected {
        assert_eq!(part[name].to_string().trim_matches('"'), value);
        assert_eq!(column(&api, &format!("Part?$filter={name} eq '{value}'"), "id"), json!([id]), "{name}");
        let get = api.aml(&format!(r#"<Item type="Part" action="get"><{name}>{value}</{name}></Item>"#));
        assert_eq!(texts(&get, name), [value]);
        assert!(!api.get(&format!("File('{file}')?$select={name}"))[name].is_null());
    }
    assert_eq!(api.get(&format!("Part/$count?$filter=config_id/id eq '{id}' and is_current eq true")), 1);
    assert_eq!(column(&api, "Part_BOM", "sort_order"), json!([128, 1000, 1128]));
    assert_eq!(api.get(&format!("File('{file}')?$select=mimetype"))["mimetype"], "application/pdf");
    assert_eq!(api.get("File/$count?$filter=mimetype eq 'application/pdf' and Located/sort_order eq 128"), 1);

    // The type keeps its id when it is declared.
    assert_eq!(api.create("ItemType", json!({ "name": "part" })), type_id);
    assert_eq!(api.get(&format!("Part/$count?$filter=itemtype eq '{type_id}'")), 1);
}

#[test]
fn a_clients_own_value_under_a_standard_name_stays_as_it_is() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (other, unknown) = (api.create("Note", json!({})), new_id().to_lowercase());
    let own =
        json!({ "generation": "seven", "is_current": false, "major_rev": 2, "itemtype": "x", "config_id": unknown });
    let plain = api.create("Part", own.clone());
    let linked = api.create("Part", json!({ "config_id": other }));
    let stored = api.get(&format!("Part('{plain}')"));
    assert!(own.as_object().unwrap().iter().all(|(name, value)| stored[name] == *value), "{stored}");
    assert_eq!(api.get(&format!("Part('{linked}')/config_id"))["id"], other);
    for (filter, id) in [
        ("generation eq 'seven'", &plain),
        (&format!("config_id eq '{unknown}'"), &plain),
        (&format!("config_id eq '{other}'"), &linked),
    ] {
        assert_eq!(column(&api, &format!("Part?$filter={filter}"), "id"), json!([id]), "{filter}");
    }
}

#[test]
fn an_item_that_is_read_and_posted_again_is_a_new_one_with_no_link_to_the_first() {
    let server = Server::start(&[]);
    let api = server.admin();
    let mut read = api.get(&format!("Part('{}')", api.create("Part", json!({ "name": "gear" }))));
    read["id"] = Value::Null;
    let copy = api.write("POST", "Part", read).is(201).json();
    assert_eq!((&copy["config_id"], &copy["name"]), (&copy["id"], &json!("gear")));
}

#[test]
fn declared_properties_are_required_filled_in_and_of_their_kind() {
    let server = Server::start(&[]);
    let api = server.admin();
    let older = api.create("Valve", json!({}));
    let properties = json!([
        { "name": "name", "is_required": "1" },
        { "name": "bore", "data_type": "integer", "default_value": "25" },
        { "name": "mass", "data_type": "decimal" },
        { "name": "due", "data_type": "date" },
        { "name": "is_spare", "data_type": "boolean" },
        { "name": "batch_id", "data_type": "string" },
        { "name": "drawing", "data_type": "item", "data_source": { "name": "Sheet" } },
    ]);
    api.create("ItemType", json!({ "name": "Valve", "Property": properties }));
    let (ann, _) = api.add_user("ann");

    let valve =
        json!({ "name": "a", "bore": null, "mass": "1.50", "batch_id": older, "drawing": { "name": "s" }, "more": 1 });
    let valve = format!("Valve('{}')", ann.create("Valve", valve));
    let all = ann.get(&format!("{valve}?$select=*"));
    assert_eq!(
        (&all["bore"], all["mass"].to_string(), all.get("due")),
        (&json!(25), "1.50".into(), Some(&Value::Null))
    );
    assert_eq!((&all["batch_id"], &all["more"], ann.get(&valve).get("due")), (&json!(older), &json!(1), None));
    let sheet = column(&api, "Sheet", "id")[0].clone();
    assert_eq!(all["drawing@aras.id"], sheet);
    ann.create("Valve", json!({ "name": "b", "drawing": sheet, "due": "2026-03-01T09:00:00Z", "is_spare": true }));

    for (name, value) in [
        ("name", json!("")),
        ("name", json!(null)),
        ("bore", json!(2.5)),
        ("mass", json!("1,5")),
        ("due", json!("2026-13-01")),
        ("is_spare", json!("yes")),
        ("drawing", json!("sheet 1")),
        ("drawing", json!(older)),
        ("batch_id", json!({ "name": "nested" })),
    ] {
        let mut new = json!({ "name": "c" });
        new[name] = value.clone();
        ann.write("POST", "Valve", new).fails(400, "bad_request").says(name);
        ann.write("PATCH", &valve, json!({ name: value })).fails(400, "bad_request").says(name);
    }
    assert!(fault(&ann.aml(r#"<Item type="Valve" action="add"/>"#)).contains("name"));
    api.write("PATCH", &format!("Valve('{older}')"), json!({ "bore": 3 })).is(200);
}

#[test]
fn a_sequence_numbers_items_once_each_and_a_given_number_is_kept() {
    let server = Server::start(&[]);
    let api = server.admin();
    let sequence = json!({ "name": "Orders", "prefix": "O-", "suffix": "/x", "pad_to": 4, "value": "10", "step": 5 });
    let number =
        json!({ "name": "item_number", "data_type": "sequence", "data_source": api.create("Sequence", sequence) });
    api.create(
        "ItemType",
        json!({ "name": "Order", "Property": [number, { "name": "size", "data_type": "integer" }] }),
    );
    let (ann, _) = api.add_user("ann");
    ann.create("Order", json!({}));
    ann.create("Order", json!({ "item_number": "mine" }));
    ann.write("POST", "Order", json!({ "size": "x" })).is(400);
    let next = ann.request("POST", "/Server/InnovatorServer.aspx").header("SOAPAction", "GetNextSequence");
    let body = envelope("<Item><name>orders</name></Item>").replace("ApplyItem", "GetNextSequence");
    next.clone().body(body).send().says("<Result>O-0020/x</Result>");
    assert!(fault(&next.body(envelope("<Item><name>none</name></Item>")).send()).contains("no Sequence"));
    std::thread::scope(|scope| (0..20).for_each(|_| drop(scope.spawn(|| ann.create("Order", json!({}))))));

    let later = (25..=120).step_by(5).map(|number| format!("O-{number:04}/x"));
    let expected: Vec<_> = ["O-0015/x".into(), "mine".into()].into_iter().chain(later).collect();
    assert_eq!(column(&api, "Order", "item_number"), json!(expected));
}

#[test]
fn only_an_admin_declares_and_a_declaration_that_makes_no_sense_is_refused() {
    let server = Server::start(&[]);
    let (api, ann) = (server.admin(), server.admin().add_user("ann").0);
    let declared = api.create("ItemType", json!({ "name": "Part CAD" }));
    for kind in ["ItemType", "sequence", "Identity", "xPropertyDefinition", "xClass", "Permission_PropertyValue"] {
        ann.write("POST", kind, json!({ "name": "xp-mine" })).fails(403, "forbidden");
    }
    ann.write("POST", &format!("ItemType('{declared}')/Property"), json!({ "name": "a" })).is(403);
    ann.create("Part", json!({ "Sequence": [{ "step": "weld" }], "Property": [{ "name": "Any" }] }));

    let with = |property: Value| json!({ "name": "New", "Property": [{ "name": "a" }, property] });
    for (item_type, status, reason) in [
        (json!({}), 400, "needs a name"),
        (json!({ "name": "part_cad" }), 409, "already"),
        (json!({ "name": "File", "is_versionable": "1" }), 400, "versions"),
        (json!({ "name": "New", "is_versionable": "yes" }), 400, "is_versionable"),
        (json!({ "name": "New", "implementation_type": "federated" }), 501, "federated"),
        (with(json!({ "name": "a" })), 409, "already"),
        (with(json!({ "name": "Big" })), 400, "capitalised"),
        (with(json!({ "name": "b", "data_type": "foreign" })), 501, "foreign"),
        (with(json!({ "name": "b", "data_type": "sequence" })), 400, "Sequence"),
        (with(json!({ "name": "b", "data_type": "sequence", "data_source": { "step": 0 } })), 400, "step"),
        (with(json!({ "name": "b", "data_type": "integer", "default_value": "x" })), 400, "default_value"),
    ] {
        api.write("POST", "ItemType", item_type).is(status).says(reason);
    }
}

#[test]
fn the_plm_types_have_numbers_a_first_state_and_versions() {
    let server = Server::start(&[]);
    let api = server.admin();
    api.add_user("ann");
    server.run_as("ann", &["type", "install", "plm"]).fails(1, "only admins");
    let run = |arguments: &[&str]| Output::of(server.command(arguments).env("CHUNKVAULT_PASSWORD", ADMIN_PASSWORD));
    run(&["type", "install", "plm"]).ok();
    let again = run(&["type", "install", "plm"]);
    assert!(again.stderr.contains("Part is declared already") && again.ok().is_empty());

    for (kind, number, state) in [
        ("Part", "P-000001", "Preliminary"),
        ("Document", "DOC-000001", "Preliminary"),
        ("CAD", "CAD-000001", "Preliminary"),
        ("PR", "PR-000001", "Submitted"),
    ] {
        let edited = api.write("PATCH", &format!("{kind}('{}')", api.create(kind, json!({}))), json!({})).json();
        assert_eq!(
            [&edited["item_number"], &edited["state"], &edited["generation"]],
            [&json!(number), &json!(state), &json!(2)]
        );
    }
    let (transaction, id) = api.stage(b"solid");
    api.commit_json(&transaction, "CAD", &json!({ "native_file": { "id": id, "filename": "a.stp" } })).send().is(200);
    assert!(run(&["type", "list"]).ok().contains("\tPart\tautomatic\n"));
}

#[test]
fn the_command_adds_a_type_and_shows_it() {
    let server = Server::start(&[]);
    let run = |line: &str| {
        let arguments: Vec<_> = line.split(' ').collect();
        Output::of(server.command(&arguments).env("CHUNKVAULT_PASSWORD", ADMIN_PASSWORD))
    };
    run("type add Valve --versions on-request --number V- --property bore:integer:required --property state=a:b=c")
        .ok();
    let shown = run("type show valve").ok();
    let lines: Vec<_> = shown.lines().collect();
    assert!(lines[0].ends_with("\tValve\ton-request"), "{shown}");
    assert_eq!(
        lines[1..],
        [
            "item_number\tsequence\toptional\t-\tValve",
            "bore\tinteger\trequired\t-\t-",
            "state\tstring\toptional\ta:b=c\t-"
        ]
    );
    run("type add Valve").fails(1, "already");
    run("type add Pipe --number P- --property bore:inch").fails(1, "inch");
    run("type show Pipe").fails(1, "not declared");
    assert_eq!(server.admin().get("Sequence/$count"), 1);
}

#[test]
fn conditions_and_orders_go_by_the_declared_kind_and_refuse_a_literal_of_another() {
    let server = Server::start(&[]);
    let api = server.admin();
    let kinds = [("due", "date"), ("ok", "boolean"), ("code", "string"), ("size", "integer")];
    let properties = kinds.map(|(name, kind)| json!({ "name": name, "data_type": kind }));
    let cost = json!([{ "related_id": { "name": "xp-cost", "data_type": "decimal" } }]);
    api.create("ItemType", json!({ "name": "Job", "Property": properties, "ItemType_xPropertyDefinition": cost }));
    for (name, due, ok, code, cost) in [
        ("a", "2025-02-01", json!(true), "10", "100"),
        ("b", "2025-02-01T00:00:00Z", json!("true"), "A1", "9.0"),
        ("c", "2025-02-01T01:00:00+02:00", json!("false"), "6", "10"),
    ] {
        api.create("Job", json!({ "name": name, "due": due, "ok": ok, "code": code, "xp-cost": cost }));
    }
    api.write("POST", "Job", json!({ "due": "2025-02-31" })).is(400);

    let get = |attributes: &str, inside: &str| {
        api.aml(&format!(r#"<Item type="Job" action="get" {attributes}>{inside}</Item>"#))
    };
    for (attributes, inside, names) in [
        ("", "<due>2025-02-01T00:00:00</due>", "ab"),
        ("", r#"<due condition="lt">2025-02-01</due>"#, "c"),
        ("", r#"<due condition="between">2025-02-01T01:00:00+01:00 and 2025-02-01</due>"#, "ab"),
        ("", "<ok>1</ok>", "ab"),
        ("", r#"<ok condition="ne">true</ok>"#, "c"),
        ("", "<xp-cost>9</xp-cost>", "b"),
        (r#"where="code > '5'""#, "", "bc"),
        (r#"where="code > 7""#, "", "a"),
        (r#"orderBy="xp-cost""#, "", "bca"),
        (r#"orderBy="due""#, "", "cab"),
        ("", r#"<itemtype><Item type="ItemType"><name>Job</name></Item></itemtype>"#, "abc"),
        ("", r#"<created_by_id><Item type="Job"><login_name>admin</login_name></Item></created_by_id>"#, ""),
        ("", r#"<code condition="in"><Item type="Job" select="code"><name>b</name></Item></code>"#, "b"),
    ] {
        let found = super::texts(&get(&format!(r#"select="name" {attributes}"#), inside), "name").concat();
        assert_eq!(found, names, "{attributes}{inside}");
    }
    assert_eq!(api.get("Job/$count?$filter=due ge 2025-02-01T02:00:00%2B02:00 and created_on gt '2020'"), 2);

    assert_eq!(api.get("Job/$count?$filter=ok eq 'true' and created_on gt ''"), 2);
    api.odata("GET", "Job?$filter=due lt '31.12.2020'").send().is(400);
    let link = json!([{ "name": "job", "data_type": "item", "data_source": "Job" }]);
    api.create("ItemType", json!({ "name": "Plan", "Property": link }));
    let plan = json!({ "job": { "due": "2030-01-01T01:00:00+05:00" }, "xp-cost": "dear", "at": "2030-01-01 09:00" });
    api.create("Plan", plan);
    assert_eq!(api.get("Plan/$count?$filter=job/due lt 2030-01-01"), 1);
    let loose =
        r#"<xp-cost condition="gt">cheap</xp-cost><at condition="between">2030-01-01 09:00 and 2030-01-01 09:00</at>"#;
    api.aml(&format!(r#"<Item type="Plan" action="get">{loose}</Item>"#)).succeeds();

    for condition in ["created_on > '12/31/2099'", "created_on > 20200101", "due = 'soon'", "size > 'big'"] {
        let refusal = super::fault(&api.aml(&format!(r#"<Item type="Job" action="delete" where="{condition}"/>"#)));
        assert!(refusal.contains("must be compared with"), "{refusal}");
    }
    assert!(
        super::fault(&get("", r#"<id condition="in"><Item type="Job" maxRecords="1"/></id>"#)).contains("maxRecords")
    );
    api.aml(&format!(r#"<Item type="Job" action="merge" idlist="{}"/>"#, new_id())).says("<faultcode>0<");
    assert_eq!(api.get("Job/$count"), 4);
}
