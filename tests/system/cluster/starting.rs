//! First starts, TLS, passwords, and the starts that are refused.

use super::*;

#[test]
#[ignore = "needs PostgreSQL"]
fn first_starts_at_the_same_moment_make_one_database_with_one_admin_password() {
    let postgres = Postgres::start();
    let s3 = S3::start();
    let start = || {
        let mut node = node_of(&postgres.url(), &s3, &[]);
        node.variables.remove("CHUNKVAULT_ADMIN_PASSWORD");
        node.started()
    };
    let nodes = std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(start)).map(|thread| thread.join().unwrap()));

    let passwords: Vec<_> =
        nodes.iter().flat_map(|node| std::fs::read_to_string(node.data.join("admin-password"))).collect();
    assert_eq!(passwords.len(), 1);
    assert_eq!(nodes.iter().filter(|node| node.greeting.contains(passwords[0].trim())).count(), 1);
    let admin = Api::sign_in(&nodes[0].url, "admin", passwords[0].trim());
    for node in &nodes {
        assert_eq!(
            ["User", "Vault", "Variable"].map(|set| admin.at(&node.url).get(&format!("{set}/$count"))),
            [1, 1, 4]
        );
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_kill_while_the_tables_are_made_leaves_none_and_a_newer_format_is_refused() {
    let postgres = Postgres::start();
    let mut server = Server::new(&[]).on_postgres(&postgres.url());
    server.try_start("upgrade.items=return(kill)").unwrap_err();
    assert_eq!(postgres.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'chunkvault'"), "0");
    server.restart();
    server.admin().upload(b"solid");
    assert!(!server.data.join("items/items.sqlite").exists());

    postgres.sql("UPDATE format SET version = 3");
    server.refuses_to_start("has format 3");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_start_on_other_items_than_the_stores_is_refused() {
    let mut cluster = cluster(1, &[]);
    let id = cluster.nodes[0].admin().upload(b"solid");
    let other_url = cluster.postgres.url() + "_other";
    cluster.postgres.sql("CREATE DATABASE postgres_other");

    node_of(&other_url, &cluster.s3, &[]).refuses_to_start("has no items, but the store has files");
    Server::new(&["--items-only"]).on_postgres(&other_url).started().skips_final_check = true;
    node_of(&other_url, &cluster.s3, &[]).refuses_to_start("the same --item-server or --item-database");
    Server::new(&[]).on_sqlite().on_s3(&cluster.s3.url).refuses_to_start("the same --item-server or --item-database");

    let node = &mut cluster.nodes[0];
    let flags = std::mem::replace(&mut node.flags, vec!["--store".into(), S3_STORE.into()]);
    node.refuses_to_start("set --item-database");
    node.flags.extend(["--item-database".into(), other_url]);
    node.refuses_to_start("the same --item-server or --item-database");
    node.flags = flags;
    node.restart();
    node.admin().reads(&id, b"solid");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn tls_is_verified_and_the_password_comes_from_its_variable() {
    let mut postgres = Postgres::start();
    let certificate = issue_certificate(postgres.dir.path(), "localhost");
    let key = postgres.dir.path().join("key.pem");
    give_away(&key);
    std::fs::set_permissions(&key, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
    postgres.sql("CREATE USER node PASSWORD 'p@ss w/rd'");
    postgres.sql("CREATE DATABASE items OWNER node");
    let port = postgres.port;
    let node = |host: &str, query: &str| {
        let url = format!("postgres://node@{host}:{port}/items?{query}");
        Server::new(&[]).on_postgres(&url).with("CHUNKVAULT_ITEM_DATABASE_PASSWORD", "p@ss w/rd")
    };
    node("localhost", "sslmode=require").refuses_to_start("add ?sslmode=disable");

    let rules = "host all vault 127.0.0.1/32 trust\nhostssl all node 127.0.0.1/32 scram-sha-256\n";
    std::fs::write(postgres.data().join("pg_hba.conf"), rules).unwrap();
    postgres.settings = ["ssl=on", "ssl_cert_file=../cert.pem", "ssl_key_file=../key.pem"].map(String::from).into();
    postgres.restart();

    let trusted = format!("sslrootcert={}", certificate.display());
    node("localhost", "sslmode=verify-full").refuses_to_start("sslrootcert=FILE");
    node("127.0.0.1", &trusted).refuses_to_start("not valid for name");
    node("localhost", "sslrootcert=missing.pem").refuses_to_start("cannot read missing.pem");
    node("localhost", &trusted)
        .with("CHUNKVAULT_ITEM_DATABASE_PASSWORD", "wrong")
        .refuses_to_start("check CHUNKVAULT_ITEM");
    node("localhost", &trusted).with("CHUNKVAULT_ITEM_DATABASE_PASSWORD", "").refuses_to_start("check CHUNKVAULT_ITEM");
    for (host, query) in [("127.0.0.1", "sslmode=require"), ("127.0.0.1", &format!("sslmode=verify-ca&{trusted}"))] {
        node(host, query).started().admin().get("User");
    }

    let server = node("localhost", &trusted).started();
    server.admin().upload(b"solid");
    let last_run = std::fs::read_to_string(server.data.join("last-run.toml")).unwrap();
    assert!(!(last_run + &server.log()).contains("p@ss"));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn settings_that_would_lose_commits_are_warned_of_and_the_doctor_changes_nothing() {
    let postgres = Postgres::start_with(&["synchronous_commit=off", "fsync=off"]);
    let mut server = Server::new(&[]).on_postgres(&postgres.url());
    let findings = server.run(&["doctor", "--listen", "127.0.0.1:0", "--item-database", &postgres.url()]).ok();
    assert!(findings.contains("can be used") && findings.contains("synchronous_commit = off"), "{findings}");
    assert_eq!(postgres.sql("SELECT count(*) FROM pg_namespace WHERE nspname = 'chunkvault'"), "0");
    let missing = postgres.url() + "_missing";
    server.run(&["doctor", "--listen", "127.0.0.1:0", "--item-database", &missing]).fails(1, "does not exist");

    server.restart();
    assert!(server.log().contains("synchronous_commit = off") && server.log().contains("fsync = off"));
    postgres.sql("ALTER TABLE items ADD COLUMN mode TEXT; ALTER TABLE items ALTER mode SET DEFAULT current_setting('synchronous_commit')");
    server.admin().upload(b"solid");
    assert_eq!(postgres.sql("SELECT mode FROM items WHERE type = 'File'"), "on");
}

#[test]
fn a_url_with_a_password_is_refused_without_being_repeated() {
    let mut server = Server::new(&["--item-database", "postgres://vault:hunter2@127.0.0.1:1/items"]).on_sqlite();
    let refusal = server.try_start("").unwrap_err();
    assert!(refusal.contains("CHUNKVAULT_ITEM_DATABASE_PASSWORD") && !refusal.contains("hunter2"), "{refusal}");

    let both = ["--item-database", "postgres://vault@127.0.0.1:1/items", "--item-server", "http://127.0.0.1:1/Server"];
    Server::new(&both).refuses_to_start("cannot go with --item-server");
}
