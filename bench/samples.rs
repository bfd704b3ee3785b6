//! Repeated measurements of one quantity, and how a table shows them.

use anyhow::Result;
use std::time::Instant;

/// How many milliseconds `work` takes.
pub(crate) fn millis(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    work().map(|()| started.elapsed().as_secs_f64() * 1e3)
}

/// The values that were measured, in any order.
#[derive(Clone, Default)]
pub(crate) struct Samples(pub(crate) Vec<f64>);

impl Samples {
    /// The value that the fraction `share` of the samples is below: 0.99 gives the 99th percentile.
    /// It is NaN if there are no samples.
    pub(crate) fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
            .get((sorted.len() as f64 * share) as usize)
            .or(sorted.last())
            .copied()
            .unwrap_or(f64::NAN)
    }

    pub(crate) fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

/// Shows the median, and half the range as a percentage of it, such as `12,300 ±4%`.
impl std::fmt::Display for Samples {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.0.is_empty() {
            return Ok(());
        }
        let digits = format!("{:.0}", self.median());
        let groups: Vec<_> =
            digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
        write!(
            f,
            "{} ±{:.0}%",
            groups.join(","),
            50.0 * (self.quantile(1.0) - self.quantile(0.0)) / self.median()
        )
    }
}
