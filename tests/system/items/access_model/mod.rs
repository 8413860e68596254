//! The server against a plain model of the access rules, on seeded random graphs, by every way of reading and changing.

mod rules;

use std::collections::BTreeSet;

use rand::prelude::*;

use self::rules::{ADMIN, FLAGS, Id, Item, Model, User};
use super::column;
use crate::harness::*;

const USERS: usize = 4;
const STEPS: usize = 150;
const STEPS_BETWEEN_READS: usize = 50;

struct Run {
    seed: u64,
    random: StdRng,
    model: Model,
    apis: Vec<Api>,
    permissions: Vec<Id>,
    /// Each Access row, with its Permission and its user.
    access_rows: Vec<(Id, Id, User)>,
}

fn link_name(kind: &str) -> &'static str {
    if kind == "Row" { "related_id" } else { "main_file" }
}

/// Whether the request succeeds inside a change set.
fn batch_succeeds(api: &Api, request: String) -> bool {
    api.odata("POST", "$batch").batch(&[change_set(&[request])]).send().is(200).text().contains("HTTP/1.1 20")
}

impl Run {
    fn new(server: &Server, seed: u64, unattached_files_are_private: bool) -> Self {
        let admin = server.admin();
        let (apis, ids): (Vec<_>, Vec<_>) = (1..USERS).map(|user| admin.add_user(&format!("user{user}"))).unzip();
        let permissions: Vec<_> = (0..3).map(|_| admin.create("Permission", json!({}))).collect();
        let mut access_rows = Vec::new();
        for permission in &permissions {
            for (index, id) in ids.iter().enumerate() {
                let row = admin.create(&format!("Permission('{permission}')/Access"), json!({ "related_id": id }));
                access_rows.push((row, permission.clone(), index + 1));
            }
        }
        let mut run = Self {
            seed,
            random: StdRng::seed_from_u64(seed),
            model: Model { unattached_files_are_private, ..Model::default() },
            apis: [vec![admin], apis].concat(),
            permissions,
            access_rows,
        };
        (0..run.access_rows.len()).for_each(|row| run.set_flags(row));
        run
    }

    fn set_flags(&mut self, row: usize) {
        let (id, permission, user) = self.access_rows[row].clone();
        let mut body = json!({});
        for flag in FLAGS {
            let is_set = self.random.random_bool(if flag == "can_get" { 0.7 } else { 0.4 });
            body[flag] = is_set.into();
            match is_set {
                true => self.model.flags.insert((permission.clone(), user, flag)),
                false => self.model.flags.remove(&(permission.clone(), user, flag)),
            };
        }
        self.apis[ADMIN].write("PATCH", &format!("Access('{id}')"), body).is(200);
    }

    fn new_id(&mut self) -> Id {
        format!("{:032X}", self.random.random::<u128>())
    }

    fn pick(&mut self, kinds: &[&str]) -> Option<Id> {
        let candidates = self.model.items.iter().filter(|(_, item)| kinds.contains(&item.kind));
        candidates.map(|(id, _)| id.clone()).choose(&mut self.random)
    }

    /// Mostly one that is `wanted`, so that the step gets past its first check.
    fn prefer(&mut self, kinds: &[&str], wanted: impl Fn(&Model, &str) -> bool) -> Option<Id> {
        let candidates =
            self.model.items.iter().filter(|(id, item)| kinds.contains(&item.kind) && wanted(&self.model, id));
        let preferred = candidates.map(|(id, _)| id.clone()).choose(&mut self.random);
        preferred.filter(|_| self.random.random_bool(0.8)).or_else(|| self.pick(kinds))
    }

    fn some_permission(&mut self) -> Option<Id> {
        self.permissions.choose(&mut self.random).cloned().filter(|_| self.random.random_bool(0.45))
    }

    fn address(&self, id: &str) -> String {
        format!("{}('{id}')", self.model.items[id].kind)
    }

    #[track_caller]
    fn agrees(&self, what: String, server_allows: bool, model_allows: bool) -> bool {
        assert_eq!(
            server_allows, model_allows,
            "seed {}: {what}\n{:#?}\n{:?}",
            self.seed, self.model.items, self.model.flags
        );
        model_allows
    }

    fn step(&mut self) -> Option<()> {
        let user = if self.random.random_bool(0.1) { ADMIN } else { self.random.random_range(1..USERS) };
        match self.random.random_range(0..20) {
            0..2 => self.add_note(user),
            2..4 => self.upload(user),
            4..9 => self.add_row(user)?,
            9..14 => self.link(user)?,
            14..16 => self.change_access(user)?,
            16 => self.edit(user)?,
            17..19 => self.delete(user)?,
            _ => {
                let row = self.random.random_range(0..self.access_rows.len());
                self.set_flags(row);
            }
        }
        Some(())
    }

    fn add_note(&mut self, user: User) {
        let (id, permission) = (self.new_id(), self.some_permission());
        self.apis[user].create("Note", json!({ "id": id, "permission_id": permission }));
        self.model.items.insert(id, Item { kind: "Note", creator: user, permission, ..Item::default() });
    }

