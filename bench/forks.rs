//! Measures forks: making one, working in one, comparing and merging. Also how long a client that
//! works elsewhere waits while 100,000 files are committed.

use crate::{
    samples::{Samples, millis},
    servers::{Server, wait_for},
};
use anyhow::Result;
use granta_bench::{DIRECTORY, Link};
use granta_wire::open_flag;
use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};
use tempfile::TempDir;

const FILES: u64 = 100_000;
const FILES_PER_DIRECTORY: u64 = 100;
const FILE_BYTES: usize = 3000;
/// How many files each sample of everyday work uses.
const OPERATIONS: u64 = 1000;

fn path(top: &str, file: u64) -> Vec<u8> {
    format!("{top}/{}/{}", file / FILES_PER_DIRECTORY, file % FILES_PER_DIRECTORY).into()
}

/// Makes `files` files in the directory `top`, which exists.
fn populate(server: &Server, top: &str, files: u64) -> Result<()> {
    let (mut link, mut inside) = (server.link()?, server.link()?);
    inside.enter(top.as_bytes())?;
    for file in 0..files {
        if file % FILES_PER_DIRECTORY == 0 {
            inside.mkdir((file / FILES_PER_DIRECTORY).to_string().as_bytes())?;
        }
        link.put(&path(top, file), &[0; FILE_BYTES], false)?;
    }
    Ok(())
}

fn overwrite(link: &mut Link, path: &[u8], byte: u8) -> Result<()> {
    let fid = link.open(path, open_flag::READ_WRITE)?;
    link.write(fid, 0, &[byte; FILE_BYTES])?;
    Ok(link.clunk(fid)?)
}

/// Times a `granta` command, with the start of its process.
fn command_millis(server: &Server, args: &[&str]) -> Result<f64> {
    millis(|| server.granta(args).map(drop))
}

/// Waits for background work to end, and returns the space in use, history included.
fn settle(server: &Server) -> Result<f64> {
    let status =
        wait_for("reclaiming", || Ok(Some(server.status()?).filter(|status| !status.reclaiming)))?;
    server.granta(&["compact"])?;
    let after = server.status()?;
    Ok((status.capacity_bytes - after.free_bytes + after.history_bytes) as f64)
}

/// The microseconds that it takes to read a file below each of `tops`, to overwrite it, to do so
/// again, and to create one. They take turns, and each round uses files that no earlier one has,
/// from `first` on.
fn work<const N: usize>(server: &Server, tops: [&str; N], first: u64) -> Result<[[f64; 4]; N]> {
    let (mut link, mut samples) = (server.link()?, tops.map(|_| <[Samples; 4]>::default()));
    for round in 0..25 {
        for (top, samples) in tops.iter().zip(&mut samples) {
            for (operation, samples) in samples.iter_mut().enumerate() {
                let mut paths =
                    (0..OPERATIONS).map(|file| path(top, first + round * OPERATIONS + file));
                let took = millis(|| {
                    paths.try_for_each(|path| match operation {
                        0 => Ok(link.get(&path, FILE_BYTES as u64)?),
                        1 | 2 => overwrite(&mut link, &path, 1),
                        _ => {
                            Ok(link.put(&[&path[..], b"-new"].concat(), &[2; FILE_BYTES], false)?)
                        }
                    })
                })?;
                samples.0.push(took * 1e3 / OPERATIONS as f64);
            }
        }
    }
    Ok(samples.map(|samples| samples.map(|samples| samples.median())))
}

