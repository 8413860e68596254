//! An operator's commands: `transactions`, `trash empty` and `region remove`.

use crate::harness::*;

fn rows(printed: &str) -> Vec<Vec<&str>> {
    printed.lines().map(|line| line.split('\t').collect()).collect()
}

#[test]
fn any_node_lists_and_aborts_the_transactions_of_all() {
    let (items, s3) = (Server::items_only(), S3::start());
    let node = || Server::behind(&items.url, &["--max-open-transactions", "2000"]).on_s3(&s3.url).started();
    let (here, mut there) = (node(), node());
    let ann = items.admin().add_user("ann").0.at(&there.url);
    let (transaction, id) = ann.stage(b"solid");
    for _ in 0..1001 {
        ann.begin();
    }
    let own = ann.at(&here.url).begin();

    let printed = here.run(&["transactions"]).ok();
    let listed = rows(&printed);
    let row = listed.iter().find(|row| row[0] == transaction).unwrap();
    assert_eq!((listed.len(), &row[1..4], row[5]), (1003, &["open", "1", "5"][..], "ann"));
    here.run_as("ann", &["transactions", "abort", &transaction]).fails(1, "needs an admin");

    here.run(&["transactions", "abort", &transaction]).ok();
    assert_eq!(there.staged_files(), 0);
    ann.commit(&transaction, &[&id]).send().fails(404, "transaction_not_found");
    assert!(there.log().lines().any(|line| line.contains("abort") && line.contains("owner=\"ann\"")));
    here.run(&["transactions", "abort", &transaction]).fails(1, "no open transaction");

    there.kill();
    let partial = here.run(&["transactions"]);
    assert!(partial.stdout.starts_with(&own));
    partial.fails(1, "is left out");
}

#[test]
fn a_commit_in_doubt_is_not_aborted() {
    let items = Server::items_only();
    let proxy = Proxy::to(&items.url);
    let vault = Server::behind(&proxy.url, &[]).started();
    let api = items.admin().at(&vault.url);
    let (transaction, id) = api.stage(b"solid");
    proxy.spoil_next_commit(Fault::LoseRequest);
    api.commit(&transaction, &[&id]).send().fails(502, "commit_in_doubt");
    assert_eq!(rows(&vault.run(&["transactions"]).ok())[0][1], "in_doubt");
    vault.run(&["transactions", "abort", &transaction]).fails(1, "its files stay");
    proxy.deliver_lost();
    api.reads(&id, b"solid");
}

#[test]
fn an_admin_empties_the_trash_of_files_and_of_paths() {
    let server = Server::start(&[]);
    let (admin, (ann, _)) = (server.admin(), server.admin().add_user("ann"));
    let (kept, loose, placed) = (admin.put("/kept", b"kept"), ann.upload(b"loose"), ann.put("/old/a.stp", b"placed"));
    ann.delete_path("/old");
    ann.delete_file(&loose);
    server.run_as("ann", &["trash", "empty"]).fails(1, "only admins");
    ann.request("POST", "/admin/trash/empty").send().is(403);
    server.run(&["trash", "--since", "1h", "empty"]).fails(1, "whole trash");

    let printed = server.run(&["trash", "empty"]).ok();
    assert_eq!(printed, "1 deleted paths removed for good\n2 files removed for good (11 B)\n");
    assert!(server.stored("", &loose).is_empty() && server.stored("", &placed).is_empty());
    assert_eq!((server.run(&["trash"]).ok(), server.findings()), (String::new(), json!({})));
    admin.reads(&kept, b"kept");
}

#[test]
fn emptying_the_trash_never_removes_a_last_good_copy() {
    let mut world = world(2, &[]);
    let rule = world.configure("rule boston --to munich --move");
    let [sound, rotten] = [b"sound", b"rotte"].map(|bytes| world.at(0).upload(bytes));
    for id in [&sound, &rotten] {
        world.regions[0].server.await_trashed(id);
    }
    world.configure(&format!("delete-rule {rule}"));
    world.regions[1].server.stop();
    flip_a_bit(&world.regions[1].server.stored("files", &rotten)[0]);
    let empty = |world: &World| world.regions[0].server.run(&["trash", "empty"]);
    empty(&world).fails(1, "2 files stay in the trash");
    assert_eq!(world.regions[0].server.stored("files", "").len(), 2);

    world.regions[1].server.restart();
    // Munich may rescue its copy from this trash first, and either way the good bytes are served.
    eventually("the trash is empty", || empty(&world).code == 0);
    assert!(world.regions[0].server.stored("", &sound).is_empty());
    world.await_clean();
    world.at(1).reads(&sound, b"sound");
    world.at(1).reads(&rotten, b"rotte");
}

