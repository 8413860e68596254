//! The list that an upload without `--to` prints, as the way back to its files.

use crate::harness::*;

#[test]
fn every_name_comes_back_as_it_was() {
    let server = Server::start(&[]);
    let paths = [
        "a/part.stp",
        "b/part.stp",
        "x/src/mod.rs",
        "y/src/mod.rs",
        " odd/tab\there",
        " odd/tab\\there",
        " odd/end ",
        " odd/end",
        " odd/\"quoted\"",
        " odd/new\nline",
        " odd/ start",
        " odd/a, b; c",
    ];
    for path in paths {
        server.write(path, path);
    }
    let list = server.run(&["upload", "a/part.stp", "b/part.stp", "a/part.stp", "x/src", "y/src", " odd"]).ok();
    assert_eq!(list.lines().count(), paths.len() + 1);
    server.write("ids.tsv", &list);
    server.line("download --list ids.tsv -o back").ok();
    assert_eq!(files_under(server.dir.path().join("back")).len(), paths.len());
    for path in paths {
        assert_eq!(server.read(&format!("back/{path}")), path);
    }

    let id = &list.lines().find(|line| line.ends_with("/end ")).unwrap()[..32];
    server.line(&format!("download {id}")).ok();
    assert_eq!(server.read("end "), " odd/end ");
    server.write("tab\tfolder/a", "a");
    server.run(&["upload", "tab\tfolder"]).fails(1, "only --to keeps");
}

#[test]
fn what_ls_prints_is_a_list_and_a_deleted_file_stops_no_other() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ids = ["gone", "mod.rs", "mod.rs"].map(|name| api.upload_named(name, new_id().as_bytes()));
    server.write("ls.txt", server.line("ls").ok());
    api.delete_file(&ids[0]);
    server.line("download --list ls.txt -o back").fails(1, "1 of the 3 files were not downloaded");
    let back = server.dir.path().join("back");
    assert_eq!(files_under(&back), [back.join(&ids[2]).join("mod.rs"), back.join("mod.rs")]);

    server.write("tree/sub/a", "a");
    server.write("tree/ lead/b", "b");
    server.line("upload tree --to /p").ok();
    server.write("ls.txt", server.line("ls -R /p").ok());
    server.line("download --list ls.txt -o listed").ok();
    assert_eq!([server.read("listed/tree/sub/a"), server.read("listed/tree/ lead/b")], ["a", "b"]);
    api.put("/p/tab\there/c", b"c");
    server.write("ls.txt", server.line("ls -R /p").ok());
    server.line("download --list ls.txt -o listed").fails(1, "control character");
}
