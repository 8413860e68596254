//! Commits of both forms, and the replies that go to the client.

use chunkvault_base::{Credentials, FileId};
use chunkvault_wire::batch::Message;
use chunkvault_wire::commit::CommitBody;
use chunkvault_wire::soap;
use http::Method;
use serde_json::{Value, json};

use super::fixture::{Fixture, Route, USER_MEMORY_BYTES, Wants, aml, batch, file_aml, file_json, post};
use crate::upstream::{As, Caller, Lookup, Reply, Verdict};

on_both!(
    a_batch_is_answered_in_full_or_minimally,
    aml_is_answered_with_or_without_its_envelope,
    a_refused_commit_changes_nothing,
    a_commit_must_create_exactly_the_verified_files,
    a_commit_that_the_measurements_make_too_deep_is_refused,
    a_commit_with_a_revoked_key_is_refused_and_its_caller_forgotten,
);

fn accepted(verdict: Verdict) -> Reply {
    match verdict {
        Verdict::Accepted(reply) => reply,
        other => panic!("{other:?}"),
    }
}

fn refused(verdict: Verdict) -> Reply {
    match verdict {
        Verdict::Refused(reply) => reply,
        other => panic!("{other:?}"),
    }
}

fn text_of(reply: &Reply) -> &str {
    str::from_utf8(&reply.body).unwrap()
}

fn named(content_id: &str, request: Message) -> Message {
    Message { content_id: Some(content_id.into()), ..request }
}

async fn assert_absent(fixture: &Fixture, id: FileId) {
    assert_eq!(fixture.upstream.file(As::Vault, id).await.unwrap(), Lookup::Absent);
}

