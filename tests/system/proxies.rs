//! Proxies in front of the vault and behind it, and addresses that lead in a circle.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::harness::*;

fn through_proxy(request: Message) -> Message {
    let headers =
        [("Proto", "https"), ("Host", "plm.example"), ("Prefix", "/files/"), ("For", "192.0.2.66, 192.0.2.1")];
    headers.into_iter().fold(request, |request, (name, value)| request.header(&format!("X-Forwarded-{name}"), value))
}

fn discovery(server: &Server) -> Message {
    request("GET", &format!("{}/OAuthServer/.well-known/openid-configuration", server.url))
}

#[track_caller]
fn names(request: Message, base_url: &str) {
    assert_eq!(request.send().json()["token_endpoint"], format!("{base_url}/OAuthServer/connect/token"));
}

#[test]
fn a_trusted_proxy_gives_the_scheme_host_prefix_and_client() {
    const BASE: &str = "https://plm.example/files";
    on_both_protocols(|| {
        let server = Server::start(&["--trusted-proxies", "10.0.0.0/8, 127.0.0.1"]);
        let api = server.admin();
        names(through_proxy(discovery(&server)), BASE);
        names(
            discovery(&server).header("Forwarded", r#"for=192.0.2.1;proto=https;host="a.example:8443""#),
            "https://a.example:8443",
        );
        let by_host = discovery(&server).header("Host", "b.example").header("X-Forwarded-Proto", "https");
        names(by_host.clone().header("X-Forwarded-Port", "443"), "https://b.example");
        names(by_host.header("X-Forwarded-Port", "8443"), "https://b.example:8443");
        names(discovery(&server).header("Host", "c.example"), "http://c.example");

        let (transaction, id) = api.stage(b"solid");
        through_proxy(api.commit(&transaction, &[&id])).send().says(&format!("Location: {BASE}/Server/odata/File"));
        let link = through_proxy(api.odata("GET", &format!("File('{id}')/$value"))).send().is(302);
        assert!(link.get("Location").unwrap().starts_with(&format!("{BASE}/vault/vaultserver.aspx?")));
        let vault = through_proxy(api.odata("GET", &format!("Vault('{VAULT_ID}')"))).send().json();
        assert_eq!(vault["vault_url"], format!("{BASE}/vault/vaultserver.aspx"));
        assert!(vault["@odata.context"].as_str().unwrap().starts_with(BASE));
        assert_eq!(
            api.get(&format!("Vault('{VAULT_ID}')"))["vault_url"],
            format!("{}/vault/vaultserver.aspx", server.url)
        );
        assert!(
            server.log().lines().any(|line| line.contains("event=\"commit\"") && line.contains("client=192.0.2.1"))
        );
        assert!(!server.log().contains("--trusted-proxies"));
    });
}

#[test]
fn the_headers_of_anyone_else_are_ignored_with_one_warning() {
    for flags in [&[][..], &["--trusted-proxies", "10.0.0.0/8"]] {
        let server = Server::start(flags);
        (0..2).for_each(|_| names(through_proxy(discovery(&server)), &server.url));
        assert_eq!(server.log().matches("name the proxy in --trusted-proxies").count(), 1);
    }
    let server = Server::start(&["--public-url", "https://vault.example", "--trusted-proxies", "127.0.0.1"]);
    names(through_proxy(discovery(&server)), "https://vault.example");
}

#[test]
fn a_node_passes_on_only_what_it_believes() {
    let items = Server::new(&["--items-only", "--trusted-proxies", "127.0.0.1"]);
    let mut items = items.with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD).started();
    items.skips_final_check = true;
    for (trusted, is_believed) in [("127.0.0.1", true), ("10.0.0.0/8", false)] {
        let node = Server::behind(&items.url, &["--trusted-proxies", trusted]).started();
        let vault = through_proxy(node.admin().odata("GET", &format!("Vault('{VAULT_ID}')"))).send().json();
        let base_url = if is_believed { "https://plm.example/files" } else { &node.url };
        assert!(vault["@odata.context"].as_str().unwrap().starts_with(base_url), "{vault}");
        assert!(vault["vault_url"].as_str().unwrap().starts_with(base_url), "{vault}");
    }
    // Another region's address is not the stock vault's.
    let id = items.admin().create("Vault", json!({ "name": "munich", "vault_url": "/" }));
    let mut region = Server::behind(&items.url, &["--trusted-proxies", "127.0.0.1", "--vault-id", &id]).started();
    region.skips_final_check = true;
    let vault = through_proxy(region.admin().odata("GET", &format!("Vault('{VAULT_ID}')"))).send().json();
    assert!(vault["vault_url"].as_str().unwrap().starts_with(&items.url), "{vault}");
}

