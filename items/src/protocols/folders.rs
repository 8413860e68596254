//! The calls about folders. Each is a POST with a JSON body, and `chunkvault_wire::folders` has their messages.

use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::memory::Budget;
use chunkvault_wire::folders::Opened;
use chunkvault_wire::folders::requests::{
    AddLink, Call, Count, Delete, Done, Emptied, EmptyTrash, GetAccess, GetTicket, History, Links, List, Move, Open,
    Purge, Put, Restore, Revert, RevokeLink, SetAccess, Shared, Ticket, Trash,
};
use chunkvault_wire::text::excerpt;
use http::{Method, Request};

use super::credentials::Admitted;
use super::reply::Reply;
use super::routes::require_body_within;
use crate::Items;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Authority, OWN_AUTHORITY, Pass, Session};

const MAX_BODY_BYTES: usize = 1 << 20;
/// How many times its length a body may take once it is parsed.
const PARSED_BODY_FACTOR: usize = 16;

/// What a call does in a session.
type Work<C> = fn(&Session<'_>, &C) -> Result<<C as Call>::Reply>;

impl Items {
    /// Answers the call with this name.
    pub(super) async fn folders(&self, who: &Authority, name: &str, request: &Request<Bytes>) -> Result<Reply> {
        let body = body_of(request)?;
        let _charge = who.memory.charge(body.len() * PARSED_BODY_FACTOR)?;
        match name {
            List::NAME => self.ask(who, body, |session, list| session.list_folder(list)).await,
            Count::NAME => self.ask(who, body, |session, count| session.count_folder(count)).await,
            History::NAME => self.ask(who, body, |session, history| session.file_history(history)).await,
            Shared::NAME => self.ask(who, body, |session, shared| session.shared_entries(shared)).await,
            Trash::NAME => self.ask(who, body, |session, trash: &Trash| session.deleted_entries(trash.after)).await,
            GetAccess::NAME => self.ask(who, body, |session, access| session.entry_access(access)).await,
            Links::NAME => self.ask(who, body, |session, links| session.share_links(links)).await,
            Put::NAME => self.change(who, body, |session, put| session.put_entries(put).map(done)).await,
            Move::NAME => self.change(who, body, |session, moved| session.move_entry(moved)).await,
            Revert::NAME => self.change(who, body, |session, revert| session.revert_file(revert)).await,
            Delete::NAME => self.change(who, body, |session, delete| session.delete_entry(delete)).await,
            Restore::NAME => self.change(who, body, |session, entry: &Restore| session.restore_entry(&entry.id)).await,
            Purge::NAME => {
                self.change(who, body, |session, entry: &Purge| session.purge_entry(&entry.id).map(done)).await
            }
            EmptyTrash::NAME => self.empty_trash(who, parse(body)?).await,
            SetAccess::NAME => self.change(who, body, |session, access| session.set_entry_access(access)).await,
            AddLink::NAME => self.change(who, body, |session, link| session.add_share_link(link)).await,
            RevokeLink::NAME => {
                self.change(who, body, |session, link: &RevokeLink| session.revoke_share_link(&link.id).map(done)).await
            }
            GetTicket::NAME => self.ticket(who, parse(body)?).await,
            _ => Err(ItemError::NotFound(format!("there is no call {} about folders", excerpt(name)))),
        }
    }

    async fn ask<C: Call + Send + Sync + 'static>(&self, who: &Authority, body: &[u8], work: Work<C>) -> Result<Reply> {
        let call = parse(body)?;
        self.read(who, move |session| Ok(Reply::json(200, &work(session, &call)?))).await
    }

    async fn change<C: Call + Send + Sync + 'static>(
        &self,
        who: &Authority,
        body: &[u8],
        work: Work<C>,
    ) -> Result<Reply> {
        let call = parse(body)?;
        self.write(who, move |session| Ok(Reply::json(200, &work(session, &call)?))).await
    }

    async fn empty_trash(&self, who: &Authority, _: EmptyTrash) -> Result<Reply> {
        let paths = self.write(who, |session| session.purge_all_entries()).await?;
        self.remove_purged().await?;
        Ok(Reply::json(200, &Emptied { paths }))
    }

    async fn ticket(&self, who: &Authority, call: GetTicket) -> Result<Reply> {
        let pass = self.read(who, move |session| session.ticket_for(&call.path)).await?;
        Ok(Reply::json(200, &Ticket { token: self.tokens.sign_pass(&pass)? }))
    }

    /// Answers the call [`Open`], whose token stands in for credentials.
    pub(super) async fn open_shared(&self, request: &Request<Bytes>) -> Result<Reply> {
        let Open { token, after } = parse(body_of(request)?)?;
        let signed = self.tokens.read_pass(&token);
        let admit = move |session: &Session<'_>| {
            let pass = signed.clone().or(session.pass_of_link(&token)?).ok_or_else(Pass::has_ended)?;
            Ok((session.holder_of_pass(&pass)?, pass))
        };
        let (actor, pass) = self.read(&OWN_AUTHORITY, admit).await?;

        let holder = Admitted { actor: Arc::new(actor), endorsement: None };
        let who = self.authority(holder, request.extensions().get::<Budget>());
        let tokens = self.tokens.clone();
        let open = move |session: &Session<'_>| {
            let permit = session.permit(&pass, after.as_ref())?;
            let mut parts = Vec::new();
            for (mut part, claims) in permit.parts {
                part.token = claims.map(|claims| tokens.download_token(&claims)).transpose()?;
                parts.push(part);
            }
            let opened = Opened {
                name: permit.name,
                is_folder: permit.is_folder,
                user: session.who.actor.id.clone(),
                parts,
                pass: tokens.sign_pass(&permit.pass)?,
                next: permit.next,
            };
            Ok(Reply::json(200, &opened))
        };
        self.read(&who, open).await
    }
}

fn body_of(request: &Request<Bytes>) -> Result<&[u8]> {
    if request.method() != Method::POST {
        return Err(ItemError::MethodNotAllowed("each call about folders is a POST with a JSON body".into()));
    }
    require_body_within(request, MAX_BODY_BYTES)?;
    Ok(request.body())
}

fn parse<C: Call>(body: &[u8]) -> Result<C> {
    serde_json::from_slice(body).or_else(|error| bad_request(format!("the body of {} is wrong: {error}", C::NAME)))
}

fn done((): ()) -> Done {
    Done {}
}
