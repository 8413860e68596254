//! An operator's commands: `transactions`, `trash empty` and `region remove`.

use crate::harness::*;

fn rows(printed: &str) -> Vec<Vec<&str>> {
    printed.lines().map(|line| line.split('\t').collect()).collect()
}

#[test]
fn any_node_lists_and_aborts_the_transactions_of_all() {
    let (items, s3) = (Server::items_only(), S3::start());
    let node = || Server::behind(&items.url, &["--max-open-transactions", "2000"]).on_s3(&s3.url).started();
    let (here, mut there) = (node(), node());
    let ann = items.admin().add_user("ann").0.at(&there.url);
    let (transaction, id) = ann.stage(b"solid");
    for _ in 0..1001 {
        ann.begin();
    }
    let own = ann.at(&here.url).begin();

    let printed = here.run(&["transactions"]).ok();
    let listed = rows(&printed);
    let row = listed.iter().find(|row| row[0] == transaction).unwrap();
    assert_eq!((listed.len(), &row[1..4], row[5]), (1003, &["open", "1", "5"][..], "ann"));
    here.run_as("ann", &["transactions", "abort", &transaction]).fails(1, "needs an admin");

    here.run(&["transactions", "abort", &transaction]).ok();
    assert_eq!(there.staged_files(), 0);
    ann.commit(&transaction, &[&id]).send().fails(404, "transaction_not_found");
    assert!(there.log().lines().any(|line| line.contains("abort") && line.contains("owner=\"ann\"")));
    here.run(&["transactions", "abort", &transaction]).fails(1, "no open transaction");

    there.kill();
    let partial = here.run(&["transactions"]);
    assert!(partial.stdout.starts_with(&own));
    partial.fails(1, "is left out");
}

#[test]
fn a_commit_in_doubt_is_not_aborted() {
    let items = Server::items_only();
    let proxy = Proxy::to(&items.url);
    let vault = Server::behind(&proxy.url, &[]).started();
    let api = items.admin().at(&vault.url);
    let (transaction, id) = api.stage(b"solid");
    proxy.spoil_next_commit(Fault::LoseRequest);
    api.commit(&transaction, &[&id]).send().fails(502, "commit_in_doubt");
    assert_eq!(rows(&vault.run(&["transactions"]).ok())[0][1], "in_doubt");
    vault.run(&["transactions", "abort", &transaction]).fails(1, "its files stay");
    proxy.deliver_lost();
    api.reads(&id, b"solid");
}