/// Prints what a fork costs to make, to work in, and to compare.
pub(crate) fn costs() -> Result<()> {
    let folder = TempDir::new()?;
    let server = Server::fsd(folder.path(), &["--size", "64G", "--cache", "2G"])?;
    server.granta(&["mkdir", "small", "large", "plain", "forks"])?;
    for (top, files) in [("small", 1000), ("large", FILES), ("plain", FILES)] {
        populate(&server, top, files)?;
    }
    println!(
        "\n| Files | `status`, ms | `fork` | `diff` of 3 changes | `diff --from` | `merge` | A fork's bytes |\n|--:|--:|--:|--:|--:|--:|--:|"
    );
    for (top, files) in [("small", 1000), ("large", FILES)] {
        let (mut link, mut samples) = (server.link()?, <[Samples; 5]>::default());
        for round in 0..9 {
            let fork = format!("forks/{top}{round}");
            server.granta(&["snapshot", "create", "before"])?;
            samples[0].0.push(command_millis(&server, &["status"])?);
            samples[1].0.push(command_millis(&server, &["fork", top, &fork])?);
            (0..3).try_for_each(|file| {
                overwrite(&mut link, &path(&fork, files - 1 - 300 * file), round + 1)
            })?;
            samples[2].0.push(command_millis(&server, &["diff", &fork])?);
            samples[4].0.push(command_millis(&server, &["merge", &fork])?);
            samples[3].0.push(command_millis(&server, &["diff", top, "--from", "before"])?);
            server.granta(&["snapshot", "delete", "before"])?;
        }
        let before = settle(&server)?;
        (0..100).try_for_each(|fork| {
            server.granta(&["fork", top, &format!("forks/{top}-{fork}")]).map(drop)
        })?;
        let cells = samples.map(|samples| format!("{:.1}", samples.median())).join(" | ");
        println!("| {files} | {cells} | {:.0} |", (settle(&server)? - before) / 100.0);
    }
    let mut deepest = "large".to_owned();
    for depth in 0..16 {
        let origin = std::mem::replace(&mut deepest, format!("forks/deep{depth}"));
        server.granta(&["fork", &origin, &deepest])?;
    }
    let [plain, fork, deep] =
        server.process.on_one_cpu(|| work(&server, ["plain", "forks/large-0", &deepest], 0))?;
    let mut forking = Samples::default();
    for fork in 0..1000 {
        forking.0.push(command_millis(&server, &["fork", "large", &format!("forks/many{fork}")])?);
    }
    let [later, origin] =
        server.process.on_one_cpu(|| work(&server, ["plain", "large"], FILES / 2))?;
    println!("\n| Work | Read | Overwrite | Overwrite again | Create |\n|---|--:|--:|--:|--:|");
    println!(
        "| In a plain tree, µs | {} |",
        plain.map(|micros| format!("{micros:.0}")).join(" | ")
    );
    for (name, row) in [
        ("In a fork", fork),
        ("In a fork 16 deep", deep),
        ("In the plain tree, beside 1,000 more forks", later),
        ("In their origin", origin),
    ] {
        println!(
            "| {name} | {} |",
            [0, 1, 2, 3].map(|column| format!("{:.2}", row[column] / plain[column])).join(" | ")
        );
    }
    println!(
        "\nThe 1,000 forks took {:.1} ms each, and at most {:.1} ms",
        forking.median(),
        forking.quantile(1.0)
    );
    Ok(())
}

/// Runs `job` while another client reads and writes files elsewhere, and prints a row with how long
/// that client's requests took.
fn beside(server: &Server, name: &str, job: impl FnOnce() -> Result<()>) -> Result<()> {
    settle(server)?;
    let (is_done, mut link) = (AtomicBool::new(false), server.link()?);
    thread::scope(|scope| {
        let client = scope.spawn(|| -> Result<Samples> {
            let mut samples = Samples::default();
            while !is_done.load(Relaxed) {
                samples.0.push(millis(|| Ok(link.getattr(DIRECTORY)?))?);
                samples.0.push(millis(|| overwrite(&mut link, b"elsewhere", 1))?);
                thread::sleep(std::time::Duration::from_millis(1));
            }
            Ok(samples)
        });
        let took = millis(job);
        is_done.store(true, Relaxed);
        let waits = client.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        println!(
            "| {name} | {:.1} | {:.1} | {:.1} |",
            took? / 1e3,
            waits.quantile(0.99),
            waits.quantile(1.0)
        );
        Ok(())
    })
}

/// Prints how long a client waits while each kind of large commit is made.
pub(crate) fn waits() -> Result<()> {
    let folder = TempDir::new()?;
    let server = Server::fsd(folder.path(), &["--size", "64G"])?;
    let (mut link, dump) = (server.link()?, folder.path().join("dump").display().to_string());
    let granta = |args: &[&str]| server.granta(args).map(drop);
    link.put(b"elsewhere", &[], true)?;
    println!(
        "\n| While {FILES} files are | Seconds | Another client's p99, ms | Its longest wait |\n|---|--:|--:|--:|"
    );
    let ctl = link.open(b".granta/txn/new", open_flag::READ_WRITE)?;
    let mut names = Vec::new();
    link.list(b".granta/txn", |name, is_directory| {
        names.extend(is_directory.then(|| String::from_utf8_lossy(name).into_owned()))
    })?;
    let root = format!(".granta/txn/{}/root", names.pop().unwrap_or_default());
    granta(&["mkdir", &format!("{root}/tree")])?;
    populate(&server, &format!("{root}/tree"), FILES)?;
    beside(&server, "committed", || Ok(link.write(ctl, 0, b"commit")?))?;
    beside(&server, "cloned", || granta(&["clone", "tree", "clone"]))?;
    granta(&["dump", "tree", "--out", &dump])?;
    beside(&server, "loaded", || granta(&["load", &dump, "loaded"]))?;
    granta(&["snapshot", "create", "before"])?;
    granta(&["fork", "tree", "fork"])?;
    (0..FILES).try_for_each(|file| overwrite(&mut link, &path("fork", file), 1))?;
    beside(&server, "merged", || granta(&["merge", "fork"]))?;
    beside(&server, "restored", || granta(&["restore", "tree", "--at", "before"]))
}
