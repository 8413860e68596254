//! The commands that work on paths.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use crate::harness::*;

/// All that an upload keeps of a tree.
fn snapshot(top: &Path) -> Vec<String> {
    let describe = |entry: walkdir::Result<walkdir::DirEntry>| {
        let (path, metadata) = (entry.as_ref().unwrap().path().to_owned(), entry.unwrap().metadata().unwrap());
        let bytes = fs::read(&path).ok().map(md5_hex);
        format!("{:?} {bytes:?} {:?} {}", path.strip_prefix(top), metadata.modified(), metadata.mode() & 0o100)
    };
    walkdir::WalkDir::new(top).sort_by_file_name().into_iter().map(describe).collect()
}

fn column(printed: &str, index: usize) -> Vec<&str> {
    printed.lines().map(|line| line.split('\t').nth(index).unwrap()).collect()
}

#[test]
fn a_tree_comes_back_as_it_was_and_only_changes_are_sent() {
    let server = Server::start(&["--max-files", "3"]);
    let (root, proxy) = (server.dir.path(), Proxy::to(&server.url));
    for name in
        ["a/mod.rs", "a.b/mod.rs", "a b/end ", "tab\there/new\nline", "図面 \"1\";.stp", "-", "back\\slash", "..."]
    {
        server.write(&format!("tree/{name}"), name);
    }
    server.write("tree/empty", "");
    fs::create_dir_all(root.join("tree/hollow/inside")).unwrap();
    let script = server.write("tree/run.sh", "echo");
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    fs::File::open(&script).unwrap().set_modified(UNIX_EPOCH - Duration::new(86_400, 5)).unwrap();
    let upload = || server.line(&format!("upload tree --to /projects --url {}", proxy.url));

    assert_eq!(upload().ok().lines().count(), 10);
    assert_eq!(proxy.count("Commit"), 4);
    server.line("download /projects/tree -o back").ok();
    assert_eq!(snapshot(&root.join("back/tree")), snapshot(&root.join("tree")));
    assert_eq!((upload().ok(), proxy.count("Begin")), (String::new(), 4));

    // The size and the time stay, which a look at those alone would miss.
    let changed = root.join("tree/a/mod.rs");
    let modified = fs::metadata(&changed).unwrap().modified().unwrap();
    fs::write(&changed, "A/MOD.RS").unwrap();
    fs::File::open(&changed).unwrap().set_modified(modified).unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o644)).unwrap();
    assert_eq!(server.line("upload tree --to /projects --dry-run").ok(), "changed\t/projects/tree/a/mod.rs\n");
    assert_eq!(column(&upload().ok(), 1), ["/projects/tree/a/mod.rs"]);
    assert_eq!(server.line("history /projects/tree").ok().lines().count(), 11);

    server.line("download /projects/tree -o back").fails(0, "1 downloaded, 9 there already");
    assert_eq!(snapshot(&root.join("back/tree")), snapshot(&root.join("tree")));
    assert_eq!(files_under(root.join(".local")), [] as [&Path; 0]);

    let history = server.line("history /projects/tree/a/mod.rs").ok();
    assert_eq!(column(&history, 0), ["1", "2"]);
    let first = column(&history, 1)[0];
    assert_eq!(server.line(&format!("download /projects/tree/a/mod.rs --at {first} -o -")).ok(), "a/mod.rs");
    server.line(&format!("download /projects/tree/a --at {first} -o then")).ok();
    assert_eq!(server.read("then/a/mod.rs"), "a/mod.rs");
}

#[test]
fn a_download_keeps_local_work_and_follows_no_link() {
    let server = Server::start(&[]);
    let (root, api) = (server.dir.path(), server.admin());
    for path in ["/p/edited", "/p/linked/inner/a", "/p/link", "/p/z"] {
        api.put(path, b"vault");
    }
    let edited = server.write("p/edited", "a day's work");
    fs::set_permissions(&edited, fs::Permissions::from_mode(0o600)).unwrap();
    let outside = server.write("outside/file", "outside");
    symlink(root.join("outside"), root.join("p/linked")).unwrap();
    symlink(&outside, root.join("p/link")).unwrap();

    server.line("download /p").fails(1, "symbolic link");
    assert_eq!(
        [server.read("p/edited"), server.read("p/z"), server.read("outside/file")],
        ["vault", "vault", "outside"]
    );
    assert_eq!(files_under(root.join("outside")), [outside]);
    assert_eq!(edited.metadata().unwrap().mode() & 0o777, 0o600);
    assert_eq!(fs::read(&files_under(root.join(".local/state/chunkvault/replaced"))[0]).unwrap(), b"a day's work");
}

#[test]
fn no_path_from_a_server_leads_out_of_the_target() {
    let server = Server::start(&[]);
    server.admin().put("/p/NAME", b"x");
    for path in ["/p/../../escaped", "/escaped", "/p/unlisted/escaped", "/p"] {
        let authority = server.url.trim_start_matches("http://").to_string();
        let liar = Mock::start(move |request| {
            let reply = Message { authority: authority.clone(), ..request }.try_send().ok()?;
            let lie = reply.text().replace("/p/NAME", path);
            Some(reply.without("Content-Length").body(lie))
        });
        assert_eq!(server.line(&format!("download /p -o deep/er --url {}", liar.url)).code, 1, "{path}");
    }
    assert!(files_under(server.dir.path()).iter().all(|file| !file.ends_with("escaped")));
}

