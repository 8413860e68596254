//! The steps that need declared types: generations, and guarded values.

use rand::prelude::*;

use super::rules::{ADMIN, Id, Item, User};
use super::{Run, SECRET};
use crate::harness::*;

/// Gives notes versions and `xp-secret`, and makes `Anything` the union of the three types.
pub fn declare_types(admin: &Api) {
    let secret = json!([{ "related_id": { "name": "xp-secret" } }]);
    let note = json!({ "name": "ARIS_Object", "is_versionable": "1", "manual_versioning": "1", "ItemType_xPropertyDefinition": secret });
    let members = [note, json!({ "name": "Row" }), json!({ "name": "File" })].map(|kind| json!({ "related_id": kind }));
    admin.create("ItemType", json!({ "name": "Anything", "implementation_type": "polymorphic", "Morphae": members }));
}

impl Run {
    pub fn version(&mut self, user: User) -> Option<()> {
        let id = self.prefer(&["ARIS_Object"], |model, id| model.may_edit(user, id))?;
        let api = &self.apis[user];
        let reply = match self.random.random() {
            true => api.write("POST", &self.address(&id), json!({ "@aras.action": "version" })),
            false => api.aml(&format!(r#"<Item type="ARIS_Object" action="version" id="{id}"/>"#)),
        };
        if self.agrees(format!("user {user} versions {id}"), reply.is_success(), self.model.may_edit(user, &id)) {
            let old = self.model.items[&id].clone();
            let current = self.apis[ADMIN].get(&format!("ARIS_Object?$filter=config_id eq '{}'", old.first_id));
            let copy: Id = current["value"][0]["id"].as_str().unwrap().into();
            self.model.items.insert(copy.clone(), Item { generation: old.generation + 1, ..old });
            self.copy_rows(&id, &copy);
        }
        Some(())
    }

    /// Copies an item's rows in the model, under the ids that the server has given their copies.
    fn copy_rows(&mut self, from: &str, to: &str) {
        for id in self.model.rows_of(from) {
            let row = self.model.items[&id].clone();
            let found =
                self.apis[ADMIN].get(&format!("{}/Row?$filter=first eq 'was {}'", self.address(to), row.first_id));
            let copy: Id = found["value"][0]["id"].as_str().unwrap().into();
            self.model.items.insert(copy.clone(), Item { source: Some(to.into()), ..row });
            self.copy_rows(&id, &copy);
        }
    }

    pub fn purge(&mut self, user: User) -> Option<()> {
        let id = self.prefer(&["ARIS_Object"], |model, id| model.history(id).len() > 1)?;
        let api = &self.apis[user];
        match self.random.random() {
            true => api.write("DELETE", &self.address(&id), json!({ "@aras.action": "purge" })),
            false => api.aml(&format!(r#"<Item type="ARIS_Object" action="purge" id="{id}"/>"#)),
        };
        if self.agrees(format!("user {user} purges {id}"), self.is_gone(&id), self.model.may_delete(user, &id)) {
            self.model.purge(&id);
        }
        Some(())
    }

    pub fn guard_secret(&mut self, user: User) -> Option<()> {
        let id = self.prefer(&["ARIS_Object"], |model, id| model.may_edit(user, id))?;
        let guard = self.guards.choose(&mut self.random).cloned().filter(|_| self.random.random_bool(0.8));
        let api = &self.apis[user];
        let reply = if self.random.random() {
            api.write("PATCH", &self.address(&id), json!({ "xp-secret@aras.permission_id": guard }))
        } else {
            let set =
                format!(r#"<xp-secret set="permission_id" permission_id="{}"/>"#, guard.clone().unwrap_or_default());
            api.aml(&format!(r#"<Item type="ARIS_Object" action="edit" id="{id}">{set}</Item>"#))
        };
        let is_same = self.model.items[&id].guard == guard;
        let is_allowed = self.model.may_edit(user, &id) && (is_same || self.model.may_change_guard(user, &id));
        if self.agrees(format!("user {user} guards {id} with {guard:?}"), reply.is_success(), is_allowed) {
            for generation in self.model.history(&id) {
                self.model.items.get_mut(&generation)?.guard = guard.clone();
            }
        }
        Some(())
    }

    pub fn set_secret(&mut self, user: User) -> Option<()> {
        let id = self.prefer(&["ARIS_Object"], |model, id| model.items[id].guard.is_some())?;
        let is_done = self.set(user, &id, "xp-secret", Some(&"another".into()), None);
        let is_allowed = self.model.may_edit(user, &id) && self.model.guard_allows(user, &id, "can_update");
        if self.agrees(format!("user {user} sets the secret of {id}"), is_done, is_allowed) {
            self.apis[ADMIN].write("PATCH", &self.address(&id), json!({ "xp-secret": SECRET })).is(200);
        }
        Some(())
    }
}
