//! Latency against offered load, by `chunkvault bench`, drawn as docs/saturation.svg.

use std::fmt::Write;

use crate::contenders::Vault;
use crate::harness::Value;

const SERIES: [(&str, &str, &str); 3] =
    [("p50_ms", "p50", "#2a6fb0"), ("p99_ms", "p99", "#c2571a"), ("p99_9_ms", "p99.9", "#6b6b6b")];

fn bench(arguments: &[&str]) -> Value {
    let mut vault = Vault::start(&[]);
    crate::measure::level_the_field();
    let fixed = ["bench", "--size", "16KiB", "--connections", "128", "--duration", "4s", "--json"];
    let printed = vault.server.run(&[&fixed[..], arguments].concat()).ok();
    crate::peers::keep_if_crowded(&mut vault.server.dir);
    serde_json::from_str(&printed).unwrap()
}

pub fn curve() {
    let capacity = bench(&[])["transactions_per_second"].as_f64().unwrap();
    println!(
        "closed loop: {capacity:.0} a second\n{:>8}{:>10}{:>10}{:>10}{:>10}",
        "offered", "done", "p50 ms", "p99 ms", "p99.9 ms"
    );
    let measure = |share: f64| {
        let rate = (capacity * share / 50.0).round().max(1.0) * 50.0;
        let summary = bench(&["--rate", &rate.to_string()]);
        let millis = SERIES.map(|(field, ..)| summary["latency"]["transaction"][field].as_f64().unwrap());
        println!(
            "{rate:>8}{:>10.0}{:>10.1}{:>10.1}{:>10.1}",
            summary["transactions_per_second"].as_f64().unwrap(),
            millis[0],
            millis[1],
            millis[2]
        );
        (rate, millis)
    };
    let points = [0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 1.0, 1.2].map(measure);
    std::fs::write(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/saturation.svg"), plot(&points).unwrap()).unwrap();
}

fn plot(points: &[(f64, [f64; 3])]) -> Result<String, std::fmt::Error> {
    let most = points.last().unwrap().0;
    let (x, y) = (|rate: f64| 70.0 + 530.0 * rate / most, |millis: f64| 300.0 - 65.0 * millis.clamp(1.0, 1e4).log10());
    let mut svg = String::from(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 640 350" font-family="sans-serif" font-size="12">"#,
    );
    writeln!(
        svg,
        r#"<rect width="640" height="350" fill="white"/><text x="70" y="22" font-size="14">Time of a 16 KiB transaction, from when it was due</text>"#
    )?;
    writeln!(svg, r#"<text x="335" y="340" text-anchor="middle">offered transactions a second</text>"#)?;
    for (millis, label) in [(1.0, "1 ms"), (10.0, "10 ms"), (100.0, "100 ms"), (1e3, "1 s"), (1e4, "10 s")] {
        writeln!(
            svg,
            r#"<path d="M70 {0}H600" stroke="gainsboro"/><text x="62" y="{0}" dy="4" text-anchor="end">{label}</text>"#,
            y(millis)
        )?;
    }
    for (rate, _) in points {
        writeln!(svg, r#"<text x="{:.0}" y="318" text-anchor="middle">{rate}</text>"#, x(*rate))?;
    }
    for (index, (_, name, colour)) in SERIES.into_iter().enumerate() {
        let line: Vec<_> =
            points.iter().map(|(rate, millis)| format!("{:.0},{:.0}", x(*rate), y(millis[index]))).collect();
        writeln!(svg, r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2"/>"#, line.join(" "))?;
        writeln!(svg, r#"<text x="{}" y="60" fill="{colour}" font-weight="bold">{name}</text>"#, 85 + 50 * index)?;
    }
    Ok(svg + "</svg>\n")
}
