//! The doctor's findings, and how the trials hand them in.

use serde::Serialize;

/// How a trial has turned out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// The vault works, but the operator should know this.
    Note,
    Failed,
}

/// One thing that the doctor has found, as `chunkvault doctor --json` prints it.
#[derive(Debug, Serialize)]
pub struct Finding {
    pub verdict: Verdict,
    /// What was tried, in a word or two, such as `store`.
    pub subject: &'static str,
    pub detail: String,
    /// What to change.
    pub advice: Option<String>,
}

/// Passes each finding on at once, since a later trial may take long.
pub struct Report<'a> {
    show: &'a mut dyn FnMut(Finding),
}

impl<'a> Report<'a> {
    /// Makes a report whose findings go to `show`.
    pub fn new(show: &'a mut dyn FnMut(Finding)) -> Self {
        Self { show }
    }

    /// Reports something that works.
    pub fn ok(&mut self, subject: &'static str, detail: impl Into<String>) {
        self.add(Verdict::Ok, subject, detail.into(), None);
    }

    /// Reports something that does not stop the vault, but that the operator should know.
    pub fn note(&mut self, subject: &'static str, detail: impl Into<String>, advice: Option<&str>) {
        self.add(Verdict::Note, subject, detail.into(), advice);
    }

    /// Reports something that the vault needs and does not have.
    pub fn fail(&mut self, subject: &'static str, detail: impl Into<String>, advice: &str) {
        self.add(Verdict::Failed, subject, detail.into(), Some(advice));
    }

    /// Returns the value of a success, which is the caller's to describe. An error is reported as a failure.
    pub fn require<T>(
        &mut self,
        subject: &'static str,
        outcome: Result<T, impl Into<anyhow::Error>>,
        advice: &str,
    ) -> Option<T> {
        match outcome {
            Ok(value) => Some(value),
            Err(error) => {
                self.fail(subject, format!("{:#}", error.into()), advice);
                None
            }
        }
    }

    fn add(&mut self, verdict: Verdict, subject: &'static str, detail: String, advice: Option<&str>) {
        (self.show)(Finding { verdict, subject, detail, advice: advice.map(Into::into) });
    }
}
