//! The sections of Aras's RESTful API reference, one after another, on the types that `type install plm` declares. So each
//! request meets numbers and versions, as it would on an Innovator. The other files test the same requests in depth.
//!
//! Section 2.2 is in `methods`, 2.1.6 in `poly`, 2.1.7 to 2.1.12 and 6 in `extended`, and 3.2 in `languages`.

use super::column;
use crate::harness::*;

struct Sample {
    server: Server,
    api: Api,
    /// The address of a Part with one CAD, which has a File.
    part: String,
}

fn sample() -> Sample {
    let server = Server::start(&[]);
    server.run(&["type", "install", "plm"]).ok();
    let api = server.admin();
    let file = api.upload_named("gear.pdf", b"drawing");
    let cad = json!({ "item_number": "C-1", "native_file": file });
    let bom = json!([{ "quantity": 2, "related_id": { "item_number": "P-2", "name": "Axle", "cost": 30 } }]);
    let part = json!({
        "item_number": "P-1", "name": "Gear", "cost": 4.5, "owned_by_id": column(&api, "User", "id")[0],
        "Part_CAD": [{ "related_id": cad }], "Part_BOM": bom,
    });
    let part = format!("Part('{}')", api.create("Part", part));
    api.create("Part", json!({ "item_number": "P-3", "cost": 300 }));
    Sample { server, api, part }
}

impl Sample {
    #[track_caller]
    fn numbers(&self, query: &str) -> String {
        let numbers: Vec<String> =
            serde_json::from_value(column(&self.api, &format!("Part?{query}"), "item_number")).unwrap();
        numbers.join(" ")
    }

    /// Sends a change with `return=minimal`, and returns its Location below the service root.
    #[track_caller]
    fn minimal(&self, method: &str, path: &str, body: impl ToString) -> String {
        let reply =
            self.api.odata(method, path).header("Prefer", "return=minimal").body(body.to_string()).send().is(204);
        reply.get("Location").unwrap().split_once("/odata/").unwrap().1.into()
    }

    #[track_caller]
    fn value(&self, item: &str, name: &str) -> Value {
        self.api.get(&format!("{item}?$select={name}"))[name].take()
    }

    #[track_caller]
    fn has_context(&self, path: &str, context: &str) -> Value {
        let reply = self.api.get(path);
        assert_eq!(reply["@odata.context"], format!("{}/Server/odata/$metadata#{context}", self.server.url));
        reply
    }
}

#[test]
fn section_2_1_addresses_items_properties_relationships_and_files() {
    let sample = sample();
    let Sample { api, part, .. } = &sample;
    assert_eq!(sample.has_context("Part", "Part")["value"].as_array().unwrap().len(), 3);
    assert_eq!(sample.has_context(part, "Part/$entity").get("created_by_id"), None);
    assert_eq!((api.get("Part/$count"), api.get("PR/$count")), (json!(3), json!(0)));
    assert_eq!(sample.has_context(&format!("{part}/item_number"), "Part/$entity/item_number")["value"], "P-1");
    assert_eq!(api.odata("GET", &format!("{part}/item_number/$value")).send().text(), "P-1");

    let both = format!("{part}?$expand=created_by_id,Part_CAD&$select=item_number,owned_by_id");
    let shown = sample.has_context(&both, "Part(item_number,owned_by_id,created_by_id,Part_CAD)/$entity");
    assert_eq!(
        (&shown["created_by_id"]["login_name"], &shown["owned_by_id@aras.keyed_name"]),
        (&json!("admin"), &json!("admin"))
    );
    assert!(shown["owned_by_id@odata.navigationLink"].as_str().unwrap().starts_with("User('"));
    sample.has_context(&format!("{part}/created_by_id"), "User/$entity");

    let rows = sample.has_context(&format!("{part}/Part_CAD"), "Part_CAD");
    let cad = format!("{part}/Part_CAD('{}')/related_id", rows["value"][0]["id"].as_str().unwrap());
    assert_eq!(sample.has_context(&cad, "CAD/$entity")["item_number"], "C-1");
    let file = sample.has_context(&format!("{cad}/native_file"), "File/$entity");
    assert_eq!(file["@odata.mediaContentType"], "application/pdf");
    for path in [file["@odata.mediaReadLink"].as_str().unwrap(), &format!("{cad}/native_file/$value")] {
        request("GET", api.odata("GET", path).send().is(302).get("Location").unwrap()).send().says("drawing");
    }
}

