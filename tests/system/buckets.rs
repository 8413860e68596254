//! What is special to buckets: parts, outages, throttling, answers that are not true, and encryption.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;
use crate::stores::{endpoint, goes_up_and_comes_back};

/// A server on S3 behind a proxy. The server comes last, so that it is dropped first.
fn behind_proxy(flags: &[&str]) -> (S3, Proxy, Server) {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let server = Server::new(flags).on_s3(&proxy.url).started();
    (s3, proxy, server)
}

fn puts_blob(request: &Message) -> bool {
    request.first_line.starts_with("PUT") && request.first_line.contains("/files/")
}

fn completes_upload(request: &Message) -> bool {
    request.first_line.starts_with("POST") && request.first_line.contains("uploadId=")
}

fn stage_many(api: &Api, count: usize) -> (String, Vec<String>, Message) {
    let (transaction, ids) = (api.begin(), Vec::from_iter((0..count).map(|_| new_id())));
    ids.iter().for_each(|id| api.send_file(&transaction, id, id.as_bytes()));
    let commit = api.commit(&transaction, &Vec::from_iter(ids.iter().map(String::as_str)));
    (transaction, ids, commit)
}

#[test]
fn a_start_names_what_is_wrong_with_the_bucket() {
    let s3 = S3::start();
    Server::new(&[]).on_s3(&s3.url).with("AWS_SECRET_ACCESS_KEY", "wrong").refuses_to_start("credentials");
    let bucketless = Mock::start(|_| Some(response(404).body("<Error><Code>NoSuchBucket</Code></Error>")));
    Server::new(&[]).on_s3(&bucketless.url).refuses_to_start("bucket does not exist");
    let authority = s3.url.trim_start_matches("http://").to_string();
    let objects = s3.dir.path().join("bucket/vault/vault.meta");
    let careless = Mock::start(move |request| {
        // As a store that overwrites whatever If-None-Match says.
        if request.first_line.starts_with("PUT") {
            _ = std::fs::remove_file(objects.join(request.first_line.split(' ').nth(1)?.rsplit('/').next()?));
        }
        Message { authority: authority.clone(), ..request }.try_send().ok()
    });
    Server::new(&[]).on_s3(&careless.url).refuses_to_start("ignores create-only puts");
}

#[test]
fn parts_go_up_before_the_commit_and_none_is_leaked() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let mut server = Server::new(&["--transaction-ttl", "20s"]).on_s3(&proxy.url).started();
    let (api, bytes) = (server.admin(), content("parts", 17 * MIB));
    let start = || {
        let (before, (transaction, id)) = (proxy.count("partNumber="), (api.begin(), new_id()));
        api.chunk(&transaction, &id, 0, &bytes[..16 * MIB], bytes.len()).send().is(200);
        eventually("two parts are sent", || proxy.count("partNumber=") == before + 2);
        (transaction, id)
    };
    let finish = |(transaction, id): (String, String)| {
        api.chunk(&transaction, &id, 16 * MIB, &bytes[16 * MIB..], bytes.len()).send().is(200);
        api.commit(&transaction, &[&id]).send().is(200);
        api.reads(&id, &bytes);
    };
    finish(start());
    assert_eq!(proxy.count("partNumber="), 3);
    let (rolled_back, interrupted) = (start(), start());
    assert_eq!(s3.open_uploads(), 2);
    api.rollback(&rolled_back.0).send().is(200);
    server.restart();
    finish(interrupted);
    eventually("no upload is left open", || s3.open_uploads() == 0);
}

#[test]
fn a_store_outage_gives_503_and_loses_no_chunk() {
    let (_s3, proxy, server) = behind_proxy(&["--store-retry-time", "500ms"]);
    let (api, bytes) = (server.admin(), content("outage", 9 * MIB));
    let stored = api.upload(b"stored");
    proxy.script(|_| Some(Fault::Refuse(503)));
    let (transaction, id) = api.stage(&bytes);
    for refused in [api.commit(&transaction, &[&id]), api.download(&stored)] {
        assert!(refused.send().fails(503, "store_unavailable").get("Retry-After").is_some());
    }
    proxy.behave();
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, &bytes);
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn a_manifest_put_that_succeeds_and_reports_failure_is_known_as_our_own() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let server = Server::new(&[]).on_s3(&proxy.url).started();
    let mut fault = Some(Fault::Misreport(500));
    proxy.script(move |request| {
        fault.take_if(|_| request.first_line.starts_with("PUT") && request.first_line.contains("/manifests/"))
    });
    server.admin().reads(&server.admin().upload(b"solid"), b"solid");
}

