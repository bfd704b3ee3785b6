//! `granta top`.
//!
//! The server reports counters that only ever grow. Each frame shows the difference between two
//! samples of them.

use crate::{
    base::{
        output::Printer,
        terminal::window_size,
        text::{counted, size},
    },
    client::{ctl, status},
    session::{command::ServerCommand, operands::Operand},
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    control::{Command, parse_lifetime},
    report::{Activity, Client, Operation},
};
use std::{
    cmp::Reverse,
    io::{self, Write},
    time::{Duration, Instant},
};

/// Watch the server live: operations, latency, cache, clients and garbage collection
///
/// With --json, each update is one line that holds the server's raw counters.
#[derive(clap::Args)]
pub(crate) struct Top {
    /// The time between updates
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_lifetime)]
    interval: Duration,
    /// Stop after this many updates [default: run until Ctrl-C]
    #[arg(short = 'n', long, value_name = "NUMBER")]
    frames: Option<u64>,
}

impl ServerCommand for Top {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let ctl = ctl::open(root).await?;
        let sample = async || {
            let outcome =
                ctl::call_on(&ctl, &Command::Activity).await.context("cannot watch the server")?;
            anyhow::Ok((
                outcome.activity.context("the server's reply has no counters")?,
                Instant::now(),
            ))
        };
        let mut old = sample().await?;
        for _ in 0..self.frames.unwrap_or(u64::MAX) {
            tokio::time::sleep(self.interval).await;
            let new = sample().await?;
            if printer.is_json() {
                writeln!(io::stdout(), "{}", serde_json::to_string(&new.0)?)?;
            } else {
                Frame { old: &old.0, new: &new.0, seconds: (new.1 - old.1).as_secs_f64() }
                    .draw()?;
            }
            old = new;
        }
        Ok(())
    }
}

/// One screenful: what happened between two samples that were taken `seconds` apart.
struct Frame<'a> {
    old: &'a Activity,
    new: &'a Activity,
    seconds: f64,
}

/// How much a counter has grown between two samples. Without an old sample, as for a new client, it
/// counts from zero.
fn growth<T>(old: Option<&T>, new: &T, count: impl Fn(&T) -> u64) -> u64 {
    count(new).saturating_sub(old.map_or(0, count))
}

fn format_micros(micros: u64) -> String {
    match micros {
        ..10_000 => format!("{micros} µs"),
        10_000..10_000_000 => format!("{} ms", micros.div_ceil(1000)),
        _ => format!("{} s", micros.div_ceil(1_000_000)),
    }
}

