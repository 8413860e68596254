//! Several nodes on one bucket.

use crate::harness::*;

struct Cluster {
    nodes: Vec<Server>,
    items: Server,
    s3: S3,
}

fn cluster(count: usize, flags: &[&str]) -> Cluster {
    let (items, s3) = (Server::items_only(), S3::start());
    Cluster {
        nodes: (0..count).map(|_| Server::behind(&items.url, flags).on_s3(&s3.url).started()).collect(),
        items,
        s3,
    }
}

impl Cluster {
    fn apis<const COUNT: usize>(&self) -> [Api; COUNT] {
        let admin = self.items.admin();
        std::array::from_fn(|index| admin.at(&self.nodes[index].url))
    }
}

#[test]
fn any_node_takes_any_call_on_either_route() {
    let cluster = cluster(2, &[]);
    for route in ROUTES {
        let ([first, second], bytes) = (cluster.apis().map(|api: Api| api.on(route)), content("nodes", 2 * MIB));
        let (transaction, id) = (first.begin(), new_id());
        first.chunk(&transaction, &id, 0, &bytes[..MIB], bytes.len()).send().is(200);
        second.chunk(&transaction, &id, MIB, &bytes[MIB..], bytes.len()).checksummed().chunked().send().is(200);
        second.chunk(&transaction, &id, 0, b"different", bytes.len()).send().fails(409, "chunk_conflict");
        assert_eq!(second.progress(&transaction).json()["files"][0]["missing"], json!([]));
        let committed = second.commit(&transaction, &[&id]).send().succeeds();
        assert_eq!(first.commit(&transaction, &[&id]).send().body, committed.body);
        second.reads(&id, &bytes);
        second.progress(&new_id()).fails(404, "transaction_not_found");
    }
}

#[test]
fn a_node_that_is_down_holds_up_only_its_own_transactions() {
    let mut cluster = cluster(2, &[]);
    let [first, second] = cluster.apis();
    let (stored, (transaction, id)) = (first.upload(b"stored"), first.stage(b"waiting"));
    cluster.nodes[0].kill();
    assert!(second.commit(&transaction, &[&id]).send().fails(503, "node_unavailable").get("Retry-After").is_some());
    second.reads(&stored, b"stored");
    second.upload(b"meanwhile");
    cluster.nodes[0].restart();
    second.commit(&transaction, &[&id]).send().is(200);
    second.delete_file(&stored);
    eventually("it is in the trash", || cluster.nodes[1].run(&["trash"]).ok().contains(&stored));
}

#[test]
fn of_two_nodes_that_race_for_an_id_exactly_one_wins() {
    let cluster = cluster(2, &[]);
    let apis: [Api; 2] = cluster.apis();
    for _ in 0..10 {
        let id = new_id();
        let commits = [0, 1].map(|index| {
            let transaction = apis[index].begin();
            apis[index].send_file(&transaction, &id, &[index as u8; 4]);
            apis[index].commit(&transaction, &[&id])
        });
        let statuses = std::thread::scope(|scope| {
            commits.each_ref().map(|commit| scope.spawn(|| commit.send().status())).map(|sent| sent.join().unwrap())
        });
        let winner = statuses.iter().position(|status| *status == 200).unwrap();
        assert_eq!(statuses[1 - winner], 409);
        apis[1 - winner].reads(&id, &[winner as u8; 4]);
    }
    assert_eq!(cluster.nodes[0].findings(), json!({}));
}

#[test]
fn one_nodes_expiry_and_repair_leave_anothers_doubt_alone() {
    let cluster = cluster(1, &["--transaction-ttl", "1s"]);
    let proxy = Proxy::to(&cluster.items.url);
    let mut doubter = Server::behind(&proxy.url, &[]).on_s3(&cluster.s3.url);
    doubter.refuses_to_start("need the same --item-server");
    doubter.flags.push("--switch-item-server".into());
    doubter.restart();
    let api = cluster.items.admin().at(&doubter.url);
    let (transaction, id) = api.stage(b"only copy");
    proxy.spoil_next_commit(Fault::LoseRequest);
    api.commit(&transaction, &[&id]).send().is(502);
    pause(2500);
    assert!(!cluster.nodes[0].run(&["check", "--repair"]).ok().contains("trash"));
    proxy.deliver_lost().succeeds();
    api.at(&cluster.nodes[0].url).reads(&id, b"only copy");
}

#[test]
fn a_deletion_is_followed_while_the_node_that_took_the_upload_is_down() {
    let mut cluster = cluster(2, &["--trash-ttl", "1s"]);
    let [first, second] = cluster.apis();
    let id = first.upload(b"stored");
    cluster.nodes[0].kill();
    second.delete_file(&id);
    let transaction = second.begin();
    second.send_file(&transaction, &id, b"anew");
    eventually("the id is free", || second.commit(&transaction, &[&id]).send().is_success());
    eventually("the old bytes are purged", || cluster.nodes[1].run(&["trash"]).ok().is_empty());
    second.reads(&id, b"anew");
}

#[test]
fn one_nodes_purge_cannot_take_what_another_has_restored() {
    let items = Server::items_only();
    let s3 = S3::start();
    let bucket = Proxy::to(&s3.url);
    let purger = Server::behind(&items.url, &["--trash-ttl", "0"]).on_s3(&bucket.url).started();
    let restorer = Server::behind(&items.url, &[]).on_s3(&s3.url).started();
    let api = items.admin().at(&restorer.url);
    let id = api.upload(b"only copy");
    // The purge has asked and been told yes. Its delete arrives only after the restore.
    let is_purge = |request: &Message| {
        let text = String::from_utf8_lossy(&[request.head(), request.body.clone()].concat()).to_lowercase();
        text.contains("delete") && text.contains("/files/")
    };
    let (told, purge_has_begun) = std::sync::mpsc::channel();
    bucket.script(move |request| is_purge(request).then(|| told.send(())).map(|_| Fault::Stall(3000)));
    api.delete_file(&id);
    purge_has_begun.recv_timeout(std::time::Duration::from_secs(60)).unwrap();
    restorer.run(&["restore", &id]).ok();
    pause(3500);
    api.at(&purger.url).reads(&id, b"only copy");
}

