use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::output;
use crate::doctor;
use crate::doctor::{Finding, Verdict};
use crate::settings::Settings;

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

fn describe(finding: &Finding) -> String {
    let word = match finding.verdict {
        Verdict::Ok => "ok",
        Verdict::Note => "note",
        Verdict::Failed => "FAILED",
    };
    let mut text = format!("{word:<7}{:<13}{}", finding.subject, output::plain(&finding.detail));
    if let Some(advice) = &finding.advice {
        text += &format!("\n{:20}{}", "", output::plain(advice));
    }
    text
}

impl Doctor {
    pub async fn run(self) -> Result<ExitCode> {
        // The causes that a server keeps from its clients are in its log.
        super::serve::start_logging(self.settings.log_format, "error");
        let mut failures = 0;
        let mut show = |finding: Finding| {
            failures += usize::from(finding.verdict == Verdict::Failed);
            let text = if self.json { serde_json::to_string(&finding).unwrap_or_default() } else { describe(&finding) };
            // The trials go on without a reader, so that they are cleared away.
            _ = output::line(text);
        };
        doctor::examine(&self.settings, self.commit, &mut show).await?;
        output::note(match (failures, self.commit) {
            (0, true) => "Everything that was tried works.".into(),
            (0, false) => "Everything that was tried works. Only --commit shows whether a File is accepted.".into(),
            (count, _) => format!("{count} of the trials failed."),
        });
        Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}
