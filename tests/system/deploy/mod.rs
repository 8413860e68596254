//! The files in `deploy/`, run with their own commands and variables. These need root, bubblewrap, nginx and PostgreSQL.

mod hosts;
mod package;

use std::collections::BTreeMap;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use self::hosts::{Network, Service};
use crate::harness::*;

const DATABASE_PASSWORD: &str = "dummy for the database";
const STARTED: &str = "is listening";
const ROOT_CERTIFICATES: &str = "/etc/ssl/certs/ca-certificates.crt";
const LOCAL_URL: &str = "http://127.0.0.1:8080";

fn deployed(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(name)
}

fn yaml_documents(name: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(deployed(name)).unwrap();
    let read = |document| {
        let mut document = serde_norway::Value::deserialize(document).unwrap();
        // Each round merges one level of `<<`.
        (0..3).for_each(|_| document.apply_merge().unwrap());
        serde_json::to_value(document).unwrap()
    };
    serde_norway::Deserializer::from_str(&text).map(read).collect()
}

fn texts(list: &Value) -> Vec<String> {
    list.as_array().into_iter().flatten().map(|text| text.as_str().unwrap().into()).collect()
}

fn pair(assignment: &str) -> (String, String) {
    let (name, value) = assignment.split_once('=').unwrap();
    (name.into(), value.into())
}

/// What a container of the Dockerfile's image runs. `arguments` replace its CMD, unless there are none.
fn image(arguments: Vec<String>) -> Service {
    let text = std::fs::read_to_string(deployed("Dockerfile")).unwrap();
    let instruction = |name: &str| text.lines().rev().find_map(|line| line.strip_prefix(name)).unwrap().trim();
    let list = |name| texts(&serde_json::from_str(instruction(name)).unwrap());
    Service {
        command: [list("ENTRYPOINT"), if arguments.is_empty() { list("CMD") } else { arguments }].concat(),
        variables: instruction("ENV").split(' ').map(pair).collect(),
        user: instruction("USER").split(':').next().unwrap().parse().unwrap(),
        volumes: vec![instruction("VOLUME").into()],
        files: vec![(ROOT_CERTIFICATES.into(), ROOT_CERTIFICATES.into())],
        ..Service::default()
    }
}

fn s3_on(network: &Network, host: &str, bucket: &str, key_id: &str, secret: &str) -> S3 {
    S3::serve(network.on(host, || TcpListener::bind("0.0.0.0:7070").unwrap()), bucket, key_id, secret)
}

/// A file goes up in chunks and comes back, by its id and by the link that the item server gives.
fn does_the_main_job(api: &Api) -> String {
    let (id, bytes) = crate::stores::goes_up_and_comes_back(api);
    let link = api.odata("GET", &format!("File('{id}')/$value")).send().is(302).get("Location").unwrap().to_string();
    let by_token = format!("{}{}", api.url, &link[link.find("/vault/").unwrap()..]);
    assert!(request("GET", &by_token).send().is(200).body == bytes);
    link
}

/// More than fits in SQLite's memory for a sort.
fn sorts_a_large_set(api: &Api) {
    for index in 0..30 {
        api.create("Part", json!({ "name": format!("{index:02}").repeat(100_000) }));
    }
    assert_eq!(api.get("Part?$orderby=name desc&$select=id&$skip=25")["value"].as_array().unwrap().len(), 5);
}

/// `${NAME}`, `${NAME:?message}` or `${NAME:-default}`.
fn substituted(value: &str) -> String {
    let Some(inside) = value.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) else { return value.into() };
    match inside.split(':').next().unwrap() {
        "ADMIN_PASSWORD" => ADMIN_PASSWORD.into(),
        "DATABASE_PASSWORD" => DATABASE_PASSWORD.into(),
        "S3_SECRET" => "dummy".into(),
        _ => inside.split_once(":-").unwrap().1.into(),
    }
}

