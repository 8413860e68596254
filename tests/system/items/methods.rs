//! Methods, which are calls to the operator's service.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{fault, texts};
use crate::harness::*;

struct Service {
    mock: Mock,
    calls: Arc<Mutex<Vec<Message>>>,
}

/// A service whose `Echo` returns the call, and whose `Say` answers with the status and the text in its input.
fn service() -> Service {
    let calls = Arc::new(Mutex::new(Vec::new()));
    let seen = calls.clone();
    let mock = Mock::start(move |call| {
        seen.lock().push(call.clone());
        let input = &call.json()["item"];
        match call.first_line.split(' ').nth(1).unwrap() {
            "/rules/Say" => {
                let status = input["status"].as_str().unwrap_or("200").parse().unwrap();
                Some(response(status).body(input["text"].as_str().unwrap()))
            }
            "/rules/Flood" => Some(response(200).body(vec![b' '; 17 * MIB])),
            "/rules/Hang" => {
                pause(4000);
                None
            }
            "/rules/Crash" => None,
            _ => Some(response(200).body(&call.body)),
        }
    });
    Service { mock, calls }
}

fn server_with(service: &Service, flags: &[&str]) -> Server {
    let url = format!("{}/rules/", service.mock.url);
    Server::new(&[&["--methods-url", &url], flags].concat()).with("CHUNKVAULT_METHODS_TOKEN", "shared").started()
}

