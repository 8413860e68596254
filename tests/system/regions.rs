//! Copies, moves and reads between regions.

use crate::harness::*;

#[test]
fn three_regions_replicate_by_rule_and_ride_out_outages_and_damage() {
    let mut world = world(3, &[]);
    let (user, _) = world.admin.add_user("designer");
    world.configure("priority designer shanghai munich --write-to munich");
    let on_change = world.configure("rule boston --to munich");
    let bytes = content("regions", 9 * MIB);

    let id = world.at(0).upload(&bytes);
    world.await_holders(&id, &[0, 1]);
    assert_eq!(world.redirect(&user, &id).0, 1);

    world.configure("rule munich --on-demand");
    eventually("a read brings the file to the reader's region", || {
        assert!(request("GET", &world.redirect(&user, &id).1).send().is(200).body == bytes);
        world.holders(&id) == [0, 1, 2]
    });
    assert_eq!(world.redirect(&user, &id).0, 2);

    world.regions[2].server.kill();
    eventually("the region that is down is passed over", || world.redirect(&user, &id).0 == 1);
    world.regions[1].server.kill();
    let as_user = |arguments: &[&str]| {
        let mut command = world.items.command(arguments);
        command.env("CHUNKVAULT_USER", "designer").env("CHUNKVAULT_PASSWORD", "secret");
        command
    };
    let (mut download, mut upload) = (as_user(&["download", &id, "-o", "copy"]), as_user(&["upload", "copy"]));
    Output::of(&mut download).ok();
    let waiting = world.at(0).upload(b"while munich is down");
    eventually("the backlog shows", || {
        world.regions[0].server.run(&["status"]).ok().contains("to munich: backlog 1, oldest")
    });
    eventually("the error shows", || world.regions[0].server.run(&["status"]).ok().contains("last error"));
    request("GET", &format!("{}/metrics", world.regions[0].server.url)).send().says("chunkvault_replication_backlog 1");
    world.regions.iter_mut().for_each(|region| region.server.restart());
    world.await_holders(&waiting, &[0, 1]);
    assert_eq!(world.holders(&Output::of(&mut upload).ok()[..32]), [1]);

    let (link, (transaction, late)) = (world.redirect(&user, &id).1, world.at(0).stage(b"during the outage"));
    world.items.kill();
    for region in &world.regions {
        assert!(
            request(
                "GET",
                &format!("{}/vault/vaultserver.aspx?{}", region.server.url, link.split_once('?').unwrap().1)
            )
            .send()
            .is(200)
            .body
                == bytes
        );
    }
    let commit = world.at(0).commit(&transaction, &[&late]);
    assert!(commit.send().status() > 500);
    world.items.restart();
    eventually("the commit succeeds", || commit.send().is_success());
    world.await_holders(&late, &[0, 1]);

    flip_a_bit(&world.regions[1].server.stored("files", &id)[0]);
    assert!(world.at(1).download(&id).try_send().is_err());
    world.at(1).reads(&id, &bytes);
    eventually("the copy is healed", || {
        std::fs::read(&world.regions[1].server.stored("files", &id)[0]).unwrap() == bytes
    });

    world.configure(&format!("delete-rule {on_change}"));
    world.configure("rule boston --to shanghai --move");
    let moved = world.at(0).upload(b"moved");
    world.await_holders(&moved, &[2]);
    eventually("the source's copy is in its trash", || world.regions[0].server.stored("trash", &moved).len() == 1);
    world.at(0).reads(&moved, b"moved");

    world.admin.delete_file(&id);
    eventually("each region has trashed it", || {
        world.regions.iter().all(|region| region.server.stored("manifests", &id).is_empty())
    });
    world.await_clean();
}

#[test]
#[cfg(debug_assertions)]
fn a_kill_at_either_end_of_a_copy_loses_nothing_and_the_copy_resumes() {
    let mut world = world(2, &[]);
    world.configure("rule boston --to munich --move");
    let points = [
        (1, "replica.segment", 9 * MIB),
        (1, "commit.claimed", 10),
        (1, "replica.published", 0),
        (1, "replica.located", 10),
        (0, "replica.asked", 10),
        (0, "move.unlocated", 10),
    ];
    for (region, point, size) in points {
        world.regions[region].server.restart_with(&format!("{point}=return(kill)"));
        let (bytes, api) = (content(point, size), world.at(0));
        let id = api.upload(&bytes);
        world.regions[region].server.await_death();
        world.regions[region].server.restart();
        world.await_holders(&id, &[1]);
        world.at(1).reads(&id, &bytes);
        world.await_clean();
    }
    assert_eq!(world.regions[0].proxy.count(&format!("bytes={}-", 8 * MIB)), 1);
}

#[test]
fn many_readers_of_a_file_that_a_vault_lacks_cause_one_transfer() {
    let world = world(2, &[]);
    let bytes = content("relay", 17 * MIB);
    let (id, far) = (world.at(0).upload(&bytes), world.at(1));
    std::thread::scope(|scope| (0..6).for_each(|_| drop(scope.spawn(|| far.reads(&id, &bytes)))));
    assert!(far.download(&id).header("Range", "bytes=-5").send().is(206).body == bytes[bytes.len() - 5..]);
    assert_eq!((world.regions[0].proxy.count("GET /vault/vaultserver.aspx"), world.holders(&id)), (1, vec![0]));
}

