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
    /// Of fsd, diod and the floor.
    rates: [Samples; 3],
}

impl Row {
    pub fn times_diod(&self) -> f64 {
        self.rates[0].median() / self.rates[1].median()
    }
}

pub fn table(title: &str) -> Result<Vec<Row>> {
    let mut rows =
        Vec::from(Workload::ALL.map(|(workload, ..)| Row { workload, rates: Default::default() }));
    for round in 0..ROUNDS {
        let (ours, theirs) = (TempDir::new()?, TempDir::new()?);
        let servers = [
            Server::fsd(ours.path(), &["--cache", "1G"])?,
            Server::diod(theirs.path())?,
            Server::floor()?,
        ];
        let mut benches = servers
            .iter()
            .map(|server| Bench::begin(&server.target, Scale::default()))
            .collect::<Result<Vec<_>, _>>()?;
        for row in &mut rows {
            // The floor has no entries to list.
            let count = if row.workload == Workload::Readdir { 2 } else { 3 };
            for server in (round..round + count).map(|turn| turn % count) {
                row.rates[server].0.push(benches[server].run(row.workload)?);
                benches[0].link.fsync(granta_bench::DIRECTORY)?;
                settle(ours.path())?;
            }
        }
    }
    println!(
        "\n{title}\n\n| Workload | Unit | fsd | diod | Floor | Times diod |\n|---|---|--:|--:|--:|--:|"
    );
    for row in &rows {
        let (name, unit, [fsd, diod, floor]) =
            (row.workload.name(), row.workload.unit(), &row.rates);
        println!("| {name} | {unit} | {fsd} | {diod} | {floor} | {:.2} |", row.times_diod());
    }
    shared_barriers()?;
    Ok(rows)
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
