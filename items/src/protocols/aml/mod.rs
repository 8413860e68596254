//! `InnovatorServer.aspx`: AML over SOAP, on the same items and access rules as OData.

mod parse;
mod render;

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::text::excerpt;
use chunkvault_wire::{soap, weight, xml};
use http::Request;

use self::parse::Statement;
use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request, not_implemented};
use crate::model::{Action, Authority, Scope, Session, Start};

/// More items than a reply has room for, so the reply's own limit is what refuses.
const MAX_ITEMS: u64 = 100_000;
const NOTHING_MATCHED: &str = "0";

/// Faults go under status 200, as clients expect, unless the status itself tells them what to do.
pub fn fault(error: &ItemError) -> Reply {
    let (status, code) = match error.status_and_code() {
        (status @ (401 | 429 | 502), _) => (status, "SOAP-ENV:Server.Authentication"),
        (404, _) => (200, NOTHING_MATCHED),
        (500.., _) => (200, "SOAP-ENV:Server"),
        _ => (200, "SOAP-ENV:Client"),
    };
    let code = if status == 502 { "SOAP-ENV:Server" } else { code };
    Reply::new(status, soap::CONTENT_TYPE, soap::fault(code, &error.to_string())).explaining(error)
}

impl Items {
    pub(super) async fn soap(&self, who: &Authority, request: &Request<Bytes>) -> Result<Reply> {
        let header = header_text(request.headers(), "soapaction").unwrap_or_default();
        let envelope = match soap::action(&header).to_ascii_lowercase().as_str() {
            "validateuser" => soap::result(&self.describe_user(who)),
            // Tokens end by themselves, and there is no session to close.
            "logoff" => soap::result(""),
            "applyitem" | "applyaml" => self.apply_aml(who, request.body().clone()).await?,
            "" => return bad_request("the SOAPAction header is missing"),
            _ => return not_implemented(&format!("the SOAPAction {}", excerpt(soap::action(&header)))),
        };
        Ok(Reply::new(200, soap::CONTENT_TYPE, envelope))
    }

    fn describe_user(&self, who: &Authority) -> String {
        let (login, database) = (xml::escape(&who.actor.login), xml::escape(&self.context.database));
        let user_type = if who.actor.is_admin { "admin" } else { "user" };
        format!(
            "<id>{}</id><login_name>{login}</login_name><database>{database}</database><user_type>{user_type}</user_type>\
             <i18nsessioncontext><default_language_code>en</default_language_code>\
             <default_language_suffix></default_language_suffix><language_code>en</language_code>\
             <language_suffix></language_suffix><locale>en-US</locale><time_zone>UTC</time_zone></i18nsessioncontext>",
            who.actor.id
        )
    }

    /// Returns the reply's envelope.
    async fn apply_aml(&self, who: &Authority, body: Bytes) -> Result<String> {
        let max_nesting = self.context.max_nesting;
        let memory = who.memory.clone();
        let script =
            chunkvault_base::cpu::sized(body.len(), move || Script::parse(&body, max_nesting, &memory)).await??;
        if script.statements.is_empty() {
            return bad_request("the AML holds no Item");
        }
        let only_reads = script.statements.iter().all(|statement| matches!(statement, Statement::Get(_)));
        let run = move |session: &Session<'_>| Ok(soap::result(&session.run_aml(&script)?));
        if only_reads { self.read(who, run).await } else { self.write(who, run).await }
    }
}

/// The statements of one request, with the charge for their memory.
struct Script {
    statements: Vec<Statement>,
    _charge: Charge,
}

impl Script {
    fn parse(body: &[u8], max_nesting: usize, memory: &Budget) -> Result<Self> {
        let mut tree = memory.charge(weight::of_xml(body))?;
        let mut charge = memory.empty();
        let mut statements = Vec::new();
        for item in soap::into_items(xml::parse(body, max_nesting)?.root) {
            charge.grow(parse::weight_of(&item))?;
            statements.push(parse::statement(&item)?);
            tree.set(tree.bytes().saturating_sub(weight::of_element(&item)));
        }
        Ok(Self { statements, _charge: charge })
    }
}

impl Session<'_> {
    fn run_aml(&self, script: &Script) -> Result<String> {
        let statements = &script.statements;
        let mut out = String::new();
        for statement in statements {
            match statement {
                Statement::Get(query) => {
                    let seqs = self.select(
                        &Scope { kind: query.kind.clone(), source: None },
                        &query.options,
                        Start::Offset(0),
                        query.limit(),
                    )?;
                    if seqs.is_empty() && statements.len() == 1 {
                        return Err(ItemError::NotFound(format!(
                            "No items of type {} found.",
                            query.kind.replace('_', " ")
                        )));
                    }
                    seqs.into_iter().try_for_each(|seq| self.write_item(&self.load(seq)?, query, &mut out))?;
                }
                Statement::Change(draft, shown) => {
                    let is_delete = draft.action == Some(Action::Delete);
                    match self.apply(&shown.kind, draft, Action::Add, None)? {
                        // An edit may have hidden the item from the one who made it.
                        Some(item) if draft.action == Some(Action::Add) || self.readable(item.seq)?.is_some() => {
                            self.write_item(&item, shown, &mut out)?;
                        }
                        _ => {
                            let action = if is_delete { r#" action="delete""# } else { "" };
                            let (kind, id) = (
                                xml::escape(&shown.kind.replace('_', " ")),
                                xml::escape(draft.id.as_deref().unwrap_or_default()),
                            );
                            self.append(&mut out, &format!(r#"<Item type="{kind}" id="{id}"{action}/>"#))?;
                        }
                    }
                }
            }
        }
        Ok(out)
    }
}
