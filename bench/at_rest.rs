//! What compression saves, and what it and encryption cost.

use crate::{
    compare::{compare, read_cold},
    samples::Samples,
    servers::{Server, drop_page_cache, sync_host, wait_for, warm_free_memory},
};
use anyhow::{Context, Result};
use granta_bench::{Bench, IO_BYTES, MIB, Scale, Workload};
use granta_wire::{open_flag, report::FullStatus};
use std::{fs, path::Path, process::Command, time::Instant};
use tempfile::TempDir;

const HEADERS: &str = "/usr/include";
const METHODS: [&str; 3] = ["off", "lz4", "zstd"];
const ROUNDS: usize = 7;
/// Few enough that most random requests meet a unit for the first time.
const RANDOM_REQUESTS: u32 = 2000;

/// Waits until the compressor has nothing left to do.
fn settle(server: &Server) -> Result<FullStatus> {
    wait_for("the compressor", || {
        let status: FullStatus = serde_json::from_str(&server.granta(&["--json", "status"])?)?;
        Ok((!status.compressing).then_some(status))
    })
}

/// Prints the space that the system's C headers take, beside what they take on the host.
fn space() -> Result<()> {
    let du = Command::new("du").args(["--summarize", "--block-size=1", HEADERS]).output()?.stdout;
    let host: f64 = String::from_utf8(du)?.split('\t').next().context("du failed")?.parse()?;
    println!(
        "\n{HEADERS}, {:.1} MiB on the host\n\n| Method | MiB | Share |\n|---|--:|--:|",
        host / MIB as f64
    );
    for method in METHODS {
        let folder = TempDir::new()?;
        let server = Server::fsd(folder.path(), &["--size", "2G", "--compress", method])?;
        server.granta(&["put", HEADERS, "/headers"])?;
        let status = settle(&server)?.status;
        let used = (status.capacity_bytes - status.free_bytes) as f64;
        println!("| {method} | {:.1} | {:.1}% |", used / MIB as f64, 100.0 * used / host);
    }
    Ok(())
}

/// The headers, end to end.
fn text(folder: &Path, out: &mut Vec<u8>) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let (path, kind) = entry.and_then(|entry| Ok((entry.path(), entry.file_type()?)))?;
        if kind.is_dir() {
            text(&path, out)?;
        } else if kind.is_file() {
            out.extend(fs::read(path)?);
        }
    }
    Ok(())
}

const LARGE_FILE_ROWS: [&str; 8] = [
    "write | MiB/s",
    "fsd's processor time, until it is idle | ms",
    "cold read | MiB/s",
    "read from the host's cache | MiB/s",
    "cold random read | /s",
    "random read from the host's cache | /s",
    "random write | /s",
    "random write with fsync | /s",
];

/// Writes `data` over and over as one large file, and measures [`LARGE_FILE_ROWS`]. fsd is restarted
/// for each row after the second, to empty its own cache.
fn large_file(flags: &[&str], data: &[u8]) -> Result<Vec<f64>> {
    let (folder, size) = (keyed_folder()?, Scale::default().size_bytes);
    let (start, image) = (|| Server::fsd(folder.path(), flags), folder.path().join("image"));
    let mib_per_second = |started: Instant| (size / MIB) as f64 / started.elapsed().as_secs_f64();
    let server = start()?;
    let mut link = server.link()?;
    let fid = link.create(b"f")?;
    warm_free_memory(3 * size);
    let (before, started) = (server.process.cpu_time()?, Instant::now());
    for (offset, part) in
        (0..size).step_by(IO_BYTES as usize).zip(data.chunks_exact(IO_BYTES as usize).cycle())
    {
        link.write(fid, offset, part)?;
    }
    link.fsync(fid)?;
    let mut rates = vec![mib_per_second(started)];
    settle(&server)?;
    rates.push((server.process.cpu_time()? - before).as_secs_f64() * 1e3);
    link.fsync(fid)?;
    drop(server);

    rates.push(read_cold(&start()?, &image, "f", size)?);
    let on_file = |work: &dyn Fn(&mut granta_bench::Link, granta_wire::Fid) -> Result<f64>| {
        let server = start()?;
        let mut link = server.link()?;
        let fid = link.open(b"f", open_flag::READ_WRITE)?;
        sync_host(folder.path())?;
        work(&mut link, fid)
    };
    let read_all = || {
        on_file(&|link, fid| {
            let started = Instant::now();
            Ok(link.read(fid, 0, size).map(|()| mib_per_second(started))?)
        })
    };
    let at_random =
        |is_cold: bool,
         request: &dyn Fn(&mut granta_bench::Link, _, u64) -> granta_client::Result<()>| {
            on_file(&|link, fid| {
                if is_cold {
                    drop_page_cache(&image)?;
                }
                warm_free_memory(size);
                let started = Instant::now();
                (0..RANDOM_REQUESTS)
                    .try_for_each(|_| request(link, fid, fastrand::u64(..size / 4096) * 4096))?;
                Ok(f64::from(RANDOM_REQUESTS) / started.elapsed().as_secs_f64())
            })
        };
    rates.push(read_all()?);
    rates.push(at_random(true, &|link, fid, offset| link.read(fid, offset, 4096))?);
    read_all()?;
    rates.push(at_random(false, &|link, fid, offset| link.read(fid, offset, 4096))?);
    rates.push(at_random(false, &|link, fid, offset| link.write(fid, offset, &data[..4096]))?);
    rates.push(at_random(false, &|link, fid, offset| {
        link.write(fid, offset, &data[..4096]).and_then(|()| link.fsync(fid))
    })?);
    Ok(rates)
}

