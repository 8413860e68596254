//! Health, logs, metrics, TLS and stopping.

use std::fs;

use http_body_util::{BodyExt, Full};
use hyper_util::rt::{TokioExecutor, TokioIo};

use crate::harness::*;

#[test]
fn sigterm_lets_a_request_finish_and_keeps_open_transactions() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    ["/healthz", "/readyz"]
        .into_iter()
        .for_each(|path| drop(api.request("GET", path).without("Authorization").send().is(200)));
    let (transaction, id) = (api.begin(), new_id());
    let chunk = api.chunk(&transaction, &id, 0, b"solid", 5);
    let stream = chunk.start(2).unwrap();
    eventually("the chunk has begun", || server.staged_files() == 1);
    server.terminate();
    eventually("the listener is closed", || api.request("GET", "/healthz").try_send().is_err());
    chunk.finish(stream, 2).is(200);
    server.stop();
    server.restart();
    api.commit(&transaction, &[&id]).send().is(200);
}

#[test]
fn json_logs_have_ids_one_audit_line_for_each_event_and_no_secrets() {
    let server = Server::new(&["--log-format", "json"]).with("RUST_LOG", "chunkvault=trace,audit=info").started();
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let committed =
        api.commit_json(&transaction, "File", &file_json(&id, "forged\n{\"event\":\"commit\"}", 5)).send().is(200);
    let link = api.odata("GET", &format!("File('{id}')/$value")).send().get("Location").unwrap().to_string();
    request("GET", &link).send().is(200);
    api.delete_file(&id);
    eventually("the deletion is logged", || server.log().contains("\"event\":\"delete\""));
    let lines: Vec<Value> = server.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let audit: Vec<_> = lines.iter().filter(|line| line["target"] == "audit").collect();
    assert_eq!(audit.iter().map(|line| &line["event"]).collect::<Vec<_>>(), ["commit", "download", "delete"]);
    assert!(audit.iter().all(|line| line.to_string().contains(&id)));
    assert_eq!(
        (&audit[0]["span"]["id"], &audit[0]["span"]["transaction"]),
        (&json!(committed.get("X-Request-Id")), &json!(transaction))
    );
    assert!(
        [&api.token, link.split("token=").nth(1).unwrap(), ADMIN_PASSWORD]
            .iter()
            .all(|secret| !server.log().contains(secret))
    );
}

#[test]
fn metrics_count_with_bounded_labels() {
    let server = Server::start(&[]);
    let api = server.admin();
    api.reads(&api.upload(b"solid"), b"solid");
    api.chunk(&api.begin(), &new_id(), 0, b"x", 1).header("Aras-Content-Range-Checksum", "1").send().is(400);
    api.request("GET", "/some/invented/path").send().is(404);
    let metrics =
        api.request("GET", "/metrics").send().says("chunkvault_requests_total{route=\"commit\",status=\"2xx\"} 1");
    let metrics = metrics
        .says("chunkvault_sent_bytes_total 5")
        .says("chunkvault_checksum_failures_total 1")
        .says("chunkvault_sync_seconds_count 1")
        .text();
    assert!(!metrics.contains("invented"));
}

#[test]
fn cors_origins_are_a_setting() {
    let server = Server::start(&["--cors-origins", "https://plm.example/,http://localhost:3000"]);
    let allowed = |origin| {
        request("GET", &format!("{}/healthz", server.url))
            .header("Origin", origin)
            .send()
            .get("Access-Control-Allow-Origin")
            .map(str::to_string)
    };
    assert_eq!(
        [allowed("https://plm.example"), allowed("https://plm.example.evil")],
        [Some("https://plm.example".into()), None]
    );
}

/// Writes a new self-signed certificate and its key, and returns the certificate.
fn issue(server: &Server) -> rustls::pki_types::CertificateDer<'static> {
    rustls::pki_types::pem::PemObject::from_pem_file(issue_certificate(server.dir.path(), "127.0.0.1")).unwrap()
}

