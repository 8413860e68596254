//! A line chart over the time of a run, as SVG.

use std::fmt::{self, Display, Formatter};

const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 250.0;
const PLOT_LEFT: f64 = 70.0;
const PLOT_RIGHT: f64 = 780.0;
const PLOT_TOP: f64 = 35.0;
const PLOT_BOTTOM: f64 = 220.0;
const LEGEND_ENTRY_WIDTH: f64 = 170.0;
/// About this many lines of the grid divide each axis.
const GRID_LINES: f64 = 5.0;
/// They can be told apart by people with any common colour blindness.
const COLOURS: [&str; 4] = ["#0072b2", "#c44e00", "#007a5a", "#a8508a"];

/// One line of a chart.
pub struct Line {
    pub label: &'static str,
    /// Each is the seconds into the run, and the value then. The line has a gap where nothing was measured.
    pub points: Vec<Option<(f64, f64)>>,
}

/// Up to four lines on one scale that starts at zero.
pub struct Chart {
    pub title: &'static str,
    pub seconds: f64,
    pub lines: Vec<Line>,
}

/// An axis from zero, and the round distance between its marks.
struct Axis {
    end: f64,
    step: f64,
}

impl Axis {
    fn up_to(highest: f64) -> Self {
        let end = if highest > 0.0 { highest } else { 1.0 };
        let least_step = end / GRID_LINES;
        let power_of_ten = 10f64.powf(least_step.log10().floor());
        let round_steps = [1.0, 2.0, 5.0].map(|factor| factor * power_of_ten);
        let step = round_steps.into_iter().find(|step| *step >= least_step).unwrap_or(10.0 * power_of_ten);
        Self { end, step }
    }

    /// Returns each mark's value and its label.
    fn marks(&self) -> impl Iterator<Item = (f64, String)> {
        let decimals = (-self.step.log10().floor()).max(0.0) as usize;
        let values = (0..=(self.end / self.step) as u32).map(|index| f64::from(index) * self.step);
        values.map(move |value| (value, format!("{value:.decimals$}")))
    }
}

impl Display for Chart {
    fn fmt(&self, svg: &mut Formatter<'_>) -> fmt::Result {
        let highest =
            self.lines.iter().flat_map(|line| &line.points).flatten().map(|(_, value)| *value).fold(0.0, f64::max);
        let times = Axis::up_to(self.seconds);
        let values = Axis::up_to(1.1 * highest);
        let x_of = |seconds: f64| PLOT_LEFT + (PLOT_RIGHT - PLOT_LEFT) * seconds / times.end;
        let y_of = |value: f64| PLOT_BOTTOM - (PLOT_BOTTOM - PLOT_TOP) * value / values.end;

        let title = self.title;
        writeln!(svg, r#"<h2>{title}</h2><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">"#)?;
        for (value, label) in values.marks() {
            let y = y_of(value);
            write!(svg, r#"<path d="M{PLOT_LEFT} {y:.1}H{PLOT_RIGHT}" stroke="gainsboro"/>"#)?;
            writeln!(svg, r#"<text x="{PLOT_LEFT}" dx="-8" y="{y:.1}" dy="4" text-anchor="end">{label}</text>"#)?;
        }
        for (seconds, label) in times.marks() {
            let x = x_of(seconds);
            writeln!(svg, r#"<text x="{x:.1}" y="{PLOT_BOTTOM}" dy="20" text-anchor="middle">{label} s</text>"#)?;
        }

        for (index, (line, colour)) in self.lines.iter().zip(COLOURS).enumerate() {
            let legend_x = PLOT_LEFT + LEGEND_ENTRY_WIDTH * index as f64;
            writeln!(svg, r#"<g fill="{colour}"><text x="{legend_x}" y="18">● {}</text>"#, line.label)?;
            let mut path = String::new();
            for unbroken in line.points.split(Option::is_none) {
                for (index, &(seconds, value)) in unbroken.iter().flatten().enumerate() {
                    let x = x_of(seconds);
                    let y = y_of(value);
                    let step = if index == 0 { 'M' } else { 'L' };
                    path += &format!("{step}{x:.1},{y:.1} ");
                    write!(svg, r#"<circle cx="{x:.1}" cy="{y:.1}" r="2.5"><title>{value:.2}</title></circle>"#)?;
                }
            }
            writeln!(svg, r#"<path class="line" d="{path}" fill="none" stroke="{colour}" stroke-width="1.5"/></g>"#)?;
        }
        writeln!(svg, "</svg>")
    }
}