#[test]
fn a_reader_that_pauses_past_the_stores_timeout_is_not_cut_off() {
    let s3 = S3::start();
    let server = Server::new(&[]).on_s3(&s3.url).with("AWS_READ_TIMEOUT", "3s").started();
    let (api, bytes) = (server.admin(), content("slow reader", 24 * MIB));
    let download = api.download(&api.upload(&bytes));
    let stream = download.start(0).unwrap();
    pause(4500);
    assert!(download.finish(stream, 0).is(200).body == bytes);
}

#[test]
fn a_spell_of_throttling_is_waited_out() {
    let (_s3, proxy, server) = behind_proxy(&[]);
    let (api, bytes) = (server.admin(), content("slow down", 17 * MIB));
    let (transaction, id) = api.stage(&bytes);
    eventually("the parts are sent", || proxy.count("partNumber=") == 3);
    let mut since = None;
    proxy.script(move |_| {
        (since.get_or_insert_with(Instant::now).elapsed().as_secs() < 2).then_some(Fault::Refuse(503))
    });
    api.commit(&transaction, &[&id]).send().is(200);
    assert_eq!(proxy.count("partNumber="), 3);
    api.reads(&id, &bytes);
}

#[test]
fn a_commit_of_300_files_succeeds_with_a_third_of_all_calls_throttled() {
    let (_s3, proxy, server) = behind_proxy(&[]);
    let (api, mut random) = (server.admin(), StdRng::seed_from_u64(1));
    let (_, ids, commit) = stage_many(&api, 300);
    proxy.script(move |_| random.random_ratio(1, 3).then_some(Fault::Refuse(503)));
    commit.send().is(200);
    proxy.behave();
    api.reads(&ids[299], ids[299].as_bytes());
}