#[test]
fn a_method_is_sent_its_caller_type_id_and_input_and_its_json_is_the_reply() {
    let service = service();
    let server = server_with(&service, &[]);
    let (ann, ann_id) = server.admin().add_user("ann");
    let part = ann.create("Part", json!({}));

    let bare = ann.odata("POST", "method.Echo").send().is(200).json();
    let user = json!({ "id": ann_id, "login_name": "ann", "is_admin": false });
    let expected = json!({
        "method": "Echo", "database": "InnovatorSolutions", "user": user, "type": "Method", "id": null, "item": null
    });
    assert_eq!(bare, expected);
    assert_eq!(service.calls.lock()[0].get("Authorization"), Some("Bearer shared"));

    let person = json!({ "@odata.type": "http://host/odata/$metadata#Person", "user": { "is_admin": true } });
    for (path, input, kind, id) in [
        ("method.Echo".into(), person.clone(), "Person", Value::Null),
        ("Part/method.Echo".into(), person, "Part", Value::Null),
        (format!("Part('{part}')/method.Echo"), json!({}), "Part", json!(part)),
        ("method.Echo".into(), json!({ "id": part }), "Part", json!(part)),
    ] {
        let call = ann.write("POST", &path, input.clone()).is(200).json();
        assert_eq!((&call["type"], &call["id"], &call["item"], &call["user"]), (&json!(kind), &id, &input, &user));
    }
    ann.write("POST", "method.Say", json!({ "text": "" })).is(204);
    ann.odata("POST", "method.Two words").send().is(200);
    assert!(service.calls.lock().last().unwrap().first_line.starts_with("POST /rules/Two%20words "));
    assert!(server.log().contains(r#"event="method_called""#));

    let batch = [self::part("POST method.Echo", ""), self::part("GET Part/$count", "")];
    ann.odata("POST", "$batch").batch(&batch).send().is(200).says(r#""method":"Echo""#);
}

#[test]
fn the_service_hears_of_no_call_that_is_refused() {
    let service = service();
    let server = server_with(&service, &[]);
    let (api, ann) = (server.admin(), server.admin().add_user("ann").0);
    let hidden = api.create("Part", json!({ "permission_id": api.create("Permission", json!({})) }));
    let open = api.create("Part", json!({}));

    ann.odata("POST", &format!("Part('{hidden}')/method.Echo")).send().is(404);
    ann.write("POST", "method.Echo", json!({ "id": hidden })).is(404);
    ann.write("POST", &format!("Part('{open}')/method.Echo"), json!({ "id": hidden })).is(400);
    ann.aml(&format!(r#"<Item type="Part" action="Echo" id="{hidden}"/>"#)).says("<faultcode>0<");
    assert!(fault(&ann.aml(r#"<Item type="Part" action="Echo" where="name='a'"/>"#)).contains("where"));
    for (verb, path, status) in [
        ("GET", "method.Echo", 501),
        ("PATCH", "method.Echo", 405),
        ("POST", "method.Echo/name", 501),
        ("POST", "method.Echo?$select=name", 501),
        ("POST", "method.Echo?quantity=3", 501),
        ("POST", "method.a%3Fb", 400),
        ("POST", "method...", 400),
        ("POST", "method.", 400),
    ] {
        ann.odata(verb, path).send().is(status);
    }
    ann.odata("POST", "method.Echo").header("If-Match", "\"stale\"").json_body(&json!({ "id": open })).send().is(412);
    request("POST", &format!("{}/Server/odata/method.Echo", server.url)).send().is(401);

    let set = change_set(&[part("POST Note", "{}"), part("POST method.Echo", "{}")]);
    ann.odata("POST", "$batch").batch(&[set]).send().says("cannot be undone");
    let both = r#"<AML><Item type="Note" action="add"/><Item type="Method" action="Echo"/></AML>"#;
    assert!(fault(&ann.aml(both)).contains("cannot be undone"));
    ann.commit_json(&ann.begin(), "method.Echo", &json!({})).send().is(400).says("cannot be undone");
    ann.commit_aml(&ann.begin(), r#"<Item type="Method" action="Echo"/>"#).send().says("cannot be undone");
    assert_eq!((service.calls.lock().len(), api.get("Note/$count")), (0, json!(0)));
}

#[test]
fn a_methods_refusal_is_passed_on_and_any_other_failure_is_a_502() {
    let service = service();
    let server = server_with(&service, &["--max-request-time", "2s"]);
    let api = server.admin();
    let say = |status: &str, text: &str| api.write("POST", "method.Say", json!({ "status": status, "text": text }));
    say("409", r#"{"error":{"message":"no stock"}}"#).fails(409, "method_failed").says("refused: no stock");
    say("404", "no such method").fails(404, "method_failed").says("no such method");
    for status in ["302", "401", "429", "500"] {
        assert!(!say(status, "oops").fails(502, "method_failed").says(status).text().contains("oops"));
    }
    say("200", "<html>").fails(502, "method_failed").says("it ran");
    api.odata("POST", "method.Flood").send().fails(502, "method_failed").says("16 MiB");
    api.odata("POST", "method.Hang").send().fails(502, "method_failed").says("--max-request-time");

    service.calls.lock().clear();
    api.odata("POST", "method.Crash").send().fails(502, "method_failed");
    assert_eq!(service.calls.lock().len(), 1, "a method is never called twice");
    let missing = api.aml(r#"<Item type="Method" action="Say"><status>404</status><text>gone</text></Item>"#);
    assert!(fault(&missing).contains("gone"));
}

#[test]
fn a_batch_whose_time_ends_during_a_failing_part_says_why_the_rest_is_left_out() {
    let service = service();
    let server = server_with(&service, &["--max-request-time", "2s"]);
    let parts = ["Hang", "Echo", "Echo"].map(|name| part(&format!("POST method.{name}"), json!({})));
    let batch = server.admin().odata("POST", "$batch").header("Prefer", "odata.continue-on-error").batch(&parts);
    let reply = batch.send().is(200).says("needs more work than --max-request-time");
    assert_eq!(super::batch::statuses(&reply), [502, 413]);
    assert_eq!(service.calls.lock().len(), 1);
}

#[test]
fn in_aml_an_action_that_is_not_built_in_is_a_method() {
    let service = service();
    let server = server_with(&service, &[]);
    let api = server.admin();
    let part = api.create("Part", json!({}));
    let rows = r#"<Item type="Part BOM"><related_id><Item type="Part"><name>a&lt;b</name></Item></related_id></Item>"#;
    api.aml(&format!(
        r#"<Item type="Part" action="Echo" id="{part}">hello<note is_null="1"/><cost condition="gt">2</cost>
           <Relationships>{rows}</Relationships></Item>"#
    ))
    .succeeds();
    let expected = json!({
        "@odata.type": "#Part", "id": part, "@aras.action": "Echo", "note": null, "cost": "2", "cost@aras.condition": "gt",
        "Part_BOM": [{ "@odata.type": "#Part_BOM", "related_id": { "@odata.type": "#Part", "name": "a<b" } }],
    });
    let mut sent = service.calls.lock()[0].json()["item"].take();
    assert_eq!(sent.as_object_mut().unwrap().remove("@aras.text").unwrap().as_str().unwrap().trim(), "hello");
    assert_eq!(sent, expected);

    let say = |answer: Value| {
        let text = chunkvault_wire::xml::escape(&answer.to_string());
        let call = envelope(&format!(r#"<Item type="Method" action="Say"><text>{text}</text></Item>"#));
        api.request("POST", "/Server/InnovatorServer.aspx").header("SOAPAction", "ApplyMethod").body(call).send()
    };
    assert_eq!(texts(&say(json!({ "value": "1 < 2" })), "Result"), ["1 &lt; 2"]);
    let items = say(json!([{ "@odata.type": "#Part", "name": "a", "Part_BOM": [{ "quantity": 2 }] }, { "name": "b" }]));
    assert_eq!(texts(&items, "name"), ["a", "b"]);
    items.says(r#"<Relationships><Item type="Part BOM"><quantity>2</quantity></Item></Relationships>"#);
    assert!(fault(&say(json!({ "a><b": 1 }))).contains("unusable"));
}

#[test]
fn without_a_service_a_method_is_refused_by_name() {
    let server = Server::start(&[]);
    let api = server.admin();
    api.odata("POST", "method.Cost").send().fails(501, "not_implemented").says("Cost").says("--methods-url");
    assert!(fault(&api.aml(r#"<Item type="Part" action="Cost"/>"#)).contains("--methods-url"));
}

#[test]
fn a_method_keeps_its_turn_when_its_client_hangs_up() {
    let (release, released) = std::sync::mpsc::channel::<()>();
    let (released, calls) = (Mutex::new(released), Arc::new(Mutex::new(0)));
    let counted = calls.clone();
    let mock = Mock::start(move |_| {
        *counted.lock() += 1;
        _ = released.lock().recv();
        Some(response(200))
    });
    let server = Server::start(&["--methods-url", &mock.url, "--max-request-time", "1h"]);
    let call = server.admin().odata("POST", "method.Slow");
    let clients: Vec<_> = (0..32).map(|_| call.start(0).unwrap()).collect();
    eventually("all of them run", || *calls.lock() == 32);
    drop(clients);
    pause(300);
    let waiting = call.start(0).unwrap();
    pause(500);
    assert_eq!(*calls.lock(), 32);
    drop(release);
    call.finish(waiting, 0).is(204);
}