#[test]
fn a_relay_never_shows_the_bytes_of_an_earlier_file_of_the_same_id() {
    let mut world = world(2, &[]);
    let (near, far) = (world.at(0), world.at(1));
    let id = near.upload(&[b'O'; 100]);
    for (letter, restarts) in [(b'N', true), (b'M', false)] {
        far.download(&id).send().is(200);
        if restarts {
            world.regions[1].server.restart();
        }
        near.delete_file(&id);
        let transaction = near.begin();
        near.send_file(&transaction, &id, &[letter; 100]);
        eventually("the id is free", || near.commit(&transaction, &[&id]).send().is_success());
        assert_eq!(far.download(&id).header("Range", "bytes=0-9").send().is(206).body, [letter; 10]);
    }
}

#[test]
fn opposite_moves_neither_loop_nor_remove_the_last_copy() {
    let world = world(2, &[]);
    let ids: Vec<_> = (0..6).map(|_| world.at(0).upload(b"only copy")).collect();
    let copy = world.configure("rule boston --to munich");
    assert_eq!(world.items.run(&["replicate"]).ok(), "boston: 6 files queued\n");
    ids.iter().for_each(|id| world.await_holders(id, &[0, 1]));
    world.configure(&format!("delete-rule {copy}"));
    world.configure("rule boston --to munich --move");
    world.configure("rule munich --to boston --move");
    world.items.run(&["replicate"]).ok();
    eventually("each file has one copy", || ids.iter().all(|id| world.holders(id).len() == 1));
    let asked = || world.regions.iter().map(|region| region.proxy.count("/vault/replica")).sum::<usize>();
    eventually("the regions fall quiet", || {
        let before = asked();
        pause(2000);
        asked() == before
    });
    ids.iter().for_each(|id| world.at(world.holders(id)[0]).reads(id, b"only copy"));
    world.await_clean();
}

#[test]
fn a_damaged_source_is_never_recorded_as_a_copy_and_the_scrub_heals_from_a_good_one() {
    let mut world = world(2, &["--scrub-interval", "1s"]);
    let (damaged, good) = (world.at(0).upload(b"damaged at the source"), world.at(0).upload(b"good"));
    flip_a_bit(&world.regions[0].server.stored("files", &damaged)[0]);
    world.configure("rule boston --to munich --move");
    world.configure("rule munich --to boston");
    let theirs = world.at(1).upload(b"in both");
    world.await_holders(&theirs, &[0, 1]);
    world.regions[0].server.stored("", &theirs).iter().for_each(|path| std::fs::remove_file(path).unwrap());
    eventually("the lost copy is fetched again", || world.regions[0].server.stored("", &theirs).len() == 2);
    world.regions[0].server.operate("POST", "replicate").send().is(200);
    world.await_holders(&good, &[1]);
    eventually("the failure shows", || world.regions[0].server.run(&["status"]).ok().contains(&damaged));
    assert_eq!(world.holders(&damaged), [0]);
    world.regions[0].server.skips_final_check = true;
}

#[test]
fn a_claim_that_was_never_confirmed_yields_to_a_verified_replica() {
    let mut world = world(2, &[]);
    world.configure("rule boston --to munich");
    let gateway = Proxy::to(&world.items.url);
    world.regions[1].server.flags[1] = format!("{}/Server", gateway.url);
    world.regions[1].server.restart();
    let (transaction, id) = world.at(1).stage(b"squatter");
    gateway.spoil_next_commit(Fault::LoseRequest);
    world.at(1).commit(&transaction, &[&id]).send().is(502);
    let real = world.at(0).begin();
    world.at(0).send_file(&real, &id, b"the File");
    world.at(0).commit(&real, &[&id]).send().is(200);
    world.await_holders(&id, &[0, 1]);
    world.at(1).reads(&id, b"the File");
    world.await_clean();
    world.regions.clear();
}

#[test]
fn a_service_account_does_its_own_vaults_work_and_no_more() {
    let world = world(2, &[]);
    let (id, munich) =
        (world.at(0).upload(b"boston's"), Api::sign_in(&world.items.url, "vault-munich", SERVICE_PASSWORD));
    let row = munich.get(&format!("File('{id}')/Located"))["value"][0]["id"].as_str().unwrap().to_string();
    let at_boston = json!([{ "related_id": world.regions[0].id }]);
    munich.odata("DELETE", &format!("Located('{row}')")).send().is(403);
    munich.odata("DELETE", &format!("File('{id}')")).send().is(403);
    munich
        .write("POST", "File", json!({ "id": new_id(), "filename": "a", "file_size": 1, "Located": at_boston }))
        .is(403);
    munich.write("POST", "ReplicationRule", json!({})).is(403);
    munich.request("GET", "/Server/VaultRemovals").header("X-Vault-Id", &world.regions[0].id).send().is(403);
    munich.at(&world.regions[0].server.url).request("GET", "/admin/status").send().is(403);
    world.at(1).request("POST", &format!("/vault/replica?fileId={id}")).send().says("no active replication rule");
    Api::sign_in(&world.items.url, "vault-boston", SERVICE_PASSWORD)
        .odata("DELETE", &format!("Located('{row}')"))
        .send()
        .fails(409, "conflict");
}

#[test]
fn a_reader_does_not_wait_behind_background_copies() {
    // At this rate the first copy alone takes longer than the test.
    let world = world(2, &["--replication-concurrency", "1", "--replication-bandwidth", "10KiB"]);
    world.configure("rule boston --to munich --types stp");
    let unwanted = world.at(0).upload_named("notes.txt", b"no rule copies this");
    let large = world.at(0).upload(&content("large", 2 * MIB));
    eventually("the copy has begun", || world.regions[0].proxy.count("GET /vault/vaultserver.aspx") == 1);
    let queued = world.at(0).upload(b"waits for its turn");
    eventually("the next is asked for", || world.regions[1].proxy.count(&queued) > 0);
    world.at(1).reads(&unwanted, b"no rule copies this");
    world.at(1).reads(&queued, b"waits for its turn");
    assert_eq!(world.holders(&large), [0]);
}
