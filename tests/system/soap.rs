//! The SOAP route, and the AML that its clients need.

use crate::harness::*;

fn located(id: &str) -> String {
    format!(
        r#"<Relationships><Item type="Located" action="add" id="{}"><file_version>1</file_version><related_id>{VAULT_ID}</related_id><source_id>{id}</source_id></Item></Relationships>"#,
        new_id()
    )
}

#[test]
fn a_dotnet_client_has_its_whole_conversation() {
    let server = Server::start(&[]);
    server.admin().add_user("designer");
    let call = |method: &str, url: &str, action: &str| {
        let signed = request(method, url)
            .header("AUTHUSER", "designer")
            .header("AUTHPASSWORD", md5_hex("secret").to_lowercase());
        signed.header("DATABASE", "InnovatorSolutions").header("SOAPAction", format!("\"{action}\""))
    };
    let ask = |action: &str, aml: &str| {
        call("POST", &format!("{}/Server/InnovatorServer.aspx", server.url), action).body(envelope(aml)).send().is(200)
    };

    let user = ask("ValidateUser", "").text();
    assert!(user.starts_with("<SOAP-ENV:Envelope ") && user.contains("<SOAP-ENV:Body><Result><id>"));
    assert_eq!((element(&user, "login_name"), element(&user, "database")), ("designer", "InnovatorSolutions"));
    for name in
        ["default_language_code", "default_language_suffix", "language_code", "language_suffix", "locale", "time_zone"]
    {
        element(element(&user, "i18nsessioncontext"), name);
    }
    let versions = ask(
        "ApplyItem",
        r#"<Item type="Variable" action="get" select="name,value"><name condition="like">Version*</name></Item>"#,
    )
    .text();
    assert!(element(&versions[versions.find("<name>VersionMajor").unwrap()..], "value").parse::<u32>().unwrap() > 9);
    let priorities = r#"<Relationships><Item type="ReadPriority" action="get" select="priority, related_id" expand="1" orderBy="priority"/></Relationships>"#;
    let me = ask(
        "ApplyItem",
        &format!(
            r#"<Item type="User" action="get" select="default_vault" expand="1"><id>{}</id>{priorities}</Item>"#,
            element(&user, "id")
        ),
    )
    .text();
    let vault_url = element(element(&me, "default_vault"), "vault_url");

    let begin = || element(&call("POST", vault_url, "BeginTransaction").send().is(200).text(), "Result").to_string();
    let upload = |transaction: &str, id: &str, bytes: &[u8]| {
        for (index, chunk) in bytes.chunks(16 * MIB).enumerate() {
            let range = format!("bytes {}-{}/{}", index * 16 * MIB, index * 16 * MIB + chunk.len() - 1, bytes.len());
            call("POST", &format!("{vault_url}?fileId={id}"), "UploadFile")
                .header("transactionid", transaction)
                .header("Content-Range", range)
                .body(chunk)
                .send()
                .is(200);
        }
    };
    let (transaction, files) = (begin(), [33 * MIB, 1000].map(|size| (new_id(), content("dotnet", size))));
    let mut rows = String::new();
    for (id, bytes) in &files {
        upload(&transaction, id, bytes);
        let more = format!(
            r"<actual_filename>C:\cad\a.stp</actual_filename><checkedout_path>C:\cad</checkedout_path><file_size>{}</file_size><checksum>{}</checksum>{}",
            bytes.len(),
            md5_hex(bytes),
            located(id)
        );
        rows += &format!(
            r#"<Item type="Document File" action="add"><related_id>{}</related_id></Item>"#,
            file_aml(id, "a.stp", &more)
        );
    }
    let document = format!(
        r#"<Item type="Document" action="add" isNew="1" isTemp="1"><item_number>D-1</item_number><Relationships>{rows}</Relationships></Item>"#
    );
    call("POST", vault_url, "CommitTransaction")
        .header("transactionid", &transaction)
        .form(&[("xmldata", envelope(&document).as_bytes())])
        .send()
        .succeeds()
        .says("D-1");
    let (regretted, regretted_file) = (begin(), new_id());
    upload(&regretted, &regretted_file, b"draft");
    call("POST", vault_url, "RollbackTransaction").header("transactionid", &regretted).send().is(200);

    let get = |id: &str| {
        format!(
            r#"<Item type="File" action="get" id="{id}" select="id,filename"><Relationships><Item type="Located" action="get" select="id,related_id,file_version"><related_id><Item type="Vault" select="id,vault_url" action="get"/></related_id></Item></Relationships></Item>"#
        )
    };
    for (id, bytes) in &files {
        let file = ask("ApplyItem", &get(id)).text();
        assert!(
            call(
                "GET",
                &format!("{}?dbName=InnovatorSolutions&fileId={id}&fileName=a.stp", element(&file, "vault_url")),
                ""
            )
            .send()
            .body
                == *bytes
        );
        server.admin().reads(id, bytes);
    }
    ask("ApplyItem", &get(&regretted_file)).says("<faultcode>0</faultcode>");
    ask("ApplyItem", &format!(r#"<Item type="File" action="delete" id="{}"/>"#, files[1].0)).succeeds();
    assert_eq!(
        server.admin().get("Document?$expand=Document_File")["value"][0]["Document_File"].as_array().unwrap().len(),
        1
    );
    ask("Logoff", "").succeeds();
}

#[test]
fn a_transaction_may_change_routes_and_reads_the_same() {
    let server = Server::start(&[]);
    let api = server.admin();
    for [first, second] in [ROUTES, [Route::Soap, Route::OData]] {
        let (transaction, id) = api.on(first).stage(b"either way");
        api.on(second).commit(&transaction, &[&id]).send().succeeds();
        api.reads(&id, b"either way");
        assert_eq!(api.get(&format!("File('{id}')"))["file_size"], 10);
    }
}

#[test]
fn errors_are_faults_under_an_error_status() {
    let server = Server::start(&[]);
    let api = server.admin().on(Route::Soap);
    let (transaction, id) = api.stage(b"solid");
    api.chunk(&transaction, &id, 0, b"other", 5).send().fails(409, "chunk_conflict");
    api.chunk(&transaction, &id, 0, b"solid", 5).without("Authorization").send().fails(401, "unauthorized");
    api.call("<Frob>", "").send().fails(400, "bad_request").says("&lt;frob&gt;");
    let checksum = |of: &str| file_aml(&id, "a", &format!("<checksum>{}</checksum>", md5_hex(of)));
    api.commit_aml(&transaction, &checksum("other")).send().fails(400, "checksum_mismatch");
    let entity = format!("<!DOCTYPE x [<!ENTITY e 'boom'>]>{}", envelope(&file_aml(&id, "&e;", "")));
    api.bare_commit(&transaction).form(&[("XMLData", entity.as_bytes())]).send().fails(400, "bad_request").says("DTD");
    for smuggled in [located(&id).replace("Relationships", "AML"), file_aml(&new_id(), "b", "").replace("add", "merge")]
    {
        api.commit_aml(&transaction, &format!("{}{smuggled}", checksum("solid"))).send().fails(400, "bad_request");
    }
    api.commit_aml(&transaction, &checksum("solid")).send().succeeds();
}

#[test]
fn one_request_uploads_and_commits_with_credentials_after_the_files() {
    let server = Server::start(&[]);
    let (api, ids, bytes) = (server.admin(), [new_id(), new_id()], content("at once", 20 * MIB));
    let aml = envelope(&format!("<AML>{}{}</AML>", file_aml(&ids[0], "large", ""), file_aml(&ids[1], "empty", "")));
    let send = |bytes: &[u8], password: &str| {
        let password = md5_hex(password);
        let fields = [
            ("SOAPACTION", "ApplyItem"),
            ("VAULTID", VAULT_ID),
            ("XMLdata", &aml),
            ("AUTHUSER", "admin"),
            ("AUTHPASSWORD", &password),
            ("DATABASE", "InnovatorSolutions"),
        ];
        let fields: Vec<_> = [(&*ids[0], bytes), (&*ids[1], &[][..])]
            .into_iter()
            .chain(fields.map(|(name, value)| (name, value.as_bytes())))
            .collect();
        request("POST", &format!("{}/vault/vaultserver.aspx", server.url)).form(&fields).send()
    };
    send(&bytes, "wrong").fails(401, "unauthorized");
    let first = send(&bytes, ADMIN_PASSWORD).succeeds();
    assert_eq!(send(&bytes, ADMIN_PASSWORD).text(), first.text());
    send(b"other bytes", ADMIN_PASSWORD).fails(409, "file_id_taken");
    api.reads(&ids[0], &bytes);
    api.reads(&ids[1], b"");
    eventually("nothing is left open", || server.staged_files() == 0 && server.status()["open_transactions"] == 0);
}

#[test]
fn one_request_may_be_repeated_while_the_first_is_under_way() {
    let server = Server::start(&[]);
    let api = server.admin().on(Route::Soap);
    for _ in 0..5 {
        let id = new_id();
        let request = api
            .call("ApplyItem", "")
            .form(&[(&id, b"solid"), ("XMLdata", envelope(&file_aml(&id, "a", "")).as_bytes())]);
        std::thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(|| request.send().succeeds()))));
    }
    let (transaction, id) = (api.begin(), new_id());
    let with_file = api
        .bare_commit(&transaction)
        .form(&[(&id, b"solid"), ("XMLdata", envelope(&file_aml(&id, "a", "")).as_bytes())]);
    assert_eq!(with_file.send().succeeds().text(), with_file.send().text());
}

