//! What the doctor says.

use serde::Serialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// The vault works, but the operator should know this.
    Note,
    Failed,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub verdict: Verdict,
    pub subject: &'static str,
    pub detail: String,
    /// What to change.
    pub advice: Option<String>,
}

pub struct Report<'a> {
    show: &'a mut dyn FnMut(Finding),
}

impl<'a> Report<'a> {
    pub fn new(show: &'a mut dyn FnMut(Finding)) -> Self {
        Self { show }
    }

    pub fn ok(&mut self, subject: &'static str, detail: impl Into<String>) {
        (self.show)(Finding { verdict: Verdict::Ok, subject, detail: detail.into(), advice: None });
    }

    pub fn note(&mut self, subject: &'static str, detail: impl Into<String>, advice: Option<&str>) {
        (self.show)(Finding { verdict: Verdict::Note, subject, detail: detail.into(), advice: advice.map(Into::into) });
    }

    pub fn fail(&mut self, subject: &'static str, detail: impl Into<String>, advice: &str) {
        (self.show)(Finding { verdict: Verdict::Failed, subject, detail: detail.into(), advice: Some(advice.into()) });
    }

    /// Reports a failure, and returns none for it. A success is the caller's to describe.
    pub fn expect<T>(
        &mut self,
        subject: &'static str,
        outcome: Result<T, impl Into<anyhow::Error>>,
        advice: &str,
    ) -> Option<T> {
        outcome.map_err(|error| self.fail(subject, format!("{:#}", error.into()), advice)).ok()
    }
}
