//! What happened in each stretch of a run, for the charts of its report.

use std::time::Duration;

use hdrhistogram::Histogram;

const FIRST_STEP: Duration = Duration::from_millis(250);
/// With more stretches than this, neighbours are joined. So a run of any length takes the same memory.
const MAX_STRETCHES: usize = 240;
const SIGNIFICANT_DIGITS: u8 = 2;

/// The work of one kind that has ended in a stretch.
#[derive(Default)]
pub struct Work {
    pub count: u64,
    /// The bytes that have moved, including those of work that ends later.
    pub bytes: u64,
    latency_micros: Option<Histogram<u64>>,
}

impl Work {
    /// Records how long one piece of the work took, whether or not it has succeeded.
    pub fn add_latency(&mut self, latency: Duration) {
        if self.latency_micros.is_none() {
            self.latency_micros = Histogram::new(SIGNIFICANT_DIGITS).ok();
        }
        if let Some(histogram) = &mut self.latency_micros {
            _ = histogram.record(latency.as_micros() as u64);
        }
    }

    /// Returns a quantile of the latencies, or none if there are none.
    pub fn latency_millis(&self, quantile: f64) -> Option<f64> {
        let histogram = self.latency_micros.as_ref()?;
        Some(histogram.value_at_quantile(quantile) as f64 / 1000.0)
    }

    fn join(&mut self, other: Self) {
        self.count += other.count;
        self.bytes += other.bytes;
        match (&mut self.latency_micros, other.latency_micros) {
            (Some(own), Some(others)) => _ = own.add(others),
            (None, others) => self.latency_micros = others,
            (Some(_), None) => {}
        }
    }
}

/// What has ended within one step of time.
#[derive(Default)]
pub struct Stretch {
    pub transactions: Work,
    pub reads: Work,
    pub errors: u64,
}

impl Stretch {
    fn join(&mut self, other: Self) {
        self.transactions.join(other.transactions);
        self.reads.join(other.reads);
        self.errors += other.errors;
    }
}

/// The stretches of a run, in order and without gaps.
pub struct Timeline {
    /// How long each stretch is, but for the last.
    pub step: Duration,
    pub stretches: Vec<Stretch>,
    /// Where the last stretch ends, once the run has ended.
    pub length: Duration,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { step: FIRST_STEP, stretches: Vec::new(), length: Duration::ZERO }
    }
}

impl Timeline {
    /// Returns the stretch that holds this moment of the run.
    pub fn at(&mut self, elapsed: Duration) -> &mut Stretch {
        while elapsed >= self.step * MAX_STRETCHES as u32 {
            self.double_step();
        }
        let index = (elapsed.as_nanos() / self.step.as_nanos()) as usize;
        if index >= self.stretches.len() {
            self.stretches.resize_with(index + 1, Stretch::default);
        }
        &mut self.stretches[index]
    }

    fn double_step(&mut self) {
        let mut stretches = std::mem::take(&mut self.stretches).into_iter();
        while let Some(mut first) = stretches.next() {
            first.join(stretches.next().unwrap_or_default());
            self.stretches.push(first);
        }
        self.step *= 2;
    }

    /// Ends the run. What is left after the last whole step joins that, since a rate over a moment would be noise.
    pub fn end(&mut self, elapsed: Duration) {
        self.at(elapsed);
        self.length = elapsed;
        if let [.., before, last] = &mut self.stretches[..] {
            before.join(std::mem::take(last));
            self.stretches.pop();
        }
    }

    /// Returns how many seconds the stretch of this index lasts.
    pub fn seconds_of(&self, index: usize) -> f64 {
        let is_last = index + 1 == self.stretches.len();
        let length = if is_last { self.length.saturating_sub(self.step * index as u32) } else { self.step };
        length.as_secs_f64()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_every_count_in_few_stretches() {
        let mut timeline = Timeline::default();
        for second in 0..86_400 {
            let reads = &mut timeline.at(Duration::from_secs(second)).reads;
            reads.count += 1;
            reads.add_latency(Duration::from_millis(if second == 7 { 900 } else { 1 }));
        }
        timeline.end(Duration::from_secs(86_400));

        assert!(timeline.stretches.len() <= MAX_STRETCHES);
        for (index, stretch) in timeline.stretches.iter().enumerate() {
            assert_eq!(stretch.reads.count as f64, timeline.seconds_of(index));
            assert_eq!(stretch.reads.latency_millis(1.0).unwrap() > 800.0, index == 0);
        }
    }
}
