//! A signed-in client.

use serde_json::{Value, json};

use super::{Message, VAULT_ID, new_id, request};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    OData,
    Soap,
}

pub const ROUTES: [Route; 2] = [Route::OData, Route::Soap];

#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub token: String,
    pub route: Route,
}

pub fn token_request(url: &str, user: &str, password: &str) -> Message {
    let fields = [
        ("grant_type", "password"),
        ("client_id", "IOMApp"),
        ("scope", "Innovator"),
        ("username", user),
        ("password", password),
    ];
    let form = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(fields)
        .append_pair("database", "InnovatorSolutions")
        .finish();
    request("POST", &format!("{url}/OAuthServer/connect/token"))
        .header("Content-Type", "application/x-www-form-urlencoded")
        .body(form)
}

/// A File as the usual client describes it.
pub fn file_json(id: &str, name: &str, size: usize) -> Value {
    json!({ "id": id, "filename": name, "file_size": size, "Located": [{ "file_version": 1, "related_id": VAULT_ID }] })
}

pub fn file_aml(id: &str, name: &str, more: &str) -> String {
    format!(r#"<Item type="File" action="add" id="{id}"><filename>{name}</filename>{more}</Item>"#)
}

pub fn envelope(aml: &str) -> String {
    format!(
        r#"<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body><ApplyItem>{aml}</ApplyItem></s:Body></s:Envelope>"#
    )
}

/// The text of the first element of that name.
pub fn element<'a>(xml: &'a str, name: &str) -> &'a str {
    let start = xml
        .find(&format!("<{name}>"))
        .or(xml.find(&format!("<{name} ")))
        .unwrap_or_else(|| panic!("no {name} in {xml}"));
    let inside = xml[start..].split_once('>').unwrap().1;
    &inside[..inside.find(&format!("</{name}>")).unwrap()]
}

/// One request of a batch.
pub fn part(line: &str, body: impl ToString) -> String {
    format!(
        "Content-Type: application/http\r\n\r\n{line} HTTP/1.1\r\nContent-Type: application/json\r\n\r\n{}",
        body.to_string()
    )
}

pub fn multipart(boundary: &str, parts: &[String]) -> String {
    parts.iter().map(|part| format!("--{boundary}\r\n{part}\r\n")).collect::<String>() + &format!("--{boundary}--")
}

pub fn change_set(parts: &[String]) -> String {
    let numbered: Vec<_> =
        parts.iter().enumerate().map(|(index, part)| format!("Content-ID: {}\r\n{part}", index + 1)).collect();
    format!("Content-Type: multipart/mixed; boundary=set\r\n\r\n{}", multipart("set", &numbered))
}

impl Message {
    pub fn batch(self, parts: &[String]) -> Self {
        self.header("Content-Type", "multipart/mixed; boundary=batch_1").body(multipart("batch_1", parts))
    }

    pub fn form(self, fields: &[(&str, &[u8])]) -> Self {
        let field = |(name, value): &(&str, &[u8])| {
            [format!("--form\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n").as_bytes(), value, b"\r\n"]
                .concat()
        };
        let body: Vec<_> = fields.iter().map(field).chain([b"--form--\r\n".to_vec()]).collect();
        self.header("Content-Type", "multipart/form-data; boundary=form").body(body.concat())
    }

    pub fn checksummed(self) -> Self {
        let checksum = xxhash_rust::xxh32::xxh32(&self.body, 0).to_string();
        self.header("Aras-Content-Range-Checksum", checksum)
            .header("Aras-Content-Range-Checksum-Type", "xxHashAsUInt32AsDecimalString")
    }

    /// Whether a commit succeeded. A SOAP refusal comes under 200.
    pub fn is_success(&self) -> bool {
        self.status() / 100 == 2 && !self.text().contains("faultcode")
    }

    #[track_caller]
    pub fn succeeds(self) -> Self {
        assert!(self.is_success(), "{} {}", self.status(), self.text());
        self
    }
}

impl Api {
    pub fn with_token(url: &str, token: &str) -> Self {
        Self { url: url.into(), token: token.into(), route: Route::OData }
    }

    #[track_caller]
    pub fn sign_in(url: &str, user: &str, password: &str) -> Self {
        Self::with_token(
            url,
            token_request(url, user, password).send().is(200).json()["access_token"].as_str().unwrap(),
        )
    }

    pub fn at(&self, url: &str) -> Self {
        Self { url: url.into(), ..self.clone() }
    }

    pub fn on(&self, route: Route) -> Self {
        Self { route, ..self.clone() }
    }

    pub fn request(&self, method: &str, path: &str) -> Message {
        request(method, &format!("{}{path}", self.url)).header("Authorization", format!("Bearer {}", self.token))
    }

    pub fn call(&self, name: &str, query: &str) -> Message {
        match self.route {
            Route::OData => self.request("POST", &format!("/vault/odata/vault.{name}{query}")),
            Route::Soap => self.request("POST", &format!("/vault/vaultserver.aspx{query}")).header("SOAPAction", name),
        }
    }