/// Started once, so that its address is known before its flags are.
fn stopped_node(flags: &[&str]) -> Server {
    let mut node = Server::behind("http://127.0.0.1:1", flags).started();
    node.kill();
    node
}

#[test]
fn a_node_signs_in_although_the_advertised_address_leads_back_to_it() {
    let mut node = stopped_node(&[]);
    let items = Server::new(&["--items-only", "--public-url", &node.url]);
    let mut items = items.with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD).started();
    items.skips_final_check = true;
    node.flags[1] = format!("{}/Server", items.url);
    node.restart();
    let api = node.admin();
    api.reads(&api.upload(b"solid"), b"solid");
    // Its last check needs the item server.
    drop(node);
}

#[test]
fn an_item_server_that_leads_back_is_an_error_and_no_loop() {
    let fails_at_once = |node: &Server| {
        let api = Api::with_token(&node.url, "any");
        for call in
            [token_request(&node.url, "admin", "any"), api.call("BeginTransaction", ""), api.odata("GET", "Part")]
        {
            call.send().fails(503, "item_server_unavailable").says("--item-server");
        }
    };
    let (mut one, mut other) = (stopped_node(&["--max-connections", "16"]), stopped_node(&["--max-connections", "16"]));
    one.skips_final_check = true;
    other.skips_final_check = true;
    one.flags[1] = format!("{}/Server", one.url);
    one.restart();
    fails_at_once(&one);

    one.flags[1] = format!("{}/Server", other.url);
    other.flags[1] = format!("{}/Server", one.url);
    one.restart();
    other.restart();
    fails_at_once(&one);

    // A foreign item server that sends sign-ins to the vault.
    let issuer = format!("{}/OAuthServer/", one.url);
    let foreign = Mock::start(move |_| Some(response(200).json_body(&json!({ "locations": [{ "uri": issuer }] }))));
    one.flags[1] = format!("{}/Server", foreign.url);
    one.restart();
    token_request(&one.url, "admin", "any").send().fails(503, "item_server_unavailable").says("leads here");
}

#[test]
fn a_region_whose_address_leads_here_is_not_taken_at_its_word() {
    let world = world(2, &["--trash-ttl", "0"]);
    world.configure(&format!("set-url munich {}", world.regions[0].server.url));
    world.configure("rule boston --to munich --move");
    let id = world.at(0).upload(b"only copy");
    eventually("the copy fails", || world.regions[0].server.status()["regions"].to_string().contains("wrong_vault"));
    assert_eq!(world.holders(&id), [0]);
    world.at(0).reads(&id, b"only copy");
    world.regions[0].server.run(&["doctor"]).fails(1, "Correct its vault_url");
}

