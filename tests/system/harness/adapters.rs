//! Clients of Maximo's and ARIS's interfaces.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::*;

pub const ADAPTERS: [&str; 2] = ["--protocols", "maximo,aris"];
pub const MAIN_GROUP: &str = "00000000-0000-0000-0000-000000000001";

pub fn base64_of(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

pub fn from_base64(text: &Value) -> Vec<u8> {
    STANDARD.decode(text.as_str().unwrap()).unwrap()
}

pub fn query(pairs: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is no text")).into()
}

/// An item's id, from its GUID.
pub fn id_of(guid: &str) -> String {
    guid.replace('-', "").to_uppercase()
}

impl Message {
    /// The cookie that this reply sets, as a client sends it back.
    #[track_caller]
    pub fn cookie(&self) -> String {
        self.get("Set-Cookie").unwrap().split(';').next().unwrap().into()
    }

    #[track_caller]
    pub fn location(&self) -> String {
        self.get("Location").unwrap_or_else(|| panic!("{} {}", self.status(), self.text())).into()
    }

    pub fn overriding(self, method: &str) -> Self {
        self.header("x-method-override", method)
    }

    pub fn merging(self) -> Self {
        self.overriding("PATCH").header("patchtype", "MERGE")
    }

    /// An error in Maximo's lean form, or in ARIS's.
    #[track_caller]
    pub fn refuses(self, status: u16, words: &str) -> Self {
        let reply = self.is(status);
        let body = reply.json();
        let message = if body["status"] == "ERROR" { &body["message"] } else { &body["Error"]["message"] };
        assert!(text(message).contains(words), "no {words:?} in {body}");
        assert!(body["status"] == "ERROR" || body["Error"]["statusCode"] == status.to_string().as_str(), "{body}");
        reply
    }

    /// The items of a reply of ARIS.
    #[track_caller]
    pub fn items(self) -> Vec<Value> {
        let body = self.is(200).json();
        let items = body["items"].as_array().unwrap().clone();
        assert_eq!((&body["kind"], &body["status"]), (&json!("RESULT"), &json!("OK")));
        assert_eq!(body["item_count"], items.len());
        items
    }

    #[track_caller]
    pub fn item(self) -> Value {
        let [item] = self.items().try_into().unwrap();
        item
    }
}

impl Api {
    /// A request in the lean form. `path` is below the root, or a link that a reply has given.
    pub fn maximo(&self, method: &str, path: &str) -> Message {
        let path = path.strip_prefix(&self.url).map_or(format!("/maximo/oslc/{path}"), String::from);
        let separator = if path.contains('?') { '&' } else { '?' };
        self.request(method, &format!("{path}{separator}lean=1"))
    }

    #[track_caller]
    pub fn record(&self, path: &str) -> Value {
        self.maximo("GET", path).send().is(200).json()
    }

    /// Returns the new record's link.
    #[track_caller]
    pub fn add_record(&self, set: &str, record: Value) -> String {
        self.maximo("POST", &format!("os/{set}")).json_body(&record).send().is(201).location()
    }

    pub fn attaching(&self, record: &str, name: &str, bytes: &[u8]) -> Message {
        self.maximo("POST", &format!("{record}/doclinks")).header("slug", name).body(bytes)
    }

    /// The id of the File behind an attachment.
    #[track_caller]
    pub fn file_of(&self, attachment: &str) -> String {
        text(&self.record(&attachment.replace("/doclinks/", "/doclinks/meta/"))["fileId"])
    }

    /// `path` is what follows the database.
    pub fn aris(&self, method: &str, kind: &str, path: &str) -> Message {
        self.request(method, &format!("/abs/api/{kind}/InnovatorSolutions{path}"))
    }

    /// Returns the GUID of a new object or group.
    #[track_caller]
    pub fn add_to_group(&self, kind: &str, group: &str, attributes: Value) -> String {
        let body = json!({ "type": 43, "attributes": attributes });
        text(&self.aris("POST", kind, &format!("?parent={group}")).json_body(&body).send().item()["guid"])
    }

    #[track_caller]
    pub fn add_named(&self, kind: &str, group: &str, name: &str) -> String {
        self.add_to_group(kind, group, json!([{ "type": 1, "value": name }]))
    }

    #[track_caller]
    pub fn add_model(&self, model: Value) -> String {
        let id = self.create("ARIS_Model", model);
        text(&self.aris("GET", "models", &format!("/{id}")).send().item()["guid"])
    }
}
