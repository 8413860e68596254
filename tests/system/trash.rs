use crate::harness::*;

#[test]
fn a_deleted_file_goes_to_the_trash_and_comes_back_for_admins_only() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (id, (user, _)) = (api.upload(b"deleted by mistake"), api.add_user("designer"));
    server.run(&["delete", &new_id()]).fails(1, "there is no File");
    server.run(&["delete", &id]).ok();
    api.download(&id).send().is(404);
    eventually("it is in the trash", || {
        server.run(&["trash"]).ok().contains(&id) && server.stored("manifests", &id).is_empty()
    });
    user.request("POST", &format!("/admin/restore?fileId={id}")).send().is(403);
    assert_eq!(server.run(&["restore", &id]).ok(), format!("{id}\tpart.stp\n"));
    api.reads(&id, b"deleted by mistake");
    user.download(&id).send().is(404);
    assert_eq!(server.run(&["trash"]).ok(), "");
}

#[test]
fn a_deleted_files_id_can_be_used_again_and_never_shows_the_old_bytes() {
    let server = Server::start(&["--trash-ttl", "3s"]);
    let api = server.admin();
    let id = api.upload(b"old");
    let link = api.odata("GET", &format!("File('{id}')/$value")).send().get("Location").unwrap().to_string();
    api.delete_file(&id);
    let transaction = api.begin();
    api.send_file(&transaction, &id, b"new");
    eventually("the id is free", || api.commit(&transaction, &[&id]).send().is_success());
    request("GET", &link).send().is(404);
    assert_ne!(server.run(&["restore", &id]).code, 0);
    eventually("the old bytes are purged", || server.stored("", &id).len() == 2);
    api.reads(&id, b"new");
}

#[test]
fn a_deletion_reaches_a_vault_that_was_down() {
    let items = Server::items_only();
    let mut vault = Server::behind(&items.url, &[]).started();
    let id = items.admin().at(&vault.url).upload(b"deleted meanwhile");
    vault.kill();
    items.admin().delete_file(&id);
    vault.restart();
    eventually("it is in the trash", || {
        vault.stored("trash", &id).len() == 1 && vault.stored("manifests", &id).is_empty()
    });
}
