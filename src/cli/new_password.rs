//! The password that `chunkvault user` gives to a user, and `chunkvault region` to a service user.

use anyhow::Result;
use chunkvault_base::credentials::{generated_password, md5_hex};

use super::output;
use crate::settings::secret;

/// A password of fewer characters than this earns a warning.
const ADVISED_LENGTH: usize = 12;

/// A password that is about to be set.
pub struct NewPassword {
    text: String,
    /// Nobody knows a generated password until it is shown.
    is_generated: bool,
}

impl NewPassword {
    /// Takes the password from `CHUNKVAULT_NEW_PASSWORD`, or else generates one.
    pub fn choose() -> Result<Self> {
        match secret("CHUNKVAULT_NEW_PASSWORD")? {
            Some(text) => Ok(Self { text, is_generated: false }),
            None => Ok(Self { text: generated_password(rand::random()), is_generated: true }),
        }
    }

    /// Returns what the server is sent. A generated password goes as its MD5, which passes any `--min-password-length`.
    pub fn to_send(&self) -> String {
        if self.is_generated { md5_hex(&self.text) } else { self.text.clone() }
    }

    /// Prints a generated password, and warns of a short one. Call it once the server has accepted the password.
    pub fn show(&self) -> Result<()> {
        if self.text.chars().count() < ADVISED_LENGTH {
            output::note(format!(
                "warning: this password is short and easy to guess; use at least {ADVISED_LENGTH} characters"
            ));
        }
        if self.is_generated {
            output::line(format!("password\t{}", self.text))?;
        }
        Ok(())
    }
}