    fn upload(&mut self, user: User) {
        let (id, permission) = (self.new_id(), self.some_permission());
        let is_private = self.random.random_bool(0.3);
        let api = &self.apis[user];
        let transaction = api.begin();
        api.send_file(&transaction, &id, b"bytes");
        let commit = if self.random.random() {
            let file =
                json!({ "id": id, "filename": "a", "permission_id": permission, "@chunkvault.private": is_private });
            api.commit_json(&transaction, "File", &file)
        } else {
            let guard = permission.clone().unwrap_or_default();
            let more =
                format!("<permission_id>{guard}</permission_id><chunkvault.private>{is_private}</chunkvault.private>");
            api.commit_aml(&transaction, &file_aml(&id, "a", &more))
        };
        commit.send().succeeds();
        let file = Item { kind: "File", creator: user, permission, is_closed: is_private, ..Item::default() };
        self.model.items.insert(id, file);
    }

    fn add_row(&mut self, user: User) -> Option<()> {
        let source = self.pick(&["Note", "Row"])?;
        let (id, permission) = (self.new_id(), self.some_permission());
        let (api, address) = (&self.apis[user], self.address(&source));
        let mut row = json!({ "id": id, "permission_id": permission });
        let way = self.random.random_range(0..3);
        let reply = match way {
            0 => api.write("POST", &format!("{address}/Row"), row),
            1 => api.write("PATCH", &address, json!({ "Row": [row] })),
            _ => {
                row["source_id@odata.bind"] = address.into();
                api.write("POST", "Row", row)
            }
        };
        let what = format!("user {user} adds a row under {source}, way {way}");
        if self.agrees(what, reply.is_success(), self.model.may_edit(user, &source)) {
            let row = Item { kind: "Row", creator: user, permission, source: Some(source), ..Item::default() };
            self.model.items.insert(id, row);
        }
        Some(())
    }

