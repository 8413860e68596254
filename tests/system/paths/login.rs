//! `login` and `logout`.

use std::os::unix::fs::MetadataExt;

use crate::harness::*;

const SAVED: &str = ".config/chunkvault/logins.json";

#[test]
fn a_login_lasts_until_the_logout_and_keeps_no_password() {
    let mut server = Server::start(&[]);
    let url = server.url.clone();
    server.admin().add_user("ann");
    server.variables.clear();
    server.piped(&format!("login {url} --user ann"), "wrong\n").fails(1, "password is wrong");
    server.piped(&format!("login {url} --user ann"), "secret\n").fails(0, "signed in as ann");
    let saved = server.read(SAVED);
    assert!(!saved.contains("secret") && !saved.to_uppercase().contains(&md5_hex("secret")));
    assert_eq!(server.dir.path().join(SAVED).metadata().unwrap().mode() & 0o077, 0);

    let without_url = |arguments: &[&str]| Output::of(server.command(arguments).env_remove("CHUNKVAULT_URL"));
    without_url(&["upload", "input", "--to", "/p"]).ok();
    assert!(without_url(&["history", "/p/input"]).ok().contains("\tann\t"));
    server.line("ls --user bob").fails(1, "no credentials for bob");

    // Many commands find the access token run out together, and a refresh token works only once.
    let mut expired: Value = serde_json::from_str(&saved).unwrap();
    expired["servers"][&url]["expires_unix"] = 0.into();
    server.write(SAVED, expired.to_string());
    let commands: Vec<_> = (0..6)
        .map(|_| server.command(&["ls", "/absent*"]).stderr(std::process::Stdio::piped()).spawn().unwrap())
        .collect();
    for command in commands {
        assert!(String::from_utf8(command.wait_with_output().unwrap().stderr).unwrap().contains("nothing matches"));
    }

    let renewed = server.read(SAVED);
    assert_ne!(renewed, saved);
    without_url(&["logout"]).fails(0, "signed ann out");
    server.line("ls").fails(1, "chunkvault login");
    server.write(SAVED, renewed);
    server.line("ls").fails(1, "the login has ended");
}
