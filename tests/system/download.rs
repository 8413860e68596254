use crate::harness::*;

#[test]
fn a_download_is_described_and_cannot_run_on_our_origin() {
    let server = Server::start(&[]);
    let (api, bytes) = (server.admin(), b"<svg onload='alert(1)'/>");
    let (transaction, id) = api.stage(bytes);
    api.commit_json(&transaction, "File", &file_json(&id, "Ü \"x\"\r\n;.svg", bytes.len())).send().is(200);
    for method in ["GET", "HEAD"] {
        let reply = api
            .request(method, &format!("/vault/vaultserver.aspx?dbName=other&fileId={id}&fileName=x.html&vaultId=1"))
            .send()
            .is(200);
        assert_eq!(reply.get("ETag").unwrap(), format!("\"{:032x}\"", xxhash_rust::xxh3::xxh3_128(bytes)));
        assert_eq!(reply.get("Content-Length").unwrap(), bytes.len().to_string());
        assert_eq!(reply.get("Content-Type"), Some("image/svg+xml"));
        assert_eq!(reply.get("X-Content-Type-Options"), Some("nosniff"));
        assert!(reply.get("Content-Security-Policy").unwrap().starts_with("sandbox"));
        assert_eq!(
            reply.get("Content-Disposition"),
            Some("attachment; filename=\"_ _x____.svg\"; filename*=UTF-8''%C3%9C%20%22x%22%0D%0A%3B.svg")
        );
    }
}

#[test]
fn ranges_and_validators_are_honoured() {
    let server = Server::start(&[]);
    let api = server.admin();
    let get = api.download(&api.upload(b"0123456789"));
    let etag = get.send().get("ETag").unwrap().to_string();
    for (range, described, body) in
        [("2-4", "2-4", "234"), ("7-", "7-9", "789"), ("-2", "8-9", "89"), ("8-99", "8-9", "89")]
    {
        let reply = get.clone().header("Range", format!("bytes={range}")).header("If-Range", &etag).send().is(206);
        assert_eq!((reply.get("Content-Range").unwrap(), &*reply.text()), (&*format!("bytes {described}/10"), body));
    }
    assert_eq!(get.clone().header("Range", "bytes=10-").send().is(416).get("Content-Range"), Some("bytes */10"));
    get.clone().header("Range", "bytes=2-4").header("If-Range", "\"stale\"").send().is(200).says("0123456789");
    let unchanged = get.clone().header("If-None-Match", format!("\"other\", W/{etag}")).send().is(304);
    assert_eq!(unchanged.get("Cache-Control"), Some("private, no-cache"));
    for tags in [&etag, "*", &format!("\"other\", {etag}")] {
        get.clone().header("If-Match", tags).send().is(200);
    }
    for tags in ["\"other\"", &format!("W/{etag}")] {
        let stale = get.clone().header("If-Match", tags).header("Range", "bytes=2-4").header("If-None-Match", &etag);
        stale.send().fails(412, "precondition_failed");
    }
    let head = Message { first_line: get.first_line.replace("GET", "HEAD"), ..get.clone() };
    for range in ["bytes=2-4", "bytes=10-"] {
        let reply = head.clone().header("Range", range).send().is(200);
        assert_eq!((reply.get("Content-Length"), reply.get("Content-Range")), (Some("10"), None));
    }
    get.header("If-None-Match", &etag).without("Authorization").send().is(401);
}

#[test]
fn a_token_reads_one_file_several_times() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (id, other) = (api.upload(b"wanted"), api.upload(b"other"));
    let redirect = api.odata("GET", &format!("File('{id}')/$value")).send().is(302);
    request("GET", redirect.get("Location").unwrap()).send().is(200).says("wanted");
    let broker = api.request("POST", "/Server/AuthenticationBroker.asmx/GetFileDownloadToken");
    let token = broker.json_body(&json!({ "param": { "fileId": id } })).send().is(200).json()["d"]
        .as_str()
        .unwrap()
        .to_string();
    let read = |id: &str, token: &str| {
        request("GET", &format!("{}/vault/vaultserver.aspx?fileId={id}&token={token}", server.url)).send()
    };
    read(&id, &token).is(200);
    read(&id, &token).is(200).says("wanted");
    read(&other, &token).is(401);
    read(&id, &format!("{}AAAA", &token[..token.len() - 4])).is(401);
    read(&id, &api.token).is(401);
    Api::with_token(&server.url, &token).download(&id).send().is(401);
}

#[test]
fn staged_bytes_are_not_readable() {
    let server = Server::start(&[]);
    let api = server.admin();
    api.download(&api.stage(b"uncommitted").1).send().fails(404, "file_not_found");
}

#[test]
fn damage_is_never_served_as_good() {
    let mut server = Server::start(&[]);
    server.skips_final_check = true;
    let api = server.admin();
    let [small, large, cut, gone] = [100, 8 * MIB, 100, 100].map(|size| api.upload(&content("damage", size)));
    flip_a_bit(&server.stored("files", &small)[0]);
    flip_a_bit(&server.stored("files", &large)[0]);
    std::fs::write(&server.stored("files", &cut)[0], "short").unwrap();
    std::fs::remove_file(&server.stored("files", &gone)[0]).unwrap();
    for id in [&small, &cut, &gone] {
        api.download(id).send().fails(500, "file_damaged");
    }
    assert!(api.download(&large).try_send().is_err());
    assert!(api.download(&large).header("Range", "bytes=0-").try_send().is_err());
    server.run(&["download", &large, "-o", "out"]).fails(1, "damaged");
    assert!(
        files_under(server.dir.path())
            .iter()
            .all(|path| !path.ends_with("out") && path.extension().is_none_or(|end| end != "part"))
    );
}