/// None when the server's certificate is not the trusted one.
#[tokio::main(flavor = "current_thread")]
async fn over_http2(
    url: &str,
    trusted: rustls::pki_types::CertificateDer<'static>,
    message: Message,
) -> Option<Message> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(trusted).unwrap();
    let builder = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let mut config =
        builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![b"h2".into()];
    let stream = tokio::net::TcpStream::connect(url.trim_start_matches("https://")).await.unwrap();
    let stream = tokio_rustls::TlsConnector::from(std::sync::Arc::new(config))
        .connect("127.0.0.1".try_into().unwrap(), stream)
        .await
        .ok()?;
    let (mut sender, connection) =
        hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await.unwrap();
    tokio::spawn(connection);
    let line: Vec<_> = message.first_line.split(' ').collect();
    let head = http::Request::builder().method(line[0]).uri(format!("{url}{}", line[1]));
    let head = message
        .headers
        .iter()
        .filter(|(name, _)| name != "Host")
        .fold(head, |head, (name, value)| head.header(name, &value[..]));
    let reply = sender.send_request(head.body(Full::new(bytes::Bytes::from(message.body))).unwrap()).await.unwrap();
    Some(response(reply.status().as_u16()).body(reply.into_body().collect().await.unwrap().to_bytes()))
}

#[test]
fn tls_carries_http2_and_takes_a_new_certificate_without_a_restart() {
    let mut server = Server::new(&["--tls-cert", "cert.pem", "--tls-key", "key.pem"]).with("SSL_CERT_FILE", "cert.pem");
    let first = issue(&server);
    server.skips_final_check = true;
    server.restart();
    let send = |message| over_http2(&server.url, first.clone(), message).unwrap().is(200);
    let token = send(token_request("http://unused", "admin", ADMIN_PASSWORD)).json()["access_token"]
        .as_str()
        .unwrap()
        .to_string();
    let (api, id, bytes) = (Api::with_token("http://unused", &token), new_id(), content("http2", 6 * MIB));
    let transaction = api.transaction_in(&send(api.call("BeginTransaction", "")));
    send(api.chunk(&transaction, &id, 0, &bytes, bytes.len()).checksummed());
    send(api.commit(&transaction, &[&id]));
    assert!(send(api.download(&id)).body == bytes);
    let second = issue(&server);
    eventually("the new certificate is served", || {
        over_http2(&server.url, second.clone(), api.request("GET", "/healthz")).is_some()
    });
    server.run(&["check", "--deep"]).ok();
    Output::of(server.command(&["ls"]).env_remove("SSL_CERT_FILE")).fails(1, "certificate");
}

#[test]
fn a_commit_is_forwarded_over_https() {
    let mut items = Server::new(&["--items-only", "--tls-cert", "cert.pem", "--tls-key", "key.pem"])
        .with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD);
    issue(&items);
    items.skips_final_check = true;
    items.restart();
    let vault = Server::behind(&items.url, &[])
        .with("SSL_CERT_FILE", items.dir.path().join("cert.pem").to_str().unwrap())
        .started();
    vault.admin().reads(&vault.admin().upload(b"solid"), b"solid");
}

#[test]
fn a_copy_made_under_load_in_the_documented_order_restores_whole() {
    let server = Server::new(&[]).on_sqlite().started();
    let (api, mut restored) = (server.admin(), Server::new(&[]));
    let before = api.upload(b"before the backup");
    let mut load = server
        .command(&["bench", "--size", "4KiB", "--duration", "2s"])
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    eventually("the load is running", || api.get("File/$count").as_u64() > Some(10));
    fs::create_dir_all(restored.data.join("items")).unwrap();
    let items = rusqlite::Connection::open(server.data.join("items/items.sqlite")).unwrap();
    items.execute("VACUUM INTO ?1", [restored.data.join("items/items.sqlite").to_str()]).unwrap();
    for part in ["store/innovatorsolutions", "store/vault.meta/identity.json"] {
        for file in files_under(server.data.join(part)) {
            let target = restored.data.join(file.strip_prefix(&server.data).unwrap());
            fs::create_dir_all(target.parent().unwrap()).unwrap();
            fs::copy(file, target).unwrap();
        }
    }
    assert!(load.wait().unwrap().success());
    restored.run(&["check", "--deep", "--data", "vault-data"]).ok();
    restored.restart();
    restored.admin().reads(&before, b"before the backup");
    restored.run(&["check", "--deep"]).ok();
}
