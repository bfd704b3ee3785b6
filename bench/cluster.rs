//! Measures what a cluster costs: a request that one member forwards to another, and a transaction
//! that commits on several. It needs `etcd` on the path.

use crate::{
    samples::Samples,
    servers::{Process, Server},
};
use anyhow::Result;
use granta_bench::{Bench, Link, Scale, Target, Workload, repeat};
use granta_wire::open_flag;
use std::{path::Path, process::Command, time::Duration};
use tempfile::TempDir;

const ROUNDS: usize = 5;
/// The members. Each holds the top-level directory of the same name.
const NAMES: [&str; 3] = ["a", "b", "c"];

/// Opens a transaction, writes a small file on each of `count` servers, and commits. Returns the
/// time that the commit alone took.
fn transact(link: &mut Link, count: usize) -> granta_client::Result<Duration> {
    link.enter(b".granta/txn")?;
    link.mkdir(b"t")?;
    for name in &NAMES[..count] {
        let fid = link.open(format!("t/root/{name}/f").as_bytes(), open_flag::WRITE)?;
        link.write(fid, 0, b"changed")?;
        link.clunk(fid)?;
    }
    let (ctl, started) = (link.open(b"t/ctl", open_flag::WRITE)?, std::time::Instant::now());
    link.write(ctl, 0, b"commit")?;
    let taken = started.elapsed();
    link.clunk(ctl)?;
    link.enter(b"../..").map(|()| taken)
}

/// Starts an etcd of one node in `folder`, and also returns its address.
pub(crate) fn start_etcd(folder: &Path) -> Result<(Process, String)> {
    let flags = "--listen-peer-urls unix://peer:0 --listen-client-urls http://127.0.0.1:0 --advertise-client-urls http://127.0.0.1:0 --enable-grpc-gateway=false";
    let mut etcd = Process::spawn(Command::new("etcd").args(flags.split(' ')).current_dir(folder))?;
    let url = etcd.wait_for_field("client requests on ")?.replace(',', "");
    Ok((etcd, url))
}

/// Runs the workloads on three named targets in turn, and prints a table of their rates. Its last column
/// is the ratio of the third target to the one at index `baseline`.
pub(crate) fn print_throughput(
    targets: [(&str, &Target); 3],
    baseline: usize,
    workloads: &[Workload],
    rounds: usize,
) -> Result<()> {
    let mut rates = Vec::from_iter(workloads.iter().map(|_| <[Samples; 3]>::default()));
    for (place, (_, target)) in targets.iter().enumerate().cycle().take(3 * rounds) {
        let scale = Scale { size_bytes: 128 << 20, files: 2000, ..Scale::default() };
        let mut bench = Bench::begin(target, scale)?;
        for (&workload, row) in workloads.iter().zip(&mut rates) {
            row[place].0.push(bench.run(workload)?);
        }
        bench.end()?;
    }
    let names = targets.map(|(name, _)| name);
    let ratio = format!("{} / {}", names[2], names[baseline].to_lowercase());
    println!("\n| Workload | Unit | {} | {ratio} |\n|---|---|--:|--:|--:|--:|", names.join(" | "));
    for (workload, row) in workloads.iter().zip(rates) {
        let (name, unit, ratio) =
            (workload.name(), workload.unit(), row[2].median() / row[baseline].median());
        println!("| {name} | {unit} | {} | {} | {} | {ratio:.2} |", row[0], row[1], row[2]);
    }
    Ok(())
}

pub(crate) fn run() -> Result<()> {
    let folders = [(); 5].map(|()| TempDir::new()).into_iter().collect::<Result<Vec<_>, _>>()?;
    let ((_etcd, url), mut members) = (start_etcd(folders[3].path())?, Vec::new());
    for (name, folder) in NAMES.into_iter().zip(&folders) {
        members.push(Server::fsd(
            folder.path(),
            &["--cache", "1G", "--cluster", &url, "--name", name],
        )?);
        members[0].granta(&["mkdir", name])?;
        let mut link = members[0].link()?;
        link.enter(name.as_bytes())?;
        link.put(b"f", b"", false)?;
        drop(link);
        members[0].granta(&["move", name, name])?;
    }
    let standalone = Server::fsd(folders[4].path(), &["--cache", "1G"])?;
    let below = |path: &[u8]| Target { path: path.into(), ..members[0].target.clone() };
    let targets = [standalone.target.clone(), below(b"a"), below(b"b")];
    let workloads =
        [Workload::Getattr, Workload::Write, Workload::Read, Workload::Create, Workload::ReadSmall];
    print_throughput(
        [("Lone", &targets[0]), ("Member", &targets[1]), ("Forwarded", &targets[2])],
        1,
        &workloads,
        ROUNDS,
    )?;

    let (mut link, mut micros) = (members[0].link()?, <[Samples; 3]>::default());
    for count in (1..=3).cycle().take(3 * ROUNDS) {
        let mut own = Samples::default();
        repeat(Duration::from_secs(1), |_| {
            transact(&mut link, count).map(|taken| own.0.push(taken.as_secs_f64() * 1e6))
        })?;
        micros[count - 1].0.push(own.median());
    }
    println!("\n| Servers | Commit, µs | Ratio |\n|--:|--:|--:|");
    for (count, own) in (1..).zip(&micros) {
        println!("| {count} | {own} | {:.1} |", own.median() / micros[0].median());
    }
    Ok(())
}
