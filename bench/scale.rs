//! Measures fsd and gcd as the store grows to ten million files, and as its free space fragments.

use crate::{
    compare::{read_cold, write_file},
    samples::Samples,
    servers::{Server, wait_for},
};
use anyhow::Result;
use granta_bench::{DIRECTORY, Link, MIB};
use granta_wire::{Fid, Request};
use std::{
    ops::Range,
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const FILES_PER_DIRECTORY: u64 = 1000;
/// How many directories the "near" rows use. The "anywhere" rows use all of them.
const WORKING_SET_DIRECTORIES: u64 = 10;
const MILLION: u64 = 1_000_000;
/// How many operations are timed for each sample.
const OPERATIONS: u64 = 10_000;

/// Creates `count` empty files, or directories, in the directory `dfid`, and then closes `dfid`.
fn fill(link: &mut Link, dfid: Fid, count: u64, directories: bool) -> Result<()> {
    link.pipeline(count, 256, |number, tag, out| {
        let name = number.to_string();
        let name = name.as_bytes();
        if directories {
            Request::Mkdir { dfid, name, mode: 0o755, gid: 0 }.encode(tag, out);
        } else {
            Request::Mknod { dfid, name, mode: 0o100_644, major: 0, minor: 0, gid: 0 }
                .encode(tag, out);
        }
    })?;
    Ok(link.clunk(dfid)?)
}

/// Makes numbered directories in `top`, each full of files or of directories.
fn populate(server: &Server, top: &str, numbers: Range<u64>, directories: bool) -> Result<()> {
    server.granta(&["mkdir", "-p", top])?;
    let mut link = server.link()?;
    link.enter(top.as_bytes())?;
    for name in numbers.map(|number| number.to_string()) {
        link.mkdir(name.as_bytes())?;
        let dfid = link.find(name.as_bytes())?;
        fill(&mut link, dfid, FILES_PER_DIRECTORY, directories)?;
    }
    Ok(link.fsync(DIRECTORY)?)
}

/// Times creating, looking up and removing files, and returns three table cells in microseconds.
/// `place` picks a directory at random, and the number of a file that exists in it.
fn operations(server: &Server, mut place: impl FnMut() -> (String, u64)) -> Result<String> {
    let (mut link, mut micros) = (server.link()?, <[Samples; 3]>::default());
    for _ in 0..3 {
        let mut paths =
            |suffix: fn(u64) -> String| {
                Vec::from_iter((0..OPERATIONS).map(|number| (place(), number)).map(
                    |((directory, file), number)| format!("{directory}/{file}{}", suffix(number)),
                ))
            };
        let (new, old) = (paths(|number| format!("-{number}")), paths(|_| String::new()));
        let mut to_remove = new.clone();
        fastrand::shuffle(&mut to_remove);
        for (operation, paths) in [new, old, to_remove].iter().enumerate() {
            let started = Instant::now();
            for path in paths.iter().map(String::as_bytes) {
                match operation {
                    0 => link.put(path, &[1; 1024], false),
                    1 => link
                        .find(path)
                        .and_then(|fid| link.getattr(fid).and_then(|()| link.clunk(fid))),
                    _ => link.remove(path),
                }?;
            }
            micros[operation].0.push(started.elapsed().as_secs_f64() * 1e6 / OPERATIONS as f64);
        }
    }
    Ok(micros.map(|samples| samples.to_string()).join(" | "))
}

/// Sends Tgetattr until `done` says to stop, and returns the 99th percentile in microseconds.
fn p99(server: &Server, mut done: impl FnMut() -> Result<bool>) -> Result<f64> {
    let (mut link, mut micros) = (server.link()?, Samples::default());
    loop {
        for _ in 0..5000 {
            let started = Instant::now();
            link.getattr(DIRECTORY)?;
            micros.0.push(started.elapsed().as_secs_f64() * 1e6);
        }
        if done()? {
            return Ok(micros.quantile(0.99));
        }
    }
}

fn p99_for(server: &Server, seconds: u64) -> Result<f64> {
    let started = Instant::now();
    p99(server, || Ok(started.elapsed().as_secs() >= seconds))
}

/// Kills fsd just after a burst of writes, and starts another. Returns the new server, and how long
/// it took to recover and answer.
fn restart(server: Server, folder: &TempDir) -> Result<(Server, Duration)> {
    populate(&server, &format!("before-kill-{}", fastrand::u32(..)), 0..40, false)?;
    drop(server);
    let started = Instant::now();
    let server = Server::fsd(folder.path(), &[])?;
    server.link()?.getattr(DIRECTORY)?;
    Ok((server, started.elapsed()))
}

/// Runs gcd on a server that has just started, and so needs a pass. Returns the seconds that
/// marking took, and gcd's peak memory in bytes.
fn pass(server: &Server) -> Result<(f64, f64)> {
    let mut gcd = server.gcd()?;
    Ok((gcd.wait_for_field("marking_seconds=")?.parse()?, gcd.peak_memory_bytes()?))
}

/// Prints latency, memory, restart time and gcd's speed at three sizes of store, and for one
/// directory of a million files.
pub(crate) fn growth() -> Result<()> {
    let folder = TempDir::new()?;
    let mut server = Server::fsd(folder.path(), &["--size", "1T"])?;
    let (_, gcd_base_bytes) = pass(&server)?;
    populate(&server, "indices", 0..MILLION / FILES_PER_DIRECTORY, true)?;
    println!(
        "\n| Files | Create, µs | Look up | Remove | fsd, MiB | Restart, s | Indices marked/s | gcd, bytes/index |"
    );
    println!("|--:|--:|--:|--:|--:|--:|--:|--:|");
    let mut made = 0;
    for directories in [10_000, MILLION, 10 * MILLION].map(|files| files / FILES_PER_DIRECTORY) {
        populate(&server, "files", std::mem::replace(&mut made, directories)..directories, false)?;
        let [near, far] = [WORKING_SET_DIRECTORIES, directories].map(|span| {
            let place = || {
                let directory = directories - 1 - fastrand::u64(..span);
                (format!("files/{directory}"), fastrand::u64(..FILES_PER_DIRECTORY))
            };
            server.process.on_one_cpu(|| operations(&server, place))
        });
        let (near, far) = (near?, far?);
        let memory = server.process.peak_memory_bytes()? / MIB as f64;
        let took;
        (server, took) = restart(server, &folder)?;
        let ((seconds, gcd_bytes), indices) = (pass(&server)?, server.status()?.indices as f64);
        let (files, each) =
            (directories * FILES_PER_DIRECTORY, (gcd_bytes - gcd_base_bytes) / indices);
        println!(
            "| {files}, near | {near} | | | | |\n| {files}, anywhere | {far} | {memory:.0} | {:.2} | {:.0} | {each:.1} |",
            took.as_secs_f64(),
            indices / seconds
        );
    }

    let mut link = server.link()?;
    link.mkdir(b"wide")?;
    let dfid = link.find(b"wide")?;
    fill(&mut link, dfid, MILLION, false)?;
    let mut listed = 0;
    link.list(b"wide", |_, _| listed += 1)?;
    let times = server
        .process
        .on_one_cpu(|| operations(&server, || ("wide".into(), fastrand::u64(..MILLION))))?;
    println!(
        "| One directory of {listed} | {times} | {:.0} | | | |",
        server.process.peak_memory_bytes()? / MIB as f64
    );
    drop(link);
    background(&server)
}

/// Prints what fsd and gcd use while idle, and how much collecting and freeing slow a client down.
fn background(server: &Server) -> Result<()> {
    let mut gcd = server.gcd()?;
    gcd.wait_for_field("marking_seconds=")?;
    // Let fsd become idle: it writes a last checkpoint, and its spare I/O threads exit.
    thread::sleep(Duration::from_secs(20));
    let usage = || -> Result<_> {
        Ok((
            server.process.cpu_time()?,
            gcd.cpu_time()?,
            server.process.proc_value("io", "\nwrite_bytes:")?,
        ))
    };
    let before = usage()?;
    thread::sleep(Duration::from_secs(30));
    let after = usage()?;
    let (fsd, collector, written) =
        (after.0.saturating_sub(before.0), after.1.saturating_sub(before.1), after.2 - before.2);
    println!(
        "\nIdle for 30 s: fsd used {fsd:.1?}, gcd used {collector:.1?}, and {written} bytes were written"
    );
    drop(gcd);

    let idle = p99_for(server, 5)?;
    server.granta(&["preserve", "wide", "again"])?;
    server.granta(&["delete", "again"])?;
    let mut gcd = server.gcd()?;
    let collecting = p99(server, || Ok(gcd.field("marking_seconds=")?.is_some()))?;
    drop(gcd);
    println!("p99 of getattr, µs: {idle:.0} idle, {collecting:.0} during a pass");
    reclaim(server, "ten million")
}

/// Prints how much freeing a tree of a million files slows a client down.
pub(crate) fn reclaiming() -> Result<()> {
    let folder = TempDir::new()?;
    let server = Server::baseline_or_fsd(folder.path(), &[])?;
    populate(&server, "files", 0..MILLION / FILES_PER_DIRECTORY, false)?;
    thread::sleep(Duration::from_secs(7));
    reclaim(&server, "a million")
}

/// Deletes the tree `files`, and times a client before and while it is freed.
fn reclaim(server: &Server, count: &str) -> Result<()> {
    let idle = p99_for(server, 10)?;
    server.granta(&["delete", "files"])?;
    let reclaiming = p99_for(server, 15)?;
    anyhow::ensure!(server.status()?.reclaiming, "the tree was gone before the measurement ended");
    println!(
        "p99 of getattr, µs: {idle:.0} idle, {reclaiming:.0} while {count} files are reclaimed"
    );
    Ok(())
}

/// Fragments a store by writing five times its capacity, deleting files at random to keep it 80%
/// full. Then compares cold reads of a new file there, before and after compaction, with a fresh
/// store.
pub(crate) fn ageing() -> Result<()> {
    const FILE_BYTES: u64 = 64 * MIB;
    let (fresh, aged) = (TempDir::new()?, TempDir::new()?);
    let server = Server::fsd(aged.path(), &["--size", "2G"])?;
    let (mut link, capacity) = (server.link()?, server.status()?.capacity_bytes);
    let (mut rng, data) = (fastrand::Rng::with_seed(1), vec![1; 4 * MIB as usize]);
    let (mut files, mut used, mut written) = (Vec::new(), 0, 0);
    while written < 5 * capacity {
        let (name, len) = (written.to_string(), (4096.0 * 1024f64.powf(rng.f64())) as u64);
        link.put(name.as_bytes(), &data[..len as usize], false)?;
        files.push((name, len));
        (used, written) = (used + len, written + len);
        while used > capacity / 10 * 8 {
            let (name, len) = files.swap_remove(rng.usize(..files.len()));
            link.remove(name.as_bytes())?;
            used -= len;
        }
    }
    wait_for("reclaiming", || Ok((!server.status()?.reclaiming).then_some(())))?;
    write_file(&mut link, "aged", FILE_BYTES)?;
    let started = Instant::now();
    let moved = server.granta(&["compact"])?;
    println!("\nCompaction took {:.1?}: {}", started.elapsed(), moved.trim());
    write_file(&mut link, "compacted", FILE_BYTES)?;
    drop(server);
    write_file(&mut Server::fsd(fresh.path(), &["--size", "2G"])?.link()?, "fresh", FILE_BYTES)?;
    let mut rates: [Samples; 3] = Default::default();
    let files = [(&fresh, "fresh"), (&aged, "aged"), (&aged, "compacted")];
    for (which, (folder, name)) in files.into_iter().enumerate().cycle().take(45) {
        let server = Server::fsd(folder.path(), &[])?;
        rates[which].0.push(read_cold(&server, &folder.path().join("image"), name, FILE_BYTES)?);
    }
    for ((_, name), rate) in files.iter().zip(&rates) {
        let ratio = rate.median() / rates[0].median();
        println!("Cold read of a new file, {name}: {rate} MiB/s, ratio {ratio:.2}");
    }
    Ok(())
}
