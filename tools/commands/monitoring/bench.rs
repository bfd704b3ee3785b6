//! `granta bench`: the command line for the workloads in `granta_bench`.

use crate::{
    base::text::size,
    client::path::StorePath,
    session::{
        endpoint::{Endpoint, GlobalOptions},
        operands::endpoint_for_directory,
    },
};
use anyhow::{Context, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use granta_bench::{Link, Measure, Scale, Target, Workload};
use granta_client::Address;
use granta_service::Termination;
use granta_wire::control::parse_size;
use serde::Serialize;
use std::{sync::atomic::Ordering::Relaxed, time::Duration};

/// Measure the speed of this or any other 9P2000.L file server
///
/// The workloads run in a temporary directory on the server, which is removed afterwards. Like
/// any other writes, theirs stay in history, and push out the oldest if space is short. This
/// command cannot use TLS.
#[derive(clap::Args)]
pub(crate) struct Bench {
    /// The workloads to run [default: all]
    #[arg(value_name = "WORKLOAD", value_parser = workload_parser())]
    workloads: Vec<Measure>,
    /// The export to use (9P's aname), for a server that has several, as diod does
    #[arg(long)]
    aname: Option<String>,
    /// The directory on the server in which to create the temporary one
    #[arg(long, value_name = "PATH", default_value = "/")]
    dir: StorePath,
    /// The size of the large file that is written and read
    #[arg(long, default_value = "512M", value_parser = parse_size)]
    size: u64,
    /// How many small files to create
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(1..))]
    files: u64,
    /// How long to run each workload that --size or --files does not limit
    #[arg(long, default_value = "1s", value_parser = granta_wire::control::parse_lifetime)]
    duration: Duration,
}

fn workload_parser() -> impl TypedValueParser<Value = Measure> {
    PossibleValuesParser::new(Measure::all().map(Measure::name))
        .try_map(|wanted| Measure::all().find(|it| it.name() == wanted).ok_or("no such workload"))
}

#[derive(Serialize)]
struct Row {
    workload: &'static str,
    rate: f64,
    unit: &'static str,
}

impl Bench {
    pub(crate) async fn run(mut self, options: &GlobalOptions) -> anyhow::Result<()> {
        let Endpoint { server, capability, .. } =
            endpoint_for_directory(options, &mut self.dir).await?;
        ensure!(self.size >= 4096, "--size must be at least 4K");
        ensure!(
            capability.is_none() || matches!(server, Address::Unix(_)),
            "the benchmark cannot use TLS; run it against the socket of `granta proxy`, or send \
             the capability unencrypted with --aname"
        );
        let place = match (&self.aname, &capability) {
            (Some(_), _) => format!("{} of the export that --aname names", self.dir),
            (None, None) if !matches!(server, Address::Unix(_)) => {
                format!("{}, with no capability or --aname", self.dir)
            }
            _ => self.dir.to_string(),
        };
        let target = Target {
            address: server,
            aname: self
                .aname
                .or(capability.map(|capability| capability.reveal()))
                .unwrap_or_default()
                .into(),
            path: self.dir.to_bytes(),
        };
        let scale = Scale { size_bytes: self.size, files: self.files, duration: self.duration };
        let workloads = if self.workloads.is_empty() {
            // The rows of the first release keep their places, for scripts that rely on those.
            let released = Workload::ALL.map(|(workload, ..)| Measure::Workload(workload));
            released.into_iter().chain([Measure::FirstRead]).collect()
        } else {
            self.workloads
        };
        let failure = || format!("cannot create the benchmark's directory in {place}");
        // Filling the store would cost it its history, and measure nothing.
        if workloads.iter().any(|workload| workload.uses_large_file())
            && let Some(free) = Link::connect(&target).with_context(failure)?.free_bytes()
            && free < self.size
        {
            bail!(
                "the large file needs {}, but {} has room for {}; give a smaller --size",
                size(self.size),
                self.dir,
                size(free)
            );
        }
        let mut termination = Termination::catch_with_hangup()?;
        let mut bench = granta_bench::Bench::begin(&target, scale).with_context(failure)?;
        let stop = bench.stop_flag();
        let mut running = tokio::task::spawn_blocking(move || {
            let measure = |workload: Measure| {
                let name = workload.name();
                let rate = workload.run(&mut bench).with_context(|| format!("{name} failed"))?;
                Ok(Row { workload: name, rate, unit: workload.unit() })
            };
            let rows: anyhow::Result<Vec<_>> = workloads.into_iter().map(measure).collect();
            (rows, bench.end().context("cannot remove the benchmark's directory"))
        });
        let (rows, removed) = tokio::select! {
            done = &mut running => done?,
            () = termination.requested() => {
                stop.store(true, Relaxed);
                tokio::select! {
                    done = running => done?.1?,
                    // The server may never answer, and the runtime would wait for the thread.
                    () = termination.requested() => std::process::exit(1),
                }
                bail!("interrupted");
            }
        };
        options.printer.show(&rows?, |rows| {
            rows.iter()
                .map(|row| format!("{:<20}{:>12.0} {}", row.workload, row.rate, row.unit))
                .collect()
        })?;
        removed
    }
}
