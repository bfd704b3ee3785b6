//! Measures whether reading the past is slowed by history that the view cannot see, and what it
//! costs to search history and to watch a tree.

use crate::{
    samples::{Samples, millis},
    servers::{Server, wait_for},
};
use anyhow::{Context, Result, ensure};
use granta_bench::Link;
use granta_wire::{Fid, Reply, Request, open_flag, report::Version};
use std::time::Duration;
use tempfile::TempDir;

const FILES: usize = 3000;
const CHURN: usize = 50_000;
/// Large enough to need a block.
const VERSION_BYTES: usize = 3000;
const ROUNDS: usize = 51;
const FLAGS: [&str; 4] = ["--size", "16G", "--cache", "1G"];

fn put_all(link: &mut Link, top: &str, files: std::ops::Range<usize>) -> Result<()> {
    files
        .into_iter()
        .try_for_each(|file| Ok(link.put(format!("{top}/{file}").as_bytes(), b"x", false)?))
}

fn churn(link: &mut Link, top: &str) -> Result<()> {
    let path = format!("{top}/tmp").into_bytes();
    (0..CHURN)
        .try_for_each(|_| Ok(link.put(&path, b"x", false).and_then(|()| link.remove(&path))?))
}

fn list(link: &mut Link, top: &str) -> Result<f64> {
    let (path, mut count) = (format!(".granta/snap/s/{top}"), 0);
    let took = millis(|| Ok(link.list(path.as_bytes(), |_, _| count += 1)?))?;
    ensure!(count == FILES, "the snapshot has {count} files");
    Ok(took)
}

/// Stops the server cleanly enough that its cache is empty when it starts again.
fn restart(server: Server, folder: &TempDir) -> Result<Server> {
    wait_for("reclaiming", || Ok((!server.status()?.reclaiming).then_some(())))?;
    server.granta(&["compact"])?;
    drop(server);
    Server::fsd(folder.path(), &FLAGS)
}

fn row(name: &str, quiet: f64, busy: f64) {
    println!("| {name} | {quiet:.3} | {busy:.3} | {:.2} |", busy / quiet);
}

fn listings() -> Result<()> {
    let folder = TempDir::new()?;
    let server = Server::fsd(folder.path(), &FLAGS)?;
    let (mut link, tops) = (server.link()?, ["quiet", "after", "before"]);
    server.granta(&[&["mkdir"][..], &tops].concat())?;
    tops.iter().try_for_each(|top| put_all(&mut link, top, 0..FILES / 2))?;
    churn(&mut link, "before")?;
    tops.iter().try_for_each(|top| put_all(&mut link, top, FILES / 2..FILES))?;
    server.granta(&["snapshot", "create", "s"])?;
    churn(&mut link, "after")?;

    let mut samples = <[Samples; 3]>::default();
    for _ in 0..ROUNDS {
        for (top, samples) in tops.iter().zip(&mut samples) {
            samples.0.push(list(&mut link, top)?);
        }
    }
    let [quiet, after, before] = &samples;
    row(
        "List 3,000 files in a snapshot; 50,000 temporary files since",
        quiet.median(),
        after.median(),
    );
    row("The same, with those files before the snapshot", quiet.median(), before.median());
    row("The first listing", quiet.0[0], after.0[0]);
    let server = restart(server, &folder)?;
    let mut link = server.link()?;
    row("The first listing after a restart", list(&mut link, "quiet")?, list(&mut link, "after")?);
    Ok(())
}

fn versions() -> Result<()> {
    let folder = TempDir::new()?;
    let server = Server::fsd(folder.path(), &FLAGS)?;
    let (mut link, mut times) = (server.link()?, Vec::new());
    for (name, count) in [("few", 1000), ("many", 10_000)] {
        link.put(name.as_bytes(), b"", false)?;
        for version in 0..count {
            let fid = link.open(name.as_bytes(), open_flag::WRITE)?;
            link.write(fid, 0, &[version as u8; VERSION_BYTES])?;
            link.clunk(fid)?;
        }
        let log: Vec<Version> = serde_json::from_str(&server.granta(&["--json", "log", name])?)?;
        ensure!(log.len() > count, "history has only {} versions", log.len());
        times.push((name, log));
    }
    let mut samples = <[Samples; 2]>::default();
    for _ in 0..2000 {
        for ((name, log), samples) in times.iter().zip(&mut samples) {
            let path =
                format!(".granta/versions/{name}/{}", log[fastrand::usize(1..log.len())].time);
            samples.0.push(millis(|| Ok(link.get(path.as_bytes(), VERSION_BYTES as u64)?))?);
        }
    }
    row("Read a random version: of 1,000, and of 10,000", samples[0].median(), samples[1].median());
    Ok(())
}

