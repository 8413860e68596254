//! The tenth promise: the last good copy of an existing File is never destroyed.

use std::fs;

use crate::harness::*;

/// The one-request SOAP upload.
fn at_once(api: &Api, id: &str, bytes: &[u8]) -> Message {
    let aml = envelope(&file_aml(id, "part.stp", ""));
    api.on(Route::Soap).call("ApplyItem", "").form(&[("XMLdata", aml.as_bytes()), (id, bytes)])
}

/// Uploads at the first region, which a rule has told to move its files to the second.
fn moved_file(world: &World) -> String {
    let id = world.at(0).upload(b"only copy");
    world.await_holders(&id, &[1]);
    id
}

#[test]
fn a_one_request_upload_commits_afresh_once_its_file_is_deleted() {
    let items = Server::items_only();
    let vault = Server::behind(&items.url, &[]).started();
    let (api, id) = (items.admin().at(&vault.url), new_id());
    let upload = at_once(&api, &id, b"sent again");
    let first = upload.send().succeeds();
    assert_eq!(upload.send().body, first.body);
    for _ in 0..5 {
        api.delete_file(&id);
        upload.send().succeeds();
        api.reads(&id, b"sent again");
    }
}

#[test]
fn a_one_request_upload_commits_afresh_after_an_older_item_database_is_restored() {
    let mut server = Server::start(&[]);
    let (api, id, older) = (server.admin(), new_id(), server.back_up_items());
    at_once(&api, &id, b"sent again").send().succeeds();
    server.restore_items(&older);
    at_once(&api, &id, b"sent again").send().succeeds();
    api.reads(&id, b"sent again");
}

#[test]
fn a_repeated_commit_of_one_transaction_still_gets_its_first_reply() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"committed once");
    let commit = api.commit(&transaction, &[&id]);
    let first = commit.send().is(200);
    api.delete_file(&id);
    assert_eq!(commit.send().is(200).body, first.body);
    assert!(!api.has_file(&id));
}

#[test]
fn a_repair_puts_back_the_located_row_that_an_older_item_database_lacks() {
    let mut world = world(2, &["--trash-ttl", "1s", "--transaction-ttl", "2s"]);
    let id = world.at(0).upload(b"only copy");
    let older = world.items.back_up_items();
    world.configure("rule boston --to munich --move");
    world.items.run(&["replicate"]).ok();
    eventually("the source has purged its copy", || world.regions[0].server.stored("", &id).is_empty());
    world.items.restore_items(&older);
    let target = &world.regions[1].server;
    eventually("the target sees it", || target.run(&["check"]).stdout.contains("--repair puts that back"));
    assert!(target.run(&["check", "--repair"]).ok().contains("1 restored"));
    assert_eq!((world.holders(&id), target.stored("", &id).len()), (vec![0, 1], 2));
    world.at(0).reads(&id, b"only copy");
    world.await_clean();
}

#[test]
fn after_a_move_the_source_restores_what_the_target_has_lost() {
    let world = world(2, &[]);
    world.configure("rule boston --to munich --move");
    let id = moved_file(&world);
    world.regions[0].server.await_trashed(&id);
    fs::remove_file(&world.regions[1].server.stored("files", &id)[0]).unwrap();
    world.regions[0].server.run(&["restore", &id]).ok();
    world.at(0).reads(&id, b"only copy");
    eventually("the rule has moved it again", || {
        world.holders(&id) == [1] && world.regions[1].server.stored("files", &id).len() == 1
    });
    world.at(1).reads(&id, b"only copy");
}

#[test]
fn a_vault_that_has_lost_its_copy_heals_from_another_regions_trash() {
    let world = world(2, &[]);
    world.configure("rule boston --to munich --move");
    let id = moved_file(&world);
    world.regions[0].server.await_trashed(&id);
    let rescue = world.at(0).request("POST", &format!("/vault/replica?fileId={id}&task=rescue"));
    rescue.send().says("nothing to offer");
    assert_eq!(world.holders(&id), [1]);
    flip_a_bit(&world.regions[1].server.stored("files", &id)[0]);
    eventually("it is readable again", || world.at(1).download(&id).send().body == b"only copy");
    world.await_clean();
}

#[test]
fn the_purge_waits_for_proof_and_takes_back_what_is_needed() {
    let mut world = world(2, &["--trash-ttl", "3s"]);
    world.configure("rule boston --to munich --move");
    let (sound, lost) = (moved_file(&world), moved_file(&world));
    world.regions[1].server.kill();
    flip_a_bit(&world.regions[1].server.stored("files", &lost)[0]);
    let source = &world.regions[0].server;
    eventually("the status says why", || source.run(&["status"]).ok().contains("stays in the trash"));
    source.run(&["check", "--repair", &sound, &lost]).ok();
    pause(2500);
    assert_eq!(source.stored("files", "").len(), 2);
    world.regions[1].server.restart();
    eventually("both are at the target alone", || world.regions[0].server.stored("", "").is_empty());
    world.at(1).reads(&sound, b"only copy");
    world.at(1).reads(&lost, b"only copy");
}

