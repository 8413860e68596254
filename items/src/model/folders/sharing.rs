//! Downloads without credentials: share links, and the tickets by which a browser fetches a folder.
//!
//! Both act for the user who has made them, and give no more than that user may read at the time of their use.

use chunkvault_base::credentials::sha256;
use chunkvault_base::environment::timestamp;
use chunkvault_base::extension::DownloadClaims;
use chunkvault_wire::folders::requests::{AddLink, Links, List};
use chunkvault_wire::folders::{Part, ShareLink, VaultPath};
use chunkvault_wire::time::Timestamp;
use serde::{Deserialize, Serialize};

use super::describing::Describer;
use super::listing::Walk;
use super::paths::Found;
use crate::database::{Moment, ROOT_NODE, StoredShareLink};
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::item::Seq;
use crate::model::authority::Actor;
use crate::model::session::Session;

/// What the secret of every link starts with.
const LINK_PREFIX: &str = "cvs_";
const MAX_LINKS_TO_AN_ENTRY: usize = 100;
const MAX_LINK_SECONDS: u32 = 366 * 86_400;
/// A ticket stands in a URL, so it lasts only for the click that follows.
const TICKET_SECONDS: u64 = 300;
/// How long the download of a folder may take.
const PASS_SECONDS: u64 = 86_400;
/// Each file of a page gets a download token, which must still hold when its turn comes.
const PARTS_IN_A_PAGE: u32 = 200;
const PART_BYTES: usize = 4096;

/// What a ticket says, once it is signed. A link leads to the same.
#[derive(Clone, Serialize, Deserialize)]
pub struct Pass {
    user: Seq,
    node: Seq,
    /// When it ends, in Unix seconds.
    exp: u64,
    /// For a ticket: it holds only while this is the user's password version.
    password_version: Option<i64>,
    /// For a link: it holds only while the link does.
    link: Option<String>,
    /// Once the download has begun: the moment that all of it shows.
    mark: Option<Seq>,
}

/// One page of what a pass gives. The tokens in it have yet to be signed.
pub struct Permit {
    pub name: String,
    pub is_folder: bool,
    pub parts: Vec<(Part, Option<DownloadClaims>)>,
    pub pass: Pass,
    pub next: Option<VaultPath>,
}

/// Making and ending links and tickets.
impl Session<'_> {
    /// Returns the links to an entry that have not expired.
    pub fn share_links(&self, request: &Links) -> Result<Vec<ShareLink>> {
        let found = self.readable_at(&request.path)?;
        let may_see_all = self.rights_to(&found)?.share;
        let mut describer = Describer::new(self);
        let mut links = Vec::new();
        for link in self.db.share_links_to(found.entry.node)? {
            if !self.has_expired(link.expires_unix) && (may_see_all || link.user == self.who.actor.seq) {
                let created_by = describer.login(Some(link.user))?;
                links.push(ShareLink { created_by, ..described(link) });
            }
        }
        Ok(links)
    }

    /// Makes a link. Its secret is shown this once.
    pub fn add_share_link(&self, request: &AddLink) -> Result<ShareLink> {
        if self.who.actor.uses_api_key {
            return forbidden("an API key cannot make a link, which would outlive it; sign in with the password");
        }
        if !(1..=MAX_LINK_SECONDS).contains(&request.expires_in) {
            return bad_request(format!("expires_in must be from 1 to {MAX_LINK_SECONDS} seconds, which is a year"));
        }
        let found = self.readable_at(&request.path)?;
        self.require_share(&found)?;
        self.make_room_for_link(&found)?;

        let environment = &self.context.environment;
        let link = StoredShareLink {
            id: format!("{:016x}", environment.random() as u64),
            node: found.entry.node,
            user: self.who.actor.seq,
            expires_unix: environment.now_unix() + u64::from(request.expires_in),
        };
        let secret = format!("{LINK_PREFIX}{:032x}", environment.random());
        self.db.insert_share_link(&link, &sha256(secret.as_bytes()))?;
        self.audit_entry("link_added", &found, format!("{}, expires {}", link.id, timestamp(link.expires_unix)));
        Ok(ShareLink { token: Some(secret), created_by: Some(self.who.actor.login.clone()), ..described(link) })
    }

    fn make_room_for_link(&self, found: &Found) -> Result<()> {
        let mut live_links = 0;
        for link in self.db.share_links_to(found.entry.node)? {
            if self.has_expired(link.expires_unix) {
                self.db.delete_share_link(&link.id)?;
            } else {
                live_links += 1;
            }
        }
        if live_links >= MAX_LINKS_TO_AN_ENTRY {
            return conflict(format!("{} has {MAX_LINKS_TO_AN_ENTRY} links already; revoke one first", found.path));
        }
        Ok(())
    }

    /// Ends a link that the caller has made, or one to an entry that they may share.
    pub fn revoke_share_link(&self, id: &str) -> Result<()> {
        if let Some(link) = self.db.share_link(id)?
            && let Some(found) = self.locate(link.node)?
            && (link.user == self.who.actor.seq || self.rights_to(&found)?.share)
        {
            self.audit_entry("link_revoked", &found, link.id);
            return self.db.delete_share_link(id);
        }
        Err(ItemError::NotFound("there is no link with that id that you may revoke".into()))
    }

    /// Returns what a ticket for an entry says.
    pub fn ticket_for(&self, path: &VaultPath) -> Result<Pass> {
        let actor = &self.who.actor;
        let usual_end = self.context.environment.now_unix() + TICKET_SECONDS;
        Ok(Pass {
            user: actor.seq,
            node: self.readable_at(path)?.entry.node,
            exp: usual_end.min(actor.key_expires_unix.unwrap_or(u64::MAX)),
            password_version: Some(actor.password_version),
            link: None,
            mark: None,
        })
    }

    fn has_expired(&self, expires_unix: u64) -> bool {
        expires_unix <= self.context.environment.now_unix()
    }
}

