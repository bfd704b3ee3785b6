//! fsd against diod and the floor, interleaved.

use crate::{
    Samples,
    servers::{Server, chill, settle},
};
use anyhow::Result;
use granta_bench::{Bench, IO_BYTES, Link, MIB, Scale, Workload};
use granta_wire::open_flag;
use std::{
    path::Path,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const ROUNDS: usize = 5;

pub struct Row {
    pub workload: Workload,
    /// Of each server, in the order in which they were given.
    rates: Vec<Samples>,
}

impl Row {
    /// The first server's median rate over the second's.
    pub fn ratio(&self) -> f64 {
        self.rates[0].median() / self.rates[1].median()
    }
}

/// Starts a server that keeps its files in the given folder.
type Start<'a> = &'a dyn Fn(&Path) -> Result<Server>;

/// Runs every workload on each server by turns, and prints a table.
fn contest(title: &str, entrants: &[(&str, Start<'_>)]) -> Result<Vec<Row>> {
    let rates = vec![Samples::default(); entrants.len()];
    let mut rows =
        Vec::from(Workload::ALL.map(|(workload, ..)| Row { workload, rates: rates.clone() }));
    for round in 0..ROUNDS {
        let mut running = Vec::new();
        for (_, start) in entrants {
            let folder = TempDir::new()?;
            let server = start(folder.path())?;
            running.push((Bench::begin(&server.target, Scale::default())?, server, folder));
        }
        for row in &mut rows {
            // The floor, which comes third, has no entries to list.
            let count = if row.workload == Workload::Readdir { 2 } else { entrants.len() };
            for which in (round..round + count).map(|turn| turn % count) {
                let (bench, _, folder) = &mut running[which];
                row.rates[which].0.push(bench.run(row.workload)?);
                // fsd has something left to write; diod cannot sync a directory that is not open.
                let _ = bench.link.fsync(granta_bench::DIRECTORY);
                settle(folder.path())?;
            }
        }
    }
    let names = Vec::from_iter(entrants.iter().map(|(name, _)| *name)).join(" | ");
    println!(
        "\n{title}\n\n| Workload | Unit | {names} | Ratio |\n|---|---|{}--:|",
        "--:|".repeat(entrants.len())
    );
    for row in &rows {
        let rates = Vec::from_iter(row.rates.iter().map(Samples::to_string)).join(" | ");
        println!(
            "| {} | {} | {rates} | {:.2} |",
            row.workload.name(),
            row.workload.unit(),
            row.ratio()
        );
    }
    let logs = rows.iter().map(|row| row.ratio().ln());
    println!(
        "\nGeometric mean of the ratios: {:.2}",
        (logs.sum::<f64>() / rows.len() as f64).exp()
    );
    Ok(rows)
}

fn fsd(folder: &Path) -> Result<Server> {
    Server::fsd(folder, &["--cache", "1G"])
}

pub fn table(title: &str) -> Result<Vec<Row>> {
    let rows =
        contest(title, &[("fsd", &fsd), ("diod", &Server::diod), ("Floor", &|_| Server::floor())])?;
    shared_barriers()?;
    Ok(rows)
}

/// What a capability and a quota cost.
pub fn tenant() -> Result<()> {
    let tenant = |folder: &Path| {
        let mut server = fsd(folder)?;
        server.granta(&["quota", "/", "--bytes", "50G", "--objects", "10000000"])?;
        server.target.aname = server.granta(&["grant", "/", "--rights", "rw"])?.trim().into();
        Ok(server)
    };
    contest("With and without a capability and a quota", &[("With", &tenant), ("Without", &fsd)])
        .map(drop)
}

/// What history costs.
pub fn history() -> Result<()> {
    let without = |folder: &Path| match std::env::var_os("BASELINE") {
        Some(program) => Server::fsd_from(program.as_ref(), folder, &["--cache", "1G"]),
        None => Server::fsd(folder, &["--cache", "1G", "--history", "off"]),
    };
    contest("With and without history", &[("With", &fsd), ("Without", &without)]).map(drop)
}

fn shared_barriers() -> Result<()> {
    let folder = TempDir::new()?;
    let mut server = Server::fsd(folder.path(), &["--metrics", "127.0.0.1:0"])?;
    let before = server.metric("granta_barriers_total")?;
    Bench::begin(&server.target, Scale::default())?.run(Workload::CreateSyncClients)?;
    let barriers = server.metric("granta_barriers_total")? - before;
    println!(
        "\n64 clients: {:.1} fsyncs for each barrier",
        server.metric(r#"granta_requests_total{op="fsync"}"#)? / barriers
    );
    Ok(())
}

pub fn bullet() -> Result<()> {
    let folder = TempDir::new()?;
    let server = Server::fsd(folder.path(), &["--cache", "1G", "--mirror", "mirror"])?;
    let mut bench = Bench::begin(
        &server.target,
        Scale { duration: Duration::from_millis(200), ..Scale::default() },
    )?;
    println!(
        "\nMicroseconds\n\n| Bytes | Read | Create and delete, paranoia 0 | 1 | 2 |\n|--:|--:|--:|--:|--:|"
    );
    for size_bytes in [1, 16, 256, 4096, 65536, MIB] {
        let mut micros: [Samples; 4] = Default::default();
        for factor in (0..3).cycle().take(9) {
            server.granta(&["paranoia", "/", &factor.to_string()])?;
            let [read, cycle] = bench.whole_files(size_bytes)?.map(|time| time.as_secs_f64() * 1e6);
            micros[0].0.push(read);
            micros[1 + factor].0.push(cycle);
        }
        println!("| {size_bytes} | {} |", micros.map(|samples| samples.to_string()).join(" | "));
    }
    Ok(())
}

pub fn write_file(link: &mut Link, name: &str, size_bytes: u64) -> Result<()> {
    let (fid, data) =
        (link.create(name.as_bytes())?, Vec::from_iter((0..IO_BYTES).map(|_| fastrand::u8(..))));
    (0..size_bytes).step_by(data.len()).try_for_each(|offset| link.write(fid, offset, &data))?;
    link.fsync(fid)?;
    Ok(link.clunk(fid)?)
}

/// Reads a file, in MiB/s, after the host has forgotten `backing`.
pub fn read_cold(server: &Server, backing: &Path, name: &str, size_bytes: u64) -> Result<f64> {
    let mut link = server.link()?;
    let fid = link.open(name.as_bytes(), open_flag::READ)?;
    chill(backing)?;
    let started = Instant::now();
    link.read(fid, 0, size_bytes)?;
    Ok((size_bytes / MIB) as f64 / started.elapsed().as_secs_f64())
}

pub fn cold() -> Result<()> {
    let (ours, theirs, size_bytes) =
        (TempDir::new()?, TempDir::new()?, Scale::default().size_bytes);
    let diod = Server::diod(theirs.path())?;
    write_file(&mut Server::fsd(ours.path(), &[])?.link()?, "f", size_bytes)?;
    write_file(&mut diod.link()?, "f", size_bytes)?;
    let mut rates: [Samples; 2] = Default::default();
    for _ in 0..ROUNDS {
        rates[0].0.push(read_cold(
            &Server::fsd(ours.path(), &[])?,
            &ours.path().join("image"),
            "f",
            size_bytes,
        )?);
        rates[1].0.push(read_cold(&diod, &theirs.path().join("f"), "f", size_bytes)?);
    }
    let [fsd, diod] = rates;
    println!(
        "\nCold read, MiB/s: fsd {fsd}, diod {diod}, times diod {:.2}",
        fsd.median() / diod.median()
    );
    Ok(())
}