#[test]
#[ignore = "needs root"]
fn the_compose_file_commits_and_its_nginx_logs_no_token() {
    let services = yaml_documents("compose.yml")[0]["services"].as_object().unwrap().clone();
    let variables_of = |name: &str| -> BTreeMap<_, _> {
        let variables = services[name]["environment"].as_object().unwrap().iter();
        variables.map(|(name, value)| (name.clone(), substituted(value.as_str().unwrap()))).collect()
    };
    let mut network = Network::of(&Vec::from_iter(services.keys().map(String::as_str)));
    let keys = variables_of("s3");
    let bucket = texts(&services["s3"]["volumes"])[0].rsplit('/').next().unwrap().to_string();
    let _s3 = s3_on(&network, "s3", &bucket, &keys["ROOT_ACCESS_KEY"], &keys["ROOT_SECRET_KEY"]);
    let database = variables_of("postgres");
    let _postgres = network.on("postgres", || Postgres::as_in_image(&database));
    for (name, described) in services.iter().filter(|(_, described)| described["build"].is_object()) {
        let mut service = image(texts(&described["command"]));
        service.variables.extend(variables_of(name));
        service.has_read_only_root = described["read_only"] == true;
        service.volumes =
            texts(&described["volumes"]).iter().map(|volume| volume.split(':').nth(1).unwrap().into()).collect();
        assert!(service.has_read_only_root);
        network.start(name, &service);
        network.await_output(name, STARTED);
    }
    let mounted = texts(&services["nginx"]["volumes"]).remove(0);
    let mounted: Vec<_> = mounted.split(':').collect();
    let nginx = Service {
        command: ["nginx", "-e", "stderr", "-g", "daemon off;"].map(String::from).into(),
        user: 101,
        volumes: vec!["/tmp".into()],
        files: vec![(deployed(mounted[0]), mounted[1].into())],
        ..Service::default()
    };
    network.start("nginx", &nginx);

    // Its published port is at the same address in its own namespace.
    assert_eq!(services["nginx"]["ports"], json!(["127.0.0.1:8080:8080"]));
    let link = network.on("nginx", || {
        eventually("nginx answers", || request("GET", &format!("{LOCAL_URL}/healthz")).try_send().is_ok());
        let api = Api::sign_in(LOCAL_URL, "admin", ADMIN_PASSWORD);
        sorts_a_large_set(&api);
        does_the_main_job(&api)
    });
    assert!(link.starts_with(LOCAL_URL));
    assert!((network.log("node1") + &network.log("node2")).contains("client=127.0.0.1"));

    network.kill("node1");
    network.kill("node2");
    network.on("nginx", || request("GET", &link).send().is(200));
    network.kill("node3");
    network.on("nginx", || {
        for path in ["umc/api/tokens/token=a", "maximo/oslc;token=b"] {
            _ = request("DELETE", &format!("{LOCAL_URL}/{path}")).try_send();
        }
        eventually("nginx fails", || request("GET", &link).try_send().is_ok_and(|reply| reply.status() == 502))
    });
    let access_log = || std::fs::read_to_string(network.volume("nginx", "/tmp").join("nginx-access.log")).unwrap();
    eventually("the failure is logged", || access_log().contains("/vault/vaultserver.aspx 502"));
    assert!(access_log().contains("DELETE /maximo/oslc/... 50"));
    assert!(!(access_log() + &network.log("nginx")).contains("token="));
}