    /// Sets a property in one of the ways that there are. `target` is the type that it points to, if it is a link.
    fn set(&mut self, user: User, id: &str, name: &str, value: Option<&Id>, target: Option<&str>) -> bool {
        let (api, address, kind) = (&self.apis[user], self.address(id), self.model.items[id].kind);
        let text = value.cloned().unwrap_or_default();
        let reference = target.zip(value).map(|(kind, id)| format!("{kind}('{id}')"));
        let reply = match (self.random.random_range(0..7), reference) {
            (0, Some(reference)) => {
                api.write("PUT", &format!("{address}/{name}/$ref"), json!({ "@odata.id": reference }))
            }
            (1, Some(reference)) => api.write("PATCH", &address, json!({ format!("{name}@odata.bind"): reference })),
            (0 | 1, None) if value.is_none() => api.odata("DELETE", &format!("{address}/{name}")).send(),
            (2, _) => api.write("PUT", &format!("{address}/{name}"), json!({ "value": value })),
            (3, _) => {
                api.aml(&format!(r#"<Item type="{kind}" action="edit" id="{id}"><{name}>{text}</{name}></Item>"#))
            }
            (4, _) => return batch_succeeds(api, part(&format!("PATCH {address}"), json!({ name: value }))),
            (5, _) => {
                let nested =
                    json!({ "@odata.type": format!("#{kind}"), "id": id, "@aras.action": "edit", name: value });
                let reply = api.write("POST", "Wrapper", json!({ "inner": nested }));
                if reply.is_success() {
                    api.odata("DELETE", &format!("Wrapper('{}')", reply.json()["id"].as_str().unwrap())).send().is(204);
                }
                reply
            }
            _ => api.write("PATCH", &address, json!({ name: value })),
        };
        assert!(reply.status() < 500 && reply.status() != 400, "seed {}: {}", self.seed, reply.text());
        reply.is_success()
    }

    fn edit(&mut self, user: User) -> Option<()> {
        let id = self.pick(&["Note", "Row"])?;
        let is_done = self.set(user, &id, "remark", Some(&"edited".into()), None);
        self.agrees(format!("user {user} edits {id}"), is_done, self.model.may_edit(user, &id));
        Some(())
    }

    fn link(&mut self, user: User) -> Option<()> {
        let id = self.prefer(&["Note", "Row"], |model, id| model.may_edit(user, id))?;
        let wants_restricted = self.random.random_bool(0.4);
        let is_wanted = |model: &Model, file: &str| {
            model.may_read(user, file) && (!wants_restricted || model.is_mere_reader_of_restricted(user, file))
        };
        let file = self.prefer(&["File"], is_wanted)?;
        let is_done = self.set(user, &id, link_name(self.model.items[&id].kind), Some(&file), Some("File"));
        let is_allowed = self.model.may_edit(user, &id) && self.model.may_read(user, &file);
        if self.agrees(format!("user {user} links {file} from {id}"), is_done, is_allowed) {
            self.model.link(user, &id, &file);
        }
        Some(())
    }

    fn change_access(&mut self, user: User) -> Option<()> {
        let (id, permission) = (self.pick(&["Note", "Row"])?, self.some_permission());
        let is_done = self.set(user, &id, "permission_id", permission.as_ref(), Some("Permission"));
        let is_same = self.model.items[&id].permission == permission;
        let is_allowed = self.model.may_edit(user, &id) && (is_same || self.model.may_change_access(user, &id));
        if self.agrees(format!("user {user} gives {id} the Permission {permission:?}"), is_done, is_allowed) {
            self.model.items.get_mut(&id)?.permission = permission;
        }
        Some(())
    }

    fn delete(&mut self, user: User) -> Option<()> {
        let id = self.pick(&["Note", "Row", "File"])?;
        let (api, address, kind) = (&self.apis[user], self.address(&id), self.model.items[&id].kind);
        match self.random.random_range(0..3) {
            0 => drop(api.odata("DELETE", &address).send()),
            1 => drop(api.aml(&format!(r#"<Item type="{kind}" action="delete" id="{id}"/>"#))),
            _ => drop(batch_succeeds(api, part(&format!("DELETE {address}"), ""))),
        }
        // Deleting what is hidden answers as for what is absent, so the admin has to look.
        let is_gone = self.apis[ADMIN].odata("GET", &address).send().status() == 404;
        if self.agrees(format!("user {user} deletes {id}"), is_gone, self.model.may_delete(user, &id)) {
            self.model.delete(&id);
        }
        Some(())
    }

    fn compare_sets(&self, user: User, kind: &str) {
        let api = &self.apis[user];
        let of_kind = self.model.items.iter().filter(|(_, item)| item.kind == kind);
        let readable: BTreeSet<_> =
            of_kind.map(|(id, _)| id.clone()).filter(|id| self.model.may_read(user, id)).collect();
        let listed: BTreeSet<Id> = serde_json::from_value(column(api, kind, "id")).unwrap();
        assert_eq!(listed, readable, "seed {}: user {user} lists {kind}", self.seed);
        assert_eq!(api.get(&format!("{kind}/$count")), readable.len());
        let aml = api.aml(&format!(r#"<Item type="{kind}" action="get" select="id"/>"#)).text();
        assert_eq!(aml.matches("<Item ").count(), readable.len());
        if kind == "File" {
            assert_eq!(api.get("Located/$count"), readable.len());
        }
    }

    fn compare_item(&self, user: User, id: &str, item: &Item) {
        let (api, address) = (&self.apis[user], self.address(id));
        let is_found = |path: &str| api.odata("GET", path).send().status() < 400;
        let is_counted = |query: String| api.get(&query) != 0;
        let mut ways = vec![
            is_found(&address),
            is_found(&format!("{address}/id/$value")),
            is_counted(format!("{}/$count?$filter=id eq '{id}'", item.kind)),
            api.aml(&format!(r#"<Item type="{}" action="get" id="{id}"/>"#, item.kind)).is_success(),
        ];
        if let Some(source) = &item.source {
            let above = self.address(source);
            ways.push(is_found(&format!("{above}/Row('{id}')")));
            ways.push(api.odata("GET", &format!("{above}?$expand=Row")).send().text().contains(id));
            ways.push(is_counted(format!("{}/$count?$filter=Row/id eq '{id}'", self.model.items[source].kind)));
        }
        if item.kind == "File" {
            let token = api.request("POST", "/Server/AuthenticationBroker.asmx/GetFileDownloadToken");
            ways.push(token.json_body(&json!({ "param": { "fileId": id } })).send().is_success());
            ways.push(is_found(&format!("{address}/$value")));
            ways.push(api.download(id).send().is_success());
        }
        for (way, is_read) in ways.into_iter().enumerate() {
            self.agrees(format!("user {user} reads {id}, way {way}"), is_read, self.model.may_read(user, id));
        }
        if let Some(link) = &item.link {
            let name = link_name(item.kind);
            let is_allowed = self.model.may_read(user, id) && self.model.may_read(user, &link.file);
            let ways = [
                is_found(&format!("{address}/{name}/$value")),
                api.odata("GET", &format!("{address}?$expand={name}")).send().text().contains(&link.file),
                is_counted(format!("{}/$count?$filter=id eq '{id}' and {name}/filename eq 'a'", item.kind)),
            ];
            for (way, is_read) in ways.into_iter().enumerate() {
                self.agrees(format!("user {user} follows the link of {id}, way {way}"), is_read, is_allowed);
            }
        }
    }

    fn compare_reads(&self) {
        for user in 0..USERS {
            ["Note", "Row", "File"].into_iter().for_each(|kind| self.compare_sets(user, kind));
        }
        for user in 1..USERS {
            self.model.items.iter().for_each(|(id, item)| self.compare_item(user, id, item));
        }
    }
}

/// `GRAPHS=500` makes a long run, and `SEED` is the first graph's.
#[test]
fn the_server_agrees_with_the_model_of_access() {
    let first = knob("SEED", 0);
    for seed in first..first + knob("GRAPHS", 4) {
        let is_private = seed % 4 == 3;
        let server = Server::start(&["--unattached-files", if is_private { "creator" } else { "everyone" }]);
        let mut run = Run::new(&server, seed, is_private);
        for step in 1..=STEPS {
            run.step();
            if step % STEPS_BETWEEN_READS == 0 {
                run.compare_reads();
            }
        }
    }
}
