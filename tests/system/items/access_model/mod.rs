//! The server against a plain model of the access rules, on seeded random graphs, by every way of reading and changing.
//!
//! The items at the top are called notes. Their type is that of ARIS's objects, so that every protocol reaches them.

mod adapters;
mod declared;
mod reads;
mod rules;

use rand::prelude::*;

use self::rules::{ADMIN, FLAGS, GROUP, Id, Item, Model, User, WORLD};
use super::{alias_of, world};
use crate::harness::*;

const USERS: usize = 4;
const STEPS: usize = 180;
const STEPS_BETWEEN_READS: usize = 60;
/// The value of each note's xProperty.
const SECRET: &str = "classified";

struct Run {
    seed: u64,
    random: StdRng,
    model: Model,
    apis: Vec<Api>,
    permissions: Vec<Id>,
    guards: Vec<Id>,
    /// The Identity to which users are added. The one that Access rows name has it as a member.
    inner_group: Id,
    user_ids: Vec<Id>,
    /// Each Access row, with its Permission and its user.
    access_rows: Vec<(Id, Id, User)>,
}

fn link_name(kind: &str) -> &'static str {
    if kind == "Row" { "related_id" } else { "binary_at_main_file" }
}

/// Whether the request succeeds inside a change set.
fn batch_succeeds(api: &Api, request: String) -> bool {
    api.odata("POST", "$batch").batch(&[change_set(&[request])]).send().is(200).text().contains("HTTP/1.1 20")
}

impl Run {
    fn new(server: &Server, seed: u64, model: Model) -> Self {
        let admin = server.admin();
        let (apis, user_ids): (Vec<_>, Vec<_>) = (1..USERS).map(|user| admin.add_user(&format!("user{user}"))).unzip();
        let inner_group = admin.create("Identity", json!({ "name": "inner" }));
        let group = admin.create("Identity", json!({ "name": "outer", "Member": [{ "related_id": inner_group }] }));
        let named = [
            (1, user_ids[0].clone()),
            (2, user_ids[1].clone()),
            (3, alias_of(&admin, "user3")),
            (GROUP, group),
            (WORLD, world(&admin)),
        ];

        let mut access_rows = Vec::new();
        let mut with_rows = |kind: &str| {
            let permission = admin.create(kind, json!({}));
            for (who, id) in &named {
                let row = admin.create(&format!("{kind}('{permission}')/Access"), json!({ "related_id": id }));
                access_rows.push((row, permission.clone(), *who));
            }
            permission
        };
        let permissions = (0..3).map(|_| with_rows("Permission")).collect();
        let guards = (0..2).map(|_| with_rows("Permission_PropertyValue")).collect();
        if model.is_declared {
            declared::declare_types(&admin);
        }

        let random = StdRng::seed_from_u64(seed);
        let apis = [vec![admin], apis].concat();
        let mut run = Self { seed, random, model, apis, permissions, guards, inner_group, user_ids, access_rows };
        (0..run.access_rows.len()).for_each(|row| run.set_flags(row));
        run
    }

