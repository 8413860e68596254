//! Who is calling, and which vaults there are.

use chunkvault_base::{Credentials, Database, Region, VaultId};
use http::Method;
use serde_json::json;

use super::fixture::{Fixture, OTHER_VAULT, VAULT, password_of};
use crate::upstream::rules::ListedRule;
use crate::upstream::{Account, UpstreamError};

on_both!(
    a_user_is_the_same_by_password_token_and_key,
    wrong_credentials_are_refused_and_then_throttled,
    a_user_who_may_not_see_the_vault_is_refused,
    the_vaults_and_their_rules_are_listed,
    a_reader_prefers_their_first_priority_and_else_their_default_vault,
);

async fn a_user_is_the_same_by_password_token_and_key(fixture: &Fixture) -> (String, Database) {
    let upstream = &fixture.upstream;
    let account = Account::new("ann", "secret", "");
    let token = account.request_tokens(|form| upstream.server().sign_in(form)).await.unwrap().access_token;
    let key = fixture.as_user("ann", Method::POST, "/ApiKeys", json!({ "name": "script" })).await;
    let key = key["key"].as_str().unwrap();

    let ann = fixture.caller("ann").await;
    assert_eq!(ann.login.as_deref(), Some("ann"));
    assert!(ann.keeps_digests && !ann.is_admin && !ann.uses_api_key);
    for (credentials, is_key) in [
        (Credentials::Bearer(token), false),
        (Credentials::ApiKey(key.into()), true),
        (Credentials::Bearer(key.into()), true),
        // A form's field may have spaces around it, which a header would lose.
        (Credentials::ApiKey(format!(" {key} ")), true),
    ] {
        let caller = upstream.caller(credentials).await.unwrap();
        assert_eq!(caller.user, ann.user);
        assert_eq!(caller.uses_api_key, is_key);
    }
    assert!(fixture.caller("admin").await.is_admin);
    (ann.user, ann.database)
}

async fn wrong_credentials_are_refused_and_then_throttled(fixture: &Fixture) -> Vec<UpstreamError> {
    let guess =
        |password: &str| Credentials::Password { user: "bob".into(), password: password.into(), database: None };
    let mut errors = Vec::new();
    for credentials in [
        Credentials::Bearer("made up".into()),
        Credentials::ApiKey("made up".into()),
        Credentials::ApiKey("no header can hold\nthis".into()),
        Credentials::Password { user: "ann".into(), password: "secret".into(), database: Some("Another".into()) },
        guess("wrong"),
    ] {
        let error = fixture.upstream.caller(credentials).await.err().unwrap();
        assert!(matches!(error, UpstreamError::Unauthorized(_)), "{error}");
        errors.push(error);
    }

    for attempt in 0.. {
        match fixture.upstream.caller(guess(&format!("wrong {attempt}"))).await.err().unwrap() {
            UpstreamError::Throttled(_) => break,
            error => assert!(attempt < 50, "{error}"),
        }
    }
    errors
}

async fn a_user_who_may_not_see_the_vault_is_refused(fixture: &Fixture) -> UpstreamError {
    fixture.hide(&format!("/odata/Vault('{VAULT}')")).await;
    let error = fixture.upstream.caller(password_of("ann")).await.err().unwrap();
    assert!(matches!(error, UpstreamError::Refused { status: 403, .. }), "{error}");
    assert!(fixture.upstream.is_built_in().await.unwrap());
    error
}

async fn the_vaults_and_their_rules_are_listed(fixture: &Fixture) -> (Vec<Region>, Vec<ListedRule>) {
    fixture.as_admin(Method::POST, "/odata/Vault", json!({ "name": "With no URL" })).await;
    let rule = json!({
        "source_id": VAULT,
        "initiator_type": "onChange",
        "is_active": "1",
        "ReplicationRuleTargetVault": [{ "related_id": OTHER_VAULT }],
    });
    fixture.as_admin(Method::POST, "/odata/ReplicationRule", rule).await;

    let regions = fixture.upstream.regions().await.unwrap();
    assert_eq!(regions.iter().map(|region| region.id).collect::<Vec<_>>(), [VAULT, OTHER_VAULT]);
    let rules = fixture.upstream.rules().await.unwrap();
    assert!(matches!(&rules[..], [(_, Ok(rule))] if rule.leads_to(OTHER_VAULT)), "{rules:?}");
    (regions, rules)
}

async fn a_reader_prefers_their_first_priority_and_else_their_default_vault(fixture: &Fixture) -> Vec<Option<VaultId>> {
    let ann = fixture.caller("ann").await;
    let mut preferred = vec![fixture.upstream.first_priority(&ann).await.unwrap()];

    let rows = json!([{ "related_id": VAULT, "priority": 10 }, { "related_id": OTHER_VAULT, "priority": "9" }]);
    fixture.as_admin(Method::PATCH, &format!("/odata/User('{}')", ann.user), json!({ "ReadPriority": rows })).await;
    preferred.push(fixture.upstream.first_priority(&ann).await.unwrap());

    fixture.hide(&format!("/odata/Vault('{OTHER_VAULT}')")).await;
    preferred.push(fixture.upstream.first_priority(&ann).await.unwrap());
    assert_eq!(preferred, [Some(VAULT), Some(OTHER_VAULT), Some(VAULT)]);
    preferred
}