/// A company's proxy, which alone knows where the host `inside.invalid` is. Returns its address and what it is asked.
fn company_proxy() -> (String, Arc<Mutex<Vec<String>>>) {
    let (listener, seen) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Vec::new())));
    let (address, noted) = (listener.local_addr().unwrap().to_string(), seen.clone());
    let serve = move |mut client: TcpStream| {
        let asked = Message::read(&mut BufReader::new(&client), true).ok()?;
        noted.lock().push(asked.first_line.clone());
        // ann:p@ss
        if asked.get("Proxy-Authorization") != Some("Basic YW5uOnBAc3M=") {
            return client.write_all(&response(407).header("Connection", "close").head()).ok();
        }
        let (method, rest) = asked.first_line.split_once(' ')?;
        let rest = rest.trim_start_matches("http://").replacen("inside.invalid", "127.0.0.1", 1);
        let (authority, path) = rest.split_at(rest.find(['/', ' '])?);
        assert!(authority.starts_with("127.0.0.1:"));
        if method != "CONNECT" {
            let direct =
                Message { authority: authority.into(), first_line: format!("{method} {path}"), ..asked.clone() };
            let reply = direct.without("Proxy-Authorization").try_send().ok()?.header("Connection", "close");
            return client.write_all(&[reply.head(), reply.body].concat()).ok();
        }
        let mut server = TcpStream::connect(authority).ok()?;
        client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n").ok()?;
        let (mut from_client, mut to_server) = (client.try_clone().ok()?, server.try_clone().ok()?);
        std::thread::spawn(move || std::io::copy(&mut from_client, &mut to_server));
        std::io::copy(&mut server, &mut client).ok().map(drop)
    };
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let serve = serve.clone();
            std::thread::spawn(move || serve(client));
        }
    });
    (address, seen)
}

#[test]
fn an_item_server_and_a_region_are_reached_through_a_companys_proxy() {
    let (mut world, (proxy, seen)) = (world(2, &[]), company_proxy());
    let inside = |url: &str| url.replace("127.0.0.1", "inside.invalid");
    for (index, name) in ["boston", "munich"].into_iter().enumerate() {
        world.configure(&format!("set-url {name} {}", inside(&world.regions[index].server.url)));
        let server = &mut world.regions[index].server;
        server.flags[1] = inside(&server.flags[1]);
        server.variables.insert("CHUNKVAULT_PROXY".into(), format!("http://ann:p%40ss@{proxy}"));
        server.restart();
    }
    world.configure("rule boston --to munich");
    let id = world.at(0).upload(b"solid");
    world.await_holders(&id, &[0, 1]);
    assert!(seen.lock().iter().any(|line| line.contains("/vault/vaultserver.aspx")));

    let mut download =
        world.items.command(&["download", &id, "-o", "-", "--url", &inside(&world.regions[0].server.url)]);
    download.env("CHUNKVAULT_PASSWORD", ADMIN_PASSWORD);
    Output::of(download.env("CHUNKVAULT_PROXY", format!("ann:wrong@{proxy}")))
        .fails(1, "the proxy wants a user and a password");
    let mut list =
        world.items.command(&["ls", "--url", &inside(&world.items.url), "--proxy", &format!("ann:p%40ss@{proxy}")]);
    assert!(Output::of(list.env("CHUNKVAULT_PASSWORD", ADMIN_PASSWORD)).ok().contains(&id));
    assert!(world.regions.iter().all(|region| !region.server.log().contains("p%40ss")));
}

#[test]
fn https_goes_through_a_tunnel_unless_no_proxy_exempts_the_host() {
    let mut items = Server::new(&["--items-only", "--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    let certificate = issue_certificate(items.dir.path(), "127.0.0.1");
    items.skips_final_check = true;
    let items = items.with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD).started();
    for (name, exempt, is_tunnelled) in [
        ("NO_PROXY", "", true),
        ("NO_PROXY", ".example.com, 10.0.0.0/8", true),
        ("NO_PROXY", "localhost,127.0.0.1", false),
        ("no_proxy", "127.0.0.0/8", false),
        ("NO_PROXY", "*", false),
        ("NO_PROXY", items.url.trim_start_matches("https://"), false),
        ("NO_PROXY", "127.0.0.1:1", true),
    ] {
        let (proxy, seen) = company_proxy();
        let node = Server::behind(&items.url, &["--proxy", &format!("http://ann:p%40ss@{proxy}/")]);
        let node = node.with("SSL_CERT_FILE", certificate.to_str().unwrap()).with(name, exempt).started();
        node.admin().delete_file(&node.admin().upload(b"solid"));
        assert_eq!(seen.lock().iter().any(|line| line.starts_with("CONNECT 127.0.0.1:")), is_tunnelled, "{exempt}");
    }
    let refusal = items.run(&["serve", "--proxy", "socks5://ann:hidden@proxy"]);
    assert!(!refusal.stderr.contains("hidden"));
    refusal.fails(2, "expected an HTTP proxy");
}
