//! [`Measure`]: every row of a table of results.

use crate::workload::{Bench, Workload};
use granta_client::Result;

/// One thing to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Measure {
    /// What [`Bench::run`] times.
    Workload(Workload),
    /// What [`Bench::first_read`] times.
    FirstRead,
}

impl Measure {
    /// All of them. Run in this order, each reuses the files of those before it.
    pub fn all() -> impl Iterator<Item = Self> {
        Workload::ALL.into_iter().flat_map(|(workload, ..)| {
            let next = (workload == Workload::Write).then_some(Self::FirstRead);
            [Self::Workload(workload)].into_iter().chain(next)
        })
    }

    /// Its name on the command line and in tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Workload(workload) => workload.name(),
            Self::FirstRead => "first-read",
        }
    }

    /// The unit of its rate.
    pub fn unit(self) -> &'static str {
        match self {
            Self::Workload(workload) => workload.unit(),
            Self::FirstRead => Workload::Read.unit(),
        }
    }

    /// Whether it needs the large file.
    pub fn uses_large_file(self) -> bool {
        use Workload::{RandomRead, RandomWriteSync, Read, Write};
        matches!(
            self,
            Self::FirstRead | Self::Workload(Write | Read | RandomRead | RandomWriteSync)
        )
    }

    /// Measures it, and returns its rate in its unit.
    pub fn run(self, bench: &mut Bench) -> Result<f64> {
        match self {
            Self::Workload(workload) => bench.run(workload),
            Self::FirstRead => bench.first_read(),
        }
    }
}
