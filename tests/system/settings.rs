//! Flags, variables and the config file, as people really write them.

use std::fs;

use crate::harness::*;

/// The limit on a file's size, as its refusal names it.
fn file_limit(server: &Server) -> u64 {
    let api = server.admin();
    let message = api.chunk(&api.begin(), &new_id(), 0, b"a", 1 << 50).send().is(413).json()["message"].to_string();
    message.matches(char::is_numeric).collect::<String>().parse().unwrap()
}

#[test]
fn flag_beats_environment_beats_file() {
    let mut server = Server::new(&["--config", "vault.toml"]);
    fs::write(
        server.dir.path().join("vault.toml"),
        "max_file_size = 1\nmd5 = 'always'\ncors-origins = ['https://a.example/']\n",
    )
    .unwrap();
    server = server.with("CHUNKVAULT_MAX_FILE_SIZE", "").started();
    assert_eq!(file_limit(&server), 1);
    server = server.with("CHUNKVAULT_MAX_FILE_SIZE", "2").started();
    assert_eq!(file_limit(&server), 2);
    server.flags.extend(["--max-file-size".into(), "3".into()]);
    assert_eq!(file_limit(&server.started()), 3);
}

#[test]
fn a_config_file_and_a_secret_mean_the_same_however_they_are_saved() {
    let savings: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for save in savings {
        let mut server =
            Server::new(&[]).with("CHUNKVAULT_CONFIG", "vault.toml").with("CHUNKVAULT_ADMIN_PASSWORD_FILE", "secret");
        server.variables.remove("CHUNKVAULT_ADMIN_PASSWORD");
        fs::write(server.dir.path().join("vault.toml"), save("# Größe\nmax-file-size = \"10 GiB\"\n")).unwrap();
        fs::write(server.dir.path().join("secret"), save(&format!("{ADMIN_PASSWORD}\n"))).unwrap();
        assert_eq!(file_limit(&server.started()), 10 << 30);
    }
}

#[test]
fn a_bad_setting_is_an_error_that_names_it() {
    let mut server = Server::new(&["--config", "vault.toml"]);
    for (text, named) in [
        (&b"max_fil_size = 1"[..], "unknown key \"max_fil_size\""),
        (b"admin_password = 'x'", "secrets come from the environment"),
        (b"transaction-ttl = 30", "\"transaction-ttl\": invalid value"),
        (b"[limits]\nmax-files = 1", "unknown key \"limits\""),
        (b"max-files = ", "line 1"),
        (b"database = 'M\xfcller'", "save it as UTF-8"),
        (b"item-server = 'plm.example.com'", "http://"),
        (b"store = 'ftp://host/x'", "no ftp:// store"),
        (b"tls-cert = 'cert.pem'", "--tls-key"),
    ] {
        fs::write(server.dir.path().join("vault.toml"), text).unwrap();
        server.refuses_to_start(named);
    }
    assert!(
        Server::new(&[])
            .with("CHUNKVAULT_MAX_FIELS", "1")
            .started()
            .log()
            .contains("CHUNKVAULT_MAX_FIELS is no setting")
    );
}
