//! `chunkvault doctor`: runs the doctor's trials, and prints each finding as it is made.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::output;
use super::serve::start_logging;
use crate::doctor;
use crate::doctor::{CommitTrial, Finding, Verdict};
use crate::settings::Settings;

const VERDICT_WIDTH: usize = 7;
const SUBJECT_WIDTH: usize = 13;

/// The arguments of `chunkvault doctor`.
#[derive(Args)]
#[command(
    after_help = "Give it the flags and variables of `chunkvault serve`, and run it as the same user. A server may be\n\
                        running or not. It signs in as CHUNKVAULT_USER with CHUNKVAULT_PASSWORD, with CHUNKVAULT_TOKEN, or\n\
                        else as the service user.\n\n\
                        Example:\n  chunkvault doctor --commit --item-server https://plm.example.com/InnovatorServer/Server"
)]
pub struct Doctor {
    /// Also commit, read and delete one small File
    #[arg(long)]
    commit: bool,
    /// As JSON, one object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    settings: Settings,
}

impl Doctor {
    /// Runs the trials. The exit code is 1 if any of them has failed.
    pub async fn run(self) -> Result<ExitCode> {
        // The causes that a server keeps from its clients are in its log.
        start_logging(self.settings.log_format, "error");

        let mut failures = 0_usize;
        let mut show = |finding: Finding| {
            if finding.verdict == Verdict::Failed {
                failures += 1;
            }
            let text = if self.json { serde_json::to_string(&finding).unwrap_or_default() } else { describe(&finding) };
            // The trials go on without a reader, so that what they have made is cleared away.
            _ = output::line(text);
        };
        let commit_trial = if self.commit { CommitTrial::Run } else { CommitTrial::Skip };
        doctor::examine(&self.settings, commit_trial, &mut show).await?;

        if failures > 0 {
            output::note(format!("{failures} of the trials failed."));
            return Ok(ExitCode::FAILURE);
        }
        if self.commit {
            output::note("Everything that was tried works.");
        } else {
            output::note("Everything that was tried works. Only --commit shows whether a File is accepted.");
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Lays a finding out in columns, with any advice on a second line under the detail.
fn describe(finding: &Finding) -> String {
    let verdict = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Note => "note",
        Verdict::Failed => "FAILED",
    };
    let subject = finding.subject;
    let detail = output::plain(&finding.detail);

    let mut text = format!("{verdict:<VERDICT_WIDTH$}{subject:<SUBJECT_WIDTH$}{detail}");
    if let Some(advice) = &finding.advice {
        let indent = " ".repeat(VERDICT_WIDTH + SUBJECT_WIDTH);
        text += &format!("\n{indent}{}", output::plain(advice));
    }
    text
}