#[test]
fn a_removed_region_leaves_every_file_with_a_good_copy() {
    let world = world(3, &[]);
    let (ann, ann_id) = world.admin.add_user("ann");
    world.configure("priority ann shanghai boston --write-to shanghai");
    world.configure("rule shanghai --to munich --types stp");
    world.configure("rule boston --to munich,shanghai --types pdf");
    world.configure("rule munich --on-demand --to shanghai");
    let at_shanghai = ann.at(&world.regions[2].server.url);
    let alone = at_shanghai.put("/only here.txt", b"alone");
    let [shared, rotten, deleted] =
        [b"share", b"rotte", b"delet"].map(|bytes| at_shanghai.upload_named("a.stp", bytes));
    for id in [&shared, &rotten, &deleted] {
        world.await_holders(id, &[1, 2]);
    }
    flip_a_bit(&world.regions[1].server.stored("files", &rotten)[0]);
    ann.delete_file(&deleted);

    let remove = ["region", "remove", "shanghai", "--to", "boston"];
    world.items.run_as("ann", &remove).fails(1, "only admins");
    world.items.run(&remove[..3]).fails(1, "--to");
    world.items.run(&["region", "remove", "shanghai", "--to", "Default"]).fails(1, "does not answer");
    world.items.run(&["region", "remove", "Default", "--to", "boston"]).fails(1, "cannot be removed");
    world.regions[2].server.run(&remove).fails(1, "--url");
    assert!(world.items.run(&remove).ok().contains("files moved to boston"));

    let mut world = world;
    world.regions.pop().unwrap().server.kill();
    assert_eq!([world.holders(&alone), world.holders(&shared)], [[0], [1]]);
    for (id, bytes) in [(&alone, b"alone"), (&shared, b"share"), (&rotten, b"rotte")] {
        eventually("it is served", || world.at(0).download(id).try_send().is_ok_and(|reply| reply.body == bytes));
    }
    let listed = world.configure("list");
    let rules: Vec<_> = rows(&listed).into_iter().filter(|row| row[0] == "rule").map(|row| row[2]).collect();
    assert_eq!(rules, ["copy on change from boston to munich; only pdf"]);
    assert!(!listed.contains("shanghai") && !world.items.run(&["user", "list"]).ok().contains("shanghai"));
    assert_eq!(
        world.admin.get(&format!("User('{ann_id}')?$select=default_vault"))["default_vault@aras.id"],
        world.regions[0].id
    );

    world.regions[1].server.run(&["restore", &deleted]).ok();
    world.at(1).reads(&deleted, b"delet");
    world.await_clean();
}

#[test]
fn a_region_stays_for_as_long_as_it_has_a_files_only_copy() {
    let mut world = world(2, &[]);
    let (id, spoilt) = (world.at(1).upload(b"solid"), world.at(1).upload(b"spoilt"));
    world.regions[1].server.stop();
    let remove = |world: &World| world.regions[0].server.run(&["region", "remove", "munich"]);
    remove(&world).fails(1, "2 files could not be handed over");

    flip_a_bit(&world.regions[1].server.stored("files", &spoilt)[0]);
    world.regions[1].server.restart();
    remove(&world).fails(1, "1 files could not be handed over");
    assert_eq!([world.holders(&id), world.holders(&spoilt)], [[0], [1]]);

    world.admin.delete_file(&spoilt);
    world.regions[1].server.kill();
    remove(&world).ok();
    world.at(0).reads(&id, b"solid");
}

#[test]
fn a_last_good_copy_in_a_leaving_regions_trash_is_saved() {
    let mut world = world(2, &[]);
    world.configure("rule munich --to boston --move");
    let id = world.at(1).upload(b"solid");
    world.regions[1].server.await_trashed(&id);
    flip_a_bit(&world.regions[0].server.stored("files", &id)[0]);
    world.regions[0].server.run(&["region", "remove", "munich"]).ok();
    world.regions[1].server.kill();
    world.at(0).reads(&id, b"solid");
}

#[test]
fn a_dead_regions_file_comes_back_from_another_trash_and_its_own_trash_by_adding_it_again() {
    let mut world = world(2, &[]);
    world.configure("rule boston --to munich --move --types pdf");
    world.configure("rule munich --to boston --move --types stp");
    let (went_there, came_here) =
        (world.at(0).upload_named("a.pdf", b"there"), world.at(1).upload_named("b.stp", b"here"));
    world.regions[0].server.await_trashed(&went_there);
    world.regions[1].server.await_trashed(&came_here);
    world.regions[1].server.stop();
    world.regions[0].server.run(&["region", "remove", "munich"]).ok();
    world.at(0).reads(&went_there, b"there");

    flip_a_bit(&world.regions[0].server.stored("files", &came_here)[0]);
    let munich = &mut world.regions[1];
    let mut add = world.items.command(&["region", "add", "munich", &munich.proxy.url, "--id", &munich.id]);
    Output::of(add.env("CHUNKVAULT_NEW_PASSWORD", SERVICE_PASSWORD)).ok();
    munich.server.restart();
    world.await_clean();
    world.at(0).reads(&came_here, b"here");
}
