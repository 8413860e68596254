//! The forms in which logins and passwords are compared, and the rule for a new password.

pub mod hasher;

use chunkvault_base::credentials::md5_hex;

use crate::error::{Result, bad_request};

const MD5_HEX_DIGITS: usize = 32;

/// Returns a login as accounts are looked up by it, so that case and the spaces around it do not matter.
pub fn login_key(login: &str) -> String {
    login.trim().to_lowercase()
}

/// Returns the form of a password that gets hashed. Clients send either the password or its MD5, so that is the MD5.
pub fn canonical(password: &str) -> String {
    if is_md5(password) { password.to_ascii_lowercase() } else { md5_hex(password) }
}

/// Fails if a new password is too short. An MD5 does not tell how long its password is, and passes.
pub fn check_length(password: &str, min_characters: usize) -> Result<()> {
    if password.is_empty() {
        return bad_request("the password is empty");
    }
    if password.chars().count() < min_characters && !is_md5(password) {
        return bad_request(format!(
            "the password is shorter than --min-password-length ({min_characters} characters)"
        ));
    }
    Ok(())
}

fn is_md5(password: &str) -> bool {
    password.len() == MD5_HEX_DIGITS && password.bytes().all(|byte| byte.is_ascii_hexdigit())
}
