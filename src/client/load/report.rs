//! The page that `chunkvault bench --report` writes. It is one file with no script, so that it can be mailed or kept.

use std::fmt::{self, Display, Formatter};

use chunkvault_wire::xml::escape;

use super::chart::{Chart, Line};
use super::plan::Plan;
use super::tally::{Latency, Summary};
use super::timeline::{Stretch, Work};

const HEAD: &str = r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>chunkvault bench</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 52rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
h2 { font-size: 1.1rem; margin-bottom: 0 }
svg { width: 100%; font-size: 13px }
table { border-collapse: collapse }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid gainsboro }
th:first-child { text-align: left }
</style>
<h1>chunkvault bench</h1>"#;

/// A finished run, which displays as HTML.
pub struct Report<'a> {
    pub vault_url: &'a str,
    pub plan: &'a Plan,
    pub summary: &'a Summary,
}

/// One of the two kinds of work, with the labels of its lines.
struct Kind {
    of: fn(&Stretch) -> &Work,
    name: &'static str,
    direction: &'static str,
    quantiles: [(&'static str, f64); 2],
}

const TRANSACTIONS: Kind = Kind {
    of: |stretch| &stretch.transactions,
    name: "transactions",
    direction: "up",
    quantiles: [("transaction, p50", 0.5), ("transaction, p99", 0.99)],
};
const READS: Kind = Kind {
    of: |stretch| &stretch.reads,
    name: "reads",
    direction: "down",
    quantiles: [("read, p50", 0.5), ("read, p99", 0.99)],
};

impl Display for Report<'_> {
    fn fmt(&self, page: &mut Formatter<'_>) -> fmt::Result {
        writeln!(page, "{HEAD}\n<p>{}: {}.</p><ul>", escape(self.vault_url), self.plan)?;
        for line in self.summary.headlines() {
            writeln!(page, "<li>{line}</li>")?;
        }
        for (message, count) in &self.summary.error_messages {
            writeln!(page, "<li>{count} times: {}</li>", escape(message))?;
        }
        writeln!(page, "</ul>")?;

        for chart in self.charts() {
            write!(page, "{chart}")?;
        }

        writeln!(page, "<h2>Latency of the whole run</h2><table>")?;
        writeln!(page, "<tr><th>call<th>count<th>p50 ms<th>p99 ms<th>p99.9 ms<th>max ms")?;
        for (call, Latency { count, p50_ms, p99_ms, p99_9_ms, max_ms }) in self.summary.latencies_in_order() {
            writeln!(page, "<tr><th>{call}<td>{count}<td>{p50_ms:.2}<td>{p99_ms:.2}<td>{p99_9_ms:.2}<td>{max_ms:.2}")?;
        }
        writeln!(page, "</table></html>")
    }
}

impl Report<'_> {
    fn charts(&self) -> [Chart; 3] {
        let kinds = if self.plan.share_of_reads > 0.0 { vec![TRANSACTIONS, READS] } else { vec![TRANSACTIONS] };
        let mut counts = Vec::new();
        let mut megabytes = Vec::new();
        let mut latencies = Vec::new();
        for Kind { of, name, direction, quantiles } in kinds {
            counts.push(self.line(name, &|stretch, seconds| Some(of(stretch).count as f64 / seconds)));
            megabytes.push(self.line(direction, &|stretch, seconds| Some(of(stretch).bytes as f64 / 1e6 / seconds)));
            for (label, quantile) in quantiles {
                latencies.push(self.line(label, &|stretch, _| of(stretch).latency_millis(quantile)));
            }
        }
        counts.push(self.line("errors", &|stretch, seconds| Some(stretch.errors as f64 / seconds)));

        let seconds = self.summary.timeline.length.as_secs_f64();
        [
            Chart { title: "Throughput, a second", seconds, lines: counts },
            Chart { title: "Throughput, in MB/s", seconds, lines: megabytes },
            Chart { title: "Latency, in ms", seconds, lines: latencies },
        ]
    }

    /// Makes a line with a point in the middle of each stretch. `value_of` is given the stretch and its seconds.
    fn line(&self, label: &'static str, value_of: &dyn Fn(&Stretch, f64) -> Option<f64>) -> Line {
        let timeline = &self.summary.timeline;
        let mut points = Vec::new();
        for (index, stretch) in timeline.stretches.iter().enumerate() {
            let seconds = timeline.seconds_of(index);
            let middle = index as f64 * timeline.step.as_secs_f64() + seconds / 2.0;
            points.push(value_of(stretch, seconds).map(|value| (middle, value)));
        }
        Line { label, points }
    }
}