#[test]
fn xml_comes_in_any_dress_and_text_stays_text() {
    let server = Server::start(&[]);
    let api = server.admin().on(Route::Soap);
    let dresses: [fn(String) -> Vec<u8>; 4] = [
        |xml| format!("\u{feff}<?xml version=\"1.0\" encoding=\"utf-8\"?>\r\n{xml}").into(),
        |xml| {
            format!("\u{feff}<?xml version=\"1.0\" encoding=\"utf-16\"?>{xml}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |xml| xml.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |xml| {
            xml.replace("s:", "SOAP-ENV:")
                .replace("xmlns:s", "xmlns:SOAP-ENV")
                .replace("ApplyItem", "m:ApplyItem")
                .into()
        },
    ];
    for dress in dresses {
        let (transaction, id) = api.stage(b"solid");
        let xml = dress(envelope(&file_aml(&id, "<![CDATA[<b>]]> &amp; &#x56F3;ü", "")));
        api.bare_commit(&transaction)
            .form(&[("XMLData", &xml)])
            .send()
            .succeeds()
            .says("<filename>&lt;b&gt; &amp; 図ü</filename>");
        assert_eq!(api.get(&format!("File('{id}')"))["filename"], "<b> & 図ü");
    }
}

#[test]
fn aml_adds_edits_merges_queries_and_deletes_the_items_of_odata() {
    let server = Server::start(&[]);
    let (api, id) = (server.admin(), new_id());
    let part = |action: &str, inside: &str| {
        api.aml(&format!(r#"<Item type="Part" action="{action}" id="{id}">{inside}</Item>"#))
    };
    part("edit", "<name>x</name>").says("<faultcode>0</faultcode>");
    let row = |order: u32| {
        format!(
            r#"<Item type="Part CAD" action="add"><sort_order>{order}</sort_order><related_id><Item type="CAD" action="add"><name>cad_{order}</name></Item></related_id></Item>"#
        )
    };
    part("merge", &format!("<name>gear</name><Relationships>{}{}</Relationships>", row(10), row(9))).succeeds();
    part("merge", "<cost>4</cost>").succeeds();
    part("add", "").says("exists already");
    assert_eq!(api.get("Part?$filter=cost eq 4 and name eq 'gear'")["value"][0]["id"], id);
    let rows = part("get", r#"<Relationships><Item type="Part CAD" action="get" orderBy="sort_order" select="related_id(name)"/></Relationships>"#).text();
    assert!(rows.find("<name>cad_9").unwrap() < rows.find("<name>cad_10").unwrap() && !rows.contains("<sort_order"));
    let like = |pattern: &str| {
        api.aml(&format!(r#"<Item type="CAD" action="get"><name condition="like">{pattern}</name></Item>"#))
            .text()
            .matches("<Item ")
            .count()
    };
    assert_eq!([like("cad%"), like("*_9"), like("c_d%")], [2, 1, 0]);
    api.aml(r#"<AML><Item type="Part" action="add"/><Item type="Part" action="add" id="bad"/></AML>"#)
        .says("32 hex digits");
    part("delete", "").succeeds();
    assert_eq!((api.get("Part/$count"), api.get("Part_CAD/$count")), (json!(0), json!(0)));
}

#[test]
fn what_aml_does_not_cover_is_a_fault_that_names_it() {
    let server = Server::start(&[]);
    let api = server.admin();
    let id = api.create("Part", json!({ "name": "kept" }));
    for (aml, named) in [
        (r#"<Item type="Part" action="delete" where="1=1"/>"#.to_string(), "where"),
        (r#"<Item type="Part" action="get" queryDate="2025-01-01"/>"#.into(), "queryDate"),
        (r#"<Item type="Part" action="get" queryType="Released"/>"#.into(), "Released"),
        (r#"<Item type="Part" action="get" returnMode="some"/>"#.into(), "returnMode"),
        (r#"<Item type="Part" action="get"><cost condition="near">1</cost></Item>"#.into(), "near"),
        (r#"<Item type="Part" action="get"><id condition="in">select id from x</id></Item>"#.into(), "sub-select"),
        (format!(r#"<Item type="Part" action="delete"><id condition="ne">{id}</id></Item>"#), "condition"),
        (r#"<Item type="Part" action="copyAsNew"/>"#.into(), "copyAsNew"),
        (r#"<Item type="SQL" action="get"/>"#.into(), "SQL"),
        ("<sql>drop table items</sql>".into(), "sql"),
        (format!(r#"<Item type="Part" action="delete" id="{id}"><name>another</name></Item>"#), "name"),
    ] {
        let reply = api.aml(&aml).is(200).text();
        assert!(element(&reply, "faultstring").contains(named) && element(&reply, "faultcode") != "0", "{reply}");
    }
    api.request("POST", "/Server/InnovatorServer.aspx").header("SOAPAction", "ApplySQL").send().says("ApplySQL");
    api.get(&format!("Part('{id}')"));
}