impl Frame<'_> {
    /// `count` per second.
    fn rate(&self, count: u64) -> u64 {
        (count as f64 / self.seconds).round() as u64
    }

    fn summary(&self) -> Vec<String> {
        let (new, grown) =
            (self.new, |count: fn(&Activity) -> u64| growth(Some(self.old), self.new, count));
        let (status, hits, misses) =
            (&new.status, grown(|a| a.cache_hits), grown(|a| a.cache_misses));
        let hit_rate = (100 * hits).checked_div(hits + misses).map_or("idle".into(), |share| {
            format!("{share}% hits, {} misses/s", self.rate(misses))
        });
        let collector =
            if new.awaits_collector { "a pass is due or running" } else { "nothing to do" };
        let mut lines = vec![
            format!(
                "Store      {}, {} free of {}, {} of history",
                counted(status.objects, "object"),
                size(status.free_bytes),
                size(status.capacity_bytes),
                size(status.history_bytes + status.pinned_bytes)
            ),
            format!(
                "Cache      {} used of {}, {hit_rate}",
                size(status.cache_bytes),
                size(status.cache_limit_bytes)
            ),
            format!(
                "Disk       {} commits/s, {}, {} objects freed/s",
                self.rate(grown(|a| a.commits)),
                counted(grown(|a| a.checkpoints), "checkpoint"),
                self.rate(grown(|a| a.freed_objects))
            ),
            format!(
                "Collector  {collector}; {} freed in {} so far",
                counted(new.collected_objects, "object"),
                counted(new.collector_passes, "pass")
            ),
            format!("Clients    {}", status::client_summary(status)),
        ];
        lines.extend(status::problem_lines(status));
        lines
    }

    fn operations(&self) -> Vec<String> {
        let row = |new: &Operation| {
            let old = self.old.operations.iter().find(|old| old.name == new.name);
            let count = Some(growth(old, new, |own| own.count)).filter(|&count| count > 0)?;
            // Find the 99th percentile. Bucket N counts the requests that took under 2^N
            // microseconds.
            let mut seen = 0;
            let bucket = (0..new.latencies.len()).find(|&bucket| {
                seen += growth(old, new, |own| own.latencies[bucket]);
                seen * 100 >= count * 99
            })?;
            let (errors, mean) = (
                self.rate(growth(old, new, |own| own.errors)),
                format_micros(growth(old, new, |own| own.nanos).div_ceil(count * 1000)),
            );
            Some((
                Reverse(count),
                format!(
                    "{:<12} {:>9} {errors:>9} {mean:>10} {:>10}",
                    new.name,
                    self.rate(count),
                    format_micros(1 << bucket)
                ),
            ))
        };
        let heading = format!(
            "{:<12} {:>9} {:>9} {:>10} {:>10}",
            "OPERATION", "/s", "ERRORS/s", "MEAN", "99% UNDER"
        );
        table(heading, self.new.operations.iter().filter_map(row).collect())
    }

    fn clients(&self) -> Vec<String> {
        let row = |new: &Client| {
            let old = self.old.clients.iter().find(|old| old.id == new.id);
            let [requests, read, written] = [
                |own: &Client| own.requests,
                |own: &Client| own.read_bytes,
                |own: &Client| own.written_bytes,
            ]
            .map(|count| self.rate(growth(old, new, count)));
            let (uid, path) = (
                new.uid.map_or("-".into(), |uid| uid.to_string()),
                new.path.as_deref().unwrap_or("-"),
            );
            let grant = new.grant.map(|grant| format!("grant {grant}: ")).unwrap_or_default();
            (
                Reverse(requests),
                format!(
                    "{:<21} {uid:>5} {requests:>7} {:>11} {:>11}  {grant}{path}",
                    new.peer,
                    size(read),
                    size(written)
                ),
            )
        };
        let heading = format!(
            "{:<21} {:>5} {:>7} {:>11} {:>11}  MOUNTED PATH",
            "CLIENT", "UID", "/s", "READ/s", "WRITTEN/s"
        );
        table(heading, self.new.clients.iter().map(row).collect())
    }

    /// Redraws a terminal in place, cut to its size. To any other output, appends the whole frame.
    fn draw(&self) -> io::Result<()> {
        let (summary, mut operations, clients) =
            (self.summary(), self.operations(), self.clients());
        let Some((rows, columns)) = window_size() else {
            return writeln!(
                io::stdout(),
                "{}\n",
                [summary, operations, clients].concat().join("\n")
            );
        };
        // If both tables do not fit, operations get at least half of the rows.
        let room = rows.saturating_sub(summary.len() + 1);
        operations.truncate(room.saturating_sub(clients.len()).max(room / 2));
        let lines =
            [summary, operations, clients].concat().into_iter().take(rows.saturating_sub(1));
        let lines = lines.map(|line| {
            String::from_iter(line.chars().take(columns.saturating_sub(1))) + "\x1b[K\n"
        });
        write!(io::stdout(), "\x1b[H{}\x1b[J", String::from_iter(lines))
            .and_then(|()| io::stdout().flush())
    }
}

/// A blank line, the heading, and the rows with the busiest first.
fn table(heading: String, mut rows: Vec<(Reverse<u64>, String)>) -> Vec<String> {
    rows.sort();
    [String::new(), heading].into_iter().chain(rows.into_iter().map(|(_, row)| row)).collect()
}
