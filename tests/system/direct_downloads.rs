//! `--direct-downloads`: a download is answered with a signed link to the bucket.

use crate::harness::*;

const NAME: &str = "Zeichnung ü + \"50%\".pdf";

/// Returns the link to which a download is sent.
#[track_caller]
fn link_of(api: &Api, id: &str) -> String {
    api.download(id).send().is(302).get("Location").unwrap().into()
}

/// The link works without credentials, and only as it is. Returns the bucket's reply, and the headers that it should have.
fn link_gives_the_file(server: &Server) -> (Message, Message) {
    let api = server.admin();
    let id = api.upload_named(NAME, b"solid bytes");
    let link = link_of(&api, &id);
    assert!(!link.starts_with(&server.url));
    assert_eq!(request("GET", &link).header("Range", "bytes=6-").send().is(206).body, b"bytes");
    request("GET", &link.replace("Zeichnung", "Other")).send().is(403);

    let from_bucket = request("GET", &link).send().is(200);
    assert_eq!(from_bucket.body, b"solid bytes");
    (from_bucket, api.request("HEAD", &format!("/vault/vaultserver.aspx?fileId={id}")).send().is(200))
}

fn names_the_file(server: &Server) {
    let (from_bucket, from_node) = link_gives_the_file(server);
    for header in ["Content-Disposition", "Content-Type"] {
        assert_eq!(from_bucket.get(header), from_node.get(header));
    }
}

#[test]
fn only_whoever_may_read_a_file_gets_a_link_and_it_lasts_a_minute() {
    let s3 = S3::start();
    let server = Server::new(&["--direct-downloads"]).on_s3(&s3.url).started();
    link_gives_the_file(&server);
    let api = server.admin();
    let id = api.put("/plans/a.stp", b"solid");
    assert!(link_of(&api, &id).contains("X-Amz-Expires=60&"));
    assert!(server.log().contains("direct=true") && !server.log().contains("X-Amz"));

    api.grant("/plans", &[]);
    api.add_user("ann").0.download(&id).send().is(404);
    api.download(&id).without("Authorization").send().is(401);
    let token =
        api.folders("add-link", json!({ "path": "/plans/a.stp", "expires_in": 60 })).is(200).json()["token"].take();
    request("GET", &format!("{}/vault/share?token={}", api.url, token.as_str().unwrap())).send().is(302);
}

#[test]
fn what_the_bucket_could_not_answer_is_answered_by_the_node() {
    let s3 = S3::start();
    let mut server = Server::new(&["--direct-downloads"]).on_s3(&s3.url).started();
    let api = server.admin();
    let id = api.upload(b"solid");
    let etag = api.download(&id).send().is(302).get("ETag").unwrap().to_string();
    api.download(&id).header("If-None-Match", &etag).send().is(304);
    api.download(&id).header("If-Match", &etag).send().is(200);
    api.download(&id).header("If-Range", &etag).header("Range", "bytes=1-").send().is(206);
    api.download(&id).header("Origin", "https://viewer.example").send().is(200);
    api.reads(&format!("{id}&direct=false"), b"solid");
    api.reads(&api.upload_named(&"ü".repeat(200), b"long name"), b"long name");

    server.flags.remove(0);
    server.restart();
    api.reads(&id, b"solid");
    Server::new(&["--direct-downloads"]).refuses_to_start("needs a --store on S3");
}

#[test]
fn the_download_command_checks_the_buckets_bytes_and_can_do_without_the_bucket() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let mut server = Server::new(&["--direct-downloads"]).on_s3(&proxy.url).started();
    let bytes = content("direct", 300_000);
    let id = server.admin().upload(&bytes);
    let out = server.dir.path().join("out");
    let download = ["download", &id, "-o", "out"];
    let is_by_link = |request: &Message| request.first_line.contains("X-Amz-Signature");

    proxy.script(move |request| {
        (is_by_link(request) && request.get("Authorization").is_some()).then_some(Fault::Refuse(400))
    });
    server.run(&download).ok();
    assert!(std::fs::read(&out).unwrap() == bytes);
    assert_eq!((proxy.count("X-Amz-Signature"), server.status()["sent_bytes"].as_u64()), (1, Some(0)));

    proxy.script(move |request| is_by_link(request).then_some(Fault::Refuse(403)));
    std::fs::remove_file(&out).unwrap();
    server.run(&download).ok();
    assert!(std::fs::read(&out).unwrap() == bytes);

    proxy.behave();
    std::fs::remove_file(&out).unwrap();
    let is_blob = |path: &std::path::PathBuf| path.to_str().unwrap().contains(&format!("/files/{}/{id}", &id[..2]));
    flip_a_bit(&files_under(s3.dir.path()).into_iter().find(is_blob).unwrap());
    server.skips_final_check = true;
    server.run(&download).fails(1, "so the vault itself is asked");
    assert!(!out.exists() && server.log().contains("missing or damaged"));

    let links_before = proxy.count("X-Amz-Signature");
    server.run(&["download", &server.admin().upload(b"piped"), "-o", "-"]).ok();
    assert_eq!(proxy.count("X-Amz-Signature"), links_before);
}

#[test]
fn a_bucket_that_is_out_of_reach_is_not_tried_for_every_file_and_the_doctor_needs_none() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let server = Server::new(&["--direct-downloads"]).on_s3(&proxy.url).started();
    for index in 0..24 {
        server.admin().put(&format!("/tree/{index}"), b"solid");
    }
    proxy.script(|request| request.first_line.contains("X-Amz-Signature").then_some(Fault::Refuse(403)));
    server.run(&["download", "/tree", "-o", "out"]).ok();
    // That many are fetched at once.
    assert!(proxy.count("X-Amz-Signature") <= 8);
    server.run(&["doctor", "--commit", "--direct-downloads"]).ok();
}

#[test]
#[ignore = "needs moto"]
fn moto_answers_a_link_under_the_files_name() {
    let mut server = Server::new(&["--direct-downloads", "--store", &format!("s3://bucket/{}", new_id())]);
    server
        .variables
        .extend(aws_variables(&std::env::var("MOTO_URL").unwrap()).map(|(name, value)| (name.into(), value)));
    let server = server.started();
    let api = server.admin();
    let id = api.upload_named(NAME, b"solid");
    let from_node = api.download(&format!("{id}&direct=false")).send().is(200);
    let from_bucket = request("GET", &link_of(&api, &id)).send().is(200);
    for header in ["Content-Disposition", "Content-Type"] {
        assert_eq!(from_bucket.get(header), from_node.get(header));
    }
}

#[test]
#[ignore = "needs Azurite"]
fn azurite_answers_a_link_under_the_files_name() {
    let server = Server::new(&["--direct-downloads", "--store", &format!("az://container/{}", new_id())])
        .with("AZURE_STORAGE_ACCOUNT_NAME", "dummy")
        .with("AZURE_STORAGE_ACCOUNT_KEY", "ZHVtbXk=")
        .with("AZURE_ALLOW_HTTP", "true")
        .with("AZURE_STORAGE_ENDPOINT", &format!("{}/dummy", std::env::var("AZURITE_URL").unwrap()));
    names_the_file(&server.started());
}
