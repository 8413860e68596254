//! A client's commit, taken as the vault has read it.

use chunkvault_base::calls::{self, Verdict};
use chunkvault_wire::adapters::Answer;
use chunkvault_wire::commit::{CommitCall, Forward};

use super::DirectCall;
use crate::error::{ItemError, Result};
use crate::protocols::{Reply, aml};

impl DirectCall<'_> {
    /// Makes the commit, and returns the verdict with the reply for the client.
    pub async fn commit(self, commit: CommitCall<'_>) -> Verdict {
        let error = match self.run_commit(commit).await {
            Ok(reply) => return Verdict::Accepted(reply),
            Err(outage @ ItemError::Unavailable(_)) => return Verdict::NotSent(outage.to_string()),
            Err(error) => error,
        };
        let may_have_landed = matches!(error, ItemError::Uncertain(_));
        let reply = match commit.body {
            Forward::Batch(_) | Forward::Adapter(_) => Reply::from(error),
            Forward::Aml(_) => aml::fault(&error),
        };
        if may_have_landed {
            return Verdict::unknown(format!("it answered {}", reply.status));
        }
        Verdict::Refused(for_client(reply))
    }

    async fn run_commit(&self, commit: CommitCall<'_>) -> Result<calls::Reply> {
        let mut who = self.items.authority(self.admit().await?, commit.memory);
        who.proxied_url = commit.proxied_url.cloned();
        if let Some(endorsement) = &mut who.endorsement {
            endorsement.transaction = Some(commit.transaction);
            endorsement.files = Some(commit.new_files.into());
            endorsement.default_quota_bytes = commit.default_quota_bytes;
        }

        match commit.body {
            Forward::Batch(batch) => {
                let replies = self.items.commit_batch(&who, batch).await?;
                if batch.wants_minimal_reply() {
                    return Ok(calls::Reply::minimal(replies.first_location().map(str::to_string)));
                }
                Ok(for_client(replies.write().await?))
            }
            Forward::Aml(aml) => Ok(for_client(self.items.commit_aml(&who, aml).await?)),
            Forward::Adapter(call) => Ok(Answer::write(&Ok(self.items.adapt(&who, (**call).clone()).await?))),
        }
    }
}

fn for_client(reply: Reply) -> calls::Reply {
    let content_type = reply.content_type().map(str::to_string);
    calls::Reply { status: reply.status, content_type, location: None, body: reply.body }
}