#[test]
fn section_2_3_takes_each_query_option() {
    let sample = sample();
    for (filter, numbers) in [
        ("name eq 'Gear'", "P-1"),
        ("name eq 'gear'", ""),
        ("name ne 'gear' and name ne null", "P-1 P-2"),
        ("cost gt 30", "P-3"),
        ("cost ge 30", "P-2 P-3"),
        ("cost lt 30", "P-1"),
        ("cost le 30 and cost gt 4.5", "P-2"),
        ("cost le 4.5 or cost gt 200", "P-1 P-3"),
        ("not endswith(item_number, '2')", "P-1 P-3"),
        ("contains(name, 'xl')", "P-2"),
        ("startswith(name, 'Ge')", "P-1"),
        ("name eq null", "P-3"),
        ("not name eq null", "P-1 P-2"),
        ("owned_by_id/login_name eq 'admin'", "P-1"),
        ("[Part BOM]/quantity eq 2", "P-1"),
    ] {
        assert_eq!(sample.numbers(&format!("$filter={filter}&$orderby=item_number")), numbers, "{filter}");
    }
    assert_eq!(sample.numbers("$orderby=item_number desc&$format=json"), "P-3 P-2 P-1");
    assert_eq!(sample.numbers("$orderby=item_number&$top=2"), "P-1 P-2");
    assert_eq!(sample.numbers("$orderby=item_number&$skip=2"), "P-3");

    let Sample { api, part, .. } = &sample;
    assert_eq!(api.get("Part?$count=true")["@odata.count"], 3);
    assert_eq!(api.get(&format!("{part}?$count=true")).get("@odata.count"), None);
    let expanded = api.get(&format!("{part}?$select=name&$expand=Part_CAD($expand=related_id)"));
    assert_eq!(expanded["Part_CAD"][0]["related_id"]["item_number"], "C-1");
    let selected = api.get(&format!("{part}?$expand=Part CAD($select=related_id)"));
    assert_eq!(selected["Part_CAD"][0]["related_id@aras.keyed_name"], "C-1");
    assert!(sample.has_context("Part?$select=item_number", "Part(item_number)")["value"][0]["id"].is_string());
    assert_eq!(
        (api.get(part).get("unit"), api.get(&format!("{part}?$select=*")).get("unit")),
        (None, Some(&Value::Null))
    );
}

#[test]
fn section_2_4_1_creates_items_and_rows() {
    let sample = sample();
    let Sample { api, part, .. } = &sample;
    let created = api.write("POST", "Part", json!({})).is(201);
    assert!(created.get("Location").unwrap().ends_with(&format!("Part('{}')", created.json()["id"].as_str().unwrap())));
    assert_eq!((&created.json()["item_number"], &created.json()["major_rev"]), (&json!("P-000001"), &json!("A")));
    for action in ["create", "merge"] {
        api.write("POST", "Part", json!({ "@aras.action": action, "id": new_id() })).is(201);
    }
    let action = sample.minimal("POST", "Action", json!({ "name": "Weigh", "method": { "name": "Mass" } }));
    assert_eq!(sample.has_context(&format!("{action}/method"), "Method/$entity")["name"], "Mass");

    let bound = json!({ "related_id@odata.bind": format!("CAD('{}')", api.create("CAD", json!({}))) });
    let other = sample.minimal("POST", "Part", json!({ "Part_CAD": [bound] }));
    assert_eq!(column(api, &format!("{other}/Part_CAD"), "sort_order"), json!([128]));

    let next = sample.minimal("POST", &format!("{part}/Part_CAD"), &bound);
    assert_eq!((sample.value(&next, "generation"), api.get(&format!("{part}/Part_CAD/$count"))), (json!(2), json!(1)));
    let row =
        sample.minimal("POST", "Part_CAD", json!({ "source_id@odata.bind": next, "related_id": { "name": "new" } }));
    assert!(row.starts_with("Part_CAD('"));
    assert_eq!(
        (sample.value(&next, "is_current"), api.get(&format!("{next}/Part_CAD/$count"))),
        (json!("1"), json!(3))
    );
}