    /// Puts a user into the group, or takes them out.
    fn regroup(&mut self) {
        let user = self.random.random_range(1..USERS);
        let (admin, id) = (&self.apis[ADMIN], &self.user_ids[user - 1]);
        if self.model.members.remove(&user) {
            admin.aml(&format!(r#"<Item type="Member" action="delete" where="related_id = '{id}'"/>"#)).succeeds();
        } else {
            admin.create(&format!("Identity('{}')/Member", self.inner_group), json!({ "related_id": id }));
            self.model.members.insert(user);
        }
    }

    fn set_flags(&mut self, row: usize) {
        let (id, permission, user) = self.access_rows[row].clone();
        let mut body = json!({});
        for flag in FLAGS {
            let chance = if flag == "can_get" { 0.6 } else { 0.35 };
            let is_set = self.random.random_bool(if user == WORLD { chance / 4.0 } else { chance });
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
        match self.random.random_range(0..if self.model.is_declared { 31 } else { 25 }) {
            0..2 => self.add_note(user),
            2..4 => self.upload(user),
            4..9 => self.add_row(user)?,
            9..14 => self.link(user)?,
            14..16 => self.change_access(user)?,
            16 => self.edit(user)?,
            17..19 => self.delete(user)?,
            19 => {
                let row = self.random.random_range(0..self.access_rows.len());
                self.set_flags(row);
            }
            20 => self.regroup(),
            21..24 => self.edit_by_adapter(user)?,
            24 => self.delete_by_adapter(user)?,
            25..27 => self.version(user)?,
            27 => self.purge(user)?,
            28..30 => self.guard_secret(user)?,
            _ => self.set_secret(user)?,
        }
        Some(())
    }

    fn add_note(&mut self, user: User) {
        let (id, permission) = (self.new_id(), self.some_permission());
        self.apis[user].create("ARIS_Object", json!({ "id": id, "permission_id": permission, "xp-secret": SECRET }));
        let permission = permission.or_else(|| self.model.permission_of_main_group(user));
        let note = Item { kind: "ARIS_Object", creator: user, permission, first_id: id.clone(), ..Item::default() };
        self.model.items.insert(id, note);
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
        let source = self.pick(&["ARIS_Object", "Row"])?;
        let (id, permission) = (self.new_id(), self.some_permission());
        let (api, address) = (&self.apis[user], self.address(&source));
        let mut row = json!({ "id": id, "first": format!("was {id}"), "permission_id": permission });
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
            let first_id = id.clone();
            let row =
                Item { kind: "Row", creator: user, permission, source: Some(source), first_id, ..Item::default() };
            self.model.items.insert(id, row);
        }
        Some(())
    }

    /// Sets a property in one of the ways that there are. `target` is the type that it points to, if it is a link.
    fn set(&mut self, user: User, id: &str, name: &str, value: Option<&Id>, target: Option<&str>) -> bool {
        let (api, address, kind) = (&self.apis[user], self.address(id), self.model.items[id].kind);
        let text = value.cloned().unwrap_or_default();
        let reference = target.zip(value).map(|(kind, id)| format!("{kind}('{id}')"));
        let reply = match (self.random.random_range(0..10), reference) {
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
            (way @ (6 | 7), _) => {
                let which = if way == 6 { format!(r#"where="id = '{id}'""#) } else { format!(r#"idlist="{id}""#) };
                let reply =
                    api.aml(&format!(r#"<Item type="{kind}" action="edit" {which}><{name}>{text}</{name}></Item>"#));
                return reply.is_success() && reply.text().contains(id);
            }
            (8, _) if self.model.is_declared => {
                api.write("PATCH", &format!("Anything('{id}')"), json!({ name: value }))
            }
            _ => api.write("PATCH", &address, json!({ name: value })),
        };
        assert!(reply.status() < 500 && reply.status() != 400, "seed {}: {}", self.seed, reply.text());
        reply.is_success()
    }

    fn edit(&mut self, user: User) -> Option<()> {
        let id = self.pick(&["ARIS_Object", "Row"])?;
        let is_done = self.set(user, &id, "remark", Some(&"edited".into()), None);
        self.agrees(format!("user {user} edits {id}"), is_done, self.model.may_edit(user, &id));
        Some(())
    }

    fn link(&mut self, user: User) -> Option<()> {
        let id = self.prefer(&["ARIS_Object", "Row"], |model, id| model.may_edit(user, id))?;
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
        let id = self.prefer(&["ARIS_Object", "Row"], |model, id| !model.is_old(id))?;
        let permission = self.some_permission();
        let is_done = self.set(user, &id, "permission_id", permission.as_ref(), Some("Permission"));
        let is_cleared_note = permission.is_none() && self.model.items[&id].kind == "ARIS_Object";
        let permission = if is_cleared_note { self.model.permission_of_main_group(user) } else { permission };
        let is_same = self.model.items[&id].permission == permission;
        let is_allowed = self.model.may_edit(user, &id) && (is_same || self.model.may_change_access(user, &id));
        if self.agrees(format!("user {user} gives {id} the Permission {permission:?}"), is_done, is_allowed) {
            self.model.set_permission(&id, permission);
        }
        Some(())
    }

    fn delete(&mut self, user: User) -> Option<()> {
        let id = self.pick(&["ARIS_Object", "Row", "File"])?;
        let (api, address, kind) = (&self.apis[user], self.address(&id), self.model.items[&id].kind);
        match self.random.random_range(0..4) {
            3 => drop(api.aml(&format!(r#"<Item type="{kind}" action="delete" where="id in ('{id}')"/>"#))),
            0 => drop(api.odata("DELETE", &address).send()),
            1 => drop(api.aml(&format!(r#"<Item type="{kind}" action="delete" id="{id}"/>"#))),
            _ => drop(batch_succeeds(api, part(&format!("DELETE {address}"), ""))),
        }
        if self.agrees(format!("user {user} deletes {id}"), self.is_gone(&id), self.model.may_delete(user, &id)) {
            self.model.history(&id).iter().for_each(|generation| self.model.purge(generation));
        }
        Some(())
    }

    /// Deleting what is hidden answers as for what is absent, so the admin has to look.
    fn is_gone(&self, id: &str) -> bool {
        self.apis[ADMIN].odata("GET", &self.address(id)).send().status() == 404
    }
}

/// `GRAPHS=500` makes a long run, and `SEED` is the first graph's.
#[test]
fn the_server_agrees_with_the_model_of_access() {
    let first = knob("SEED", 0);
    let methods = Mock::start(|_| Some(response(200)));
    for seed in first..first + knob("GRAPHS", 4) {
        let is_private = seed % 4 >= 2;
        let readers = if is_private { "creator" } else { "everyone" };
        let server =
            Server::start(&[["--unattached-files", readers], ["--methods-url", &methods.url], ADAPTERS].concat());
        let model = Model { unattached_files_are_private: is_private, is_declared: seed % 2 == 1, ..Model::default() };
        let mut run = Run::new(&server, seed, model);
        for step in 1..=STEPS {
            run.step();
            if step % STEPS_BETWEEN_READS == 0 {
                run.compare_reads();
            }
        }
    }
}
