//! The budgets for memory and for work. Their sizes and speeds are in the benchmark `bounds`.

use super::runaway_address;
use crate::harness::*;

/// One of the gauges of memory.
fn bytes_in_use(server: &Server, gauge: &str) -> usize {
    let metrics = request("GET", &format!("{}/metrics", server.url)).send().text();
    metrics
        .lines()
        .find_map(|line| line.strip_prefix(&format!("chunkvault_{gauge}_memory_bytes ")))
        .unwrap()
        .parse()
        .unwrap()
}

fn minimal(request: String) -> String {
    request.replace("Content-Type: application/json", "Prefer: return=minimal")
}

/// A test's set-up may need more than this time on a slow machine, so the limit comes only after it.
fn limit_request_time(server: &mut Server, time: &str) {
    server.flags.extend(["--max-request-time".into(), time.into()]);
    server.restart();
}

#[test]
fn a_request_is_charged_for_what_its_body_becomes() {
    let server = Server::start(&["--max-request-memory", "8MiB"]);
    let api = server.admin();
    let refused = |reply: Message| drop(reply.says("needs more memory than --max-request-memory"));
    let digits = json!({ "values": vec![0; 100_000] });
    refused(api.write("POST", "Note", digits.clone()).fails(413, "too_large"));
    refused(api.odata("POST", "$batch").batch(&[change_set(&[part("POST Note", &digits)])]).send());
    let expansions =
        format!("GET Note?$expand={}", vec![format!("a($expand={})", ["b"; 200].join(",")); 200].join(","));
    refused(api.odata("POST", "$batch").batch(&[part(&expansions, "")]).send());
    refused(api.aml(&format!(r#"<Item type="Note" action="add">{}</Item>"#, "<a/>".repeat(50_000))));
    refused(api.aml(&format!(r#"<Item type="Note" action="get" select="{}"/>"#, "a(b),".repeat(50_000))));
    let token = api.request("POST", "/Server/AuthenticationBroker.asmx/GetFileDownloadToken");
    token.json_body(&digits).send().fails(413, "too_large");
    let long_expansion = format!("POST Note?$expand=a($filter=b eq '{}')", "c".repeat(200_000));
    api.odata("POST", "$batch").batch(&[part(&long_expansion, "{}")]).send().says("$expand is longer");
    let (transaction, id) = api.stage(b"solid");
    let file = json!({ "id": id, "filename": "a", "values": vec![0; 100_000] });
    refused(api.commit_json(&transaction, "File", &file).send().fails(413, "too_large"));
    refused(api.commit_aml(&transaction, &file_aml(&id, "a", &"<a/>".repeat(50_000))).send().fails(413, "too_large"));
    api.commit(&transaction, &[&id]).send().is(200);
    assert_eq!(api.get("Note/$count"), 0);
    eventually("all of it is given back", || bytes_in_use(&server, "request") == 0);
}

#[test]
fn a_wide_filter_is_charged_for_the_size_of_the_values_that_it_meets() {
    // PostgreSQL has the values in its own memory.
    let server = Server::new(&["--max-request-memory", "32MiB"]).on_sqlite().started();
    let api = server.admin();
    let condition = |number| format!("contains(text,'b{number}')");
    let count = format!("Note/$count?$filter={}", (0..100).map(condition).collect::<Vec<_>>().join(" or "));
    api.create("Note", json!({ "text": "b7" }));
    api.create("Note", json!({ "text": "a".repeat(100_000) + "b99" }));
    assert_eq!(api.get(&count), 2);
    api.create("Note", json!({ "text": "a".repeat(1_000_000) }));
    api.odata("GET", &count).send().fails(413, "too_large").says("--max-request-memory");
    assert_eq!(api.get("Note/$count?$filter=contains(text,'a')"), 2);
}

#[test]
fn a_change_set_holds_one_large_item_at_a_time_and_its_replies_count_together() {
    let server = Server::start(&["--max-request-memory", "12MiB"]);
    let api = server.admin();
    let note = format!("Note('{}')", api.create("Note", json!({ "text": "x".repeat(500_000), "round": 0 })));
    let edit = |round| part(&format!("PATCH {note}"), json!({ "round": round }));
    let send = |edits: Vec<String>| api.odata("POST", "$batch").batch(&[change_set(&edits)]).send().is(200);
    send((1..=12).map(edit).collect()).says("HTTP/1.1 413").says("--max-request-memory");
    assert_eq!(api.get(&note)["round"], 0);
    send((1..=40).map(edit).map(minimal).collect());
    assert_eq!(api.get(&note)["round"], 40);
    let reads = api.odata("POST", "$batch").batch(&vec![part(&format!("GET {note}"), ""); 20]).send().is(200);
    assert!(reads.says("HTTP/1.1 200").says("--max-request-memory").body.len() < 6 * MIB);
}

#[test]
fn slow_readers_use_up_their_own_users_memory_and_no_one_elses() {
    let items = Server::new(&["--items-only", "--max-request-memory", "36MiB", "--max-total-request-memory", "80MiB"]);
    let mut items = items.with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD).started();
    items.skips_final_check = true;
    // A vault that passes the replies on holds none of them.
    let vault = Server::behind(&items.url, &["--max-request-memory", "10MiB"]).started();
    let (ann, bob) = (vault.admin().add_user("ann").0, vault.admin().add_user("bob").0);
    let part = ann.create("Part", json!({}));
    (0..14).for_each(|_| drop(ann.create(&format!("Part('{part}')/Row"), json!({ "text": "x".repeat(1_000_000) }))));
    let expanded = format!("Part('{part}')?$expand=Row");

    // Now and then the kernel's buffers grow to take a whole reply, and the server is rid of it. So one reader may not do.
    let mut slow_readers = Vec::new();
    let stall_and_ask_again = |_| {
        let slow_reader = ann.odata("GET", &expanded).start(0).unwrap();
        slow_reader.peek(&mut [0]).unwrap();
        slow_readers.push(slow_reader);
        ann.odata("GET", &expanded).send()
    };
    let refusal = (0..8).map(stall_and_ask_again).find(|reply| reply.status() != 200).expect("nothing was refused");
    let refusal = refusal.fails(503, "busy").says("--max-request-memory");
    assert!(refusal.get("Retry-After").is_some());
    ann.reads(&ann.upload(b"small"), b"small");
    assert_eq!(bob.get(&expanded)["Row"].as_array().unwrap().len(), 14);
    drop(slow_readers);
    eventually("the memory is free again", || bytes_in_use(&items, "request") == 0);
    ann.get(&expanded);
}

/// It would run until `--query-timeout`, inside a change.
fn endless_change(api: &Api) -> Message {
    let edit = format!("PATCH {}", runaway_address(api));
    api.odata("POST", "$batch").batch(&[change_set(&[part("POST Undone", json!({})), part(&edit, json!({}))])])
}

#[test]
fn a_long_change_gives_way_to_another_users_commit_and_is_undone() {
    let server = Server::start(&["--query-timeout", "1h", "--max-request-time", "1h", "--max-write-wait", "200ms"]);
    let (ann, bob) = (server.admin().add_user("ann").0, server.admin().add_user("bob").0);
    let endless = endless_change(&ann);
    std::thread::scope(|scope| {
        let changes: Vec<_> = (0..3).map(|_| scope.spawn(|| endless.send())).collect();
        while !changes.iter().all(|change| change.is_finished()) {
            bob.reads(&bob.upload(b"meanwhile"), b"meanwhile");
        }
        for change in changes {
            change.join().unwrap().says("HTTP/1.1 503").says("--max-write-wait");
        }
    });
    assert_eq!(ann.get("Undone/$count"), 0);
}

#[test]
fn a_long_change_gives_way_to_another_users_long_one_later() {
    let server = Server::start(&["--query-timeout", "1h", "--max-request-time", "1h", "--max-write-wait", "400ms"]);
    let (ann, bob) = (server.admin().add_user("ann").0, server.admin().add_user("bob").0);
    let endless = endless_change(&ann);
    let large = vec![minimal(part("POST Note", json!({ "text": "x".repeat(600_000) }))); 2];
    std::thread::scope(|scope| {
        let change = scope.spawn(|| endless.send());
        while !change.is_finished() {
            bob.odata("POST", "$batch").batch(&[change_set(&large)]).send().says("HTTP/1.1 204");
        }
        change.join().unwrap().says("--max-write-wait");
    });
}

/// Returns a batch of runaway reads that goes on after an error, and gives each request 2 s from now on.
fn runaway_batch_with_little_time(server: &mut Server, parts: usize) -> Message {
    let api = server.admin();
    let runaway = part(&format!("GET {}", runaway_address(&api)), "");
    limit_request_time(server, "2s");
    api.odata("POST", "$batch").header("Prefer", "odata.continue-on-error").batch(&vec![runaway; parts])
}

#[test]
fn all_parts_of_a_request_share_its_time() {
    let mut server = Server::start(&["--query-timeout", "300ms"]);
    let batch = runaway_batch_with_little_time(&mut server, 30);
    let reply = batch.send().is(200).says("--max-request-time").text();
    assert!(reply.matches("HTTP/1.1").count() < 10, "{reply}");
}

#[test]
fn a_batch_whose_time_goes_on_waiting_is_not_also_told_to_split_its_work() {
    let mut server = Server::start(&["--query-timeout", "1h"]);
    let batch = runaway_batch_with_little_time(&mut server, 2);

    // Only two of them run at a time.
    let sent: Vec<_> = (0..12).map(|_| batch.start(batch.body.len()).unwrap()).collect();
    for stream in sent {
        let reply = batch.finish(stream, batch.body.len()).is(200).says("--max-request-time");
        assert_eq!(super::batch::statuses(&reply).len(), 1, "{}", reply.text());
    }
}

#[test]
fn an_item_goes_with_thousands_of_rows_and_the_links_to_them() {
    let server = Server::start(&[]);
    let api = server.admin();
    let rows = vec![json!({ "Subrow": [{}], "owned_by_id@odata.bind": format!("Vault('{VAULT_ID}')") }); 1200];
    let (id, minimal) = (new_id(), "return=minimal");
    api.odata("POST", "Part").header("Prefer", minimal).json_body(&json!({ "id": id, "Row": rows })).send().is(204);
    let last = api.get("Subrow?$skip=1199")["value"][0]["id"].clone();
    let note = api.create("Note", json!({ "about_id": last, "related_id": last, "Pointer": [{ "related_id": last }] }));
    api.odata("DELETE", &format!("Part('{id}')")).send().is(204);
    for kind in ["Row", "Subrow", "Pointer"] {
        assert_eq!(api.get(&format!("{kind}/$count")), 0);
    }
    let database = rusqlite::Connection::open(server.back_up_items()).unwrap();
    let dangling = "SELECT (SELECT count(*) FROM links WHERE item NOT IN (SELECT seq FROM items) OR target NOT IN (SELECT seq FROM items)) \
                    + (SELECT count(*) FROM items WHERE related NOT IN (SELECT seq FROM items))";
    assert_eq!(database.query_row(dangling, [], |row| row.get::<_, u32>(0)).unwrap(), 0);
    api.get(&format!("Note('{note}')"));
}

#[test]
fn many_right_passwords_at_once_all_sign_in() {
    let server = Server::start(&[]);
    let sign_in = token_request(&server.url, "admin", ADMIN_PASSWORD);
    let sent: Vec<_> = (0..400).map(|_| sign_in.start(sign_in.body.len()).unwrap()).collect();
    for stream in sent {
        sign_in.finish(stream, sign_in.body.len()).is(200);
    }
}

#[test]
fn one_users_open_transactions_share_a_budget_across_a_restart() {
    let mut server = Server::start(&["--max-transaction-memory", "400KiB"]);
    let (ann, bob) = (server.admin().add_user("ann").0, server.admin().add_user("bob").0);
    let transactions = [ann.begin(), ann.begin()];
    let first = new_id();
    ann.chunk(&transactions[0], &first, 0, b"a", 10).send().is(200);
    let add_file = |number: usize| ann.chunk(&transactions[number % 2], &new_id(), 0, b"a", 1).send();
    let refusal = (0..1000).map(add_file).find(|reply| reply.status() != 200).unwrap();
    refusal.fails(503, "busy").says("--max-transaction-memory");
    let held = bytes_in_use(&server, "transaction");
    server.restart();
    assert_eq!(bytes_in_use(&server, "transaction"), held);
    add_file(0).is(503);
    // What has been begun can be finished.
    ann.chunk(&transactions[0], &first, 1, b"bcdefghij", 10).send().is(200);
    bob.upload(b"meanwhile");
    ann.commit(&transactions[0], &[&first]).send().is(200);
    ann.rollback(&transactions[1]).send().is(200);
    eventually("all of it is given back", || bytes_in_use(&server, "transaction") == 0);
}

#[test]
fn separate_ranges_count_against_that_budget() {
    let server = Server::start(&["--max-transaction-memory", "8KiB"]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    let send = |offset: usize| api.chunk(&transaction, &id, offset, b"a", 1000).send();
    let refused = (0..1000).step_by(2).find(|offset| send(*offset).status() != 200).unwrap();
    send(refused).fails(413, "too_large").says("--max-transaction-memory");
    send(1).is(200);
    send(refused).is(200);
}

#[test]
fn conditions_methods_and_descriptions_are_charged_too() {
    let methods = Mock::start(|_| Some(response(200).json_body(&json!(vec![0; 100_000]))));
    let server = Server::start(&["--max-request-memory", "4MiB", "--methods-url", &methods.url]);
    let api = server.admin();
    let refused = |reply: Message| drop(reply.says("--max-request-memory"));
    let get = |attributes: &str, inside: &str| {
        api.aml(&format!(r#"<Item type="Note" action="get" {attributes}>{inside}</Item>"#))
    };
    refused(get(&format!(r#"where="{}a=1""#, "a=1 or ".repeat(20_000)), ""));
    refused(get(&format!(r#"idlist="{}""#, format!("{},", new_id()).repeat(20_000)), ""));
    refused(get("", &format!(r#"<a condition="in">{}1</a>"#, "1,".repeat(100_000))));
    let class_tree = r#"<id condition="in"><Item type="xClass" action="getXClassAndAllDescendants">"#;
    refused(get("", &format!("{}{}", class_tree.repeat(12), "</Item></id>".repeat(12))));
    refused(api.write("POST", "method.Any", json!({ "values": vec![0; 100_000] })).fails(413, "too_large"));
    refused(api.odata("POST", "method.Any").send().fails(502, "method_failed"));

    let wide: serde_json::Map<_, _> = (0..200).map(|number| (format!("p{number}"), json!(1))).collect();
    (0..60).for_each(|number| drop(api.create(&format!("Type{number}"), wide.clone().into())));
    refused(api.odata("GET", "$metadata").send().fails(413, "too_large"));
    eventually("all of it is given back", || bytes_in_use(&server, "request") == 0);
}

#[test]
fn a_structure_or_a_history_that_multiplies_ends_at_the_budget_and_changes_nothing() {
    let mut server = Server::start(&["--max-request-memory", "16MiB"]);
    let api = server.admin();
    api.create("ItemType", json!({ "name": "Part", "is_versionable": "1" }));
    // Each Part uses the one below it twice, so the top has 2^40 paths.
    let mut top = api.create("Part", json!({}));
    for _ in 0..40 {
        top = api.create("Part", json!({ "Part_BOM": [{ "related_id": top }, { "related_id": top }] }));
    }
    let wide = api.create("Part", json!({ "Row": vec![json!({}); 200] }));
    limit_request_time(&mut server, "3s");

    let rows = r#"<Relationships><Item type="Part BOM" repeatProp="related_id" repeatTimes="0"/></Relationships>"#;
    for get in [
        format!(r#"<Item type="Part" action="get" id="{top}" levels="40"/>"#),
        format!(r#"<Item type="Part" action="GetItemRepeatConfig" id="{top}">{rows}</Item>"#),
    ] {
        assert!(!super::fault(&api.aml(&get)).is_empty());
    }

    let edit = format!(r#"<Item type="Part" action="version" id="{wide}" doGetItem="0"/>"#);
    api.aml(&format!("<AML>{}</AML>", edit.repeat(5000))).says("--max-request-time");
    assert_eq!(api.get("Row/$count"), 200);
}

#[test]
fn the_properties_that_every_item_answers_take_no_room_from_a_reply() {
    // On PostgreSQL, a debug build would need about as long for this one reply as the harness waits.
    let server = Server::new(&["--max-request-time", "10min"]).on_sqlite().started();
    let api = server.admin();
    let notes = r#"<Item type="Note" action="add" doGetItem="0"/>"#.repeat(2000);
    for _ in 0..12 {
        api.aml(&format!("<AML>{notes}</AML>")).succeeds();
    }
    assert_eq!(api.aml(r#"<Item type="Note" action="get"/>"#).text().matches("<major_rev>").count(), 24_000);
}

#[test]
fn the_adapters_are_charged_for_bodies_but_not_for_files() {
    let server = Server::start(&[ADAPTERS, ["--max-request-memory", "8MiB"]].concat());
    let api = server.admin();
    let refused = |request: Message| drop(request.send().refuses(413, "--max-request-memory"));
    let digits = json!({ "values": vec![0; 100_000] });
    refused(api.maximo("POST", "os/note").json_body(&digits));
    refused(api.maximo("POST", "os/note").overriding("BULK").json_body(&json!(vec![json!({}); 9000])));
    refused(api.aris("POST", "objects", "/query").json_body(&digits));
    let inline = json!({ "doclinks": [{ "urlname": "a", "documentdata": base64_of(content("inline", 3 * MIB)) }] });
    refused(api.maximo("POST", "os/note").json_body(&inline));
    assert_eq!((api.get("note/$count"), api.get("File/$count")), (json!(0), json!(0)));

    // A file streams in both directions, even in base64.
    let record = api.add_record("note", json!({}));
    let large = content("large", 12 * MIB);
    api.attaching(&record, "a", base64_of(&large).as_bytes()).header("custom-encoding", "base64").send().is(201);
    assert!(from_base64(&api.record(&format!("{record}?inlinedoc=1"))["doclinks"][0]["documentdata"]) == large);
    eventually("all of it is given back", || bytes_in_use(&server, "request") == 0);
}

#[test]
fn the_adapters_are_charged_for_selections_and_graphs() {
    // The memory has to run out before the time, and on PostgreSQL each item takes round trips.
    let limits = [["--max-request-memory", "1MiB"], ["--max-request-time", "10min"], ["--query-timeout", "10min"]];
    let server = Server::start(&[&ADAPTERS, limits.as_flattened()].concat());
    let api = server.admin();
    let record = api.add_record("note", json!({ "row": vec![json!({}); 10] }));
    let model = api.add_model(json!({}));
    let objects = json!({ "modelobjects": vec![json!({ "type": 1 }); 10] });
    api.aris("PUT", "models", &format!("/{model}")).json_body(&objects).send().item();

    // Each level of these two has ten times the items of the one before.
    let selection = |levels: usize| {
        let select = format!("{}*{}", "row%7Bsource_id%7B".repeat(levels), "%7D".repeat(2 * levels));
        api.maximo("GET", &format!("{record}?oslc.select={select}"))
    };
    let graph = |levels: usize| {
        let mut steps = json!([]);
        for _ in 0..levels {
            steps = json!([{ "type": "OBJECT", "items": [{ "type": "MODEL", "items": steps }] }]);
        }
        api.aris("POST", "models", "/query").json_body(&json!({ "start_guids": model, "items": steps }))
    };
    selection(1).send().is(200);
    selection(12).send().refuses(413, "--max-request-memory");
    graph(1).send().is(200);
    graph(12).send().refuses(413, "--max-request-memory");
    eventually("all of it is given back", || bytes_in_use(&server, "request") == 0);
}
