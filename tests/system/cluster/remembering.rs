//! What a node keeps in its memory gives way to a change on any other, before that change is acknowledged.

use super::*;
use crate::items::oauth::{CHALLENGE, VERIFIER};

#[test]
#[ignore = "needs PostgreSQL"]
fn access_that_is_taken_away_on_one_node_is_gone_on_the_others_at_once() {
    let cluster = cluster(2, &[]);
    let [first, second] = cluster.apis();
    let (ann, ann_id) = first.add_user("ann");
    let ann = ann.at(&second.url);
    let id = first.put("/plans/a.stp", b"solid");
    for _ in 0..10 {
        first.grant("/plans", &[("ann", "read")]);
        ann.reads(&id, b"solid");
        ann.reads(&id, b"solid");
        first.grant("/plans", &[]);
        ann.download(&id).send().is(404);
    }

    let loose = first.upload(b"loose");
    ann.reads(&loose, b"loose");
    first.delete_file(&loose);
    ann.download(&loose).send().is(404);
    eventually("a node puts it in the trash", || cluster.nodes[1].run(&["trash"]).ok().contains(&loose));

    ann.begin();
    first.write("PATCH", &format!("User('{ann_id}')"), json!({ "password": "another" })).is(200);
    ann.call("BeginTransaction", "").send().is(401);
    ann.odata("GET", "Part").send().is(401);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn keys_tokens_and_sessions_hold_and_end_on_every_node() {
    let cluster = cluster(2, &["--protocols", "maximo", "--oauth-clients", "viewer=https://viewer.example/back"]);
    let [first, second] = cluster.apis();
    first.add_user("ann");

    let made = cluster.nodes[0].run(&["key", "create", "robot"]).ok();
    let robot = Api::with_token(&second.url, made.trim());
    robot.begin();
    let listed = cluster.nodes[0].run(&["key", "list"]).ok();
    cluster.nodes[0].run(&["key", "revoke", listed.split('\t').next().unwrap()]).ok();
    robot.call("BeginTransaction", "").send().is(401);

    // The key for ID tokens is made at its first use, by the first node.
    let keys_at = |api: &Api| request("GET", &format!("{}/Server/jwks", api.url)).send().is(200).json();
    assert_eq!(keys_at(&second)["keys"].as_array().unwrap().len(), 1);
    let client = "client_id=viewer&redirect_uri=https://viewer.example/back";
    let query = format!(
        "{client}&response_type=code&scope=openid+offline_access&code_challenge={CHALLENGE}&code_challenge_method=S256"
    );
    let authorize = request("POST", &format!("{}/OAuthServer/connect/authorize?{query}", first.url));
    let back: url::Url =
        authorize.body("username=ann&password=secret").send().is(302).get("Location").unwrap().parse().unwrap();
    assert_eq!(keys_at(&second), keys_at(&first));
    assert_eq!(keys_at(&second)["keys"].as_array().unwrap().len(), 2);

    let code = back.query_pairs().find(|(name, _)| name == "code").unwrap().1;
    let form = format!("{client}&grant_type=authorization_code&code={code}&code_verifier={VERIFIER}");
    let post = |api: &Api, path: &str, form: &str| {
        request("POST", &format!("{}/OAuthServer/connect/{path}", api.url)).body(form)
    };
    let replies = at_once(&[post(&first, "token", &form), post(&second, "token", &form)]);
    assert_eq!(sorted_statuses(&replies), [200, 400]);
    let tokens = replies.iter().find(|reply| reply.status() == 200).unwrap().json();
    let ann = Api::with_token(&second.url, tokens["access_token"].as_str().unwrap());
    ann.begin();
    post(&first, "revocation", &format!("token={}", tokens["refresh_token"].as_str().unwrap())).send().is(200);
    ann.call("BeginTransaction", "").send().is(401);

    // "ann:secret" in base64.
    let login = request("POST", &format!("{}/maximo/oslc/login", first.url)).header("maxauth", "YW5uOnNlY3JldA==");
    let cookie = login.send().is(200).get("Set-Cookie").unwrap().split(';').next().unwrap().to_string();
    let call = |api: &Api, path: &str| {
        request("GET", &format!("{}/maximo/oslc/{path}", api.url)).header("Cookie", &cookie).send()
    };
    call(&second, "whoami").is(200);
    call(&first, "logout").succeeds();
    call(&second, "whoami").is(401);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn more_nodes_give_a_guesser_no_more_guesses() {
    let mut cluster = cluster(3, &[]);
    let apis: [Api; 3] = cluster.apis();
    apis[0].add_user("ann");
    let guess = |index: usize| token_request(&apis[index % 3].url, "ann", &format!("guess{index}"));
    for index in 0..5 {
        guess(index).send().is(400);
    }
    // The next wait is a minute, so a slow machine cannot outlast it.
    assert_eq!(cluster.postgres.sql("SELECT failures FROM failed_sign_ins"), "5");
    cluster.postgres.sql("UPDATE failed_sign_ins SET failures = 20, failed_at = now() - interval '61 s'");
    assert_eq!(sorted_statuses(&at_once(&[guess(0), guess(1), guess(2)])), [400, 429, 429]);

    cluster.nodes[1].restart();
    token_request(&apis[1].url, "ann", "secret").send().is(429);
    cluster.postgres.sql("UPDATE failed_sign_ins SET failed_at = now() - interval '61 s'");
    token_request(&apis[2].url, "ann", "secret").send().is(200);
    guess(0).send().is(400);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn three_nodes_do_not_empty_the_folders_trash_three_times_as_fast() {
    let cluster = cluster(3, &["--trash-ttl", "100s"]);
    let [api] = cluster.apis();
    api.put("/a", b"solid");
    let deleted_at = std::time::Instant::now();
    api.delete_path("/a");

    let query = "SELECT COALESCE(max(convert_from(value, 'UTF8')), '0') FROM settings WHERE name = 'trash_clock'";
    let clock = || cluster.postgres.sql(query).parse::<u64>().unwrap();
    eventually("the trash grows older", || clock() >= 6);
    // A step may begin a second before the deletion.
    assert!(deleted_at.elapsed().as_secs() >= 4);
}