async fn a_batch_is_answered_in_full_or_minimally(fixture: &Fixture) -> Vec<Reply> {
    let ann = fixture.caller("ann").await;
    let mut replies = Vec::new();
    for (first_id, wants) in [(10, Wants::Everything), (20, Wants::Minimal)] {
        let single = vec![post("File", file_json(FileId(first_id)))];
        let change_set = vec![
            named("drawing", post("http://elsewhere.invalid/Server/odata/File", file_json(FileId(first_id + 1)))),
            post(
                "CAD",
                json!({ "native_file@odata.bind": "$drawing", "viewable_file": file_json(FileId(first_id + 2)) }),
            ),
        ];
        for (id, requests) in [(FileId(first_id), single), (FileId(first_id + 1), change_set)] {
            let reply = accepted(fixture.commit(&ann, &batch(requests, wants)).await);
            if wants == Wants::Minimal {
                assert_eq!(reply, Reply::minimal(Some(format!("http://vault.invalid/Server/odata/File('{id}')"))));
            } else {
                assert!(text_of(&reply).contains("201 Created") && text_of(&reply).contains(r#""file_size":5"#));
            }
            replies.push(reply);
        }
    }
    replies
}

async fn aml_is_answered_with_or_without_its_envelope(fixture: &Fixture) -> Vec<Reply> {
    let ann = fixture.caller("ann").await;
    let attached =
        format!(r#"<Item type="CAD" action="add"><native_file>{}</native_file></Item>"#, file_aml(FileId(2)));
    let mut replies = Vec::new();
    for text in [
        file_aml(FileId(1)),
        soap::envelope(&attached),
        format!("<AML>{}{}</AML>", file_aml(FileId(3)), file_aml(FileId(4))),
    ] {
        let reply = accepted(fixture.commit(&ann, &aml(&text)).await);
        assert!(text_of(&reply).contains("<file_size>5</file_size>"), "{reply:?}");
        replies.push(reply);
    }
    replies
}

async fn a_refused_commit_changes_nothing(fixture: &Fixture) -> Vec<Reply> {
    let ann = fixture.caller("ann").await;
    fixture.add_file("ann", FileId(1), json!({})).await;
    let taken = || post("File", file_json(FileId(1)));
    let new = || post("File", file_json(FileId(2)));

    let mut replies = Vec::new();
    for (requests, status) in [
        (vec![taken()], 409),
        (vec![new(), taken()], 409),
        (vec![new(), post("User", json!({ "login_name": "eve" }))], 403),
        (vec![named("twice", new()), named("twice", post("Part", json!({})))], 400),
        (vec![new(), post("Part?$search=x", json!({}))], 501),
    ] {
        let reply = refused(fixture.commit(&ann, &batch(requests, Wants::Everything)).await);
        assert_eq!(reply.status, status, "{reply:?}");
        replies.push(reply);
    }

    let both = format!("<AML>{}{}</AML>", file_aml(FileId(2)), file_aml(FileId(1)));
    let fault = refused(fixture.commit(&ann, &aml(&both)).await);
    assert!(fault.status == 200 && text_of(&fault).contains("Fault"), "{fault:?}");
    replies.push(fault);
    assert_absent(fixture, FileId(2)).await;
    replies
}

async fn a_commit_must_create_exactly_the_verified_files(fixture: &Fixture) -> Vec<Reply> {
    let ann = fixture.caller("ann").await;
    let as_batch = batch(vec![post("File", file_json(FileId(1)))], Wants::Minimal);
    let as_aml = aml(&file_aml(FileId(1)));
    let mut replies = Vec::new();
    for body in [&as_batch as &dyn CommitBody, &as_aml] {
        let reply = refused(fixture.commit_vouching_for(&[FileId(1), FileId(2)], &ann, body).await);
        assert!(text_of(&reply).contains("exactly the Files"), "{reply:?}");
        replies.push(reply);
    }
    assert_absent(fixture, FileId(1)).await;
    replies
}

/// Each File stands within the limit, and the Located row that the vault adds does not.
async fn a_commit_that_the_measurements_make_too_deep_is_refused(fixture: &Fixture) -> Vec<Reply> {
    let ann = fixture.caller("ann").await;
    let mut json = file_json(FileId(1));
    for _ in 0..6 {
        json = json!({ "part": json });
    }
    let as_batch = batch(vec![post("Part", json)], Wants::Minimal);
    let as_aml =
        aml(&format!(r#"<Item type="CAD" action="add"><native_file>{}</native_file></Item>"#, file_aml(FileId(1))));

    let mut replies = Vec::new();
    for body in [&as_batch as &dyn CommitBody, &as_aml] {
        let reply = refused(fixture.commit(&ann, body).await);
        assert!(text_of(&reply).contains("--max-nesting"), "{reply:?}");
        replies.push(reply);
    }
    replies
}

async fn a_commit_with_a_revoked_key_is_refused_and_its_caller_forgotten(fixture: &Fixture) -> Vec<Reply> {
    let key = fixture.as_user("ann", Method::POST, "/ApiKeys", json!({ "name": "script" })).await;
    let credentials = Credentials::ApiKey(key["key"].as_str().unwrap().into());
    let ann = fixture.upstream.caller(credentials.clone()).await.unwrap();
    fixture.as_user("ann", Method::DELETE, &format!("/ApiKeys/{}", key["id"].as_str().unwrap()), Value::Null).await;

    let as_batch = batch(vec![post("File", file_json(FileId(1)))], Wants::Minimal);
    let as_aml = aml(&file_aml(FileId(1)));
    let mut replies = Vec::new();
    for body in [&as_batch as &dyn CommitBody, &as_aml] {
        let reply = refused(fixture.commit(&ann, body).await);
        assert_eq!(reply.status, 401);
        replies.push(reply);
    }
    assert!(fixture.upstream.caller(credentials).await.is_err());
    replies
}

/// Returns, to within a step, the least memory in which the item server takes the commit.
async fn memory_needed(fixture: &Fixture, caller: &Caller, body: &dyn CommitBody) -> usize {
    const STEP_BYTES: usize = 128 << 10;
    let other_request = fixture.memory.budget();
    other_request.assign(&caller.user);
    let mut taken = other_request.empty();
    for free_bytes in (0..USER_MEMORY_BYTES).step_by(STEP_BYTES) {
        taken.set(USER_MEMORY_BYTES - free_bytes);
        if let Verdict::Accepted(_) = fixture.commit(caller, body).await {
            return free_bytes;
        }
    }
    panic!("the commit is never accepted");
}

#[tokio::test]
async fn a_direct_commit_is_charged_and_needs_no_more_memory_than_one_over_http() {
    let files = (1..300).map(|id| post("File", file_json(FileId(0x1000 + id))));
    let as_batch = batch(files.collect(), Wants::Everything);
    let files: String = (1..300).map(|id| file_aml(FileId(0x2000 + id))).collect();
    let as_aml = aml(&format!("<AML>{files}</AML>"));

    let direct = Fixture::start(Route::Direct).await;
    let over_http = Fixture::start(Route::Http).await;
    for body in [&as_batch as &dyn CommitBody, &as_aml] {
        let direct_bytes = memory_needed(&direct, &direct.caller("ann").await, body).await;
        let http_bytes = memory_needed(&over_http, &over_http.caller("ann").await, body).await;
        assert!(0 < direct_bytes && direct_bytes <= http_bytes, "{direct_bytes} against {http_bytes}");
    }
}
