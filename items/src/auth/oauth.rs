//! The OAuth password grant.

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::TAKES_EITHER_FORM;
use chunkvault_wire::form::read_form;
use http::Request;
use serde_json::json;

use super::tokens::AccessClaims;
use crate::Items;
use crate::answer::Answer;
use crate::error::{ItemError, Result, bad_request};

const TOKEN_LIFETIME_SECONDS: u64 = 3600;

impl Items {
    pub(crate) async fn grant_token(&self, request: Request<Bytes>) -> Answer {
        let answer = self.password_grant(request).await.unwrap_or_else(|error| {
            let (status, code) = match &error {
                ItemError::Unauthorized(_) => (400, "invalid_grant"),
                ItemError::BadRequest(_) => (400, "invalid_request"),
                ItemError::NotImplemented(_) => (400, "unsupported_grant_type"),
                other => other.status_and_code(),
            };
            Answer::json(status, &json!({ "error": code, "error_description": error.to_string() })).explaining(&error)
        });
        answer.with("Cache-Control", "no-store").with(TAKES_EITHER_FORM, "1")
    }

    async fn password_grant(&self, request: Request<Bytes>) -> Result<Answer> {
        let content_type = header_text(request.headers(), "content-type").unwrap_or_default();
        let form = read_form(&content_type, request.into_body()).await;
        let form = form.map_err(|error| ItemError::BadRequest(format!("the form is unreadable: {error}")))?;
        let field = |name| form.get(name).map(String::as_str).filter(|value| !value.is_empty());
        if field("grant_type") != Some("password") {
            return Err(ItemError::NotImplemented("grant_type must be password".into()));
        }
        let (Some(user), Some(password)) = (field("username"), field("password")) else {
            return bad_request("the form needs a username and a password");
        };
        self.check_database(field("database"))?;
        let actor = self.check_password(user, password).await?;
        let token = self.tokens.access_token(&AccessClaims {
            sub: actor.id,
            username: actor.login,
            database: self.context.database.clone(),
            password_version: actor.password_version,
            exp: self.context.environment.now_unix() + TOKEN_LIFETIME_SECONDS,
            jti: format!("{:016x}", self.context.environment.random() as u64),
        })?;
        Ok(Answer::json(
            200,
            &json!({ "access_token": token, "token_type": "Bearer", "expires_in": TOKEN_LIFETIME_SECONDS }),
        ))
    }
}