#[test]
fn the_nodes_share_the_scrub_and_each_shows_the_figures_of_all() {
    let (items, s3) = (Server::items_only(), S3::start());
    let proxies = [(); 3].map(|()| Proxy::to(&s3.url));
    let flags = ["--scrub-interval", "0", "--scrub-rate", "2MiB"];
    let mut nodes = proxies.each_ref().map(|proxy| Server::behind(&items.url, &flags).on_s3(&proxy.url).started());
    let api = items.admin().at(&nodes[0].url);
    // One file in each of the 64 slices.
    let ids: Vec<_> = (0..=u8::MAX).step_by(4).map(|shard| format!("{shard:02X}{}", &new_id()[2..])).collect();
    let transaction = api.begin();
    ids.iter().for_each(|id| api.send_file(&transaction, id, b"solid"));
    api.commit(&transaction, &Vec::from_iter(ids.iter().map(String::as_str))).send().is(200);
    let is_blob = |path: &std::path::PathBuf| path.to_str().unwrap().contains(&format!("/files/FC/{}", ids[63]));
    flip_a_bit(&files_under(s3.dir.path()).into_iter().find(is_blob).unwrap());

    // A node that is gone has taken one slice, and never ends it.
    let slices = s3.dir.path().join("bucket/vault/vault.meta/scrub");
    let taken =
        json!({ "format": 2, "taken": ["0000DEAD", 1], "finished_unix": null, "files": 0, "bytes": 0, "problems": 0 });
    std::fs::create_dir(&slices).unwrap();
    std::fs::write(slices.join("7.json"), taken.to_string()).unwrap();

    for (node, proxy) in nodes.iter_mut().zip(&proxies) {
        node.skips_final_check = true;
        *node.flags.iter_mut().find(|flag| *flag == "0").unwrap() = "20s".into();
        node.restart();
        proxy.seen.lock().clear();
    }
    let readers_of = |id: &String| {
        let read = format!("GET /bucket/vault/innovatorsolutions/files/{}/{id}", &id[..2]);
        proxies.iter().filter(|proxy| proxy.count(&read) > 0).count()
    };
    eventually("each file has been read", || ids.iter().all(|id| readers_of(id) > 0));
    // Nodes that shared nothing would each have read nearly all by now. Two may still take a slice at the same moment.
    let reads: usize = ids.iter().map(readers_of).sum();
    assert!(reads < 140, "{reads} reads of 64 files");
    eventually("each node has the figures", || nodes.iter().all(|node| node.status()["scrub"]["files"] == 64));
    assert!(nodes.iter().all(|node| node.status()["scrub"]["problems"] == 1));
}

#[test]
fn one_status_shows_every_node_and_names_those_that_do_not_answer() {
    let mut cluster = cluster(3, &[]);
    let [_, second] = cluster.apis();
    let (transaction, _) = second.stage(b"open");
    cluster.nodes[2].kill();

    let shown = cluster.nodes[0].run(&["status"]).ok();
    assert!(shown.contains("2 of 3 nodes answer: 1 open transactions") && shown.contains(&transaction), "{shown}");
    assert!(shown.contains(&format!("at {}\nNo answer", cluster.nodes[2].url)), "{shown}");
    let as_admin =
        cluster.items.admin().at(&cluster.nodes[0].url).request("GET", "/admin/status?nodes=all").send().json();
    let others = as_admin["other_nodes"].as_array().unwrap();
    assert_eq!(others.iter().filter(|other| other["status"]["open_transactions"] == 1).count(), 1);
    assert!(cluster.nodes[0].status()["other_nodes"].is_null());
}

#[test]
#[ignore = "needs nginx"]
fn three_nodes_behind_nginx_lose_no_commit_while_one_is_killed_and_restarted() {
    use std::sync::atomic::{AtomicBool, Ordering};

    use rand::SeedableRng;

    let mut cluster = cluster(3, &TUS);
    let nginx = Nginx::before(&cluster.nodes);
    let (api, is_over) = (Api::sign_in(&nginx.url, "admin", ADMIN_PASSWORD), AtomicBool::new(false));
    let models: Vec<_> = std::thread::scope(|scope| {
        let (api, is_over) = (&api, &is_over);
        let work = move |seed| {
            let mut random = rand::rngs::StdRng::seed_from_u64(seed);
            std::iter::from_fn(|| {
                (!is_over.load(Ordering::SeqCst)).then(|| crate::random_run::transact(api, &mut random))
            })
            .collect::<Vec<_>>()
        };
        let workers: Vec<_> = (0..8).map(|seed| scope.spawn(move || work(seed))).collect();
        for _ in 0..knob("KILLS", 3) {
            pause(1500);
            cluster.nodes[1].kill();
            pause(1000);
            cluster.nodes[1].restart();
        }
        is_over.store(true, Ordering::SeqCst);
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    models.iter().for_each(|model| model.hold_against(&api));
    let committed = models.iter().filter(|model| model.fate == crate::random_run::Fate::Committed).count();
    println!("{committed} acknowledged commits of {} transactions", models.len());
    assert!(committed > 0);
}
