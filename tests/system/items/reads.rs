use super::column;
use crate::harness::*;

/// Three parts. The gear has two CAD rows, and the first CAD has a file.
fn catalogue(api: &Api) -> (String, String) {
    let file = api.upload(b"solid");
    let rows = json!([
        { "quantity": 2, "related_id": { "item_number": "C-1", "native_file@odata.bind": format!("File('{file}')") } },
        { "quantity": 10, "related_id": { "item_number": "C-2" } },
    ]);
    let gear = api
        .create("Part", json!({ "item_number": "P-1", "name": "gear", "cost": 4.5, "note": null, "Part CAD": rows }));
    api.create(
        "Part",
        json!({ "item_number": "P-2", "name": "O'Ring 50%_x", "cost": 20, "unit price": 1, "xp-colour": "red" }),
    );
    api.create("Part", json!({ "item_number": "P-3", "is_released": true }));
    (gear, file)
}

#[test]
fn sets_entities_properties_and_relationships_have_addresses() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ((gear, file), root) = (catalogue(&api), format!("{}/Server/odata/$metadata#", server.url));
    let at = |path: &str| format!("Part('{gear}'){path}");
    assert_eq!(api.get("Part")["@odata.context"], format!("{root}Part"));
    let entity = api.get(&at(""));
    assert_eq!(
        (&entity["@odata.context"], &entity["keyed_name"]),
        (&json!(format!("{root}Part/$entity")), &json!("P-1"))
    );
    assert!(entity["created_on"].as_str().unwrap().len() == 19 && entity["modified_on"].is_string());
    assert!(["note", "created_by_id", "Part_CAD"].iter().all(|name| entity.get(name).is_none()));
    assert_eq!(api.get(&at("/name")), json!({ "@odata.context": format!("{root}Part/$entity/name"), "value": "gear" }));
    assert_eq!(api.odata("GET", &at("/name/$value")).send().text(), "gear");
    api.odata("GET", &at("/note")).send().is(204);
    assert_eq!(
        (api.get("Part/$count"), api.get("Part/$count?$filter=cost gt 5"), api.get(&at("/Part CAD/$count"))),
        (json!(3), json!(1), json!(2))
    );
    assert_eq!(api.get(&at("/created_by_id"))["login_name"], "admin");
    assert!(api.get(&at("/modified_by_id/$ref"))["@odata.id"].as_str().unwrap().starts_with("User('"));
    let row = column(&api, &at("/Part_CAD"), "id")[0].as_str().unwrap().to_string();
    assert_eq!(column(&api, &at("/Part_CAD/$ref"), "@odata.id")[0], format!("Part_CAD('{row}')"));
    let deep = at(&format!("/Part_CAD('{row}')/related_id/native_file"));
    let media = api.get(&deep);
    assert_eq!(
        (&media["@odata.context"], &media["@odata.mediaReadLink"]),
        (&json!(format!("{root}File/$entity")), &json!(format!("File('{file}')/$value")))
    );
    assert!(media["@odata.mediaContentType"].is_string());
    request("GET", api.odata("GET", &format!("{deep}/$value")).send().is(302).get("Location").unwrap())
        .send()
        .says("solid");
    api.odata("GET", &format!("CAD('{gear}')")).send().fails(404, "not_found");
    assert_eq!(api.get("Unheard_Of")["value"], json!([]));
}

#[test]
fn select_and_expand_shape_the_reply() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (gear, _) = catalogue(&api);
    let selected = api.get(&format!("Part('{gear}')?$select=name, note,created_by_id"));
    assert!(selected["@odata.context"].as_str().unwrap().ends_with("#Part(name,note,created_by_id)/$entity"));
    assert_eq!((&selected["id"], selected.get("note"), selected.get("cost")), (&json!(gear), Some(&Value::Null), None));
    assert_eq!(selected["created_by_id@aras.keyed_name"], "admin");
    assert_eq!(
        selected["created_by_id@odata.navigationLink"],
        format!("User('{}')", selected["created_by_id@aras.id"].as_str().unwrap())
    );
    let all = api.get(&format!("Part('{gear}')?$select=*"));
    assert!(all.get("note").is_some() && all["modified_by_id@aras.id"].is_string());
    assert_eq!(column(&api, "Part?$select=xp-*", "xp-colour"), json!([null, "red", null]));
    let nested = "Part CAD($filter=quantity gt 1;$orderby=quantity desc;$top=1;$count=true;$expand=related_id($select=item_number))";
    let expanded = api.get(&format!("Part('{gear}')?$expand=created_by_id,{nested}&$format=json"));
    assert_eq!((&expanded["Part_CAD@odata.count"], expanded["Part_CAD"].as_array().unwrap().len()), (&json!(2), 1));
    assert_eq!(
        (&expanded["Part_CAD"][0]["related_id"]["item_number"], &expanded["created_by_id"]["login_name"]),
        (&json!("C-2"), &json!("admin"))
    );
}

