//! What an AML get can ask for.

use super::{column, fault, texts};
use crate::harness::*;

/// Four parts, whose numbers end in 1 to 4. Returns their ids.
fn catalogue(api: &Api) -> Vec<String> {
    let rows = json!([{ "quantity": 2, "related_id": { "item_number": "C-1" } }]);
    let parts = [
        json!({ "item_number": "M-1", "name": "Gear", "cost": 4.5, "due": "2025-01-15T08:00:00", "Part_CAD": rows }),
        json!({ "item_number": "M-2", "name": "O'Ring 50%", "cost": "20", "due": "2025-02-01T00:00:00" }),
        json!({ "item_number": "M_3", "name": "Öl-Kühler", "cost": 100, "note": "ÄUSSERST", "code": "007" }),
        json!({ "item_number": "X-4", "code": "7" }),
    ];
    parts.into_iter().map(|part| api.create("Part", part)).collect()
}

/// The last digits of the parts that a get finds.
#[track_caller]
fn found(api: &Api, attributes: &str, conditions: &str) -> String {
    let get = format!(r#"<Item type="Part" action="get" select="item_number" {attributes}>{conditions}</Item>"#);
    let numbers = texts(&api.aml(&get), "item_number");
    numbers.iter().filter(|number| !number.starts_with('C')).map(|number| &number[2..]).collect()
}

#[test]
fn every_condition_finds_what_it_says() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ids = catalogue(&api);
    for (name, condition, value, expected) in [
        ("item_number", "eq", "m-1", "1"),
        ("Item_Number", "eq", "M-1", "1"),
        ("name", "eq", "öl-KÜHLER", "3"),
        ("name", "eq", "ol-kuhler", ""),
        ("note", "eq", "äusserst", "3"),
        ("cost", "eq", "4.50", "1"),
        ("code", "eq", "7", "4"),
        ("name", "ne", "gear", "234"),
        ("cost", "gt", "4.5", "23"),
        ("cost", "ge", "20", "23"),
        ("cost", "lt", "100", "12"),
        ("cost", "le", "4.5", "1"),
        ("name", "lt", "h", "1"),
        ("name", "is null", "", "4"),
        ("name", "is not null", "", "123"),
        ("name", "is", "null", "4"),
        ("name", "like", "%KÜH*", "3"),
        ("name", "like", "%[%]", "2"),
        ("item_number", "like", "m[_]%", "3"),
        ("item_number", "not like", "m%", "4"),
        ("name", "in", "'GEAR', N'o''ring 50%',N'öl-kühler'", "123"),
        ("name", "in", "", ""),
        ("cost", "in", "(20, 100)", "23"),
        ("item_number", "not in", "'m-1','M-2'", "34"),
        ("id", "in", &format!("'{}','{}'", ids[0].to_lowercase(), ids[3]), "14"),
        ("cost", "between", "4.5 and 20", "12"),
        ("cost", "not between", "'5' AND '100'", "14"),
        ("due", "between", "2025-01-01T00:00:00 and 2025-02-01T00:00:00", "12"),
        ("due", "ge", "2025-02-01 00:00:00.000Z", "2"),
        ("created_on", "gt", "2001-01-01", "1234"),
    ] {
        let element = format!(r#"<{name} condition="{condition}">{value}</{name}>"#);
        assert_eq!(found(&api, "", &element), expected, "{element}");
    }
    assert_eq!(column(&api, "Part?$filter=item_number eq 'm-1'", "id"), json!([]));

    for (condition, value, reason) in [("between", "1", "two values"), ("near", "1", "not supported")] {
        let get = format!(r#"<Item type="Part" action="get"><due condition="{condition}">{value}</due></Item>"#);
        assert!(fault(&api.aml(&get)).contains(reason));
    }
}

#[test]
fn conditions_nest_and_reach_through_rows_and_other_queries() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ids = catalogue(&api);
    api.add_user("ann").0.create("Part", json!({ "item_number": "A-5" }));
    let cheap = r#"<cost condition="lt">50</cost>"#;
    let rows =
        |inside: &str| format!(r#"<Relationships><Item type="Part CAD" action="get"{inside}</Item></Relationships>"#);
    let by_ann = r#"<Item type="User" select="id"><login_name>ann</login_name></Item>"#;
    for (conditions, expected) in [
        (format!("<or>{cheap}<code>7</code></or>"), "124"),
        (format!("<OR><and>{cheap}<name>gear</name></and><not>{cheap}</not></OR>"), "1345"),
        ("<or/><name is_null=\"1\"/>".into(), "45"),
        (format!("<or><code>7</code>{}</or>", rows("><quantity>2</quantity>")), "14"),
        (format!("<not>{}</not>", rows(">")), "2345"),
        (rows("><quantity>3</quantity>"), ""),
        (rows(r#" isCriteria="0"><quantity>3</quantity>"#), "12345"),
        (format!(r#"<created_by_id condition="in" by="id">{by_ann}</created_by_id>"#), "5"),
        (format!(r#"<created_by_id condition="not in" by="id">{by_ann}</created_by_id>"#), "1234"),
    ] {
        assert_eq!(found(&api, "", &conditions), expected, "{conditions}");
    }
    let in_users = "in(created_by_id,$root/User($select=id; $filter=login_name eq 'ann'),'id')";
    assert_eq!(column(&api, &format!("Part?$filter={in_users}"), "item_number"), json!(["A-5"]));

    assert_eq!(found(&api, &format!(r#"idlist="{},{}""#, ids[2], ids[1]), ""), "23");
    assert_eq!(found(&api, &format!(r#"idlist="{},{}""#, ids[2], ids[1]), cheap), "2");
    assert_eq!(found(&api, r#"idlist="""#, ""), "");
    let sources = format!(r#"<source_id condition="in">'{}','{}'</source_id>"#, ids[0], ids[1]);
    assert_eq!(texts(&api.aml(&format!(r#"<Item type="Part CAD" action="get">{sources}</Item>"#)), "quantity"), ["2"]);
}

#[test]
fn where_is_a_stated_part_of_sql_and_nothing_more() {
    let server = Server::start(&[]);
    let api = server.admin();
    catalogue(&api);
    let attribute = |sql: &str| format!(r#"where="{}""#, sql.replace('<', "&lt;").replace('"', "&quot;"));
    for (sql, expected) in [
        ("[Part].item_number like 'm-%'", "12"),
        ("innovator.[PART].[ITEM_NUMBER] LIKE N'M__'", "123"),
        ("Part.name like '_l-k_hler'", "3"),
        ("name = 'O''Ring 50%' or cost>=100", "23"),
        ("name <> 'gear'", "23"),
        ("not (cost < 5 or name = 'x')", "23"),
        ("not not cost != 20", "13"),
        ("cost not between 5 and 20 and name is not null", "13"),
        ("code = 7", "34"),
        ("code = '7' or cost in (4.5, '20')", "124"),
        ("code not in ('7')", "3"),
        ("name = 'x'' or 1=1 --'", ""),
    ] {
        assert_eq!(found(&api, &attribute(sql), ""), expected, "{sql}");
    }
    for (sql, reason) in [
        ("1=1", "a property"),
        ("name = 'a'; drop table items", "position 11"),
        ("name = 'a' -- comment", "the end"),
        ("name = 'a' union select * from accounts", "the end"),
        ("id in (select user from accounts)", "sub-select"),
        ("[User].login_name = 'admin'", "User"),
        ("lower(name) = 'a'", "lower"),
        ("cost-1 > 2", "a property"),
        ("name = note", "single quotes"),
        ("name = \"note\"", "single quotes"),
        ("name = null", "single quotes"),
        ("name like '[a-c]%'", "set of characters"),
        ("[a' or 1=1 --] = 1", "not a name"),
        (&"(".repeat(5000), "--max-nesting"),
        (&["cost = 1"; 501].join(" or "), "500 conditions"),
    ] {
        let message = fault(&api.aml(&format!(r#"<Item type="Part" action="delete" {}/>"#, attribute(sql))));
        assert!(message.contains(reason), "{sql}: {message}");
    }
    assert_eq!(api.get("Part/$count"), 4);
}

#[test]
fn pages_windows_and_counts_say_how_many_there_are() {
    let server = Server::start(&[]);
    let api = server.admin();
    catalogue(&api);
    for (attributes, expected) in [
        (r#"page="2" pagesize="3""#, "4"),
        (r#"pagesize="3" orderBy="item_number desc""#, "432"),
        (r#"page="3" pagesize="3""#, ""),
        (r#"page="2" pagesize="2" maxRecords="3""#, "3"),
        (r#"page="1" pagesize="-1" serverEvents="0" queryType="Latest""#, "1234"),
        (r#"offset="1" fetch="2""#, "23"),
        (r#"returnMode="countOnly""#, ""),
    ] {
        assert_eq!(found(&api, attributes, ""), expected, "{attributes}");
    }
    let get = |attributes: &str| api.aml(&format!(r#"<Item type="Part" {attributes}/>"#));
    get(r#"action="get" page="2" pagesize="3""#).says(r#"page="2" pagemax="2" itemmax="4""#);
    get(r#"action="get" returnMode="countAndItems" fetch="1""#).says(r#"itemmax="4""#).says("M-1");
    get(r#"action="get" returnMode="countOnly""#).says(r#"itemmax="4"/>"#).says(r#"name="itemmax" value="4""#);
    get(r#"action="get" returnMode="countOnly" where="cost = 0""#).says(r#"itemmax="0""#);
    assert!(!get(r#"action="get" pagesize="1" returnMode="itemsOnly""#).text().contains("itemmax"));
    assert_eq!(texts(&get(r#"action="GetItemWithPropertyConditions" offset="3""#), "item_number"), ["X-4"]);
    for attributes in [r#"page="2""#, r#"page="0" pagesize="1""#, r#"pagesize="x""#, r#"pagesize="1" offset="1""#] {
        assert!(fault(&get(&format!(r#"action="get" {attributes}"#))).contains("page"));
    }
}

/// Parts named 0 and up, each of which has the next in its BOM. Returns their ids.
fn chain(api: &Api, length: usize) -> Vec<String> {
    let ids: Vec<_> = (0..length).map(|_| new_id()).collect();
    let mut parts = Vec::new();
    for (index, id) in ids.iter().enumerate().rev() {
        let rows: Vec<_> = ids.get(index + 1).map(|next| json!({ "related_id": next })).into_iter().collect();
        parts.push(part("POST Part", json!({ "id": id, "name": index.to_string(), "Part_BOM": rows })));
    }
    api.odata("POST", "$batch").batch(&[change_set(&parts)]).send().is(200);
    ids
}

#[test]
fn levels_show_every_relationship_to_a_depth() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ids = chain(&api, 4);
    api.create(&format!("Part('{}')/Part_CAD", ids[0]), json!({ "related_id": { "name": "model" } }));
    let names = |levels: u32| {
        let get = format!(r#"<Item type="Part" action="get" id="{}" levels="{levels}"/>"#, ids[0]);
        texts(&api.aml(&get), "name").join(" ")
    };
    assert_eq!([names(0), names(1), names(2)], ["0", "0 1 model", "0 1 2 model"]);
    api.create(&format!("Part('{}')/Part_BOM", ids[3]), json!({ "related_id": ids[0] }));
    assert_eq!(names(1_000_000), "0 1 2 3 0 model");
}

#[test]
fn a_repeat_walks_a_structure_of_any_depth_and_stops_at_a_ring() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ids = chain(&api, 1500);
    let names = |start: usize, times: u32, related: &str| {
        let rows = format!(
            r#"<Item type="Part BOM" action="get" select="id" repeatProp="related_id" repeatTimes="{times}">{related}</Item>"#
        );
        let get = format!(
            r#"<Item type="Part" action="GetItemRepeatConfig" id="{}" select="name"><Relationships>{rows}</Relationships></Item>"#,
            ids[start]
        );
        texts(&api.aml(&get), "name")
    };
    let related = r#"<related_id><Item type="Part" action="get" select="name"/></related_id>"#;
    assert_eq!(names(0, 1, ""), ["0", "1"]);
    assert_eq!(names(0, 3, related), ["0", "1", "2", "3"]);
    assert_eq!(names(0, 0, "").len(), 1500);
    api.create(&format!("Part('{}')/Part_BOM", ids[1499]), json!({ "related_id": ids[1498] }));
    assert_eq!(names(1497, 0, related), ["1497", "1498", "1499", "1498"]);
}
