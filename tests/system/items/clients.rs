//! The habits of public Aras clients that go beyond the vendor's description.

use super::column;
use crate::harness::*;

#[test]
fn a_sign_in_form_finds_the_database_and_the_version_of_the_protocol() {
    let server = Server::start(&["--database", "R&D"]);
    let anonymous = |path: &str| request("GET", &format!("{}{path}", server.url)).send().is(200);
    assert_eq!(anonymous("/plm/Server/DBList.aspx").text(), r#"<DBList><DB id="R&amp;D"/></DBList>"#);
    assert_eq!(anonymous("/OAuthServer/.well-known/openid-configuration").json()["protocol_version"], "1.0");
}

#[test]
fn repeated_slashes_count_as_one() {
    let server = Server::start(&[]);
    let api = server.admin();
    for path in ["/plm//Server/odata/User", "//plm///Server//odata//User", "//Server/odata/User"] {
        api.request("GET", path).send().is(200).says("admin");
    }
    api.request("POST", "/plm//vault//odata/vault.BeginTransaction").send().is(200);
    api.request("POST", "/plm//Server//InnovatorServer.aspx").header("SOAPAction", "ValidateUser").send().succeeds();
}

#[test]
fn the_id_of_a_binding_decides_whatever_its_set_is_called() {
    let server = Server::start(&[]);
    let api = server.admin();
    let child = api.create("Part", json!({ "name": "child" }));
    let row = json!({ "related_id@odata.bind": format!("BOM('{child}')") });
    api.create("Part", json!({ "Part BOM": [row] }));
    assert_eq!(column(&api, "Part_BOM?$select=related_id", "related_id@aras.id"), json!([child]));
    api.write("POST", "Part", json!({ "permission_id@odata.bind": format!("Permission('{child}')") })).is(400);
}

#[test]
fn a_link_under_a_standard_name_is_shown_as_a_link() {
    let server = Server::start(&[]);
    let api = server.admin();
    let target = api.create("Era", json!({}));
    let id = api.create("Part", json!({ "generation@odata.bind": format!("Era('{target}')") }));
    let read = api.get(&format!("Part('{id}')?$select=generation,major_rev"));
    assert_eq!(
        (&read["generation@aras.id"], read.get("generation"), &read["major_rev"]),
        (&json!(target), None, &json!("A"))
    );
}

#[test]
fn the_reply_to_a_commit_has_the_standard_properties_only_of_what_the_client_has_named() {
    let server = Server::start(&[]);
    for route in ROUTES {
        let api = server.admin().on(route);
        let (transaction, id) = api.stage(b"solid");
        let reply = api.commit(&transaction, &[&id]).send().says("major_rev").says("file_version").text();
        assert!(!reply.contains("sort_order"), "{reply}");
        assert_eq!(api.get(&format!("File('{id}')/Located"))["value"][0]["sort_order"], 128);
    }
}

#[test]
fn an_option_with_no_text_is_no_option() {
    let server = Server::start(&[]);
    let api = server.admin();
    api.create("Part", json!({ "name": "gear" }));
    assert_eq!(column(&api, "Part?$filter=&$select=&$expand=&$orderby=%20", "name"), json!(["gear"]));
}

#[test]
fn a_copy_of_the_bytes_inside_a_file_is_never_stored() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let copy = r#"<actual_data encoding="base64">c29saWQ=</actual_data>"#;
    api.commit_aml(&transaction, &file_aml(&id, "a.stp", copy)).send().succeeds();
    assert_eq!(api.get(&format!("File('{id}')?$select=*")).get("actual_data"), None);
    api.reads(&id, b"solid");
}

#[test]
fn a_commit_that_adds_no_file_is_forwarded_once() {
    let items = Server::items_only();
    for server in [Server::start(&[]), Server::behind(&items.url, &[]).started()] {
        let api = server.admin();
        let file = api.upload(b"solid");
        let link = format!(r#"<native_file><Item type="File" action="get" id="{file}"/></native_file>"#);
        let commits = [
            api.commit_json(&api.begin(), "CAD", &json!({ "native_file@odata.bind": format!("File('{file}')") })),
            api.commit_aml(&api.begin(), &format!(r#"<Item type="CAD" action="add">{link}</Item>"#)),
        ];
        for commit in commits {
            let first = commit.send().succeeds();
            assert_eq!(commit.send().text(), first.text());
        }
        assert_eq!(column(&api, "CAD?$select=native_file", "native_file@aras.id"), json!([file, file]));

        let transaction = api.begin();
        api.commit_json(&transaction, "CAD", &json!({ "native_file": new_id() })).send().is(404);
        api.commit_aml(&transaction, "").send().fails(400, "bad_request").says("empty");
        api.commit_json(&transaction, "CAD", &json!({})).send().succeeds();
    }
}