#[test]
fn every_documented_filter_works_and_text_is_never_sql() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (gear, _) = catalogue(&api);
    for (filter, expected) in [
        ("name eq 'gear'", "1"),
        ("name eq \"Gear\"", ""),
        ("name ne 'gear'", "23"),
        ("cost le 200 and cost gt 4.5", "2"),
        ("cost lt 5 or 20 le cost", "12"),
        ("not endswith(name, 'ar')", "23"),
        ("startswith(name,'O''R')", "2"),
        ("contains(name,'%25_')", "2"),
        ("contains(name,'g_a') or contains(name,'g%25r')", ""),
        ("name eq null", "3"),
        ("not name eq null", "12"),
        ("is_released eq true", "3"),
        ("[unit price] eq 1", "2"),
        ("created_by_id/login_name eq 'admin' and created_on gt 2001-01-01T00:00:00Z", "123"),
        ("[Part CAD]/quantity eq 10", "1"),
        ("Part_CAD/related_id/native_file/filename eq 'part.stp'", "1"),
        (&format!("id eq '{}'", gear.to_lowercase()), "1"),
        ("name eq 'x'' OR 1=1; DROP TABLE items --'", ""),
    ] {
        let numbers: Value = expected.chars().map(|digit| format!("P-{digit}")).collect();
        assert_eq!(column(&api, &format!("Part?$filter={filter}"), "item_number"), numbers, "{filter}");
    }
    assert_eq!(api.get(&format!("Part_CAD/$count?$filter=source_id eq '{gear}'")), 2);
    api.odata("GET", "Part?$filter=[a') OR 1=1 --] eq 1").send().is(400);
}

#[test]
fn order_windows_and_pages_combine() {
    let server = Server::start(&[]);
    let api = server.admin();
    let parts: Vec<_> =
        (0..1010).map(|number| part("POST Part", json!({ "number": number, "odd": number % 2 }))).collect();
    api.odata("POST", "$batch").batch(&[change_set(&parts)]).send().is(200);
    assert_eq!(column(&api, "Part?$orderby=odd desc,number desc&$skip=1&$top=2", "number"), json!([1007, 1005]));
    assert_eq!(api.get("Part?$count=true&$top=1&$filter=odd eq 1")["@odata.count"], 505);
    let pages = |query: &str, prefer: &str| {
        let (mut url, mut pages) = (Some(format!("{}/Server/odata/{query}", server.url)), Vec::new());
        while let Some(next) = url {
            let page = api.request("GET", &next[server.url.len()..]).header("Prefer", prefer).send().is(200).json();
            pages.push((page["value"][0]["number"].as_u64().unwrap(), page["value"].as_array().unwrap().len()));
            url = page["@odata.nextLink"].as_str().map(str::to_string);
        }
        pages
    };
    assert_eq!(pages("Part?$skip=3&$top=20&$filter=number ge 0", "odata.maxpagesize=10"), [(3, 10), (13, 10)]);
    assert_eq!(pages("Part", ""), [(0, 1000), (1000, 10)]);
}

#[test]
fn large_items_end_a_page_early() {
    let server = Server::start(&[]);
    let api = server.admin();
    (0..7).for_each(|_| drop(api.create("Note", json!({ "text": "x".repeat(MIB - 100) }))));
    let page = api.get("Note");
    assert!(page["value"].as_array().unwrap().len() < 7 && page["@odata.nextLink"].is_string());
    api.write("POST", "Note", json!({ "text": "x".repeat(MIB) })).fails(413, "too_large");
}

#[test]
fn a_runaway_query_is_stopped_and_commits_go_on() {
    let server = Server::start(&["--query-timeout", "1s"]);
    let api = server.admin();
    let runaway = api.odata("GET", &super::runaway_address(&api));
    let running: Vec<_> = (0..5).map(|_| runaway.start(0).unwrap()).collect();
    api.reads(&api.upload(b"meanwhile"), b"meanwhile");
    running.into_iter().for_each(|stream| drop(runaway.finish(stream, 0).fails(503, "query_timeout")));
}

#[test]
fn a_malformed_query_is_400_with_its_position_and_what_is_left_out_is_501() {
    let server = Server::start(&[]);
    let api = server.admin();
    for (query, message) in [
        ("$filter=name eq", "position 8"),
        ("$filter=name is 'x'", "position 6"),
        ("$filter=(name eq 'x'", "position 13"),
        ("$filter=name eq 'x", "closing quote"),
        ("$expand=Part_CAD($top=1", "position 16"),
        ("$orderby=name sideways", "position 6"),
        ("$top=-1", "$top"),
        ("$flter=x", "$flter"),
    ] {
        api.odata("GET", &format!("Part?{query}")).send().fails(400, "bad_request").says(message);
    }
    for path in [
        "$all",
        "$crossjoin(Part,CAD)",
        "Part?$orderby=Part_CAD/$count",
        "Part?$format=xml",
        "Part?$deltatoken=1",
        "User?$select=xp-a@aras.colour",
    ] {
        api.odata("GET", path).send().fails(501, "not_implemented");
    }
    api.odata("GET", "Part").header("Prefer", "respond-async").send().is(501);
    let part = format!("Part('{}')", api.create("Part", json!({})));
    for (path, body) in [
        ("method.Cost".into(), json!({})),
        (format!("{part}/Part_CAD/$ref"), json!({})),
        (part.clone(), json!({ "@aras.action": "version" })),
        ("Part".into(), json!({ "@odata.type": "#CAD" })),
    ] {
        api.write("POST", &path, body).fails(501, "not_implemented");
    }
}
