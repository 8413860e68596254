//! Reading Maximo's sets.

use super::{each, started};
use crate::harness::*;

/// Four assets, whose `site` links lead to two items.
fn with_assets() -> (Server, Api) {
    let (server, admin) = started();
    let [north, south] =
        [("North", 1), ("South", 2)].map(|(name, rank)| admin.create("Site", json!({ "name": name, "rank": rank })));
    let meters = json!([{ "metername": "RUN", "reading": 5, "history": [{ "note": "old" }] }, { "metername": "TEMP", "reading": 70 }]);
    for asset in [
        json!({ "assetnum": "A1", "description": "Big pump", "cost": 10, "isrunning": true, "site_id": north,
                "installed": "2024-03-01T09:00:00+02:00", "assetmeter": meters }),
        json!({ "assetnum": "A2", "description": "Small \"pump\"", "cost": 9.5, "isrunning": false, "site_id": south,
                "installed": "2024-03-01T08:00:00+00:00", "assetmeter": [{ "metername": "RUN", "reading": 80 }] }),
        json!({ "assetnum": "A3", "description": "5* valve", "cost": 100, "status": "BROKEN", "site_id": north }),
        json!({ "assetnum": "A4", "description": "", "status": "IDLE" }),
    ] {
        let mut asset = asset;
        asset["siteid"] = "BEDFORD".into();
        admin.add_record("mxasset", asset);
    }
    (server, admin)
}

fn list(api: &Api, pairs: &[(&str, &str)]) -> Message {
    api.maximo("GET", &format!("os/mxasset?{}", query(pairs))).send()
}

#[track_caller]
fn found(api: &Api, pairs: &[(&str, &str)]) -> String {
    let page = list(api, &[pairs, &[("oslc.select", "assetnum")]].concat()).is(200).json();
    each(&page["member"], "assetnum").as_array().unwrap().iter().map(text).collect::<Vec<_>>().join(" ")
}

