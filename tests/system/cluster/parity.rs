//! The two databases give the same answers, also for values that no sensible client stores.

use super::*;

/// As JSON. Each is stored under a property without a declared type, under an indexed one, and in a declared type.
const VALUES: &str = r#"[
    null, true, false, 0, 1, -1, 9, 10, 1.0, 1.50, -2.5, 1e3, 0.1, 9007199254740993, 9007199254740992, 9223372036854775807,
    "", " ", "0", "1", "01", "+1", "1.0", "1.5", ".5", "5.", "1e3", "1E+3", "1e999", "-", "10", "9", " 9", "0x10", "inf", "NaN",
    "true", "TRUE", "a", "A", "ab", "aB", "a b", "a%", "a_", "a\\b", "a'b", "a\u0001b", "b", "Z", "_",
    "ä", "Ä", "ß", "ẞ", "straße", "STRASSE", "İ", "ı", "I", "i", "Σ", "σ", "ς", "Жук", "жук", "𐐀", "𐐨", "日本", "😀",
    "pump housing", "Pump-Housing 2", "housing of a pump", "pumpen", "größe: 5mm", [1],
    "2024-02-29", "2024-02-29T13:45:00", "2024-02-29 13:45", "2024-02-29T13:45:00Z", "2024-02-29T15:45:00+02:00",
    "2024-02-29T13:45:00.250", "2024-02-29T13:45:00.2500001", "2024-02-29T1:5:7", "2024-03-01T00:15:00 UTC",
    "2024-02-29T23:45:00-00:30", "2023-02-29", "2024-13-01", "2024-02-29T24:00", "2024-02-29T13:45:60", "2024-02-29Tx"
]"#;

fn queries() -> Vec<String> {
    let literals = ["null", "true", "false", "1", "9", "1.5", "1000", "9007199254740992"].map(String::from);
    let texts = ["", "1", "1.0", "1.5", "a", "A", "ä", "a''b", "a%25", "[1]", "2024-02-29T13:45:00"]
        .map(|text| format!("'{text}'"));
    let mut queries = Vec::new();
    for name in ["plain", "name", "keyed_name", "sort_order"] {
        for direction in ["asc", "desc"] {
            queries.push(format!("$orderby={name} {direction}"));
        }
    }
    for name in ["plain", "name"] {
        for operator in ["eq", "ne", "lt", "ge"] {
            let compare = |literal| format!("$filter={name} {operator} {literal}");
            queries.extend(literals.iter().chain(&texts).map(compare));
        }
        for function in ["contains", "startswith", "endswith"] {
            let call = |text| format!("$filter=not {function}({name},'{text}')");
            queries.extend(["", "A", "%25", "_", "%5C", "ä", "1", "%01"].map(call));
        }
    }
    queries
}

fn conditions() -> Vec<String> {
    let mut conditions = Vec::new();
    for name in ["plain", "name"] {
        let mut add = |condition: &str, texts: &[&str]| {
            conditions.extend(texts.iter().map(|text| format!(r#"<{name} condition="{condition}">{text}</{name}>"#)));
        };
        let texts =
            ["1", "1.0", "1e3", "A", "Ä", "STRAßE", "ẞ", "İ", "ς", "ЖУК", "𐐀", "true", "2024-02-29T14:45:00+01:00"];
        for condition in ["eq", "ne", "gt", "le"] {
            add(condition, &texts);
        }
        add("like", &["a*", "*Ä*", "a[%]", "*ß*", "1*", "*\\*", "ж%"]);
        add("in", &["'a','Ä','ЖУК'", "1,10", "'1.5','x'"]);
    }
    conditions
}

/// Fills a server, and returns each question with the numbers of the values that it finds.
fn answers(server: &Server) -> Vec<(String, Value)> {
    let api = server.admin();
    let values: Vec<Value> = serde_json::from_str(VALUES).unwrap();
    for (number, value) in values.iter().enumerate() {
        for set in ["Thing", "Declared"] {
            let id = format!("{}{number:030X}", if set == "Thing" { "AA" } else { "BB" });
            api.write(
                "POST",
                set,
                json!({ "id": id, "number": number, "plain": value, "name": value, "sort_order": value }),
            );
        }
        api.write("POST", "mxasset", json!({ "assetnum": format!("A{number:03}"), "description": value }));
    }
    let dates = json!({ "name": "plain", "data_type": "date" });
    api.create(
        "ItemType",
        json!({ "name": "Declared", "Property": [dates, { "name": "name", "data_type": "decimal" }] }),
    );
    assert!(api.get("Thing/$count").as_u64().unwrap() > 80);

    let mut answers = Vec::new();
    for set in ["Thing", "Declared"] {
        for query in queries() {
            let mut reply = api
                .odata("GET", &format!("{set}?$select=number&{query}"))
                .header("Prefer", "odata.maxpagesize=40")
                .send();
            let mut numbers = vec![json!(reply.status())];
            while let Some(page) = reply.json()["value"].as_array() {
                numbers.extend(page.iter().map(|item| item["number"].clone()));
                let Some(next) = reply.json()["@odata.nextLink"].as_str().map(String::from) else { break };
                reply = api.request("GET", next.strip_prefix(&api.url).unwrap()).send().is(200);
            }
            answers.push((format!("{set}?{query}"), numbers.into()));
        }
        for condition in conditions() {
            let reply =
                api.aml(&format!(r#"<Item type="{set}" action="get" select="number">{condition}</Item>"#)).text();
            let numbers: Vec<_> = reply.split("<number>").skip(1).map(|rest| rest.split('<').next()).collect();
            answers.push((format!("{set} {condition}"), json!(numbers)));
        }
    }
    for search in ["pump", "HOUSING pump", "pum*", "*", "größe", "5mm", "жук", "1"] {
        let query = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("lean", "1"), ("oslc.select", "assetnum"), ("searchAttributes", "description")])
            .append_pair("oslc.searchTerms", &format!("\"{search}\""))
            .finish();
        let found = api.request("GET", &format!("/maximo/oslc/os/mxasset?{query}")).send().is(200).json();
        let numbers: Vec<_> = found["member"].as_array().unwrap().iter().map(|record| &record["assetnum"]).collect();
        answers.push((search.into(), json!(numbers)));
    }
    answers
}

#[test]
#[ignore = "needs PostgreSQL"]
fn filters_and_orders_find_the_same_items_in_both_databases() {
    let postgres = Postgres::start();
    let flags = ["--protocols", "maximo"];
    let in_sqlite = answers(&Server::new(&flags).on_sqlite().started());
    let in_postgres = answers(&Server::new(&flags).on_postgres(&postgres.url()).started());

    assert!(in_sqlite.iter().filter(|(_, found)| found.as_array().unwrap().len() > 1).count() > 400);
    let differing = in_sqlite.iter().zip(&in_postgres).filter(|(one, other)| one != other);
    let differing: Vec<_> =
        differing.map(|((query, one), (_, other))| format!("{query}\n  {one}\n  {other}")).collect();
    assert!(differing.is_empty(), "{} differ:\n{}", differing.len(), differing.join("\n"));
}
