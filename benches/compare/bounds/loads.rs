//! Requests that are within every limit, and costly. Each is prepared at a size, and can then be sent.

use std::io::Read;

use crate::contenders::Connection;
use crate::harness::*;

/// Sends the prepared requests, and returns their statuses.
pub type Prepared = Box<dyn Fn() -> Vec<u16> + Send + Sync>;

pub struct Load {
    pub name: &'static str,
    pub size: usize,
    /// Whether it has a cost for each unit of its size, and is not just cut off at a limit.
    pub has_unit_cost: bool,
    pub prepare: fn(&Actors, usize) -> Prepared,
}

pub struct Actors {
    pub admin: Api,
    pub user: Api,
    pub user_id: String,
    pub login: String,
}

pub const LOADS: [Load; 16] = [
    Load { name: "edits of one 1 MB item", size: 1000, has_unit_cost: true, prepare: edits_of_a_large_item },
    Load { name: "slow readers of 12 MiB", size: 40, has_unit_cost: false, prepare: slow_readers },
    Load { name: "rows of a deleted item", size: 200_000, has_unit_cost: true, prepare: deletion },
    Load { name: "Permissions, 500 edits", size: 2000, has_unit_cost: true, prepare: many_permissions },
    Load { name: "ordered items, paged", size: 70_000, has_unit_cost: true, prepare: ordered_pages },
    Load { name: "right passwords at once", size: 500, has_unit_cost: true, prepare: sign_ins },
    Load { name: "files left open", size: 50_000, has_unit_cost: false, prepare: open_files },
    Load { name: "files in a commit", size: 10_000, has_unit_cost: true, prepare: large_commit },
    Load { name: "files in an AML commit", size: 10_000, has_unit_cost: true, prepare: large_aml_commit },
    Load { name: "items in a change set", size: 20_000, has_unit_cost: true, prepare: many_additions },
    Load { name: "rows in a chain", size: 10_000, has_unit_cost: true, prepare: chain_of_rows },
    Load { name: "bodies of 500,000 values", size: 16, has_unit_cost: false, prepare: dense_bodies },
    Load { name: "readers of dense items", size: 16, has_unit_cost: false, prepare: dense_items },
    Load { name: "filters through 500 links", size: 8, has_unit_cost: false, prepare: wide_filters },
    Load { name: "searches in 1 MB of text", size: 8, has_unit_cost: false, prepare: searches },
    Load { name: "middling changes at once", size: 500, has_unit_cost: false, prepare: middling_changes },
];

/// The status of a request, or of the first part of its batch that has failed.
fn outcome(reply: &Message) -> u16 {
    let text = reply.text();
    let mut inner = text.split("\r\nHTTP/1.1 ").skip(1).filter_map(|rest| rest.get(..3)?.parse().ok());
    let fault = text.contains("<faultcode>").then_some(if text.contains("ENV:Server") { 503 } else { 413 });
    inner.find(|status| *status >= 400).or(fault).unwrap_or(reply.status())
}

/// A refusal may come before the whole body has been sent.
fn at_once(request: &Message, count: usize) -> Vec<u16> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(|| outcome(&request.send()))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn repeated(request: Message, count: usize) -> Prepared {
    Box::new(move || at_once(&request, count))
}

fn change(api: &Api, requests: impl Iterator<Item = (String, Value)>) -> Message {
    let minimal = |(line, body): (String, Value)| {
        part(&line, body).replace("Content-Type: application/json", "Prefer: return=minimal")
    };
    api.odata("POST", "$batch").batch(&[change_set(&requests.map(minimal).collect::<Vec<_>>())])
}

fn add_all(api: &Api, set: &str, count: usize, item: impl Fn(usize) -> Value) {
    for first in (0..count).step_by(10_000) {
        let items = (first..count.min(first + 10_000)).map(|number| (format!("POST {set}"), item(number)));
        assert_eq!(outcome(&change(api, items).send()), 200);
    }
}

fn edits_of_a_large_item(Actors { user, .. }: &Actors, edits: usize) -> Prepared {
    let id = user.create("Large", json!({ "text": "x".repeat(1_000_000) }));
    repeated(change(user, (0..edits).map(|round| (format!("PATCH Large('{id}')"), json!({ "round": round })))), 1)
}