#[test]
fn a_repeat_after_an_outage_sends_only_what_is_missing() {
    let (_s3, proxy, server) = behind_proxy(&["--store-retry-time", "300ms"]);
    let (api, bytes) = (server.admin(), content("kept", 17 * MIB));
    let (transaction, id) = api.stage(&bytes);
    proxy.script(|request| completes_upload(request).then_some(Fault::Refuse(503)));
    for _ in 0..3 {
        api.commit(&transaction, &[&id]).send().fails(503, "store_unavailable");
    }
    proxy.script(|request| request.first_line.contains("/manifests/").then_some(Fault::Refuse(503)));
    api.commit(&transaction, &[&id]).send().fails(503, "store_unavailable");
    proxy.behave();
    // Longer than the background job that releases claims waits.
    pause(3500);
    api.commit(&transaction, &[&id]).send().is(200);
    assert_eq!(proxy.count("partNumber="), 3);
    api.reads(&id, &bytes);

    let (_, ids, commit) = stage_many(&api, 40);
    let refused = ids[39].clone();
    proxy.script(move |request| {
        (puts_blob(request) && request.first_line.contains(&refused)).then_some(Fault::Refuse(503))
    });
    commit.send().fails(503, "store_unavailable");
    proxy.behave();
    commit.send().is(200);
    assert_eq!(proxy.count(&format!("PUT /bucket/vault/innovatorsolutions/files/{}/{}", &ids[0][..2], ids[0])), 1);
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn blobs_that_wait_for_a_repeat_hold_no_id_and_are_not_left_behind() {
    let (_s3, proxy, mut server) = behind_proxy(&["--store-retry-time", "300ms"]);
    let api = server.admin();
    let stopped = || {
        let (transaction, ids, commit) = stage_many(&api, 2);
        let refused = ids[1].clone();
        proxy.script(move |request| request.first_line.contains(&refused).then_some(Fault::Refuse(503)));
        commit.send().fails(503, "store_unavailable");
        proxy.behave();
        (transaction, ids)
    };
    let (rolled_back, ids) = stopped();
    let anew = api.begin();
    api.send_file(&anew, &ids[0], b"other bytes");
    api.commit(&anew, &[&ids[0]]).send().is(200);
    api.rollback(&rolled_back).send().is(200);
    api.reads(&ids[0], b"other bytes");

    let (narrowed, ids) = stopped();
    api.commit(&narrowed, &[&ids[1]]).send().is(200);
    assert_eq!(server.findings(), json!({}));

    stopped();
    server.restart();
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn a_blob_that_waits_for_a_repeat_is_no_orphan_and_is_sent_again_if_it_goes() {
    let (s3, proxy, server) = behind_proxy(&["--store-retry-time", "300ms", "--trash-ttl", "0"]);
    let api = server.admin();
    let (_, ids, commit) = stage_many(&api, 2);
    let refused = ids[1].clone();
    proxy.script(move |request| request.first_line.contains(&refused).then_some(Fault::Refuse(503)));
    commit.send().fails(503, "store_unavailable");
    proxy.behave();
    assert!(server.run(&["check", "--repair", &ids[0]]).ok().contains("nothing is wrong"));
    let mut blobs = files_under(s3.dir.path().join("bucket/vault/innovatorsolutions/files"));
    assert_eq!(blobs.len(), 1);
    std::fs::remove_file(blobs.remove(0)).unwrap();
    commit.send().is(200);
    api.reads(&ids[0], ids[0].as_bytes());
}

#[test]
fn a_put_that_has_met_another_is_tried_again() {
    let s3 = S3::start();
    let authority = s3.url.trim_start_matches("http://").to_string();
    let seen = Mutex::new(std::collections::HashSet::new());
    let crowded = Mock::start(move |request| {
        if request.first_line.starts_with("PUT") && seen.lock().insert(request.first_line.clone()) {
            return Some(response(409).body("<Error><Code>ConditionalRequestConflict</Code></Error>"));
        }
        Message { authority: authority.clone(), ..request }.try_send().ok()
    });
    goes_up_and_comes_back(&Server::new(&[]).on_s3(&crowded.url).started().admin());
}

#[test]
fn a_repeated_complete_that_finds_no_upload_is_no_damage() {
    let (_s3, proxy, server) = behind_proxy(&[]);
    let (api, bytes) = (server.admin(), content("complete", 9 * MIB));
    proxy.script(|request| {
        completes_upload(request).then_some(Fault::Answer(404, "<Error><Code>NoSuchUpload</Code></Error>"))
    });
    api.reads(&api.upload(&bytes), &bytes);
    assert_eq!(proxy.count("partNumber="), 2);

    // This time the bucket has really dropped the upload.
    let mut fault = Some(Fault::Refuse(404));
    proxy.script(move |request| fault.take_if(|_| completes_upload(request)));
    api.reads(&api.upload(&bytes), &bytes);
}

#[test]
fn a_bucket_that_keeps_too_few_bytes_fails_the_commit_and_staging_stays() {
    let s3 = S3::start();
    let (authority, bucket) = (s3.url.trim_start_matches("http://").to_string(), s3.dir.path().to_owned());
    let cut_folder = Arc::new(Mutex::new("none"));
    let folder = cut_folder.clone();
    let careless = Mock::start(move |request| {
        let reply = Message { authority: authority.clone(), ..request.clone() }.try_send().ok()?;
        let path = request.first_line.split([' ', '?']).nth(1)?.trim_start_matches('/');
        let is_write = request.first_line.starts_with("PUT") || completes_upload(&request);
        if let Ok(file) = std::fs::File::options().write(true).open(bucket.join(path))
            && is_write
            && path.contains(*folder.lock())
        {
            file.set_len(3).unwrap();
        }
        Some(reply)
    });
    let server = Server::new(&[]).on_s3(&careless.url).started();
    let api = server.admin();
    for (folder, size) in [("/files/", 100), ("/files/", 9 * MIB), ("/manifests/", 100)] {
        let bytes = content("short", size);
        let (transaction, id) = api.stage(&bytes);
        *cut_folder.lock() = folder;
        api.commit(&transaction, &[&id]).send().fails(503, "store_unavailable");
        assert!(!api.has_file(&id));
        *cut_folder.lock() = "none";
        api.commit(&transaction, &[&id]).send().is(200);
        api.reads(&id, &bytes);
    }
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn each_put_of_bytes_carries_a_checksum_unless_the_store_refuses_it() {
    let (s3, proxy, server) = behind_proxy(&[]);
    let has_checksum = |request: &Message| request.get("x-amz-checksum-sha256").is_some();
    proxy.script(move |request| (puts_blob(request) && !has_checksum(request)).then_some(Fault::Refuse(403)));
    goes_up_and_comes_back(&server.admin());

    let older = Proxy::to(&s3.url);
    older.script(move |request| {
        // It looks at If-None-Match first, and the probe object exists by now.
        let is_refused =
            request.first_line.starts_with("PUT") && has_checksum(request) && request.get("If-None-Match").is_none();
        is_refused.then_some(Fault::Refuse(501))
    });
    for (setting, warns) in [("", true), ("none", false)] {
        let server = Server::new(&[]).on_s3(&older.url).with("AWS_CHECKSUM_ALGORITHM", setting);
        let mut server = server.with("CHUNKVAULT_SWITCH_ITEM_SERVER", "true").started();
        server.skips_final_check = true;
        server.admin().reads(&server.admin().upload(b"solid"), b"solid");
        assert_eq!(server.log().contains("refuses x-amz-checksum-sha256"), warns);
    }
}

#[test]
fn a_start_changes_no_name_twice_within_a_second() {
    let s3 = S3::start();
    let authority = s3.url.trim_start_matches("http://").to_string();
    let (changed, too_fast) = (Mutex::new(HashMap::<String, Instant>::new()), Arc::new(Mutex::new(Vec::new())));
    let noted = too_fast.clone();
    let watcher = Mock::start(move |request| {
        let reply = Message { authority: authority.clone(), ..request.clone() }.try_send().ok()?;
        let name = match request.first_line.split(' ').collect::<Vec<_>>()[..] {
            ["PUT" | "DELETE", path, _] => path.trim_start_matches("/bucket/").to_string(),
            ["POST", path, _] if path.ends_with("?delete") => element(&request.text(), "Key").to_string(),
            _ => return Some(reply),
        };
        // Deleting what never was changes nothing.
        let is_change =
            reply.is_success() && (request.first_line.starts_with("PUT") || changed.lock().contains_key(&name));
        let before = is_change.then(|| changed.lock().insert(name.clone(), Instant::now())).flatten();
        noted.lock().extend(before.filter(|before| before.elapsed() < Duration::from_secs(1)).map(|_| name));
        Some(reply)
    });
    // GCS has no such checksum, and so none of its probe.
    Server::new(&[]).on_s3(&watcher.url).with("AWS_CHECKSUM_ALGORITHM", "none").started().restart();
    assert_eq!(*too_fast.lock(), Vec::<String>::new());
}

#[test]
fn a_bucket_that_has_gone_is_an_outage_and_no_loss() {
    let (_s3, proxy, server) = behind_proxy(&[]);
    let api = server.admin();
    let (stored, (transaction, id)) = (api.upload(b"stored"), api.stage(b"waiting"));
    proxy.script(|_| Some(Fault::Refuse(404)));
    api.download(&stored).send().fails(503, "store_unavailable");
    api.commit(&transaction, &[&id]).send().fails(503, "store_unavailable");
    proxy.behave();
    api.commit(&transaction, &[&id]).send().is(200);
}

#[test]
#[ignore = "needs moto"]
fn every_object_is_encrypted_as_the_variables_say() {
    let key = "arn:aws:kms:us-east-1:123456789012:key/dummy";
    for (kind, key) in [("AES256", ""), ("aws:kms", key)] {
        let authority = endpoint("MOTO_URL").trim_start_matches("http://").to_string();
        let read = Arc::new(Mutex::new(Vec::new()));
        let noted = read.clone();
        let watcher = Mock::start(move |request| {
            let reply = Message { authority: authority.clone(), ..request.clone() }.try_send().ok()?;
            if request.first_line.starts_with("GET") && !request.first_line.contains('?') && reply.is_success() {
                noted.lock().push((request.first_line, Message { body: Vec::new(), ..reply.clone() }));
            }
            Some(reply)
        });
        let mut server = Server::new(&["--store", &format!("s3://bucket/{}", new_id())]);
        server.variables.extend(aws_variables(&watcher.url).map(|(name, value)| (name.into(), value)));
        let server = server.with("AWS_SERVER_SIDE_ENCRYPTION", kind).with("AWS_SSE_KMS_KEY_ID", key).started();
        let (api, small) = (server.admin(), b"small");
        api.reads(&api.upload(small), small);
        api.delete_file(&goes_up_and_comes_back(&api).0);
        eventually("it is in the trash", || !server.run(&["trash"]).ok().is_empty());
        let read = read.lock().clone();
        for place in ["/files/", "/manifests/", "/trash/", "/vault.meta/"] {
            assert!(read.iter().any(|(line, _)| line.contains(place)), "{place}");
        }
        for (line, reply) in read {
            assert_eq!(reply.get("x-amz-server-side-encryption"), Some(kind), "{line}");
            assert_eq!(reply.get("x-amz-server-side-encryption-aws-kms-key-id").unwrap_or_default(), key, "{line}");
        }
    }
}