#[test]
fn sections_2_4_2_to_2_4_5_change_and_delete_items() {
    let sample = sample();
    let api = &sample.api;
    let mut part = sample.minimal("PATCH", &sample.part, json!({ "@aras.action": "edit", "name": "Cog" }));
    part = sample.minimal("PATCH", &part, json!({ "@aras.action": "lock" }));
    for method in ["POST", "PATCH"] {
        part = sample.minimal(method, &part, json!({ "@aras.action": "update", "name": method }));
    }
    part = sample.minimal("PATCH", &part, json!({ "@aras.action": "unlock" }));
    assert_eq!((sample.value(&part, "generation"), sample.value(&part, "name")), (json!(3), json!("PATCH")));

    let name = sample.minimal("PUT", &format!("{part}/name"), json!({ "value": "Wheel" }));
    assert_eq!(api.get(&name)["value"], "Wheel");
    let raw = sample.minimal("PUT", &format!("{name}/$value"), "Pinion");
    assert_eq!(api.odata("GET", &raw).send().text(), "Pinion");
    let owner = json!({ "@odata.id": format!("{}/Server/odata/User('{}')", api.url, api.add_user("ann").1) });
    part = sample.minimal("PUT", &raw.replace("name/$value", "owned_by_id/$ref"), owner);
    assert_eq!(api.get(&format!("{part}/owned_by_id"))["login_name"], "ann");

    let absent = format!("Part('{}')", new_id());
    api.odata("PATCH", &absent).header("If-Match", "*").json_body(&json!({ "name": "New" })).send().is(200);
    sample.minimal("PATCH", &absent, json!({ "@aras.action": "merge", "name": "Newer" }));
    assert_eq!(sample.numbers("$filter=name eq 'Newer' and generation eq 2"), "P-000001");
    api.write("PATCH", "Part", json!({})).is(405);
    api.odata("DELETE", "Part").send().is(405);

    let row = column(api, &format!("{part}/Part_CAD/$ref"), "@odata.id")[0].as_str().unwrap().to_string();
    api.odata("DELETE", &format!("{part}/Part_CAD/$ref?$id={row}")).send().is(204);
    api.write("DELETE", &format!("{part}/owned_by_id/$ref"), json!({ "@aras.action": "purge" })).is(400);
    api.odata("DELETE", &format!("{part}/owned_by_id/$ref")).send().is(204);
    let current = api.get("Part?$filter=item_number eq 'P-1'&$select=owned_by_id&$expand=Part_CAD")["value"][0].take();
    assert_eq!((&current["owned_by_id"], &current["Part_CAD"]), (&Value::Null, &json!([])));

    api.write("DELETE", &sample.part, json!({ "@aras.action": "purge" })).is(204);
    api.odata("GET", &sample.part).send().is(404);
    assert_eq!(sample.numbers("$filter=item_number eq 'P-1'"), "P-1");
    for _ in 0..2 {
        api.odata("DELETE", &part).send().is(204);
    }
    assert_eq!(sample.numbers("$filter=item_number eq 'P-1' and generation ge 1"), "");

    let file = api.upload(b"loose");
    api.write("POST", "File", json!({ "id": new_id(), "filename": "a" })).is(403);
    api.write("PATCH", &format!("File('{file}')"), json!({ "filename": "b" })).is(403);
    api.delete_file(&file);
}