/// Using them.
impl Session<'_> {
    /// Returns what a link's secret stands for, or none if the token is no such secret.
    pub fn pass_of_link(&self, token: &str) -> Result<Option<Pass>> {
        let link = self.db.share_link_by_secret(&sha256(token.as_bytes()))?;
        Ok(link.map(|StoredShareLink { id, node, user, expires_unix }| Pass {
            user,
            node,
            exp: expires_unix,
            password_version: None,
            link: Some(id),
            mark: None,
        }))
    }

    /// Returns the user for whom a pass acts, if it still holds.
    pub fn holder_of_pass(&self, pass: &Pass) -> Result<Actor> {
        let mut ends_unix = pass.exp;
        if let Some(id) = &pass.link {
            ends_unix = ends_unix.min(self.db.share_link(id)?.ok_or_else(Pass::has_ended)?.expires_unix);
        }
        let actor = self.actor_of(pass.user)?.ok_or_else(Pass::has_ended)?;
        if self.has_expired(ends_unix) || pass.password_version.is_some_and(|known| known != actor.password_version) {
            return Err(Pass::has_ended());
        }
        Ok(actor)
    }

    /// Returns one page of what a pass gives. The session must be that of [`Self::holder_of_pass`].
    pub fn permit(&self, pass: &Pass, after: Option<&VaultPath>) -> Result<Permit> {
        let mut pass = pass.clone();
        if pass.mark.is_none() {
            // A file has no further pages, so it need not wait for a mark that holds.
            let is_file = self.db.current_entry(pass.node)?.is_some_and(|entry| !entry.is_folder);
            pass.mark = Some(if is_file { self.db.newest_entry()? } else { self.db.present()?.0 });
            pass.exp = self.context.environment.now_unix() + PASS_SECONDS;
        }
        let found = self.if_readable(self.locate(pass.node)?)?.filter(Found::is_present).ok_or_else(Pass::has_ended)?;
        if pass.link.is_some() && !self.rights_to(&found)?.share {
            return Err(Pass::has_ended());
        }

        let name = if pass.node == ROOT_NODE { "vault".into() } else { found.entry.name.clone() };
        let is_folder = found.entry.is_folder;

        // No path shows the holder what is above the shared entry.
        let top = Found { path: VaultPath::root(), ..found };
        let request = List { deep: true, after: after.cloned(), limit: Some(PARTS_IN_A_PAGE), ..List::default() };
        let walk = Walk::through(self, &top, &request, pass.mark.map_or(Moment::Now, Moment::Mark))?;
        let found = if is_folder { walk.found } else { vec![top] };
        let parts = found.into_iter().map(|found| self.part_of(found)).collect::<Result<_>>()?;
        Ok(Permit { name, is_folder, parts, pass, next: walk.stopped_at })
    }

    fn part_of(&self, Found { entry, path, .. }: Found) -> Result<(Part, Option<DownloadClaims>)> {
        self.reserve(PART_BYTES + path.as_str().len())?;
        let modified = entry.attributes.modified.unwrap_or(entry.since);
        let part =
            Part { path, modified, executable: entry.attributes.executable, content: entry.content(), token: None };
        let Some(file) = entry.file else { return Ok((part, None)) };
        Ok((part, Some(self.download_of(&self.load(file.seq)?)?.claims)))
    }
}

impl Pass {
    /// Returns the one error for all that can be wrong with a link, which thus tells its holder nothing.
    pub fn has_ended() -> ItemError {
        ItemError::NotFound("this link has expired or has been revoked, or its file is gone".into())
    }
}

fn described(link: StoredShareLink) -> ShareLink {
    ShareLink { id: link.id, created_by: None, expires_on: Timestamp::from_unix(link.expires_unix), token: None }
}
