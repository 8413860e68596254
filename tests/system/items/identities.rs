//! Aliases, groups and World.

use super::{alias_of, column, world};
use crate::harness::*;

/// A File that only those can read to whom an Access row for `grantee` reaches.
fn file_for(admin: &Api, grantee: &str) -> String {
    let permission = admin.create("Permission", json!({ "Access": [{ "related_id": grantee, "can_get": true }] }));
    let file = admin.upload(b"solid");
    admin.create("Document", json!({ "permission_id": permission, "main_file": file }));
    file
}

#[test]
fn each_user_has_one_alias_that_follows_them_and_goes_with_them() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let me = admin.get("User")["value"][0].clone();
    assert!(me["first_name"].is_string() && me["last_name"].is_string());
    assert_eq!(admin.get(&format!("Identity('{}')", alias_of(&admin, "admin")))["name"], "admin");

    let ((ann, ann_id), (bob, _)) = (admin.add_user("ann"), admin.add_user("bob"));
    let (user, alias) = (format!("User('{ann_id}')"), alias_of(&ann, "ann"));
    let file = file_for(&admin, &alias);
    assert_eq!([ann.has_file(&file), bob.has_file(&file)], [true, false]);
    let part = bob.create("Part", json!({ "owned_by_id": alias }));

    let hidden = admin.create("Permission", json!({}));
    admin.write("PATCH", &user, json!({ "login_name": "anna", "permission_id": hidden })).is(200);
    assert_eq!(admin.get(&format!("Part('{part}')/owned_by_id"))["name"], "anna");
    assert_eq!(bob.get("Identity/$count?$filter=name eq 'anna'"), 0);

    let row = column(&admin, &format!("{user}/Alias"), "id")[0].as_str().unwrap().to_string();
    for kept in [format!("Identity('{alias}')"), format!("Alias('{row}')"), format!("Identity('{}')", world(&admin))] {
        admin.odata("DELETE", &kept).send().fails(409, "conflict");
    }
    admin.odata("DELETE", &user).send().is(204);
    assert_eq!(column(&admin, "Identity", "name"), json!(["World", "admin", "bob"]));
}

#[test]
fn a_group_passes_its_rights_to_its_members_at_any_depth_and_at_once() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let ((ann, _), (bob, bob_id)) = (admin.add_user("ann"), admin.add_user("bob"));
    let team =
        admin.create("Identity", json!({ "name": "Team", "Member": [{ "related_id": alias_of(&admin, "ann") }] }));
    let company = admin.create("Identity", json!({ "name": "Company", "Member": [{ "related_id": team }] }));
    // Groups may contain each other.
    admin.create(&format!("Identity('{team}')/Member"), json!({ "related_id": company }));
    let file = file_for(&admin, &company);
    let readers = || [&ann, &bob].map(|api| api.download(&file).send().is_success());
    assert_eq!(readers(), [true, false]);

    bob.write("POST", &format!("Identity('{team}')/Member"), json!({ "related_id": bob_id })).is(403);
    bob.write("POST", "Member", json!({ "source_id": team, "related_id": bob_id })).is(403);
    let row = column(&admin, &format!("Identity('{team}')/Member"), "id")[0].as_str().unwrap().to_string();
    admin.write("PATCH", &format!("Member('{row}')"), json!({ "related_id": bob_id })).is(200);
    assert_eq!(readers(), [false, true]);
    admin.odata("DELETE", &format!("Identity('{team}')")).send().is(204);
    assert_eq!(readers(), [false, false]);

    let members = format!("Identity('{company}')/Member");
    admin.write("POST", &members, json!({ "related_id": file })).fails(400, "bad_request");
    admin.write("POST", &members, json!({ "related_id": bob_id, "end_date": "2030-01-01" })).is(501).says("end_date");
    let row = admin.create(&members, json!({ "related_id": world(&admin) }));
    assert_eq!(readers(), [true, true]);
    admin.odata("DELETE", &format!("Member('{row}')")).send().is(204);
    assert_eq!(readers(), [false, false]);
    assert!(server.log().contains("identity_changed"));
}

#[test]
fn world_is_everybody_even_those_who_come_later() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let file = file_for(&admin, &world(&admin));
    admin.add_user("late").0.reads(&file, b"solid");
}