#[test]
fn each_operator_finds_what_it_should() {
    let (_server, admin) = with_assets();
    for (condition, expected) in [
        (r#"assetnum="A1""#, "A1"),
        (r#"assetnum = "a1" and siteid="BEDFORD""#, "A1"),
        (r#"assetnum="A1" and siteid="OTHER""#, ""),
        (r#"assetnum="A9""#, ""),
        (r#"spi:assetnum in ["A2", "A3"]"#, "A2 A3"),
        (r#"assetnum in["A2","%4"]"#, "A2 A4"),
        (r#"description="%pump%""#, "A1 A2"),
        (r#"description="Small \"pump\"""#, "A2"),
        (r#"description="5*%""#, "A3"),
        (r#"description="B*%""#, ""),
        (r#"description="x' OR 1=1 --""#, ""),
        (r#"description!="%pump%""#, "A3"),
        ("cost>9.5", "A1 A3"),
        ("cost>=9.5 and cost<100", "A1 A2"),
        ("cost<=10", "A1 A2"),
        ("cost=10", "A1"),
        ("cost!=10", "A2 A3"),
        ("cost in [9.5,100]", "A2 A3"),
        ("isrunning=true", "A1"),
        ("isrunning=1", "A1"),
        ("isrunning=false", "A2"),
        ("isrunning=0", "A2"),
        (r#"status="*""#, "A3 A4"),
        ("status=*", "A3 A4"),
        (r#"description!="*""#, "A4"),
        ("status!=*", "A1 A2"),
        (r#"assetnum!="[A1,A3]""#, "A2 A4"),
        ("assetnum!=[A1, A3]", "A2 A4"),
        (r#"installed>"2024-03-01T07:30:00Z""#, "A2"),
        (r#"installed="2024-03-01T07:00:00+00:00""#, "A1"),
        (r#"created_on>"2020-01-01""#, "A1 A2 A3 A4"),
        (r#"site_id.name="North""#, "A1 A3"),
        (r#"site_id{name="South" and rank>1}"#, "A2"),
        (r#"assetmeter.reading>60"#, "A1 A2"),
        (r#"assetmeter{metername="RUN" and reading>60}"#, "A2"),
        (r#"assetmeter.history.note="old""#, "A1"),
    ] {
        assert_eq!(found(&admin, &[("oslc.where", condition)]), expected, "{condition}");
    }
    for (condition, words) in [
        (r#"cost=1 or cost=2"#, "no `or`"),
        ("status=IDLE", "double quotes"),
        (r#"status="IDLE"#, "closing quote"),
        ("cost", "operator"),
        ("cost in []", "position 10"),
    ] {
        list(&admin, &[("oslc.where", condition)]).refuses(400, words);
    }
    list(&admin, &[("oslc.where", "a.b.c.d.e.f=1")]).refuses(413, "at most 4");
    list(&admin, &[("oslc.where", &["a=1"; 501].join(" and "))]).refuses(413, "at most 500");
    assert_eq!(found(&admin, &[("oslc.where", &["a!=1"; 250].join(" and "))]), "");
}

#[test]
fn no_condition_is_passed_over() {
    let (_server, admin) = with_assets();
    assert_eq!(found(&admin, &[("oslc.where", "cost>9"), ("oslc.where", "COST<100")]), "A1 A2");
    list(&admin, &[("oslc.where", "_rowstamp>5")]).refuses(501, "stamps");
    list(&admin, &[("oslc.orderBy", "-_rowstamp")]).refuses(501, "stamps");
    admin
        .maximo("POST", "os/mxasset")
        .overriding("GET")
        .body("oslc.where=cost>9")
        .send()
        .refuses(400, "x-method-override");
}

#[test]
fn a_client_searches_text_in_the_fields_that_it_names() {
    let (_server, admin) = with_assets();
    let search = |terms| found(&admin, &[("oslc.searchTerms", terms), ("searchAttributes", "description,status")]);
    assert_eq!((search(r#""PUMP""#), search(r#""valve","idle""#)), ("A1 A2".into(), "A3 A4".into()));
    list(&admin, &[("oslc.searchTerms", r#""pump""#)]).refuses(400, "searchAttributes");
}

#[test]
fn an_order_needs_its_signs() {
    let (_server, admin) = with_assets();
    assert_eq!(found(&admin, &[("oslc.orderBy", "-cost")]), "A3 A1 A2 A4");
    assert_eq!(found(&admin, &[("oslc.orderBy", "-site_id.rank,+spi:description")]), "A2 A3 A1 A4");
    list(&admin, &[("oslc.orderBy", "cost")]).refuses(400, "sign");
}

#[test]
fn a_selection_shows_fields_children_links_and_counts() {
    let (server, admin) = with_assets();
    let href = format!("{}/maximo/oslc/os/mxasset/_QTEvQkVERk9SRA--", server.url);
    let first = |pairs: &[(&str, &str)]| list(&admin, pairs).is(200).json()["member"][0].take();
    assert_eq!(first(&[("unknown", "ignored")]), json!({ "href": href }));

    let plain = first(&[("oslc.select", "assetnum,missing")]);
    assert_eq!(plain["assetmeter_collectionref"], format!("{href}/assetmeter"));
    let bare = first(&[("oslc.select", "assetnum,missing"), ("ignorecollectionref", "1"), ("_dropnulls", "0")]);
    let doclinks = json!({ "href": format!("{href}/doclinks") });
    assert_eq!(
        bare,
        json!({ "href": href, "_rowstamp": plain["_rowstamp"], "assetnum": "A1", "missing": null, "doclinks": doclinks })
    );
    assert!(plain.get("missing").is_none());

    let nested = first(&[(
        "oslc.select",
        "assetmeter{reading,history{*}},site_id.name,site_id.rank,assetmeter._dbcount,created_on",
    )]);
    assert_eq!(each(&nested["assetmeter"], "reading"), json!([5, 70]));
    assert_eq!(nested["assetmeter"][0]["history"][0]["note"], "old");
    assert_eq!(
        (&nested["site_id"], &nested["assetmeter._dbcount"]),
        (&json!({ "name": "North", "rank": 1 }), &json!(2))
    );
    assert!(text(&nested["created_on"]).ends_with("+00:00"));
    assert_eq!(first(&[("oslc.select", "rel.site_id{name}")])["site_id"], json!([{ "name": "North" }]));
    assert_eq!(each(&first(&[("oslc.select", "rel.assetmeter{reading}")])["assetmeter"], "reading"), json!([5, 70]));

    let trimmed = |name, value| each(&first(&[("oslc.select", "*"), (name, value)])["assetmeter"], "metername");
    assert_eq!(trimmed("asset.assetmeter.where", "reading>10"), json!(["TEMP"]));
    assert_eq!(trimmed("asset.assetmeter.limit", "1"), json!(["RUN"]));
    assert_eq!(trimmed("asset.assetmeter.orderBy", "-reading"), json!(["TEMP", "RUN"]));
    list(&admin, &[("oslc.select", "a{b")]).refuses(400, "`}`");
}

#[test]
fn a_client_reads_a_record_whole_or_by_oslc_properties_and_its_children_as_a_set() {
    let (_server, admin) = with_assets();
    let record = admin.record("os/mxapiasset/_QTEvQkVERk9SRA--");
    assert_eq!((&record["cost"], &record["assetmeter"][0]["history"][0]["note"]), (&json!(10), &json!("old")));
    assert!(text(&record["href"]).contains("/mxapiasset/"));
    let chosen = admin.record(&format!("{}?oslc.properties=cost", text(&record["href"])));
    assert!(chosen["cost"] == 10 && chosen.get("description").is_none());

    let rows = admin.record(
        &format!("{}?oslc.select=*&oslc.where=reading>10", text(&record["assetmeter_collectionref"]))
            .replace('>', "%3E"),
    );
    assert_eq!(rows["member"], json!([record["assetmeter"][1]]));
    assert_eq!(admin.record(&text(&rows["member"][0]["href"])), record["assetmeter"][1]);
    admin.maximo("GET", &text(&rows["member"][0]["href"]).replace("_QTEv", "_QTIv")).send().refuses(404, "no row");
    admin.maximo("GET", "os/mxasset/_bm9uZQ--").send().refuses(404, "no record");
}

#[test]
fn a_client_pages_by_number_from_one_or_by_the_links() {
    let (_server, admin) = with_assets();
    let page =
        |number| list(&admin, &[("oslc.pageSize", "3"), ("pageno", number), ("collectioncount", "1")]).is(200).json();
    let (first, second) = (page("1"), page("2"));
    let info = &first["responseInfo"];
    assert_eq!((&info["pagenum"], &info["totalCount"], &info["totalPages"]), (&json!(1), &json!(4), &json!(2)));
    assert!(info.get("previousPage").is_none() && second["responseInfo"].get("nextPage").is_none());
    assert_eq!(admin.record(&text(&info["nextPage"]["href"]))["member"], second["member"]);
    assert_eq!(admin.record(&text(&second["responseInfo"]["previousPage"]["href"]))["member"], first["member"]);
    assert_eq!(found(&admin, &[("oslc.pageSize", "3"), ("pageno", "2")]), "A4");
    assert!(list(&admin, &[("oslc.pageSize", "4")]).json()["responseInfo"].get("nextPage").is_none());

    assert_eq!(list(&admin, &[("count", "1"), ("oslc.where", "cost>9")]).json(), json!({ "totalCount": 3 }));
    list(&admin, &[("oslc.pageSize", "1001")]).refuses(400, "at most 1000");
    list(&admin, &[("pageno", "0")]).refuses(400, "pageno");
}

#[test]
fn stable_paging_skips_nothing_when_earlier_records_go() {
    let (_server, admin) = with_assets();
    let mut next =
        Some("os/mxasset?stablepaging=true&oslc.pageSize=1&oslc.select=assetnum&oslc.orderBy=-assetnum".to_string());
    let mut seen = Vec::new();
    while let Some(link) = next {
        let page = admin.record(&link);
        assert!(page["responseInfo"].get("previousPage").is_none());
        seen.push(text(&page["member"][0]["assetnum"]));
        admin.maximo("DELETE", &text(&page["member"][0]["href"])).send().is(200);
        next = page["responseInfo"]["nextPage"]["href"].as_str().map(String::from);
    }
    assert_eq!(seen, ["A4", "A3", "A2", "A1"]);
}

#[test]
fn a_client_of_the_namespaced_form_finds_every_prefix() {
    let (server, admin) = with_assets();
    let get = |path: &str| admin.request("GET", path.strip_prefix(&server.url).unwrap_or(path)).send();
    let body = json!({ "spi:assetnum": "A0", "spi:assetmeter": [{ "spi:metername": "RUN" }] });
    let href = admin.request("POST", "/maximo/oslc/os/mxasset").json_body(&body).send().is(201).location();
    assert_eq!(get("/maximo/oslc/os/mxasset").json()["rdfs:member"][4], json!({ "rdf:resource": href }));

    let options =
        "oslc.select=spi:assetnum,spi:assetmeter{*}&oslc.orderBy=-spi:assetnum&oslc.pageSize=4&collectioncount=1";
    let info = get(&format!("/maximo/oslc/os/mxasset?{options}")).json()["oslc:responseInfo"].take();
    assert_eq!(info["oslc:totalCount"], 5);
    let last = get(&text(&info["oslc:nextPage"]["rdf:resource"])).json();
    assert!(last["oslc:responseInfo"]["oslc:previousPage"]["rdf:resource"].is_string());
    let record = &last["rdfs:member"][0];
    assert_eq!((&record["rdf:about"], &record["spi:assetmeter"][0]["spi:metername"]), (&json!(href), &json!("RUN")));

    admin.attaching(&href, "a.txt", b"hi").send().is(201);
    let described =
        get(&text(&record["spi:doclinks"]["rdf:resource"])).json()["rdfs:member"][0]["wdrs:describedBy"].take();
    let strings = ["dcterms:title", "dcterms:description", "spi:urlType"].map(|name| text(&described[name]));
    assert_eq!(strings, ["a.txt", "", "FILE"]);
    let error = get("/maximo/oslc/os/mxasset/_bm8-").is(404).json()["oslc:Error"].take();
    assert_eq!((&error["oslc:statusCode"], &error["spi:reasonCode"]), (&json!("404"), &json!("not_found")));
    assert!(error["oslc:message"].is_string());
}

#[test]
fn a_client_spells_paths_and_queries_loosely_and_may_name_its_own_root() {
    let (_server, admin) = with_assets();
    for path in [
        "/maximo/oslc/os/mxasset/?&lean=1",
        "/MAXIMO/OSLC/OS/MXASSET?&LEAN=1&",
        "/maximo/api/os/MxApiAsset//?lean=true",
    ] {
        let member = admin.request("GET", path).send().is(200).json()["member"][0].take();
        assert_eq!(
            admin.record(&format!("{}/AssetMeter/", text(&member["href"])))["member"].as_array().unwrap().len(),
            2
        );
    }
    let page = admin.maximo("GET", "os/mxasset").header("x-public-uri", "https://mx.test:9443/in/oslc/").send().json();
    assert_eq!(page["member"][0]["href"], "https://mx.test:9443/in/oslc/os/mxasset/_QTEvQkVERk9SRA--");
}

#[test]
fn what_is_out_of_scope_is_refused_by_name_and_a_client_gets_json_for_every_failure() {
    let (_server, admin) = started();
    for (path, name) in [
        ("script/run", "automation scripts"),
        ("os/mxapiautoscript", "automation scripts"),
        ("os/mxwo/_MQ--?action=wsmethod:changeStatus", "actions"),
        ("os/mxwo?savedQuery=mine", "saved queries"),
        ("os/mxwo?querytemplate=a", "query templates"),
        ("os/mxwo?oslc.select=exp.total", "formulas"),
        ("os/mxdomain", "domains"),
        ("os/mxwo/_MQ--/getlist~status", "lookups"),
        ("os/mxasset?attributesearch=[a]", "classification search"),
        ("os/mxoperloc/_MQ--/syschildren.mxoperloc", "hierarchies"),
        ("glcomp", "hierarchies"),
        ("os/mxwo?checkesig=1", "e-signatures"),
        ("os/mxwo?interactive=1", "prompts"),
        ("os/mxapitenantreg", "tenants"),
        ("os/mxperuser", "users and passwords"),
        ("os/User", "users and passwords"),
        ("os/mxapiprop", "system properties"),
        ("members/thisserver/log", "logs"),
        ("os/mxwo?gbcols=status", "gbcols"),
        ("os/mxwo?distinct=status", "distinct"),
        ("os/mxwo?tlrange=-3M", "tlrange"),
        ("os/mxwo?_format=xml", "_format"),
        ("jsonschemas/mxwo", "jsonschemas"),
        ("apimeta", "apimeta"),
    ] {
        for method in ["GET", "POST"].into_iter().filter(|method| *method == "GET" || !path.contains("oslc.select")) {
            admin.maximo(method, path).send().refuses(501, name);
        }
    }
    admin.request("GET", "/maxrest/rest/mbo/asset?lean=1").send().refuses(501, "/maxrest/rest");
    admin.maximo("GET", "os/mxwo?_format=json&interactive=0").send().is(200);

    admin.maximo("GET", "nothing").send().refuses(404, "no such path");
    admin.request("GET", "/maximo/ui/login?lean=1").send().refuses(404, "/maximo/oslc");
    admin.maximo("PUT", "os/mxwo").send().refuses(405, "PUT");
    admin.maximo("POST", "os/mxwo").body("{").send().refuses(400, "JSON");
    admin.maximo("POST", "os/mxwo").header("Content-Encoding", "gzip").body("{}").send().refuses(415, "gzip");
    admin.maximo("GET", "os/mx%3Cwo").send().refuses(400, "not a name");
}
