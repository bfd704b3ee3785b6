//! `granta bench`: runs the workloads against one server.

use crate::{path::StorePath, print::Printer};
use anyhow::{Context, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use granta_bench::{Bench, Scale, Target, Workload};
use granta_client::Address;
use granta_wire::{capability::Capability, control::parse_size};
use serde::Serialize;
use std::time::Duration;

#[derive(clap::Args)]
pub struct Args {
    /// [default: all]
    #[arg(value_name = "WORKLOAD", value_parser = workload_parser())]
    workloads: Vec<Workload>,
    /// The tree to attach, for a server that exports several, as diod does
    #[arg(long)]
    aname: Option<String>,
    /// Where to make the directory that is worked in, and removed afterwards
    #[arg(long, value_name = "PATH", default_value = "/")]
    pub dir: StorePath,
    /// The size of the large file
    #[arg(long, default_value = "512M", value_parser = parse_size)]
    size: u64,
    /// How many small files to make
    #[arg(long, default_value_t = 20_000, value_parser = clap::value_parser!(u64).range(1..))]
    files: u64,
    /// How long to repeat each workload that has no fixed amount
    #[arg(long, default_value = "1s", value_parser = granta_wire::control::parse_lifetime)]
    duration: Duration,
}

fn workload_parser() -> impl TypedValueParser<Value = Workload> {
    PossibleValuesParser::new(Workload::ALL.map(|(_, name, _)| name)).try_map(|wanted| {
        Workload::ALL
            .iter()
            .find(|(_, name, _)| *name == wanted)
            .map(|found| found.0)
            .ok_or("no such workload")
    })
}

#[derive(Serialize)]
struct Row {
    workload: &'static str,
    rate: f64,
    unit: &'static str,
}

pub fn run(
    args: Args,
    server: &Address,
    capability: Option<Capability>,
    printer: Printer,
) -> anyhow::Result<()> {
    ensure!(args.size >= 4096, "--size must be at least 4K");
    ensure!(
        capability.is_none() || matches!(server, Address::Unix(_)),
        "the benchmark does not speak TLS; point it at `granta proxy`, or send the capability in the clear with --aname"
    );
    let target = Target {
        address: server.clone(),
        aname: args
            .aname
            .or(capability.map(|capability| capability.reveal()))
            .unwrap_or_default()
            .into(),
        path: args.dir.to_bytes(),
    };
    let scale = Scale { size_bytes: args.size, files: args.files, duration: args.duration };
    let workloads = if args.workloads.is_empty() {
        Workload::ALL.map(|(workload, ..)| workload).into()
    } else {
        args.workloads
    };
    let mut bench =
        Bench::begin(&target, scale).with_context(|| format!("cannot work in {}", args.dir))?;
    let measure = |workload: Workload| {
        let rate = bench.run(workload).with_context(|| format!("{} failed", workload.name()))?;
        Ok(Row { workload: workload.name(), rate, unit: workload.unit() })
    };
    let rows: anyhow::Result<Vec<_>> = workloads.into_iter().map(measure).collect();
    let removed = bench.end().context("cannot remove the benchmark's directory");
    printer.show(&rows?, |rows| {
        rows.iter()
            .map(|row| format!("{:<20}{:>12.0} {}", row.workload, row.rate, row.unit))
            .collect()
    })?;
    removed
}