    pub fn transaction_in(&self, reply: &Message) -> String {
        match self.route {
            Route::OData => reply.json()["transactionId"].as_str().unwrap().into(),
            Route::Soap => element(&reply.text(), "Result").into(),
        }
    }

    #[track_caller]
    pub fn begin(&self) -> String {
        self.transaction_in(&self.call("BeginTransaction", "").send().is(200))
    }

    /// The bytes at `offset` of a file of `size`.
    pub fn chunk(&self, transaction: &str, id: &str, offset: usize, bytes: &[u8], size: usize) -> Message {
        let range = format!("bytes {offset}-{}/{size}", (offset + bytes.len()) as i64 - 1);
        self.call("UploadFile", &format!("?fileId={id}"))
            .header("transactionid", transaction)
            .header("Content-Range", range)
            .body(bytes)
    }

    #[track_caller]
    pub fn send_file(&self, transaction: &str, id: &str, bytes: &[u8]) {
        self.chunk(transaction, id, 0, bytes, bytes.len()).checksummed().send().is(200);
    }

    pub fn bare_commit(&self, transaction: &str) -> Message {
        self.call("CommitTransaction", "").header("transactionid", transaction)
    }

    pub fn commit_json(&self, transaction: &str, set: &str, body: &Value) -> Message {
        self.on(Route::OData).bare_commit(transaction).batch(&[part(&format!("POST {set}"), body)])
    }

    pub fn commit_aml(&self, transaction: &str, aml: &str) -> Message {
        self.on(Route::Soap).bare_commit(transaction).form(&[("XMLData", envelope(aml).as_bytes())])
    }

    pub fn commit(&self, transaction: &str, ids: &[&str]) -> Message {
        match self.route {
            Route::OData => {
                let parts: Vec<_> =
                    ids.iter().map(|id| part("POST File", json!({ "id": id, "filename": "part.stp" }))).collect();
                self.bare_commit(transaction).batch(&parts)
            }
            Route::Soap => {
                let items: String = ids.iter().map(|id| file_aml(id, "part.stp", "")).collect();
                self.commit_aml(transaction, &format!("<AML>{items}</AML>"))
            }
        }
    }

    pub fn rollback(&self, transaction: &str) -> Message {
        self.call("RollbackTransaction", "").header("transactionid", transaction)
    }

    pub fn progress(&self, transaction: &str) -> Message {
        self.request("GET", "/vault/odata/vault.GetTransaction").header("transactionid", transaction).send()
    }

    /// A transaction that holds one whole file: its id, then the file's.
    #[track_caller]
    pub fn stage(&self, bytes: &[u8]) -> (String, String) {
        let (transaction, id) = (self.begin(), new_id());
        self.send_file(&transaction, &id, bytes);
        (transaction, id)
    }

    /// Returns the committed file's id.
    #[track_caller]
    pub fn upload(&self, bytes: &[u8]) -> String {
        let (transaction, id) = self.stage(bytes);
        self.commit(&transaction, &[&id]).send().succeeds();
        id
    }

    #[track_caller]
    pub fn upload_named(&self, name: &str, bytes: &[u8]) -> String {
        let (transaction, id) = self.stage(bytes);
        self.commit_json(&transaction, "File", &json!({ "id": id, "filename": name })).send().succeeds();
        id
    }

    pub fn download(&self, id: &str) -> Message {
        self.request("GET", &format!("/vault/vaultserver.aspx?fileId={id}"))
    }

    #[track_caller]
    pub fn reads(&self, id: &str, bytes: &[u8]) {
        assert!(self.download(id).send().is(200).body == bytes, "file {id} came back different");
    }

    pub fn odata(&self, method: &str, path: &str) -> Message {
        self.request(method, &format!("/Server/odata/{path}"))
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.odata("GET", path).send().is(200).json()
    }

    pub fn write(&self, method: &str, path: &str, body: Value) -> Message {
        self.odata(method, path).json_body(&body).send()
    }

    /// Returns the new item's id.
    #[track_caller]
    pub fn create(&self, set: &str, body: Value) -> String {
        self.write("POST", set, body).is(201).json()["id"].as_str().unwrap().into()
    }

    /// Returns the user, signed in, and their id.
    pub fn add_user(&self, login: &str) -> (Self, String) {
        let id = self.create("User", json!({ "login_name": login, "password": "secret" }));
        (Self::sign_in(&self.url, login, "secret"), id)
    }

    pub fn has_file(&self, id: &str) -> bool {
        let status = self.odata("GET", &format!("File('{id}')")).send().status();
        assert!([200, 404].contains(&status), "{status}");
        status == 200
    }

    #[track_caller]
    pub fn delete_file(&self, id: &str) {
        self.odata("DELETE", &format!("File('{id}')")).send().is(204);
    }

    pub fn aml(&self, aml: &str) -> Message {
        self.request("POST", "/Server/InnovatorServer.aspx")
            .header("SOAPAction", "ApplyItem")
            .body(envelope(aml))
            .send()
    }
}
