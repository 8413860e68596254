//! Identities: the alias that stands for each user, the groups, and World, to which everybody belongs.
//!
//! Only admins change any of these, and no rule binds an admin. So a change only notes whose groups it may have touched,
//! and those are worked out once, at its end.

use super::session::Session;
use crate::database::Attachment;
use crate::error::{Result, bad_request, conflict, not_implemented};
use crate::item::names::{ALIAS, IDENTITY, MEMBER, USER};
use crate::item::{Item, Seq};

/// The id that World has in every Innovator.
const WORLD_ID: &str = "A73B655731924CD0B027E4F4D5FCC0A9";
const IS_ALIAS: &str = "is_alias";

impl Session<'_> {
    /// Adds World, and the aliases that users of an older version lack.
    pub(super) fn set_up_identities(&self) -> Result<()> {
        if self.db.world()?.is_none() {
            let mut world = self.new_identity("World", false);
            if self.db.item_by_id(WORLD_ID)?.is_none() {
                world.id = WORLD_ID.into();
            }
            self.insert(&mut world, Attachment::NeverAttached)?;
            self.db.set_world(world.seq)?;
        }
        for user in self.db.users_without_alias()? {
            self.keep_alias(&self.load(user)?)?;
        }
        Ok(())
    }

    fn new_identity(&self, name: &str, is_alias: bool) -> Item {
        let mut identity = self.new_item(IDENTITY);
        identity.props.insert("name".into(), name.into());
        identity.props.insert(IS_ALIAS.into(), if is_alias { "1" } else { "0" }.into());
        identity
    }

    /// Gives a User that has just been stored an alias if they have none. It has their name, and is as hidden as they are.
    pub(super) fn keep_alias(&self, user: &Item) -> Result<()> {
        let Some(alias) = self.db.aliases(user.seq)?.first().copied() else { return self.add_alias(user) };
        let mut alias = self.load(alias)?;
        let name = user.keyed_name();
        let is_up_to_date = alias.keyed_name() == name && alias.permission == user.permission;
        if alias.flag(IS_ALIAS) == Some(true) && !is_up_to_date {
            alias.props.insert("name".into(), name.into());
            alias.permission = user.permission;
            self.db.update_item(&alias)?;
        }
        Ok(())
    }

    fn add_alias(&self, user: &Item) -> Result<()> {
        let mut alias = self.new_identity(&user.keyed_name(), true);
        alias.permission = user.permission;
        self.insert(&mut alias, Attachment::NeverAttached)?;

        let mut row = self.new_item(ALIAS);
        row.source = Some(user.seq);
        row.root = Some(user.seq);
        row.related = Some(alias.seq);
        self.insert(&mut row, Attachment::NeverAttached)?;
        self.regrouped_users.borrow_mut().insert(user.seq);
        Ok(())
    }

    /// Returns the aliases that go when a User is deleted.
    pub(super) fn own_aliases(&self, user: &Item) -> Result<Vec<Seq>> {
        let mut own = Vec::new();
        for alias in self.db.aliases(user.seq)? {
            if self.load(alias)?.flag(IS_ALIAS) == Some(true) && self.db.users_in(alias)?.len() <= 1 {
                own.push(alias);
            }
        }
        Ok(own)
    }

    /// Fails unless a Member row or an Alias row names something that users can belong to.
    pub(super) fn check_membership(&self, row: &Item) -> Result<()> {
        if let Some(name) =
            ["from_date", "end_date"].into_iter().find(|name| row.text(name).is_some_and(|date| !date.is_empty()))
        {
            return not_implemented(&format!("the {name} of a membership"));
        }
        let names_a_user = row.is(MEMBER) && self.db.item_in_force(row.related, USER)?.is_some();
        if !names_a_user && self.db.item_in_force(row.related, IDENTITY)?.is_none() {
            return bad_request(format!("related_id of this {} must be an Identity that an admin has saved", row.kind));
        }
        Ok(())
    }

    /// Notes whose groups depend on an item. Call this both before and after it is changed or deleted.
    pub(super) fn note_regrouping(&self, item: &Item) -> Result<()> {
        let affected = match item.source {
            _ if !self.who.actor.is_admin => None,
            Some(_) if item.is(MEMBER) => item.related,
            Some(user) if item.is(ALIAS) => Some(user),
            _ => None,
        };
        self.regroup_all_in(affected)
    }

    /// Notes that the groups of those who belong to an Identity, or of one user, have to be worked out again.
    pub(super) fn regroup_all_in(&self, identity: Option<Seq>) -> Result<()> {
        let Some(identity) = identity else { return Ok(()) };
        let mut users = self.db.users_in(identity)?;
        // A user who is being added belongs to nothing yet.
        if users.is_empty() && self.db.item_in_force(Some(identity), USER)?.is_some() {
            users.push(identity);
        }
        self.regrouped_users.borrow_mut().extend(users);
        Ok(())
    }

    /// Prepares the deletion of a User or an Identity.
    pub(super) fn before_identity_goes(&self, item: &Item) -> Result<()> {
        if self.db.world()? == Some(item.seq) {
            return conflict("World stands for everybody, and stays");
        }
        self.regroup_all_in(Some(item.seq))
    }

    /// Works out the groups that this change has touched. Fails if it has taken a user's alias away.
    pub(super) fn settle_memberships(&self) -> Result<()> {
        for user in self.regrouped_users.take() {
            if self.db.exists(user)? && self.db.aliases(user)?.is_empty() {
                return conflict("that would leave a User without an alias, which goes only with its user");
            }
            self.db.refresh_memberships(user)?;
        }
        Ok(())
    }
}
