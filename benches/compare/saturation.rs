//! Measures latency against offered load with `chunkvault bench`, and draws it as docs/saturation.svg.

use std::fmt::{self, Write};

use crate::contenders::Vault;
use crate::harness::Value;
use crate::measure::prepare_machine;

/// The loads that are offered, as shares of what the server carries when each client waits for its last reply.
const SHARES_OF_CAPACITY: [f64; 8] = [0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2];
/// An offered rate is rounded to a multiple of this, so that it makes a good label.
const RATE_STEP: f64 = 50.0;

// The area of the plot, in the units of the picture. Its vertical axis is logarithmic, from 1 ms to 10 s.
const PLOT_LEFT: f64 = 70.0;
const PLOT_RIGHT: f64 = 600.0;
const PLOT_BOTTOM: f64 = 300.0;
const HEIGHT_OF_A_DECADE: f64 = 65.0;
const GRID_MILLIS: [(f64, &str); 5] = [(1.0, "1 ms"), (10.0, "10 ms"), (100.0, "100 ms"), (1e3, "1 s"), (1e4, "10 s")];

/// One line of the plot.
struct Percentile {
    /// Its name in the summary of `chunkvault bench`.
    field: &'static str,
    label: &'static str,
    colour: &'static str,
}

const PERCENTILES: [Percentile; 3] = [
    Percentile { field: "p50_ms", label: "p50", colour: "#2a6fb0" },
    Percentile { field: "p99_ms", label: "p99", colour: "#c2571a" },
    Percentile { field: "p99_9_ms", label: "p99.9", colour: "#6b6b6b" },
];

/// The latencies at one offered rate.
struct Point {
    offered_per_second: f64,
    /// One for each of [`PERCENTILES`].
    latency_millis: [f64; 3],
}

/// Prints the latencies at each offered rate, and overwrites docs/saturation.svg.
pub fn curve() {
    let capacity = run_load_generator(&[])["transactions_per_second"].as_f64().unwrap();
    println!("closed loop: {capacity:.0} a second");
    println!("{:>8}{:>10}{:>10}{:>10}{:>10}", "offered", "done", "p50 ms", "p99 ms", "p99.9 ms");

    let mut points = Vec::new();
    for share in SHARES_OF_CAPACITY {
        let steps = (capacity * share / RATE_STEP).round().max(1.0);
        points.push(measure_and_print(steps * RATE_STEP));
    }

    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/saturation.svg");
    std::fs::write(path, plot(&points).unwrap()).unwrap();
}

/// Runs `chunkvault bench` against a fresh vault, and returns its summary.
fn run_load_generator(more_arguments: &[&str]) -> Value {
    let vault = Vault::start(&[]);
    prepare_machine();

    let mut arguments = vec!["bench", "--size", "16KiB", "--connections", "128", "--duration", "4s", "--json"];
    arguments.extend(more_arguments);
    let printed = vault.server.run(&arguments).ok();
    serde_json::from_str(&printed).unwrap()
}

fn measure_and_print(offered_per_second: f64) -> Point {
    let summary = run_load_generator(&["--rate", &offered_per_second.to_string()]);
    let done_per_second = summary["transactions_per_second"].as_f64().unwrap();
    let latencies = &summary["latency"]["transaction"];
    let latency_millis = PERCENTILES.map(|percentile| latencies[percentile.field].as_f64().unwrap());

    let [p50, p99, p99_9] = latency_millis;
    println!("{offered_per_second:>8}{done_per_second:>10.0}{p50:>10.1}{p99:>10.1}{p99_9:>10.1}");
    Point { offered_per_second, latency_millis }
}

/// Draws the points, which are in the order of their rates, as SVG.
fn plot(points: &[Point]) -> Result<String, fmt::Error> {
    let highest_rate = points.last().unwrap().offered_per_second;
    let x_of = |point: &Point| PLOT_LEFT + (PLOT_RIGHT - PLOT_LEFT) * point.offered_per_second / highest_rate;
    let y_of = |millis: f64| PLOT_BOTTOM - HEIGHT_OF_A_DECADE * millis.clamp(1.0, 1e4).log10();

    let mut svg = String::from(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 350" font-family="sans-serif" font-size="12">"#,
    );
    write!(svg, r#"<rect width="640" height="350" fill="white"/>"#)?;
    writeln!(svg, r#"<text x="70" y="22" font-size="14">Time of a 16 KiB transaction, from when it was due</text>"#)?;
    writeln!(svg, r#"<text x="335" y="340" text-anchor="middle">offered transactions a second</text>"#)?;

    for (millis, label) in GRID_MILLIS {
        let y = y_of(millis);
        write!(svg, r#"<path d="M{PLOT_LEFT} {y}H{PLOT_RIGHT}" stroke="gainsboro"/>"#)?;
        writeln!(svg, r#"<text x="62" y="{y}" dy="4" text-anchor="end">{label}</text>"#)?;
    }
    for point in points {
        let x = x_of(point);
        writeln!(svg, r#"<text x="{x:.0}" y="318" text-anchor="middle">{}</text>"#, point.offered_per_second)?;
    }

    for (index, Percentile { label, colour, .. }) in PERCENTILES.iter().enumerate() {
        let corner_at = |point| format!("{:.0},{:.0}", x_of(point), y_of(point.latency_millis[index]));
        let corners = points.iter().map(corner_at).collect::<Vec<_>>().join(" ");
        writeln!(svg, r#"<polyline points="{corners}" fill="none" stroke="{colour}" stroke-width="2"/>"#)?;

        let legend_x = 85 + 50 * index;
        writeln!(svg, r#"<text x="{legend_x}" y="60" fill="{colour}" font-weight="bold">{label}</text>"#)?;
    }

    writeln!(svg, "</svg>")?;
    Ok(svg)
}
