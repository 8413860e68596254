//! OAuth's token endpoint.
//!
//! The sign-in page is not here, since any node serves it. That node checks the client's registration, and then asks for
//! the code with a grant type of our own.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use chunkvault_base::credentials::header_text;
use chunkvault_base::extension::{CODE_GRANT, REVOKE_GRANT, TAKES_EITHER_FORM};
use chunkvault_wire::form::read_form;
use chunkvault_wire::text::{query_value, strip_prefix_any_case};
use http::Request;
use serde_json::json;

use super::reply::Reply;
use crate::Items;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{ACCESS_TOKEN_LIFETIME_SECONDS, Client, CodeExchange, CodeTerms, Issued, Login};

/// A request to the token endpoint.
struct Form {
    fields: HashMap<String, String>,
    /// The user name of its Basic authentication, which is another place for the client's id.
    basic_user: Option<String>,
}

impl Form {
    async fn read(request: Request<Bytes>) -> Result<Self> {
        let content_type = header_text(request.headers(), "content-type").unwrap_or_default();
        let basic_user = header_text(request.headers(), "authorization").and_then(|value| basic_user(&value));
        match read_form(&content_type, request.into_body()).await {
            Ok(fields) => Ok(Self { fields, basic_user }),
            Err(error) => bad_request(format!("the form is unreadable: {error}")),
        }
    }

    fn field(&self, name: &str) -> Option<&str> {
        self.fields.get(name).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn required(&self, name: &str) -> Result<String> {
        match self.field(name) {
            Some(value) => Ok(value.trim().into()),
            None => bad_request(format!("the form needs a {name}")),
        }
    }

    fn client(&self) -> Client {
        let id = self.field("client_id").or(self.basic_user.as_deref()).unwrap_or_default();
        Client { id: id.into(), scope: self.field("scope").unwrap_or_default().into() }
    }

    fn login(&self) -> Result<Login<'_>> {
        let (Some(user), Some(password)) = (self.field("username"), self.field("password")) else {
            return bad_request("the form needs a username and a password");
        };
        Ok(Login { database: self.field("database"), user, password })
    }

    fn code_terms(&self) -> Result<CodeTerms> {
        Ok(CodeTerms {
            redirect_uri: self.required("redirect_uri")?,
            challenge: self.required("code_challenge")?,
            issuer: self.required("issuer")?,
            nonce: self.field("nonce").map(str::to_string),
        })
    }

    fn code_exchange(&self) -> Result<CodeExchange> {
        Ok(CodeExchange {
            code: self.required("code")?,
            client: self.client().id,
            redirect_uri: self.required("redirect_uri")?,
            verifier: self.required("code_verifier")?,
        })
    }
}

impl Items {
    /// Answers a form that is posted to the token endpoint.
    pub(crate) async fn grant_token(&self, request: Request<Bytes>) -> Reply {
        let reply = self.grant(request).await.unwrap_or_else(|error| refusal(&error));
        reply.with("Cache-Control", "no-store").with(TAKES_EITHER_FORM, "1")
    }

    async fn grant(&self, request: Request<Bytes>) -> Result<Reply> {
        let form = Form::read(request).await?;
        let authenticator = &self.authenticator;
        let issued = match form.field("grant_type").unwrap_or_default() {
            "password" => authenticator.issue_for_password(&form.login()?, form.client()).await?,
            "authorization_code" => authenticator.issue_for_code(form.code_exchange()?).await?,
            "refresh_token" => {
                authenticator.issue_for_refresh_token(form.required("refresh_token")?, form.client().id).await?
            }
            CODE_GRANT => {
                let code = authenticator.issue_code(&form.login()?, form.client(), form.code_terms()?).await?;
                return Ok(Reply::json(200, &json!({ "code": code })));
            }
            REVOKE_GRANT => {
                authenticator.revoke(form.required("token")?).await?;
                return Ok(Reply::empty(200));
            }
            _ => {
                let why = "grant_type must be password, authorization_code or refresh_token";
                return Err(ItemError::NotImplemented(why.into()));
            }
        };
        Ok(token_reply(issued))
    }
}

fn token_reply(issued: Issued) -> Reply {
    let Issued { access_token, refresh_token, id_token, scope } = issued;
    let mut body =
        json!({ "access_token": access_token, "token_type": "Bearer", "expires_in": ACCESS_TOKEN_LIFETIME_SECONDS });
    for (name, value) in [("refresh_token", refresh_token), ("id_token", id_token), ("scope", scope)] {
        if let Some(value) = value {
            body[name] = value.into();
        }
    }
    Reply::json(200, &body)
}

/// Returns the user name in an Authorization header of the Basic scheme. OAuth escapes it as in a form.
fn basic_user(authorization: &str) -> Option<String> {
    let encoded = strip_prefix_any_case(authorization, "Basic ")?;
    let pair = String::from_utf8(STANDARD.decode(encoded.trim()).ok()?).ok()?;
    let escaped = pair.split(':').next()?;
    query_value(&format!("id={escaped}"), "id")
}

/// Writes an error in OAuth's form, with OAuth's own code where it has one.
fn refusal(error: &ItemError) -> Reply {
    let (status, code) = match error {
        ItemError::Unauthorized(_) => (400, "invalid_grant"),
        ItemError::BadRequest(_) => (400, "invalid_request"),
        ItemError::NotImplemented(_) => (400, "unsupported_grant_type"),
        other => other.status_and_code(),
    };
    let reply = Reply::json(status, &json!({ "error": code, "error_description": error.to_string() }));
    // A challenge for a Bearer token would make client libraries overlook the error in the body.
    if matches!(error, ItemError::Unauthorized(_)) { reply } else { reply.explaining(error) }
}
