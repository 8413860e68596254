//! The item database that every run starts from, and how a run sets up and copies an item server.

use std::os::unix::fs::FileExt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::Credentials;
use chunkvault_base::environment::Environment;
use chunkvault_items::{Items, ItemsSettings, TimeLimits};
use http::{Method, Request};
use serde_json::{Value, json};

use super::{BEGINNING, REGIONS, USERS, scratch_folder, seeded, vault_of};
use crate::settings::Settings;
use crate::upstream::http_client::HttpClient;
use crate::vault::simulation::on_a_virtual_clock;

const PASSWORD: &str = "secret";

/// What every run starts from. It is made once, because hashing the passwords takes longer than a run.
pub struct Template {
    pub(super) settings: Settings,
    pub(super) http: HttpClient,
    /// The file of an item database that has the vaults and the users.
    pub(super) item_database: Vec<u8>,
    /// An API key for each of [`USERS`].
    pub(super) credentials: Vec<Credentials>,
}

/// Returns the template, and makes it at the first call.
pub fn template() -> &'static Template {
    static TEMPLATE: OnceLock<Template> = OnceLock::new();
    TEMPLATE.get_or_init(|| on_a_virtual_clock(make_template()))
}

async fn make_template() -> Template {
    let folder = scratch_folder();
    let flags = ["--data".into(), folder.path().into(), format!("--vault-id={}", vault_of(0)).into()];
    let settings = crate::cli::settings(flags).unwrap();
    let http = HttpClient::new(None).unwrap();

    let items_settings = ItemsSettings { admin_password: Some(PASSWORD.into()), ..items_settings(&settings) };
    let environment = Environment { clock: Arc::new(|| BEGINNING), randomness: seeded(0), ..Environment::system() };
    let items = Items::open(&items_settings, Arc::new(http.clone()), environment).await.unwrap();
    items.set_up(&items_settings).await.unwrap();

    for region in 1..REGIONS {
        let vault = json!({ "id": vault_of(region), "name": region, "vault_url": "/" });
        post_as(&items, "admin", "/odata/Vault", vault).await;
    }
    let mut credentials = Vec::new();
    for user in USERS {
        post_as(&items, "admin", "/odata/User", json!({ "login_name": user, "password": PASSWORD })).await;
        let key = post_as(&items, user, "/ApiKeys", json!({ "name": "run" })).await;
        credentials.push(Credentials::ApiKey(key["key"].as_str().unwrap().into()));
    }
    Template { item_database: copy_of_item_database(&items).await, settings, http, credentials }
}

async fn post_as(items: &Items, user: &str, path: &str, body: Value) -> Value {
    let password = Credentials::Password { user: user.into(), password: PASSWORD.into(), database: None };
    call_items(items, &password, Method::POST, path, Some(body)).await
}

/// Sends a client's request, and returns the JSON of its reply, whether that is an error or not.
pub async fn call_items(items: &Items, who: &Credentials, method: Method, path: &str, body: Option<Value>) -> Value {
    let body = body.map(|body| body.to_string()).unwrap_or_default();
    let mut request = Request::builder().method(method).uri(path).body(Bytes::from(body)).unwrap();
    who.apply(request.headers_mut());
    let response = items.serve(request).await;
    serde_json::from_slice(response.body()).unwrap_or_default()
}

/// Returns the item server's settings without its time limits. A job that ran again because this machine was slow
/// would change what a seed does.
pub fn items_settings(settings: &Settings) -> ItemsSettings {
    ItemsSettings { time_limits: TimeLimits::all(Duration::from_secs(3600)), ..settings.into() }
}

/// Returns the bytes of a backup of the item database, which is a file of SQLite.
pub async fn copy_of_item_database(items: &Items) -> Vec<u8> {
    let copy = items.copy_database(0).await.unwrap();
    let mut bytes = vec![0; copy.size as usize];
    copy.file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}