/// Prints a table of [`large_file`] with each of the settings, and its ratio to the first.
fn large_file_table(title: &str, settings: &[(&str, &[&str])], data: &[u8]) -> Result<()> {
    let mut columns = vec![vec![Samples::default(); LARGE_FILE_ROWS.len()]; settings.len()];
    for which in (0..ROUNDS).flat_map(|round| round..round + settings.len()) {
        let which = which % settings.len();
        let rates = large_file(settings[which].1, data)?;
        columns[which].iter_mut().zip(rates).for_each(|(samples, rate)| samples.0.push(rate));
    }
    let names =
        String::from_iter(settings[1..].iter().map(|(name, _)| format!(" {name} | Ratio |")));
    let rule = "--:|".repeat(2 * settings.len() - 1);
    println!("\n{title}\n\n| Workload | Unit | {} |{names}\n|---|---|{rule}", settings[0].0);
    for (row, name) in LARGE_FILE_ROWS.iter().enumerate() {
        let (base, others) = (&columns[0][row], columns[1..].iter().map(|column| &column[row]));
        let cells = others.map(|own| format!(" {own} | {:.2} |", own.median() / base.median()));
        println!("| {name} | {base} |{}", String::from_iter(cells));
    }
    Ok(())
}

/// Compares the rates at which two settings write the large file again and again. Each keeps its
/// server, which then reuses its memory and its blocks. That is far steadier than a first write,
/// which on a virtual machine mostly measures the host.
fn rewrites(settings: &[(&str, &[&str]); 2]) -> Result<()> {
    const WARM_UP: usize = 4;
    let mut running = Vec::new();
    for (_, flags) in settings {
        let folder = keyed_folder()?;
        let flags = [flags, &["--cache", "1G", "--history", "off"][..]].concat();
        let server = Server::fsd(folder.path(), &flags)?;
        running.push((
            Bench::begin(&server.target, Scale::default())?,
            Samples::default(),
            server,
            folder,
        ));
    }
    for round in 0..WARM_UP + 8 * ROUNDS {
        for turn in round..round + 2 {
            let (bench, rates, ..) = &mut running[turn % 2];
            rates.0.extend(Some(bench.run(Workload::Write)?).filter(|_| round >= WARM_UP));
        }
    }
    // The host stalls a good many rounds, of either server.
    let [base, other] = [0, 1].map(|which| running[which].1.quantile(0.75));
    println!("| write, repeated | MiB/s | {base:.0} | {other:.0} | {:.2} |", other / base);
    Ok(())
}

/// A new folder with the file `key`.
fn keyed_folder() -> Result<TempDir> {
    let folder = TempDir::new()?;
    fs::write(folder.path().join("key"), [0xff; 32])?;
    Ok(folder)
}

fn noise() -> Vec<u8> {
    std::iter::repeat_with(|| fastrand::u8(..)).take(8 * MIB as usize).collect()
}

pub(crate) fn compression() -> Result<()> {
    space()?;
    let mut headers = Vec::new();
    text(HEADERS.as_ref(), &mut headers)?;
    let flags = METHODS.map(|method| ["--compress", method]);
    let settings = Vec::from_iter(flags.iter().map(|flags| (flags[1], &flags[..])));
    large_file_table("A large file of text", &settings, &headers)
}

/// Runs the usual workloads, whose data is random, with compression and without.
pub(crate) fn incompressible() -> Result<()> {
    let fsd =
        |method| move |folder: &Path| Server::fsd(folder, &["--cache", "1G", "--compress", method]);
    compare("Data that does not compress", &[("zstd", &fsd("zstd")), ("off", &fsd("off"))])?;
    let settings: [(_, &[_]); 2] = [("off", &[]), ("zstd", &["--compress", "zstd"])];
    large_file_table("A large file of random data", &settings, &noise())?;
    rewrites(&settings)
}

pub(crate) fn encryption() -> Result<()> {
    let settings: [(_, &[_]); 2] = [("Plain", &[]), ("Encrypted", &["--key-file", "key"])];
    large_file_table("Encryption", &settings, &noise())?;
    rewrites(&settings)
}