fn slow_readers(Actors { user, .. }: &Actors, readers: usize) -> Prepared {
    let id = user.create("Wide", json!({}));
    add_all(user, &format!("Wide('{id}')/Wide_Row"), 3000, |_| json!({ "text": "x".repeat(1000) }));
    (0..9).for_each(|_| drop(user.create(&format!("Wide('{id}')/Wide_Row"), json!({ "text": "x".repeat(1_000_000) }))));
    let request = user.odata("GET", &format!("Wide('{id}')?$expand=Wide_Row"));
    Box::new(move || {
        let streams: Vec<_> = (0..readers).map(|_| request.start(0).unwrap()).collect();
        let status = |mut stream: &std::net::TcpStream| {
            let mut start = [0; 12];
            stream.read_exact(&mut start).unwrap();
            String::from_utf8_lossy(&start[9..]).parse().unwrap()
        };
        let statuses = streams.iter().map(status).collect();
        pause(3000);
        statuses
    })
}

fn deletion(Actors { user, .. }: &Actors, rows: usize) -> Prepared {
    let address = format!("Assembly('{}')", user.create("Assembly", json!({})));
    add_all(user, &format!("{address}/Assembly_Row"), rows, |number| json!({ "quantity": number }));
    repeated(user.odata("DELETE", &address), 1)
}

fn many_permissions(Actors { admin, user, user_id, .. }: &Actors, permissions: usize) -> Prepared {
    let permission = json!({ "Access": [{ "related_id": user_id, "can_get": true, "can_update": true }] });
    add_all(admin, "Permission", permissions - 1, |_| permission.clone());
    let id = admin.create("Guarded", json!({ "permission_id": admin.create("Permission", permission) }));
    repeated(change(user, (0..500).map(|round| (format!("PATCH Guarded('{id}')"), json!({ "round": round })))), 1)
}

fn ordered_pages(Actors { user, login, .. }: &Actors, items: usize) -> Prepared {
    let set = format!("Listed_{login}");
    add_all(user, &set, items, |number| json!({ "cost": xxhash_rust::xxh32::xxh32(&number.to_le_bytes(), 0) }));
    let user = user.clone();
    Box::new(move || {
        let mut next = Some(format!("{}/Server/odata/{set}?$orderby=cost&$count=true", user.url));
        let mut seen = 0;
        while let Some(url) = next {
            let reply = user.request("GET", &url[user.url.len()..]).send();
            if reply.status() != 200 {
                return vec![reply.status()];
            }
            let page = reply.json();
            seen += page["value"].as_array().unwrap().len();
            next = page["@odata.nextLink"].as_str().map(str::to_string);
        }
        assert_eq!(seen, items);
        vec![200]
    })
}

/// Each is another user's, so that each needs its own Argon2 run.
fn sign_ins(Actors { admin, login, .. }: &Actors, users: usize) -> Prepared {
    let logins: Vec<_> = (0..users).map(|number| format!("{login}-{number}")).collect();
    for some in logins.chunks(100) {
        add_all(admin, "User", some.len(), |number| json!({ "login_name": some[number], "password": "secret" }));
    }
    let url = admin.url.clone();
    Box::new(move || {
        let requests: Vec<_> = logins.iter().map(|login| token_request(&url, login, "secret")).collect();
        let streams: Vec<_> = requests.iter().map(|request| request.start(request.body.len()).unwrap()).collect();
        requests
            .iter()
            .zip(streams)
            .map(|(request, stream)| request.finish(stream, request.body.len()).status())
            .collect()
    })
}

/// Returns the transaction and the ids of its files.
fn stage(user: &Api, files: usize) -> (String, Vec<String>) {
    let mut connection = Connection::to(&user.url);
    let transaction = connection.begin(user);
    let ids = (0..files).map(|_| connection.send_file(user, &transaction, 16, 16, false)).collect();
    (transaction, ids)
}

/// They stay open for the rest of the run.
fn open_files(Actors { user, .. }: &Actors, files: usize) -> Prepared {
    let user = user.clone();
    Box::new(move || {
        let mut connection = Connection::to(&user.url);
        let mut transaction = String::new();
        for number in 0..files {
            if number % 10_000 == 0 {
                transaction = connection.begin(&user);
            }
            match connection.ask(&user.chunk(&transaction, &new_id(), 0, b"a", 1)).status() {
                200 => {}
                refused => return vec![refused],
            }
        }
        vec![200]
    })
}

