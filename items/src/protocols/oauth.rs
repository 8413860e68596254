//! The OAuth password grant.

use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::TAKES_EITHER_FORM;
use chunkvault_wire::form::read_form;
use http::Request;
use serde_json::json;

use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request};
use crate::model::ACCESS_TOKEN_LIFETIME_SECONDS;

impl Items {
    /// Answers a form that is posted to the token endpoint.
    pub(crate) async fn grant_token(&self, request: Request<Bytes>) -> Reply {
        let reply = self.password_grant(request).await.unwrap_or_else(|error| refusal(&error));
        reply.with("Cache-Control", "no-store").with(TAKES_EITHER_FORM, "1")
    }

    async fn password_grant(&self, request: Request<Bytes>) -> Result<Reply> {
        let content_type = header_text(request.headers(), "content-type").unwrap_or_default();
        let form = match read_form(&content_type, request.into_body()).await {
            Ok(form) => form,
            Err(error) => return bad_request(format!("the form is unreadable: {error}")),
        };
        let field = |name| form.get(name).map(String::as_str).filter(|value| !value.is_empty());
        if field("grant_type") != Some("password") {
            return Err(ItemError::NotImplemented("grant_type must be password".into()));
        }
        let (Some(user), Some(password)) = (field("username"), field("password")) else {
            return bad_request("the form needs a username and a password");
        };

        let token = self.issue_access_token(field("database"), user, password).await?;
        let body =
            json!({ "access_token": token, "token_type": "Bearer", "expires_in": ACCESS_TOKEN_LIFETIME_SECONDS });
        Ok(Reply::json(200, &body))
    }
}

/// Writes an error in OAuth's form, with OAuth's own code where it has one.
fn refusal(error: &ItemError) -> Reply {
    let (status, code) = match error {
        ItemError::Unauthorized(_) => (400, "invalid_grant"),
        ItemError::BadRequest(_) => (400, "invalid_request"),
        ItemError::NotImplemented(_) => (400, "unsupported_grant_type"),
        other => other.status_and_code(),
    };
    Reply::json(status, &json!({ "error": code, "error_description": error.to_string() })).explaining(error)
}
