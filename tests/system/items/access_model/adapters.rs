//! The ways of Maximo and ARIS, held against the model. Both reach only an item's current generation.

use rand::prelude::*;

use super::rules::User;
use super::{Run, SECRET, link_name};
use crate::harness::*;

impl Run {
    /// Maximo's path to a note or a row.
    fn path_of(&self, id: &str) -> String {
        let item = &self.model.items[id];
        match &item.source {
            Some(source) => format!("{}/row/{id}", self.path_of(source)),
            None => format!("os/{}/{id}", item.kind),
        }
    }

    pub fn compare_by_adapters(&self, user: User, id: &str) {
        let (api, item) = (&self.apis[user], &self.model.items[id]);
        if item.kind != "File" && self.model.is_old(id) {
            return;
        }
        let shows = |request: Message, text: &str| {
            let reply = request.send();
            assert!([200, 404].contains(&reply.status()), "{}", reply.text());
            reply.status() == 200 && reply.text().contains(text)
        };
        let maximo = |path: String| api.maximo("GET", &path);
        let aris = || api.aris("GET", "objects", &format!("/{id}?attributes=all"));

        let mut ways = vec![
            shows(maximo(self.path_of(id)), ""),
            shows(maximo(format!(r#"os/{}?oslc.where=id="{id}"&count=1"#, item.kind)), ":1}"),
        ];
        if let Some(source) = &item.source {
            let mark = format!("was {}", item.first_id);
            ways.push(shows(maximo(self.path_of(source)), &mark));
            ways.push(shows(maximo(format!("{}/row?oslc.select=first", self.path_of(source))), &mark));
        }
        if item.kind == "ARIS_Object" {
            ways.push(shows(aris(), ""));
            ways.push(shows(api.aris("POST", "objects", "/query").json_body(&json!({ "start_guids": id })), ""));
        }
        for (way, is_read) in ways.into_iter().enumerate() {
            self.agrees(
                format!("user {user} reads {id} by an adapter, way {way}"),
                is_read,
                self.model.may_read(user, id),
            );
        }

        if let Some(link) = &item.link {
            let is_allowed = self.model.may_read(user, id) && self.model.may_read(user, &link.file);
            let selected = maximo(format!("{}?oslc.select={}.id", self.path_of(id), link_name(item.kind)));
            self.agrees(
                format!("user {user} follows the link of {id} by Maximo"),
                shows(selected, &link.file),
                is_allowed,
            );
            if item.kind == "ARIS_Object" {
                self.agrees(
                    format!("user {user} reads the file of {id} by ARIS"),
                    shows(aris(), &base64_of("bytes")),
                    is_allowed,
                );
            }
        }
        if self.model.is_declared && item.kind == "ARIS_Object" {
            let is_allowed = self.model.may_read(user, id) && self.model.guard_allows(user, id, "can_get");
            self.agrees(
                format!("user {user} reads the secret of {id} by Maximo"),
                shows(maximo(self.path_of(id)), SECRET),
                is_allowed,
            );
        }
    }

    pub fn edit_by_adapter(&mut self, user: User) -> Option<()> {
        let id = self.pick(&["ARIS_Object", "Row"]).filter(|id| !self.model.is_old(id))?;
        let (api, path, item) = (&self.apis[user], self.path_of(&id), &self.model.items[&id]);
        let change = json!({ "remark": "edited" });
        let way = self.random.random_range(0..4);
        let reply = match (way, &item.source) {
            (0, _) => api.maximo("PATCH", &path).json_body(&change).send(),
            (1, _) => {
                let entries = json!([{ "_data": change, "_meta": { "uri": path } }]);
                let outcome = api.maximo("POST", "os/any").overriding("BULK").json_body(&entries).send().is(200).json();
                response(text(&outcome[0]["_responsemeta"]["status"]).parse().unwrap())
            }
            (2, None) => api.attaching(&path, "link", b"").header("content-location", "example.com").send(),
            (_, None) => {
                let attributes = json!({ "attributes": [{ "type": 9, "value": "edited" }] });
                api.aris("PUT", "objects", &format!("/{id}")).json_body(&attributes).send()
            }
            _ => api.maximo("POST", &path).merging().json_body(&change).send(),
        };
        assert!(reply.status() < 500, "seed {}: {}", self.seed, reply.text());
        self.agrees(
            format!("user {user} edits {id} by an adapter, way {way}"),
            reply.is_success(),
            self.model.may_edit(user, &id),
        );
        Some(())
    }

    pub fn delete_by_adapter(&mut self, user: User) -> Option<()> {
        let id = self.pick(&["ARIS_Object", "Row"]).filter(|id| !self.model.is_old(id))?;
        let (api, item) = (&self.apis[user], &self.model.items[&id]);
        // ARIS would take a linked File along.
        match item.source.is_none() && item.link.is_none() && self.random.random() {
            true => api.aris("DELETE", "objects", &format!("/{id}")).send(),
            false => api.maximo("DELETE", &self.path_of(&id)).send(),
        };
        if self.agrees(
            format!("user {user} deletes {id} by an adapter"),
            self.is_gone(&id),
            self.model.may_delete(user, &id),
        ) {
            self.model.history(&id).iter().for_each(|generation| self.model.purge(generation));
        }
        Some(())
    }
}
