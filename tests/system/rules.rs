//! The limits of replication rules.

use crate::harness::*;

#[test]
fn a_rule_for_some_file_types_leaves_the_others_where_they_are() {
    let world = world(2, &[]);
    let rule = world.configure("rule boston --to munich --move --types .PDF,stp");
    assert_eq!(world.configure("rule boston --to munich --move --types stp,pdf"), rule);
    assert!(world.configure("list").contains("move on change from boston to munich; only pdf, stp"));
    let [secret, drawing, model] =
        ["pdf.docx", "Drawing.Pdf", "part.stp"].map(|name| world.at(0).upload_named(name, b"bytes"));
    world.await_holders(&drawing, &[1]);
    world.await_holders(&model, &[1]);
    world.at(1).request("POST", &format!("/vault/replica?fileId={secret}")).send().says("no active replication rule");
    assert_eq!(world.holders(&secret), [0]);
    world.items.run(&["region", "rule", "boston", "--to", "munich", "--types", "pdf,"]).fails(2, "such as pdf");
}

#[test]
fn an_on_demand_rule_keeps_to_its_file_types_too() {
    let world = world(2, &[]);
    world.configure("priority admin munich");
    world.configure("rule boston --on-demand --types pdf");
    let [secret, drawing] = ["a.docx", "a.pdf"].map(|name| world.at(0).upload_named(name, b"bytes"));
    eventually("a read brings the drawing", || {
        for id in [&secret, &drawing] {
            [0, 1].iter().for_each(|region| world.at(*region).reads(id, b"bytes"));
        }
        world.holders(&drawing) == [0, 1]
    });
    assert_eq!(world.holders(&secret), [0]);
}

#[test]
fn an_on_demand_move_takes_the_file_from_its_source_wherever_it_is_read() {
    let world = world(2, &[]);
    world.configure("priority admin munich");
    world.configure("rule boston --on-demand --move --types pdf");
    let unread = world.at(0).upload_named("unread.pdf", b"bytes");
    let other_type = world.at(0).upload_named("a.docx", b"bytes");
    for region in [0, 1] {
        let id = world.at(0).upload_named("a.pdf", b"bytes");
        eventually("a read brings the file", || {
            world.at(region).reads(&id, b"bytes");
            world.holders(&id).contains(&1)
        });
        world.await_holders(&id, &[1]);
        world.regions[0].server.await_trashed(&id);
        world.at(0).reads(&id, b"bytes");
    }

    let demand = |target: &str| format!("/vault/replica?fileId={other_type}&task=demand&target={target}");
    world.at(0).request("POST", &demand("munich")).send().is(400).says("32-hex id");
    world.at(0).request("POST", &demand(&"A".repeat(32))).send().is(400).says("lists no region");
    world.at(0).request("POST", &demand(&world.regions[1].id)).send().is(200);
    assert!(world.regions[0].server.run(&["status"]).ok().contains("munich: backlog 0"));
    assert_eq!([world.holders(&unread), world.holders(&other_type)], [[0], [0]]);
    world.await_clean();
}

#[test]
fn an_on_demand_move_waits_for_a_source_that_is_down_and_holds_up_no_other_rule() {
    let mut world = world(3, &[]);
    world.configure("rule boston --to munich");
    let [moved, copied] = ["a.pdf", "a.stp"].map(|name| world.at(0).upload_named(name, b"bytes"));
    world.await_holders(&moved, &[0, 1]);
    world.await_holders(&copied, &[0, 1]);
    world.configure("priority admin shanghai");
    world.configure("rule boston --on-demand --move");
    world.configure("rule munich --on-demand --types stp");

    world.regions[0].server.kill();
    eventually("the wait is logged", || {
        world.at(2).reads(&moved, b"bytes");
        world.regions[2].server.log().contains("an on-demand Move did not start")
    });
    eventually("the other rule brings its file", || {
        world.at(2).reads(&copied, b"bytes");
        world.holders(&copied) == [0, 1, 2]
    });
    assert_eq!(world.holders(&moved), [0, 1]);

    world.regions[0].server.restart();
    eventually("a later read moves the file", || {
        world.at(2).reads(&moved, b"bytes");
        world.holders(&moved) == [1, 2]
    });
    world.await_clean();
}

#[test]
fn copies_wait_for_their_rules_window() {
    let world = world(2, &[]);
    let hour = world.regions[0].server.status()["now_millis"].as_u64().unwrap() / 3_600_000;
    let window = |from: u64, until: u64| format!("{}:00-{}:00", (hour + from) % 24, (hour + until) % 24);
    let rule = world.configure(&format!("rule boston --to munich --types stp --window {}", window(2, 4)));
    world.configure("rule boston --to munich --types pdf");
    world.configure("rule boston --on-demand");
    let [waiting, at_once] = ["a.stp", "a.pdf"].map(|name| world.at(0).upload_named(name, b"bytes"));
    world.await_holders(&at_once, &[0, 1]);
    eventually("it waits in the queue", || {
        world.regions[0].server.run(&["status"]).ok().contains("munich: backlog 1,")
    });
    assert_eq!((world.holders(&waiting), world.regions[1].proxy.count(&waiting)), (vec![0], 0));
    world.admin.write("PATCH", &format!("ReplicationRule('{rule}')"), json!({ "time_window": window(23, 2) })).is(200);
    world.await_holders(&waiting, &[0, 1]);
}

#[test]
fn a_rule_with_a_limit_that_cannot_be_kept_is_skipped_and_the_status_says_so() {
    let world = world(2, &[]);
    let [identity, method] = ["Identity", "Method"].map(|kind| world.admin.create(kind, json!({ "name": "Some" })));
    let limits = [
        ("identity_id", json!(identity)),
        ("filter_method@odata.bind", json!(format!("Method('{method}')"))),
        ("replication_mode", json!("Manual")),
    ];
    let add = |(name, value): (&str, Value)| {
        let mut rule = json!({
            "source_id": world.regions[0].id,
            "initiator_type": "onChange",
            "replication_type": "Move",
            "is_active": "1",
            "ReplicationRuleTargetVault": [{ "related_id": world.regions[1].id }],
        });
        rule[name] = value;
        world.admin.create("ReplicationRule", rule)
    };
    let skipped = limits.map(add);
    add(("ReplicationRuleFileType", json!([{ "related_id": { "@odata.type": "#FileType", "extension": "pdf" } }])));
    let [stays, goes] = ["a.stp", "a.pdf"].map(|name| world.at(0).upload_named(name, b"bytes"));
    world.await_holders(&goes, &[1]);
    assert_eq!(world.holders(&stays), [0]);
    let status = world.regions[0].server.run(&["status"]).ok();
    assert!(skipped.iter().all(|id| status.contains(&format!("Skipped rule  {id}"))), "{status}");
    assert!(world.configure("list").contains("skipped at boston: it is limited by filter_method"));
}