fn large_commit(Actors { user, .. }: &Actors, files: usize) -> Prepared {
    let (transaction, ids) = stage(user, files);
    let parts: Vec<_> = ids.iter().map(|id| part("POST File", file_json(id, "part.stp", 16))).collect();
    repeated(user.bare_commit(&transaction).batch(&parts), 1)
}

fn large_aml_commit(Actors { user, .. }: &Actors, files: usize) -> Prepared {
    let (transaction, ids) = stage(user, files);
    repeated(user.on(Route::Soap).commit(&transaction, &ids.iter().map(String::as_str).collect::<Vec<_>>()), 1)
}

fn many_additions(Actors { user, .. }: &Actors, items: usize) -> Prepared {
    let parts: Vec<_> =
        (0..items).map(|number| part("POST Added", json!({ "item_number": format!("P-{number}") }))).collect();
    repeated(user.odata("POST", "$batch").batch(&[change_set(&parts)]), 1)
}

fn chain_of_rows(Actors { user, .. }: &Actors, rows: usize) -> Prepared {
    let line = |number| if number == 0 { "POST Chain".into() } else { format!("POST ${number}/Chain") };
    repeated(change(user, (0..rows).map(|number| (line(number), json!({})))), 1)
}

fn dense_bodies(Actors { user, .. }: &Actors, count: usize) -> Prepared {
    let json = user.odata("POST", "Dense").json_body(&json!({ "values": vec![0; 490_000] }));
    let xml = envelope(&format!(r#"<Item type="Dense" action="add">{}</Item>"#, "<a/>".repeat(490_000)));
    let aml = user.request("POST", "/Server/InnovatorServer.aspx").header("SOAPAction", "ApplyItem").body(xml);
    Box::new(move || [at_once(&json, count / 2), at_once(&aml, count / 2)].concat())
}

fn dense_items(Actors { user, .. }: &Actors, readers: usize) -> Prepared {
    let id = user.create("Dense", json!({ "values": vec![0; 300_000] }));
    user.write("PATCH", &format!("Dense('{id}')"), json!({ "self_id": id })).is(200);
    let deep = format!("Dense('{id}')?$expand={}self_id{}", "self_id($expand=".repeat(20), ")".repeat(20));
    let (deep, plain) = (user.odata("GET", &deep), user.odata("GET", &format!("Dense('{id}')")));
    Box::new(move || [at_once(&deep, readers / 2), at_once(&plain, readers / 2)].concat())
}

fn wide_filters(Actors { user, .. }: &Actors, count: usize) -> Prepared {
    let target = user.create("Target", json!({ "text": "x".repeat(30_000) }));
    add_all(user, "Filtered", 10, |_| json!({ "related_id": target }));
    let condition = |number| format!("related_id/text eq '{number}'");
    repeated(
        user.odata("GET", &format!("Filtered?$filter={}", (0..500).map(condition).collect::<Vec<_>>().join(" or "))),
        count,
    )
}

fn searches(Actors { user, .. }: &Actors, count: usize) -> Prepared {
    (0..4).for_each(|_| drop(user.create("Searched", json!({ "text": "a".repeat(1_000_000) }))));
    let long = user.odata("GET", &format!("Searched?$filter=contains(text,'{}b')", "a".repeat(40_000)));
    let many = user.odata("GET", &format!("Searched?$filter={}", ["contains(text,'b')"; 500].join(" or ")));
    let sorted = user.odata("GET", &format!("Searched?$orderby={}", ["text"; 200].join(",")));
    Box::new(move || [at_once(&long, count / 4), at_once(&many, count / 2), at_once(&sorted, count / 4)].concat())
}

/// Each is just short enough to count as quick.
fn middling_changes(Actors { user, .. }: &Actors, count: usize) -> Prepared {
    let request = user.odata("POST", "Middling").header("Prefer", "return=minimal");
    repeated(request.json_body(&json!({ "Row": vec![json!({}); 1500] })), count)
}