/// Prints how much history that a view cannot see slows it.
pub(crate) fn churned() -> Result<()> {
    println!("\n| Work | Without the churn, ms | With it, ms | Ratio |\n|---|--:|--:|--:|");
    listings().and_then(|()| versions())
}

/// Prints the times of the commands that search, in a store of 100,000 files of which a tenth have
/// been deleted.
pub(crate) fn searches() -> Result<()> {
    let folder = TempDir::new()?;
    let server = Server::fsd(folder.path(), &FLAGS)?;
    let (mut link, tops) =
        (server.link()?, Vec::from_iter((0..100).map(|top| format!("tree{}/{top}", top / 10))));
    server.granta(
        &["mkdir", "-p"].into_iter().chain(tops.iter().map(String::as_str)).collect::<Vec<_>>(),
    )?;
    tops.iter().try_for_each(|top| put_all(&mut link, top, 0..1000))?;
    link.remove_tree(b"tree0")?;
    wait_for("reclaiming", || Ok((!server.status()?.reclaiming).then_some(())))?;
    println!("\n| Command | ms |\n|---|--:|");
    for command in [
        &["status"][..],
        &["deleted", "/"],
        &["deleted", "/", "--name", "7"],
        &["du"],
        &["undelete", "/tree0"],
    ] {
        println!(
            "| `{}` | {:.0} |",
            command.join(" "),
            millis(|| server.granta(command).map(drop))?
        );
    }
    Ok(())
}

fn watch(server: &Server) -> Result<(Link, Fid)> {
    let mut link = server.link()?;
    let fid = link.open(b".granta/ctl", open_flag::READ_WRITE)?;
    link.write(fid, 0, b"watch .")?;
    Ok((link, fid))
}

/// Reads a watch until it has given a line that ends with `last`.
fn read_until((link, fid): &mut (Link, Fid), last: &str) -> Result<()> {
    let last = format!("{last}\n");
    loop {
        let Reply::Read { data } =
            link.call(&Request::Read { fid: *fid, offset: 0, count: 1 << 17 })?
        else {
            anyhow::bail!("the server's reply does not fit the request");
        };
        ensure!(!data.0.is_empty(), "the watch has ended");
        if data.0.ends_with(last.as_bytes()) {
            return Ok(());
        }
    }
}

/// Prints how soon a watcher hears of a change, and how much it slows the client that makes them.
pub(crate) fn watching() -> Result<()> {
    const CREATES: usize = 20_000;
    let (mut samples, mut lags) = (<[Samples; 3]>::default(), <[Samples; 2]>::default());
    for _ in 0..5 {
        for (case, samples) in samples.iter_mut().enumerate() {
            let folder = TempDir::new()?;
            let server = Server::fsd(folder.path(), &FLAGS)?;
            let (mut link, mut watcher) =
                (server.link()?, (case > 0).then(|| watch(&server)).transpose()?);
            link.mkdir(b"d")?;
            std::thread::scope(|scope| {
                let reading = watcher.as_mut().filter(|_| case == 1);
                let reader = reading.map(|watcher| scope.spawn(|| read_until(watcher, "end")));
                samples
                    .0
                    .push(millis(|| put_all(&mut link, "d", 0..CREATES))? * 1e3 / CREATES as f64);
                link.mkdir(b"end")?;
                let Some(reader) = reader else { return Ok(()) };
                lags[1].0.push(millis(|| reader.join().ok().context("the reader has failed")?)?);
                anyhow::Ok(())
            })?;
            for name in (0..40).filter(|_| case == 1).map(|number: u32| number.to_string()) {
                std::thread::sleep(Duration::from_millis(7));
                let watcher = watcher.as_mut().context("there is no watch")?;
                lags[0].0.push(millis(|| {
                    link.mkdir(name.as_bytes())
                        .map_err(Into::into)
                        .and_then(|()| read_until(watcher, &name))
                })?);
            }
        }
    }
    let [none, reading, stopped] = samples.map(|samples| samples.median());
    println!(
        "\n| A create, µs | No watcher | One that reads | One that has stopped |\n|---|--:|--:|--:|"
    );
    println!(
        "| Time | {none:.1} | {reading:.1} | {stopped:.1} |\n| Ratio | 1 | {:.2} | {:.2} |",
        reading / none,
        stopped / none
    );
    println!("\n| From a change to its line, ms | Median | Longest |\n|---|--:|--:|");
    for (name, lags) in ["In a quiet store", "At the end of 20,000 creates"].iter().zip(lags) {
        println!("| {name} | {:.1} | {:.1} |", lags.median(), lags.quantile(1.0));
    }
    Ok(())
}
