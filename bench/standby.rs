//! Measures what a standby costs, on loopback: synced work, a planned switch, and catching up. It needs
//! `etcd` on the path. `tests/takeovers` measures takeovers.

use crate::{
    cluster::{print_throughput, start_etcd},
    samples::{Samples, millis},
    servers::{Server, wait_for},
};
use anyhow::Result;
use granta_bench::Workload;
use granta_client::{Address, Node};
use granta_wire::{open_flag, report::FullStatus};
use std::{
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Instant,
};
use tempfile::TempDir;

const ROUNDS: usize = 7;
const SWITCHES: usize = 20;
const WORKLOADS: [Workload; 7] = [
    Workload::RandomWriteSync,
    Workload::CreateSync,
    Workload::CreateSyncClients,
    Workload::Write,
    Workload::Getattr,
    Workload::Create,
    Workload::Read,
];

fn await_current(server: &Server) -> Result<()> {
    wait_for("the standby", || {
        let status: FullStatus = serde_json::from_str(&server.granta(&["--json", "status"])?)?;
        Ok(status.pair.filter(|pair| pair.current && pair.connected).map(drop))
    })
}

pub(crate) fn run() -> Result<()> {
    let (etcd, folder) = (TempDir::new()?, TempDir::new()?);
    let (_etcd, url) = start_etcd(etcd.path())?;
    let start = |name: &str, flags: &[&str]| {
        let home = folder.path().join(name);
        std::fs::create_dir(&home)?;
        Server::fsd(&home, &[&["--cache", "1G"], flags].concat())
    };
    let member = ["--cluster", &url, "--name", "a"];
    let (lone, mirrored) = (start("lone", &[])?, start("mirrored", &["--mirror", "mirror"])?);
    let (active, capability) = (start("active", &member)?, folder.path().join("capability"));
    let capability = capability.display().to_string();
    active.granta(&["grant", "/", "--rights", "s", "--out", &capability])?;
    let standby =
        start("standby", &[&member[..], &["--standby", "--cap-file", &capability]].concat())?;
    await_current(&active)?;
    let targets =
        [("Lone", &lone.target), ("Local mirror", &mirrored.target), ("Pair", &active.target)];
    print_throughput(targets, 0, &WORKLOADS, ROUNDS)?;
    switches([&active, &standby], folder.path())
}

/// Writes and syncs without a pause until `is_over`, and returns the longest wait between two syncs.
fn longest_wait_ms(both: &Address, is_over: &AtomicBool) -> Result<f64> {
    let (mut last, mut longest) = (Instant::now(), 0f64);
    let mut session = async || -> granta_client::Result<()> {
        let file = Node::connect(both, b"").await?.walk("f").await?.open(open_flag::WRITE).await?;
        loop {
            file.write(0, b"x").await?;
            file.fsync().await?;
            longest =
                longest.max(std::mem::replace(&mut last, Instant::now()).elapsed().as_secs_f64());
            if is_over.load(Relaxed) {
                return Ok(());
            }
        }
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    while let Err(error) = runtime.block_on(session()) {
        anyhow::ensure!(matches!(error, granta_client::Error::Disconnected), error);
    }
    Ok(longest * 1e3)
}

fn switches(servers: [&Server; 2], folder: &Path) -> Result<()> {
    let mut link = servers[0].link()?;
    link.put(b"f", b"", true)?;
    let large = folder.join("large");
    let mut noise = vec![0; 1 << 30];
    fastrand::fill(&mut noise);
    std::fs::write(&large, noise)?;
    servers[0].granta(&["put", &large.display().to_string(), "large"])?;
    let both = Address::Tcp(format!("{},{}", servers[0].target.address, servers[1].target.address));
    let (mut pauses, mut catching_up) = (Samples::default(), Samples::default());
    for round in 0..SWITCHES {
        let is_over = AtomicBool::new(false);
        thread::scope(|scope| {
            let client = scope.spawn(|| longest_wait_ms(&both, &is_over));
            thread::sleep(std::time::Duration::from_millis(300));
            let switched = millis(|| {
                servers[round % 2].granta(&["cluster", "switch"])?;
                await_current(servers[1 - round % 2])
            });
            is_over.store(true, Relaxed);
            catching_up.0.push(switched?);
            pauses.0.push(client.join().expect("the client does not panic")?);
            anyhow::Ok(())
        })?;
    }
    println!("\n| A switch, in a store of 1 GiB | Median, ms | Longest, ms |\n|---|--:|--:|");
    for (name, times) in
        [("A client's pause", pauses), ("Until the old server is current", catching_up)]
    {
        println!("| {name} | {:.0} | {:.0} |", times.median(), times.quantile(1.0));
    }
    Ok(())
}
