//! Requests that are within every limit, and yet costly.
//!
//! Each function here creates the items that one load needs at a given size, and returns a [`Sender`]. Only the sending
//! is measured.

use std::io::Read;
use std::net::TcpStream;

use crate::client::{Connection, Upload, change_request};
use crate::harness::{
    Api, Message, Route, Value, change_set, envelope, file_json, json, new_id, part, pause, token_request,
};

/// Sends the prepared requests of a load, and returns their statuses.
pub type Sender = Box<dyn Fn() -> Vec<u16> + Send + Sync>;

/// One kind of costly request.
pub struct Load {
    pub name: &'static str,
    /// How many of the things in its name there are at full size.
    pub size: usize,
    /// Whether it has a cost for each unit of its size, and is not just cut off at a limit.
    pub has_unit_cost: bool,
    pub prepare: fn(&Actors, usize) -> Sender,
}

/// The admin who sets a load up, and the ordinary user who sends it.
pub struct Actors {
    pub admin: Api,
    pub user: Api,
    pub user_id: String,
    /// The user's login. It is unique, so it also serves to make other names unique.
    pub login: String,
}

/// The name of the one load that has an effect after it has ended.
pub const FILES_LEFT_OPEN: &str = "files left open";

/// All the loads, in the order of their table in docs/performance.md.
pub const LOADS: [Load; 16] = [
    Load { name: "edits of one 1 MB item", size: 1000, has_unit_cost: true, prepare: edits_of_a_large_item },
    Load { name: "slow readers of 12 MiB", size: 40, has_unit_cost: false, prepare: slow_readers },
    Load { name: "rows of a deleted item", size: 200_000, has_unit_cost: true, prepare: deletion },
    Load { name: "Permissions, 500 edits", size: 2000, has_unit_cost: true, prepare: many_permissions },
    Load { name: "ordered items, paged", size: 70_000, has_unit_cost: true, prepare: ordered_pages },
    Load { name: "right passwords at once", size: 500, has_unit_cost: true, prepare: sign_ins },
    Load { name: FILES_LEFT_OPEN, size: 50_000, has_unit_cost: false, prepare: open_files },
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

const ITEMS_PER_BATCH: usize = 10_000;
const FILES_PER_TRANSACTION: usize = 10_000;
const STAGED_FILE_BYTES: usize = 16;

/// Returns the status of a reply, or of the first part of its batch that has failed.
///
/// A SOAP fault is turned into the status that means the same.
fn effective_status(reply: &Message) -> u16 {
    let text = reply.text();
    for after_version in text.split("\r\nHTTP/1.1 ").skip(1) {
        if let Some(digits) = after_version.get(..3)
            && let Ok(status @ 400..) = digits.parse()
        {
            return status;
        }
    }

    if text.contains("<faultcode>") {
        return if text.contains("ENV:Server") { 503 } else { 413 };
    }
    reply.status()
}

/// Sends copies of a request at once, and returns their statuses.
///
/// Each has a thread of its own, because a refusal may come before the whole body has been sent.
fn send_at_once(request: &Message, copies: usize) -> Vec<u16> {
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..copies).map(|_| scope.spawn(|| effective_status(&request.send()))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Makes the sender of a load that is one request.
fn single(request: Message) -> Sender {
    waves(vec![(request, 1)])
}

/// Makes a sender that goes through the requests in turn, and sends the given number of copies of each at once.
fn waves(requests: Vec<(Message, usize)>) -> Sender {
    Box::new(move || {
        let mut statuses = Vec::new();
        for (request, copies) in &requests {
            statuses.extend(send_at_once(request, *copies));
        }
        statuses
    })
}

/// Adds `count` items to a set. `item` makes the one of each number.
fn add_items(api: &Api, set: &str, count: usize, item: impl Fn(usize) -> Value) {
    for first in (0..count).step_by(ITEMS_PER_BATCH) {
        let numbers = first..count.min(first + ITEMS_PER_BATCH);
        let additions = numbers.map(|number| (format!("POST {set}"), item(number)));
        let reply = change_request(api, additions).send();
        assert_eq!(effective_status(&reply), 200);
    }
}

/// Makes a change set that edits one item over and over.
fn repeated_edits(user: &Api, address: &str, edits: usize) -> Message {
    let requests = (0..edits).map(|round| (format!("PATCH {address}"), json!({ "round": round })));
    change_request(user, requests)
}

fn item_with_text(bytes: usize) -> Value {
    json!({ "text": "x".repeat(bytes) })
}

fn edits_of_a_large_item(Actors { user, .. }: &Actors, edits: usize) -> Sender {
    let id = user.create("Large", item_with_text(1_000_000));
    single(repeated_edits(user, &format!("Large('{id}')"), edits))
}

/// Each reader takes only the status of a large reply, and leaves the rest with the server for three seconds.
fn slow_readers(Actors { user, .. }: &Actors, readers: usize) -> Sender {
    let id = user.create("Wide", json!({}));
    let rows = format!("Wide('{id}')/Wide_Row");
    add_items(user, &rows, 3000, |_| item_with_text(1000));
    for _ in 0..9 {
        user.create(&rows, item_with_text(1_000_000));
    }

    let request = user.odata("GET", &format!("Wide('{id}')?$expand=Wide_Row"));
    Box::new(move || {
        let streams: Vec<_> = (0..readers).map(|_| request.start(0).unwrap()).collect();
        let statuses = streams.iter().map(read_only_the_status).collect();
        pause(3000);
        statuses
    })
}

fn read_only_the_status(mut stream: &TcpStream) -> u16 {
    let mut start = [0; "HTTP/1.1 200".len()];
    stream.read_exact(&mut start).unwrap();
    let digits = &start["HTTP/1.1 ".len()..];
    String::from_utf8_lossy(digits).parse().unwrap()
}

fn deletion(Actors { user, .. }: &Actors, rows: usize) -> Sender {
    let id = user.create("Assembly", json!({}));
    let address = format!("Assembly('{id}')");
    add_items(user, &format!("{address}/Assembly_Row"), rows, |number| json!({ "quantity": number }));
    single(user.odata("DELETE", &address))
}

/// The user is named in every Permission, and edits an item that one of them guards.
fn many_permissions(Actors { admin, user, user_id, .. }: &Actors, permissions: usize) -> Sender {
    let permission = json!({ "Access": [{ "related_id": user_id, "can_get": true, "can_update": true }] });
    add_items(admin, "Permission", permissions - 1, |_| permission.clone());
    let permission_id = admin.create("Permission", permission);

    let id = admin.create("Guarded", json!({ "permission_id": permission_id }));
    single(repeated_edits(user, &format!("Guarded('{id}')"), 500))
}

/// The user follows the next links through a set that is sorted by a property with scattered values.
fn ordered_pages(Actors { user, login, .. }: &Actors, items: usize) -> Sender {
    let set = format!("Listed_{login}");
    add_items(user, &set, items, |number| json!({ "cost": xxhash_rust::xxh32::xxh32(&number.to_le_bytes(), 0) }));

    let user = user.clone();
    Box::new(move || {
        let mut next_link = Some(format!("{}/Server/odata/{set}?$orderby=cost&$count=true", user.url));
        let mut items_seen = 0;
        while let Some(url) = next_link {
            let path = &url[user.url.len()..];
            let reply = user.request("GET", path).send();
            if reply.status() != 200 {
                return vec![reply.status()];
            }

            let page = reply.json();
            items_seen += page["value"].as_array().unwrap().len();
            next_link = page["@odata.nextLink"].as_str().map(str::to_string);
        }
        assert_eq!(items_seen, items);
        vec![200]
    })
}

/// Each sign-in is another user's, so that each needs its own Argon2 run.
fn sign_ins(Actors { admin, login, .. }: &Actors, users: usize) -> Sender {
    let logins: Vec<_> = (0..users).map(|number| format!("{login}-{number}")).collect();
    for group in logins.chunks(100) {
        add_items(admin, "User", group.len(), |number| json!({ "login_name": group[number], "password": "secret" }));
    }

    let url = admin.url.clone();
    Box::new(move || {
        let requests: Vec<_> = logins.iter().map(|login| token_request(&url, login, "secret")).collect();
        // All the requests are sent before the first reply is read.
        let streams: Vec<_> = requests.iter().map(|request| request.start(request.body.len()).unwrap()).collect();

        let mut statuses = Vec::new();
        for (request, stream) in requests.iter().zip(streams) {
            let reply = request.finish(stream, request.body.len());
            statuses.push(reply.status());
        }
        statuses
    })
}

/// The user sends files until one is refused, and commits none. They stay open for the rest of the run.
fn open_files(Actors { user, .. }: &Actors, files: usize) -> Sender {
    let user = user.clone();
    Box::new(move || {
        let mut connection = Connection::to(&user.url);
        let mut transaction = String::new();
        for number in 0..files {
            if number % FILES_PER_TRANSACTION == 0 {
                transaction = connection.begin(&user);
            }
            let chunk = user.chunk(&transaction, &new_id(), 0, b"a", 1);
            let status = connection.send_unchecked(&chunk).status();
            if status != 200 {
                return vec![status];
            }
        }
        vec![200]
    })
}

/// A transaction whose files have been sent, and which is ready to be committed.
struct Staged {
    transaction: String,
    ids: Vec<String>,
}

fn stage(user: &Api, files: usize) -> Staged {
    let mut connection = Connection::to(&user.url);
    let transaction = connection.begin(user);
    let ids = (0..files).map(|_| connection.send_file(user, &transaction, Upload::of(STAGED_FILE_BYTES))).collect();
    Staged { transaction, ids }
}

fn large_commit(Actors { user, .. }: &Actors, files: usize) -> Sender {
    let Staged { transaction, ids } = stage(user, files);
    let parts: Vec<_> = ids.iter().map(|id| part("POST File", file_json(id, "part.stp", STAGED_FILE_BYTES))).collect();
    single(user.bare_commit(&transaction).batch(&parts))
}

fn large_aml_commit(Actors { user, .. }: &Actors, files: usize) -> Sender {
    let Staged { transaction, ids } = stage(user, files);
    let ids: Vec<_> = ids.iter().map(String::as_str).collect();
    single(user.on(Route::Soap).commit(&transaction, &ids))
}

/// Unlike the other change sets, this one asks for each new item in its reply.
fn many_additions(Actors { user, .. }: &Actors, items: usize) -> Sender {
    let addition = |number| part("POST Added", json!({ "item_number": format!("P-{number}") }));
    let parts: Vec<_> = (0..items).map(addition).collect();
    single(user.odata("POST", "$batch").batch(&[change_set(&parts)]))
}

/// Each request adds a row to what the request before it has added, which it names as `$number`.
fn chain_of_rows(Actors { user, .. }: &Actors, rows: usize) -> Sender {
    let line = |number| if number == 0 { "POST Chain".into() } else { format!("POST ${number}/Chain") };
    let requests = (0..rows).map(|number| (line(number), json!({})));
    single(change_request(user, requests))
}

/// Half of the bodies are JSON and half are AML. Each has nearly as many values as a document may.
fn dense_bodies(Actors { user, .. }: &Actors, count: usize) -> Sender {
    const VALUES: usize = 490_000;
    let as_json = user.odata("POST", "Dense").json_body(&json!({ "values": vec![0; VALUES] }));

    let item = format!(r#"<Item type="Dense" action="add">{}</Item>"#, "<a/>".repeat(VALUES));
    let as_aml =
        user.request("POST", "/Server/InnovatorServer.aspx").header("SOAPAction", "ApplyItem").body(envelope(&item));

    waves(vec![(as_json, count / 2), (as_aml, count / 2)])
}

/// The item links to itself, and half of the readers expand that link over and over.
fn dense_items(Actors { user, .. }: &Actors, readers: usize) -> Sender {
    const LEVELS: usize = 20;
    let id = user.create("Dense", json!({ "values": vec![0; 300_000] }));
    let address = format!("Dense('{id}')");
    user.write("PATCH", &address, json!({ "self_id": id })).is(200);

    let expansion = format!("{}self_id{}", "self_id($expand=".repeat(LEVELS), ")".repeat(LEVELS));
    let deep = user.odata("GET", &format!("{address}?$expand={expansion}"));
    let plain = user.odata("GET", &address);
    waves(vec![(deep, readers / 2), (plain, readers / 2)])
}

/// Each condition of the filter follows a link to a large item.
fn wide_filters(Actors { user, .. }: &Actors, count: usize) -> Sender {
    let target = user.create("Target", item_with_text(30_000));
    add_items(user, "Filtered", 10, |_| json!({ "related_id": target }));

    let conditions: Vec<_> = (0..500).map(|number| format!("related_id/text eq '{number}'")).collect();
    let request = user.odata("GET", &format!("Filtered?$filter={}", conditions.join(" or ")));
    waves(vec![(request, count)])
}

/// The searches are for a long text that nearly matches everywhere, and for many short ones. A sort has many keys.
fn searches(Actors { user, .. }: &Actors, count: usize) -> Sender {
    for _ in 0..4 {
        user.create("Searched", json!({ "text": "a".repeat(1_000_000) }));
    }

    let long = user.odata("GET", &format!("Searched?$filter=contains(text,'{}b')", "a".repeat(40_000)));
    let many = user.odata("GET", &format!("Searched?$filter={}", ["contains(text,'b')"; 500].join(" or ")));
    let sorted = user.odata("GET", &format!("Searched?$orderby={}", ["text"; 200].join(",")));
    waves(vec![(long, count / 4), (many, count / 2), (sorted, count / 4)])
}

/// Each change is just short enough to count as quick.
fn middling_changes(Actors { user, .. }: &Actors, count: usize) -> Sender {
    let item = json!({ "Row": vec![json!({}); 1500] });
    let request = user.odata("POST", "Middling").header("Prefer", "return=minimal").json_body(&item);
    waves(vec![(request, count)])
}