#[test]
#[ignore = "needs root"]
fn the_kubernetes_pods_pass_their_probes_and_share_a_transaction() {
    let sets = yaml_documents("kubernetes.yml").into_iter().filter(|document| document["kind"] == "StatefulSet");
    let [set, database] = Vec::from_iter(sets).try_into().unwrap();
    let pod = &set["spec"]["template"]["spec"];
    let container = &pod["containers"][0];
    let names: Vec<_> =
        (0..set["spec"]["replicas"].as_u64().unwrap()).map(|index| format!("chunkvault-{index}")).collect();
    let pods: Vec<_> =
        names.iter().map(|name| format!("{name}.{}", set["spec"]["serviceName"].as_str().unwrap())).collect();
    let database_host = database["spec"]["serviceName"].as_str().unwrap();
    let mut network =
        Network::of(&[Vec::from_iter(pods.iter().map(String::as_str)), vec![database_host, "s3"]].concat());
    let _s3 = s3_on(&network, "s3", "example-bucket", "dummy", "dummy");

    let secret = BTreeMap::from([
        pair(&format!("CHUNKVAULT_ADMIN_PASSWORD={ADMIN_PASSWORD}")),
        pair(&format!("CHUNKVAULT_ITEM_DATABASE_PASSWORD={DATABASE_PASSWORD}")),
    ]);
    let mut of_database = BTreeMap::new();
    for variable in database["spec"]["template"]["spec"]["containers"][0]["env"].as_array().unwrap() {
        let from_secret = || secret[variable["valueFrom"]["secretKeyRef"]["key"].as_str().unwrap()].as_str();
        let value = variable["value"].as_str().unwrap_or_else(from_secret);
        of_database.insert(variable["name"].as_str().unwrap().into(), value.into());
    }
    let _postgres = network.on(database_host, || Postgres::as_in_image(&of_database));

    for (name, host) in names.iter().zip(&pods) {
        let mut service = image(texts(&container["args"]));
        service.variables.extend(aws_variables("http://s3:7070").map(|(name, value)| (name.into(), value)));
        service.variables.extend(secret.clone());
        for variable in container["env"].as_array().unwrap() {
            let value = variable["value"].as_str().unwrap_or(name).replace("$(POD_NAME)", name);
            service.variables.insert(variable["name"].as_str().unwrap().into(), value);
        }
        service.user = pod["securityContext"]["runAsUser"].as_u64().unwrap() as u32;
        service.has_read_only_root = container["securityContext"]["readOnlyRootFilesystem"] == true;
        service.volumes = vec![container["volumeMounts"][0]["mountPath"].as_str().unwrap().into()];
        network.start(host, &service);
        network.await_output(host, STARTED);
    }
    let port = &container["ports"][0]["containerPort"];
    let urls: Vec<_> = pods.iter().map(|host| format!("http://{}:{port}", network.address_of(host))).collect();
    network.on("s3", || {
        for (url, probe) in urls.iter().zip(["startupProbe", "readinessProbe", "livenessProbe"]) {
            request("GET", &format!("{url}{}", container[probe]["httpGet"]["path"].as_str().unwrap())).send().is(200);
        }
        let api = Api::sign_in(&urls[0], "admin", ADMIN_PASSWORD);
        let (transaction, id) = (api.begin(), new_id());
        api.at(&urls[1]).send_file(&transaction, &id, b"solid");
        api.at(&urls[2]).commit(&transaction, &[&id]).send().is(200);
        api.at(&urls[1]).reads(&id, b"solid");
        does_the_main_job(&api);
    });
}

/// Starts a server that generates its password, and does the main job with it.
fn works_alone(service: &Service) {
    let mut network = Network::of(&["host"]);
    network.start("host", service);
    network.await_output("host", "kept in");
    let data = network.volume("host", &service.variables["CHUNKVAULT_DATA"]);
    let password = std::fs::read_to_string(data.join("admin-password")).unwrap();
    network.on("host", || {
        let api = Api::sign_in(LOCAL_URL, "admin", password.trim());
        does_the_main_job(&api);
        sorts_a_large_set(&api);
    });
    assert!(!network.log("host").contains("lowered"));
}

#[test]
#[ignore = "needs root"]
fn the_image_works_alone_on_a_read_only_root() {
    works_alone(&Service { has_read_only_root: true, ..image(Vec::new()) });
}

#[test]
#[ignore = "needs root"]
fn the_systemd_unit_works_within_its_limit_and_its_folders() {
    let unit = std::fs::read_to_string(deployed("chunkvault.service")).unwrap();
    let setting = |name: &str| unit.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix('=')).unwrap();
    let command = format!("prlimit --nofile={} {}", setting("LimitNOFILE"), setting("ExecStart"));
    assert_eq!(setting("PrivateTmp"), "yes");
    works_alone(&Service {
        command: command.split(' ').map(String::from).collect(),
        variables: [pair(setting("Environment"))].into(),
        user: 999,
        has_read_only_root: setting("ProtectSystem") == "strict",
        volumes: vec![format!("/var/lib/{}", setting("StateDirectory")), "/tmp".into()],
        files: Vec::new(),
    });
}

#[test]
#[ignore = "needs root"]
fn the_regions_demo_copies_a_file_from_boston_to_munich() {
    let mut network = Network::of(&["host"]);
    let files = vec![
        (deployed("regions-demo"), "/deploy/regions-demo".into()),
        ("/etc/alternatives".into(), "/etc/alternatives".into()),
    ];
    network.start(
        "host",
        &Service { command: vec!["/deploy/regions-demo".into()], user: 1000, files, ..Service::default() },
    );
    network.await_output("host", "Ctrl-C");
    let log = network.log("host");
    let exported = |name: &str| log.split_whitespace().find_map(|word| word.strip_prefix(name)).unwrap();
    network.on("host", || {
        let api = Api::sign_in(exported("CHUNKVAULT_URL="), "admin", exported("CHUNKVAULT_PASSWORD="));
        let id = api.upload(b"solid");
        eventually("it is in two regions", || api.get(&format!("File('{id}')/Located/$count")) == 2);
        api.at("http://127.0.0.1:8082").reads(&id, b"solid");
    });
}
