//! Every way of reading, held against the model.

use std::collections::BTreeSet;

use super::super::column;
use super::rules::{Id, Item, User};
use super::{Run, SECRET, USERS, link_name};
use crate::harness::*;

impl Run {
    fn compare_sets(&self, user: User, kind: &str) {
        let api = &self.apis[user];
        let of_kind = self.model.items.iter().filter(|(_, item)| item.kind == kind);
        let is_listed = |id: &Id| self.model.may_read(user, id) && (kind != "ARIS_Object" || !self.model.is_old(id));
        let readable: BTreeSet<_> = of_kind.map(|(id, _)| id.clone()).filter(is_listed).collect();
        let listed: BTreeSet<Id> = serde_json::from_value(column(api, kind, "id")).unwrap();
        assert_eq!(listed, readable, "seed {}: user {user} lists {kind}", self.seed);
        assert_eq!(api.get(&format!("{kind}/$count")), readable.len());
        let aml = api.aml(&format!(r#"<Item type="{kind}" action="get" select="id"/>"#)).text();
        assert_eq!(aml.matches("<Item ").count(), readable.len());
        let total = format!(r#"itemmax="{}""#, readable.len());
        api.aml(&format!(r#"<Item type="{kind}" action="get" returnMode="countOnly"/>"#)).says(&total);
        assert_eq!(api.record(&format!("os/{kind}?count=1"))["totalCount"], readable.len());
        if kind == "ARIS_Object" {
            for list in [
                api.aris("GET", "databases", "/find?kind=OBJECT"),
                api.aris("GET", "groups", &format!("/{MAIN_GROUP}/children?withobjects=true")),
            ] {
                assert_eq!(list.send().items().len(), readable.len(), "seed {}: user {user} lists by ARIS", self.seed);
            }
        }
        if !readable.is_empty() {
            api.aml(&format!(r#"<Item type="{kind}" action="get" page="1" pagesize="1"/>"#)).says(&total);
        }

        if kind == "File" {
            assert_eq!(api.get("Located/$count"), readable.len());
        } else if !self.model.is_declared {
            let description = api.odata("GET", "$metadata").send().text();
            assert_eq!(description.contains(&format!(r#"<EntitySet Name="{kind}""#)), !readable.is_empty());
        }
        if self.model.is_declared {
            let in_union = api.get("Anything?$select=id")["value"].take();
            let of_kind = in_union.as_array().unwrap().iter().filter(|item| item["@odata.type"] == format!("#{kind}"));
            assert_eq!(of_kind.count(), readable.len(), "seed {}: user {user} lists {kind} in a poly set", self.seed);
        }
    }

    fn compare_item(&self, user: User, id: &str, item: &Item) {
        let (api, address) = (&self.apis[user], self.address(id));
        let is_found = |path: &str| api.odata("GET", path).send().status() < 400;
        let is_counted = |query: String| api.get(&query) != 0;
        let kind = item.kind;
        let aml_shows = |kind: &str, attributes: String, inside: &str| {
            let reply = api.aml(&format!(r#"<Item type="{kind}" {attributes}>{inside}</Item>"#)).text();
            assert!(!reply.contains("faultcode") || reply.contains("<faultcode>0<"), "{reply}");
            reply.contains(&format!(r#" id="{id}""#))
        };
        let mut ways = vec![
            aml_shows(kind, format!(r#"action="get" idlist="{id}""#), ""),
            aml_shows(kind, format!(r#"action="get" where="[{kind}].id = '{id}'""#), ""),
            aml_shows(kind, r#"action="get""#.into(), &format!(r#"<id condition="in">'{id}'</id>"#)),
            aml_shows(kind, format!(r#"action="getItemAllVersions" id="{id}""#), ""),
            is_counted(format!("User/$count?$filter=in(id,$root/{kind}($filter=id eq '{id}'),'created_by_id')")),
            api.odata("POST", &format!("{address}/method.Look")).send().is_success(),
            api.aml(&format!(r#"<Item type="{kind}" action="Look" id="{id}"/>"#)).is_success(),
            is_found(&address),
            is_found(&format!("{address}/id/$value")),
            is_counted(format!("{}/$count?$filter=id eq '{id}'", item.kind)),
            api.aml(&format!(r#"<Item type="{}" action="get" id="{id}"/>"#, item.kind)).is_success(),
        ];
        if self.model.is_declared {
            ways.push(is_found(&format!("Anything('{id}')")));
        }
        if let Some(source) = &item.source {
            let (above, source_kind) = (self.address(source), self.model.items[source].kind);
            ways.push(aml_shows(source_kind, format!(r#"action="get" id="{source}" levels="2""#), ""));
            ways.push(is_found(&format!("{above}/Row('{id}')")));
            ways.push(api.odata("GET", &format!("{above}?$expand=Row")).send().text().contains(id));
            ways.push(is_counted(format!("{source_kind}/$count?$filter=id eq '{source}' and Row/id eq '{id}'")));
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
            let mut ways = vec![
                is_found(&format!("{address}/{name}/$value")),
                api.odata("GET", &format!("{address}?$expand={name}")).send().text().contains(&link.file),
                is_counted(format!("{}/$count?$filter=id eq '{id}' and {name}/filename eq 'a'", item.kind)),
            ];
            if let Some(source) = &item.source {
                let row = format!(r#"<Item type="Row" id="{id}" repeatProp="related_id" repeatTimes="0"/>"#);
                let top =
                    format!(r#"type="{}" action="GetItemRepeatConfig" id="{source}""#, self.model.items[source].kind);
                let reply = api.aml(&format!("<Item {top}><Relationships>{row}</Relationships></Item>"));
                ways.push(reply.text().contains(&link.file));
            }
            for (way, is_read) in ways.into_iter().enumerate() {
                self.agrees(format!("user {user} follows the link of {id}, way {way}"), is_read, is_allowed);
            }
        }
    }

    fn compare_secret(&self, user: User, id: &str) {
        let api = &self.apis[user];
        let shows = |path: String| api.odata("GET", &path).send().text().contains(SECRET);
        let aml = |attributes: &str, inside: &str| {
            api.aml(&format!(r#"<Item type="ARIS_Object" id="{id}" {attributes}>{inside}</Item>"#))
        };
        let ways = [
            shows(format!("ARIS_Object('{id}')")),
            shows(format!("Anything('{id}')?$select=xp-*")),
            shows(format!("ARIS_Object('{id}')/xp-secret/$value")),
            api.get(&format!("ARIS_Object/$count?$filter=id eq '{id}' and xp-secret eq '{SECRET}'")) == 1,
            aml(r#"action="getItemAllVersions""#, "").text().contains(SECRET),
            aml(r#"action="get""#, r#"<xp-secret condition="like">%a%</xp-secret>"#).is_success(),
        ];
        let is_allowed = self.model.may_read(user, id) && self.model.guard_allows(user, id, "can_get");
        for (way, is_read) in ways.into_iter().enumerate() {
            self.agrees(format!("user {user} reads the secret of {id}, way {way}"), is_read, is_allowed);
        }
    }

    pub fn compare_reads(&self) {
        for user in 0..USERS {
            ["ARIS_Object", "Row", "File"].into_iter().for_each(|kind| self.compare_sets(user, kind));
        }
        for user in 1..USERS {
            for (id, item) in &self.model.items {
                self.compare_item(user, id, item);
                self.compare_by_adapters(user, id);
                if self.model.is_declared && item.kind == "ARIS_Object" {
                    self.compare_secret(user, id);
                }
            }
        }
    }
}
