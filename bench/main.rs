//! The benchmark: `cargo bench --bench speed [-- PART...]`. `docs/performance.md` has the method.
//!
//! Parts: `pinned`, `unpinned`, `bullet` and `cold` by default; `tenant`, `history`, `cluster`, `scale` and
//! `ageing` on request. `DIOD` names another diod than the one on the path, `BASELINE` another fsd for
//! `history` to compare with, and `TMPDIR` the disk to measure on.

mod chart;
mod cluster;
mod compare;
mod floor;
mod scale;
mod servers;

use anyhow::{Result, bail};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

fn main() -> Result<()> {
    let mut parts: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if parts.is_empty() {
        parts = ["pinned", "unpinned", "bullet", "cold"].map(String::from).into();
    }
    for part in parts {
        match part.as_str() {
            "floor" => floor::serve()?,
            "pinned" => on_one_cpu(|| chart::save(&compare::table("One CPU")?))?,
            "unpinned" => drop(compare::table("Unpinned")?),
            "bullet" => on_one_cpu(compare::bullet)?,
            "cold" => compare::cold()?,
            "tenant" => on_one_cpu(compare::tenant)?,
            "history" => on_one_cpu(compare::history)?,
            "cluster" => on_one_cpu(cluster::run)?,
            "scale" => scale::growth()?,
            "ageing" => scale::ageing()?,
            other => {
                bail!(
                    "{other} is not one of pinned, unpinned, bullet, cold, tenant, history, cluster, scale and ageing"
                )
            }
        }
    }
    Ok(())
}

/// The threads and processes that `work` starts inherit its one CPU.
fn on_one_cpu<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (all, mut one) = (sched_getaffinity(None)?, CpuSet::new());
    one.set((0..CpuSet::MAX_CPU).rfind(|&cpu| all.is_set(cpu)).unwrap_or(0));
    sched_setaffinity(None, &one)?;
    let outcome = work();
    sched_setaffinity(None, &all)?;
    outcome
}

/// Repeated measurements of one thing.
#[derive(Clone, Default)]
struct Samples(Vec<f64>);

impl Samples {
    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted
            .get((sorted.len() as f64 * share) as usize)
            .or(sorted.last())
            .copied()
            .unwrap_or(f64::NAN)
    }

    fn median(&self) -> f64 {
        self.quantile(0.5)
    }
}

/// The median, and half the range as a share of it.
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
