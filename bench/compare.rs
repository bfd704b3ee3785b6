//! Compares servers, or settings of fsd, on the same workloads.
//!
//! The servers take turns at each workload, and a different one goes first in each round. So a
//! drift in the machine's speed affects them all alike.

use crate::{
    samples::Samples,
    servers::{Server, drop_page_cache, sync_host, warm_free_memory},
};
use anyhow::Result;
use granta_bench::{Bench, IO_BYTES, Link, MIB, Measure, Scale, Workload};
use granta_wire::open_flag;
use std::{
    path::Path,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const ROUNDS: usize = 5;

/// The results of one workload.
pub(crate) struct Row {
    pub(crate) workload: Measure,
    /// The rates of each server, in the order in which the servers were given.
    rates: Vec<Samples>,
}

impl Row {
    /// The first server's median rate over the second's.
    pub(crate) fn ratio(&self) -> f64 {
        self.rates[0].median() / self.rates[1].median()
    }
}

/// Starts a server that keeps its files in the given folder.
type Start<'a> = &'a dyn Fn(&Path) -> Result<Server>;

/// Runs every workload on each server by turns, and prints a table.
pub(crate) fn compare(title: &str, servers: &[(&str, Start<'_>)]) -> Result<Vec<Row>> {
    compare_on(title, servers, Measure::all())
}

fn compare_on(
    title: &str,
    servers: &[(&str, Start<'_>)],
    workloads: impl Iterator<Item = Measure>,
) -> Result<Vec<Row>> {
    let rates = vec![Samples::default(); servers.len()];
    let mut rows = Vec::from_iter(workloads.map(|workload| Row { workload, rates: rates.clone() }));
    for round in 0..ROUNDS {
        let mut running = Vec::new();
        for (_, start) in servers {
            let folder = TempDir::new()?;
            let server = start(folder.path())?;
            running.push((Bench::begin(&server.target, Scale::default())?, server, folder));
        }
        for row in &mut rows {
            // The floor is always the third server. It stores nothing, so it cannot run `readdir`.
            let count = if row.workload == Measure::Workload(Workload::Readdir) {
                2
            } else {
                servers.len()
            };
            for which in (round..round + count).map(|turn| turn % count) {
                let (bench, _, folder) = &mut running[which];
                if row.workload == Measure::Workload(Workload::Write) {
                    warm_free_memory(3 * Scale::default().size_bytes);
                }
                row.rates[which].0.push(row.workload.run(bench)?);
                // Have fsd flush now, not during the next server's turn. diod refuses to sync a
                // directory that is not open, so errors are ignored.
                let _ = bench.link.fsync(granta_bench::DIRECTORY);
                sync_host(folder.path())?;
            }
        }
    }
    let names = Vec::from_iter(servers.iter().map(|(name, _)| *name)).join(" | ");
    println!(
        "\n{title}\n\n| Workload | Unit | {names} | Ratio |\n|---|---|{}--:|",
        "--:|".repeat(servers.len())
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

/// Compares fsd with diod and with the floor, a server that does no work.
pub(crate) fn table(title: &str) -> Result<Vec<Row>> {
    let rows =
        compare(title, &[("fsd", &fsd), ("diod", &Server::diod), ("Floor", &|_| Server::floor())])?;
    shared_barriers()?;
    Ok(rows)
}

/// Compares fsd with diod on the large file, which is twice the size of fsd's default cache.
pub(crate) fn default_cache() -> Result<()> {
    let [write, read, random] =
        [Workload::Write, Workload::Read, Workload::RandomRead].map(Measure::Workload);
    let workloads = [write, Measure::FirstRead, read, random].into_iter();
    let fsd = |folder: &Path| Server::fsd(folder, &[]);
    compare_on("The default cache", &[("fsd", &fsd), ("diod", &Server::diod)], workloads).map(drop)
}

/// Compares fsd under a capability and a quota with fsd under neither.
pub(crate) fn tenant() -> Result<()> {
    let tenant = |folder: &Path| {
        let mut server = fsd(folder)?;
        server.granta(&["quota", "/", "--bytes", "50G", "--objects", "10000000"])?;
        server.target.aname = server.granta(&["grant", "/", "--rights", "rw"])?.trim().into();
        Ok(server)
    };
    compare("With and without a capability and a quota", &[("With", &tenant), ("Without", &fsd)])
        .map(drop)
}

/// Compares fsd with history against fsd without, or against the program that `BASELINE` names.
pub(crate) fn history() -> Result<()> {
    let without = |folder: &Path| match std::env::var_os("BASELINE") {
        Some(program) => Server::fsd_from(program.as_ref(), folder, &["--cache", "1G"]),
        None => Server::fsd(folder, &["--cache", "1G", "--history", "off"]),
    };
    compare("With and without history", &[("With", &fsd), ("Without", &without)]).map(drop)
}

/// Prints how many clients' fsyncs share each flush of the disk, when 64 clients sync at once.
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

/// Times whole files of several sizes, as the paper on the Bullet file server did. Creation is
/// timed at each paranoia factor, which is the number of replicas that a close waits for.
pub(crate) fn bullet() -> Result<()> {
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

/// Creates a file of random data, and makes it durable.
pub(crate) fn write_file(link: &mut Link, name: &str, size_bytes: u64) -> Result<()> {
    let (fid, data) =
        (link.create(name.as_bytes())?, Vec::from_iter((0..IO_BYTES).map(|_| fastrand::u8(..))));
    (0..size_bytes).step_by(data.len()).try_for_each(|offset| link.write(fid, offset, &data))?;
    link.fsync(fid)?;
    Ok(link.clunk(fid)?)
}

/// Drops the host file `backing` from the page cache, and then reads `name`. Returns MiB/s.
pub(crate) fn read_cold(
    server: &Server,
    backing: &Path,
    name: &str,
    size_bytes: u64,
) -> Result<f64> {
    let mut link = server.link()?;
    let fid = link.open(name.as_bytes(), open_flag::READ)?;
    drop_page_cache(backing)?;
    warm_free_memory(3 * size_bytes);
    let started = Instant::now();
    link.read(fid, 0, size_bytes)?;
    Ok((size_bytes / MIB) as f64 / started.elapsed().as_secs_f64())
}

/// Compares fsd with diod on reading a large file from the disk. fsd is restarted for each round,
/// to empty its own cache.
pub(crate) fn cold() -> Result<()> {
    let (ours, theirs, size_bytes) =
        (TempDir::new()?, TempDir::new()?, Scale::default().size_bytes);
    let diod = Server::diod(theirs.path())?;
    write_file(&mut Server::fsd(ours.path(), &[])?.link()?, "f", size_bytes)?;
    write_file(&mut diod.link()?, "f", size_bytes)?;
    let mut rates: [Samples; 2] = Default::default();
    for _ in 0..3 * ROUNDS {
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