#[test]
fn section_2_4_6_runs_a_batch_with_a_change_set() {
    let sample = sample();
    let (api, id) = (&sample.api, new_id());
    let changes = change_set(&[
        part("POST Part", json!({ "id": id, "item_number": "B-1" })),
        part("POST Part", json!({ "item_number": "B-2", "Part_BOM": [{ "related_id@odata.bind": "$1" }] })),
        part("DELETE $2", ""),
    ]);
    let parts = [
        part(&format!("GET {}/alias/Server/odata/Part/$count", api.url), ""),
        changes,
        part("POST /alias/Server/odata/Part", json!({ "item_number": "B-3" })),
        part(&format!("DELETE Part('{id}')"), ""),
    ];
    let batch = api.odata("POST", "$batch").batch(&parts).without("Authorization").header("OData-Version", "4.0");
    let batch = batch.header("AUTHUSER", "admin").header("AUTHPASSWORD", md5_hex(ADMIN_PASSWORD));
    let reply = batch.header("DATABASE", "InnovatorSolutions").send().is(200).says(r#""sort_order":128"#).text();
    let statuses: Vec<_> = reply.split("HTTP/1.1 ").skip(1).map(|rest| &rest[..3]).collect();
    assert_eq!(statuses, ["200", "201", "201", "204", "201", "204"]);
    assert!(reply.contains("Content-ID: 3") && reply.contains("return=representation"));
    assert_eq!(sample.numbers("$filter=startswith(item_number,'B')"), "B-3");
}

#[test]
fn section_3_pages_within_a_window_and_names_what_is_unsupported() {
    let sample = sample();
    let Sample { api, part, .. } = &sample;
    (4..9).for_each(|number| drop(api.create("Part", json!({ "item_number": format!("P-{number}") }))));
    let page = |query: &str| api.odata("GET", query).header("Prefer", "odata.maxpagesize=3").send().is(200).json();
    let window = "Part?$orderby=item_number&$skip=1&$top=5";
    let first = page(window);
    let (_, next) = first["@odata.nextLink"].as_str().unwrap().split_once("/odata/").unwrap();
    assert!(next.starts_with(&format!("{window}&$skiptoken=")), "{next}");
    for query in [next, &format!("{window}&$skiptoken=3")] {
        let last = page(query);
        assert_eq!((&last["value"][1]["item_number"], last.get("@odata.nextLink")), (&json!("P-6"), None));
    }

    for path in ["$all", "$crossjoin(Part,CAD)", "Part?$orderby=Part_CAD/$count", "Part?$deltatoken=1"] {
        api.odata("GET", path).send().is(501);
    }
    api.write("POST", &format!("{part}/Part_CAD/$ref"), json!({})).is(501);
    api.odata("GET", "Part").header("Prefer", "respond-async").send().is(501);
}

#[test]
fn section_7_gets_a_token_as_postman_does_and_reads_parts_with_it() {
    let sample = sample();
    let id = sample.value(&sample.part, "id");
    let id = id.as_str().unwrap();
    sample
        .api
        .aml(&format!(r#"<Item type="Part" action="promoteItem" id="{id}"><state>Released</state></Item>"#))
        .succeeds();

    let base = format!("{}/14SP12", sample.server.url);
    let callback = format!("redirect_uri={base}/Client/OAuth/PopupCallback");
    let wish = format!(
        "response_type=code&client_id=InnovatorClient&scope=openid Innovator offline_access&{callback}\
         &code_challenge={}&code_challenge_method=S256",
        super::oauth::CHALLENGE
    );
    let page = format!("{base}/oauthserver/connect/authorize?{wish}");
    request("GET", &page).send().is(200).says(r#"type="password""#);
    let signed_in = request("POST", &page).body(format!("username=admin&password={ADMIN_PASSWORD}")).send().is(302);
    let (_, code) = signed_in.get("Location").unwrap().split_once('?').unwrap();
    let form = format!("grant_type=authorization_code&{code}&{callback}&code_verifier={}", super::oauth::VERIFIER);
    let exchange = request("POST", &format!("{base}/oauthserver/connect/token")).body(form);
    let tokens =
        exchange.header("Authorization", "Basic SW5ub3ZhdG9yQ2xpZW50Og==").send().is(200).says("refresh_token").json();

    let api = Api::with_token(&base, tokens["access_token"].as_str().unwrap());
    let parts = api.request("GET", "/Server/Odata/Part?$filter=item_number eq 'P-1'").send().is(200).json();
    let names = ["current_state@aras.name", "generation", "is_current", "is_released", "keyed_name", "major_rev"];
    assert_eq!(json!(names.map(|name| &parts["value"][0][name])), json!(["Released", 1, "1", "1", "P-1", "A"]));
}