#[test]
fn files_are_listed_moved_deleted_and_restored_by_their_paths() {
    let server = Server::start(&[]);
    let api = server.admin();
    for path in ["/p/a.stp", "/p/b[1].txt", "/p/sub/c.stp", "/p/sub/deep/d.stp"] {
        api.put(path, b"12345");
    }
    let names = |line: &str| column(&server.line(line).ok(), 3).join(" ");
    assert_eq!(names("ls /p"), "a.stp b[1].txt sub/");
    assert_eq!(names("ls -R /p/sub"), "c.stp deep/ deep/d.stp");
    assert_eq!(names("ls /p/*.stp"), "/p/a.stp");
    assert_eq!(names("ls /p/b[1]*"), "/p/b[1].txt");
    assert_eq!(names("ls /*/*/*.stp"), "/p/sub/c.stp");
    assert_eq!(names("ls /p/**/*.stp"), "/p/a.stp /p/sub/c.stp /p/sub/deep/d.stp");
    server.line("ls /p/*.pdf").fails(1, "nothing matches");
    server.line("ls /absent").fails(1, "there is no file or folder /absent");
    api.upload_named("loose.stp.bak", b"x");
    api.upload_named("loose.stp", b"x");
    assert_eq!(names("ls *.stp"), "loose.stp");

    server.line("mv /p/a.stp /p/renamed.stp").ok();
    server.line("mv /p/renamed.stp /p/b[1].txt /p/sub").ok();
    server.line("mv /p/sub/c.stp /p/sub/renamed.stp").fails(1, "exists already");
    server.line("mv /p/sub/deep /archive/").ok();
    assert_eq!(
        names("ls -R /"),
        "archive/ archive/deep/ archive/deep/d.stp p/ p/sub/ p/sub/b[1].txt p/sub/c.stp p/sub/renamed.stp"
    );

    let before = api.tree();
    let id = server.line("delete /p/sub/c.stp").ok()[..32].to_string();
    server.line("delete /p /archive/deep").ok();
    assert_eq!(column(&server.line("trash").ok(), 4), ["/archive/deep/", "/p/", "/p/sub/c.stp"]);
    server.line("restore /p/sub/renamed.stp").fails(1, "restore /p");
    server.line(&format!("restore /p {id}")).ok();
    server.line("delete /p/sub/c.stp /p").ok();
    server.line("restore --since 1h").ok();
    assert_eq!(api.tree(), before);
    server.line("download README.md").fails(2, "chunkvault ls");
}

#[test]
fn private_uploads_are_seen_by_those_who_are_given_access() {
    let server = Server::start(&[]);
    let (_, bob) = (server.admin().add_user("ann"), server.admin().add_user("bob").0);
    server.write("old/a", "a");
    server.write("new/b", "b");
    let as_ann = |line: &str| server.run_as("ann", &line.split(' ').collect::<Vec<_>>());
    as_ann("upload old --to /p").ok();
    server.run_as("bob", &["upload", "old", "--to", "/p", "--private"]).fails(1, "may not make private");
    as_ann("upload old new --to /p --private").ok();
    assert_eq!(bob.tree(), ["/p", "/p/old"]);

    assert_eq!(as_ann("access /p/new bob=read").ok(), "manage\tann\nread\tbob\n");
    assert_eq!(bob.tree(), ["/p", "/p/new", "/p/new/b", "/p/old"]);
    server.write("new/c", "c");
    server.run_as("bob", &["upload", "new", "--to", "/p"]).fails(1, "nothing was sent");
    as_ann("access /p --private").ok();
    assert_eq!(column(&server.run_as("bob", &["ls", "--shared"]).ok(), 3), ["/p/new/"]);
    as_ann("access /p/new bob=write").ok();
    server.run_as("bob", &["upload", "new", "--to", "/p"]).ok();
    server.write("salary", "1");
    as_ann("upload salary --to /p --private").ok();
    as_ann("access /p bob=read").ok();
    server.run_as("bob", &["ls", "/p/salary"]).fails(1, "you may not read it");
    as_ann("access /p/new bob=none").ok();
    as_ann("access /p/new bob=none").fails(1, "no grant");
    server.run_as("bob", &["ls", "/p/new"]).fails(1, "you may not read it");
}

#[test]
fn with_a_foreign_item_server_the_commands_say_what_they_need() {
    let server = Server::start(&[]);
    let authority = server.url.trim_start_matches("http://").to_string();
    let foreign = Mock::start(move |request| {
        Some(Message { authority: authority.clone(), ..request }.try_send().ok()?.without("x-item-format"))
    });
    server.write("a", "a");
    for line in
        ["upload a --to /p", "download /p", "ls /p", "history /p", "mv /p /q", "delete /p", "restore /p", "access /p"]
    {
        server.line(&format!("{line} --url {}", foreign.url)).fails(1, "needs the built-in item server");
    }
}

#[test]
fn a_download_by_path_reads_from_the_region_that_has_the_file() {
    let world = world(2, &[]);
    let id = world.at(1).put("/p/a", b"in munich");
    let (boston, munich) = (&world.regions[0], &world.regions[1]);
    for server in [&boston.server, &world.items] {
        munich.proxy.seen.lock().clear();
        server.line("download /p").ok();
        assert_eq!((server.read("p/a").as_str(), munich.proxy.count(&id)), ("in munich", 1));
    }
    assert!(!boston.server.log().contains("event=\"download\""));
}
