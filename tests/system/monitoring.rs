//! The dashboard and the alert rules in `deploy/`, held to the metrics that a server gives.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::*;

/// The names of each series' labels.
type Series = BTreeMap<String, BTreeSet<String>>;

/// What a server gives once each of its metrics has a value.
fn all_series() -> Series {
    let receiver = Receiver::start();
    let flags = ["--clamd", "127.0.0.1:1", "--clamd-max-size", "1", "--clamd-too-large", "accept"];
    let server = Server::new(&flags).with_hook(&receiver).started();
    server.admin().upload(b"solid");

    let mut series = Series::new();
    for line in server.admin().request("GET", "/metrics").send().text().lines().filter(|line| !line.starts_with('#')) {
        let mut words = words_of(line.rsplit_once(' ').unwrap().0);
        let labels = series.entry(words.remove(0)).or_default();
        labels.extend(words.into_iter().chain(["instance".into()]));
    }
    series
}

/// The names in a query or a series, without what stands in quotes or square brackets.
fn words_of(text: &str) -> Vec<String> {
    let outside = text.split(['"', '[', ']']).step_by(2);
    let words = outside.flat_map(|part| part.split(|character: char| !character.is_alphanumeric() && character != '_'));
    words.filter(|word| word.starts_with(char::is_alphabetic)).map(str::to_string).collect()
}

/// Fails unless each name in the query is a metric, a label of one of its metrics, or a word of PromQL. Returns the metrics.
#[track_caller]
fn metrics_in(query: &str, series: &Series) -> Vec<String> {
    let (metrics, others): (Vec<_>, Vec<_>) =
        words_of(query).into_iter().partition(|word| word.starts_with("chunkvault_"));
    assert!(metrics.iter().all(|metric| series.contains_key(metric)), "a metric is unknown in {query}");
    let language =
        ["and", "by", "histogram_quantile", "increase", "job", "max", "min", "or", "rate", "sum", "time", "up"];
    for word in others {
        let is_label = metrics.iter().any(|metric| series[metric].contains(&word));
        assert!(is_label || language.contains(&word.as_str()), "{word} is unknown in {query}");
    }
    metrics
}

#[test]
fn the_dashboard_shows_every_metric_and_no_other() {
    let dashboard: Value = serde_json::from_str(include_str!("../../deploy/grafana.json")).unwrap();
    let (series, mut shown) = (all_series(), BTreeSet::new());
    for panel in dashboard["panels"].as_array().unwrap() {
        for target in panel["targets"].as_array().unwrap() {
            let (query, legend) =
                (target["expr"].as_str().unwrap(), target["legendFormat"].as_str().unwrap_or_default());
            shown.extend(metrics_in(query, &series));
            let legend_labels = legend.split("{{").skip(1).map(|rest| rest.split_once("}}").unwrap().0.to_string());
            assert!(legend_labels.into_iter().all(|label| words_of(query).contains(&label)), "{legend} in {query}");
        }
    }
    // A histogram is shown by its buckets.
    let wanted = series.into_keys().filter(|name| !name.ends_with("_sum") && !name.ends_with("_count"));
    assert_eq!(shown, wanted.collect());
}

#[test]
fn the_alert_rules_name_only_metrics_and_labels_that_exist() {
    let alerts: Value = serde_norway::from_str(include_str!("../../deploy/alerts.yml")).unwrap();
    let (series, rules) = (all_series(), alerts["groups"][0]["rules"].as_array().unwrap());
    let named: usize = rules.iter().map(|rule| metrics_in(rule["expr"].as_str().unwrap(), &series).len()).sum();
    assert!(named >= rules.len());
}