#[test]
fn a_file_that_an_older_item_database_brings_back_is_served_from_the_trash() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let id = api.upload(b"first");
    let older = server.back_up_items();
    api.delete_file(&id);
    server.await_trashed(&id);
    at_once(&api, &id, b"later").send().succeeds();
    server.restore_items(&older);
    api.reads(&id, b"first");
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn bytes_planted_under_anothers_id_are_never_taken_for_the_file() {
    let mut world = world(2, &[]);
    let gateway = Proxy::to(&world.items.url);
    world.regions[1].server.flags[1] = format!("{}/Server", gateway.url);
    world.regions[1].server.restart();
    let intruder = world.admin.add_user("intruder").0.at(&world.regions[1].server.url);
    // Equal bytes stand for a forgery that has the File's digest.
    for planted in [b"PLANTED", b"genuine"] {
        let id = world.at(0).upload(b"genuine");
        let transaction = intruder.begin();
        intruder.send_file(&transaction, &id, planted);
        gateway.spoil_next_commit(Fault::LoseRequest);
        intruder.commit(&transaction, &[&id]).send().is(502);
        world.regions[0].server.stored("", &id).iter().for_each(|path| fs::remove_file(path).unwrap());
        world.regions[1].server.run(&["check", "--repair"]).ok();
        assert_ne!(world.regions[1].server.run(&["restore", &id]).code, 0);
        intruder.request("POST", &format!("/vault/replica?fileId={id}&task=rescue")).send().says("nothing to offer");
        assert!(!world.at(0).download(&id).send().is_success());
        assert_eq!(world.holders(&id), [0]);
        world.admin.delete_file(&id);
    }
    world.regions.clear();
}

#[test]
fn a_restored_file_is_in_every_region_again() {
    let world = world(3, &[]);
    let rule = world.configure("rule boston --to munich");
    let (user, _) = world.admin.add_user("designer");
    let id = user.at(&world.regions[0].server.url).upload(b"in two regions");
    world.await_holders(&id, &[0, 1]);
    world.configure(&format!("delete-rule {rule}"));
    world.configure("rule boston --to shanghai");
    user.delete_file(&id);
    world.regions[..2].iter().for_each(|region| region.server.await_trashed(&id));
    assert_eq!(world.items.run_as("designer", &["trash"]).ok().lines().count(), 1);
    world.regions[1].server.run_as("designer", &["restore", &id]).ok();
    world.await_holders(&id, &[0, 1, 2]);
    eventually("no trash has it", || world.regions.iter().all(|region| region.server.stored("trash", &id).is_empty()));
    world.await_clean();
}

#[test]
fn one_command_undoes_the_deletions_of_every_region() {
    let world = world(2, &[]);
    let ids = [0, 1].map(|region| world.at(region).upload(b"deleted by a script"));
    ids.iter().for_each(|id| world.admin.delete_file(id));
    assert_eq!(world.regions[0].server.run(&["restore", "--since", "1h"]).ok().lines().count(), 2);
    ids.iter().for_each(|id| world.at(0).reads(id, b"deleted by a script"));
}

#[test]
fn a_download_link_follows_its_file_to_another_region() {
    let world = world(2, &[]);
    let id = world.at(0).upload(b"only copy");
    let link = world.redirect(&world.admin, &id).1;
    world.configure("rule boston --to munich --move");
    world.items.run(&["replicate"]).ok();
    world.regions[0].server.await_trashed(&id);
    for region in &world.regions {
        let link = link.replace(&world.regions[0].proxy.url, &region.server.url);
        assert_eq!(request("GET", &link).send().is(200).body, b"only copy");
    }
}

#[test]
fn an_id_that_was_deleted_in_two_regions_gets_its_last_file_back() {
    let world = world(2, &[]);
    let (user, _) = world.admin.add_user("designer");
    for is_named in [true, false] {
        let id = new_id();
        for (region, bytes) in [(0, b"first"), (1, b"later")] {
            at_once(&user.at(&world.regions[region].server.url), &id, bytes).send().succeeds();
            user.delete_file(&id);
        }
        let arguments = if is_named { vec!["restore", &id] } else { vec!["restore", "--since", "1h"] };
        world.regions[0].server.run_as("designer", &arguments);
        world.at(0).reads(&id, b"later");
    }
}

#[test]
fn a_deleted_file_comes_back_from_what_its_move_has_left_behind() {
    let world = world(2, &[]);
    world.configure("rule boston --to munich --move");
    let user = world.admin.add_user("designer").0.at(&world.regions[0].server.url);
    let id = user.upload(b"only copy");
    world.regions[0].server.await_trashed(&id);
    user.delete_file(&id);
    world.regions[1].server.await_trashed(&id);
    flip_a_bit(&world.regions[1].server.stored("files", &id)[0]);
    world.items.run_as("designer", &["restore", &id]).ok();
    user.reads(&id, b"only copy");
}

#[test]
fn damaged_bytes_of_a_lost_file_stay_until_an_operator_names_them() {
    let mut world = world(2, &["--trash-ttl", "3s"]);
    world.configure("rule boston --to munich --move");
    let id = moved_file(&world);
    for region in &mut world.regions {
        flip_a_bit(&region.server.stored("files", &id)[0]);
        region.server.skips_final_check = true;
    }
    let source = &world.regions[0].server;
    eventually("the status says why", || source.run(&["status"]).ok().contains(&format!("check --repair {id}")));
    assert_eq!(source.stored("files", &id).len(), 1);
    assert!(source.run(&["check", "--repair", &id]).ok().contains("may leave the trash"));
    eventually("they are purged", || source.stored("", &id).is_empty());
}
