//! Receiving the files of a request, and committing them together with the change that it asks for.

use bytes::Bytes;
use chunkvault_base::memory::Charge;
use chunkvault_base::{FileId, cpu};
use chunkvault_wire::adapters::inline::{Finder, InlineFile, take_files};
use chunkvault_wire::adapters::{Answer, FileCommit, NewFile, Request, base64};
use chunkvault_wire::json::{Checked, Json};

use super::{Failure, Outcome, Visit};
use crate::server::body::RequestBody;
use crate::server::handlers::commit::parse_within_budget;
use crate::vault::{self, Code, Spooled, UPLOAD_BYTES};

/// Neither interface has a place for an MD5.
const WITH_MD5: bool = false;
/// Besides its tree, a body is in memory as the text of one string, as decoded bytes, and as what is passed on.
const COPIES_OF_A_BODY: usize = 3;

/// JSON whose files have been taken out.
pub struct Unpacked {
    pub json: Bytes,
    pub files: Vec<InlineFile>,
}

/// Takes the files out of JSON.
pub type Unpack<'a> = dyn Fn(Json) -> chunkvault_wire::Result<Unpacked> + 'a;

impl Visit<'_> {
    /// Reads a body of JSON, and gives it to `work` off the async threads. The charge is for what that returns.
    pub(super) async fn read_json<T: Send + 'static>(
        &self,
        body: &mut RequestBody,
        find: Finder,
        work: impl FnOnce(Json, &Unpack<'_>) -> chunkvault_wire::Result<T> + Send + 'static,
    ) -> Outcome<(T, Charge)> {
        let body = body.read_into(&mut self.app.buffer(&self.memory)).await?;
        let memory = self.memory.clone();
        let max_nesting = self.app.max_nesting();
        let environment = self.app.node.environment.clone();
        let body_bytes = body.len();
        let parse = move || -> vault::Result<(T, Charge)> {
            let checked = Checked::new(if body.trim_ascii().is_empty() { b"{}" } else { &body }, max_nesting)?;
            let charge = memory.charge(checked.weight() + COPIES_OF_A_BODY * body_bytes)?;
            let unpack = |mut json: Json| {
                let files = take_files(&mut json, find, &mut || FileId(environment.random()))?;
                Ok(Unpacked { json: json.to_string().into(), files })
            };
            Ok((work(checked.build()?, &unpack)?, charge))
        };
        Ok(cpu::run_by_size(body_bytes, parse).await??)
    }

    /// Passes on a request whose body is JSON.
    pub(super) async fn send_json(&self, body: &mut RequestBody, find: Finder) -> Outcome<Answer> {
        let (unpacked, _charge) = self.read_json(body, find, |json, unpack| unpack(json)).await?;
        self.send(self.request.clone(), unpacked).await
    }

    /// Passes a request on. With files, it goes as their commit.
    pub(super) async fn send(&self, request: Request, Unpacked { json, files }: Unpacked) -> Outcome<Answer> {
        if files.is_empty() {
            return self.ask(request, json).await;
        }
        let max_files = self.app.settings.limits.max_files;
        if files.len() > max_files {
            return Err(Code::TooManyFiles
                .because(format!("a change brings at most {max_files} files (--max-files)"))
                .into());
        }
        let _charge = self.memory.charge(files.len() * UPLOAD_BYTES)?;

        let mut received = Vec::new();
        for InlineFile { id, name, bytes } in files {
            let mut spool = self.app.vault()?.uploads.spool(Some(&self.caller), WITH_MD5).await?;
            spool.write(bytes.into()).await?;
            let mut spooled = spool.finish(None).await?;
            spooled.name = Some(name);
            received.push((id, spooled));
        }
        self.commit(request, json, received).await
    }

    /// Streams a body that is one file to staging, and commits it.
    pub(super) async fn send_file(&self, body: &mut RequestBody, name: String, is_encoded: bool) -> Outcome<Answer> {
        // No one should send gigabytes only to hear that the record is not theirs to change.
        self.ask(Request { is_trial: true, ..self.request.clone() }, Bytes::new()).await?;
        let uploads = &self.app.vault()?.uploads;
        if let Some(size) = body.length().filter(|_| !is_encoded) {
            uploads.require_fitting(&self.caller, &name, size).await?;
        }

        let mut spool = uploads.spool(Some(&self.caller), WITH_MD5).await?;
        let mut decoder = is_encoded.then(base64::Decoder::default);
        while let Some(piece) = body.next().await? {
            match &mut decoder {
                Some(decoder) => spool.write(decoder.push(&piece)?.into()).await?,
                None => spool.write(piece).await?,
            }
        }
        if let Some(decoder) = decoder {
            spool.write(decoder.finish()?.into()).await?;
        }
        let mut spooled = spool.finish(None).await?;
        spooled.name = Some(name);
        self.commit(self.request.clone(), Bytes::new(), vec![(FileId(self.app.node.environment.random()), spooled)])
            .await
    }

    async fn commit(&self, mut request: Request, json: Bytes, files: Vec<(FileId, Spooled)>) -> Outcome<Answer> {
        for (id, spooled) in &files {
            let name = spooled.name.clone().unwrap_or_default();
            request.files.push(NewFile { id: *id, name, vault: self.app.settings.vault_id, measured: None });
        }
        let adapter = self.adapter;
        let describe = move |json: &Bytes| FileCommit::new(adapter, request, json.clone());
        let commit = parse_within_budget(&self.memory, json, |_| 0, describe).await?;

        let code = match self.app.vault()?.one_step.commit_alone(&self.caller, files, commit).await {
            Ok(vault::Outcome::Accepted(reply) | vault::Outcome::Refused(reply)) => {
                return Answer::read(&reply).map_err(Failure::ItemServer);
            }
            Ok(vault::Outcome::Settled(_)) => Code::CommitInDoubt,
            Err(error) if matches!(error.code, Code::CommitInDoubt | Code::CommitTimedOut) => error.code,
            Err(error) => return Err(error.into()),
        };
        // The usual advice is to repeat the commit, which these clients cannot.
        Err(code
            .because("the item server may or may not have the change; read the item before you send it again")
            .into())
    }
}
