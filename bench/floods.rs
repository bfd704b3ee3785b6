//! Measures what a client that waits for each reply keeps of its speed while another floods fsd.

use crate::{
    compare::write_file,
    samples::Samples,
    servers::{Server, allowed_cpus, on_cpu},
};
use anyhow::{Result, bail};
use granta_bench::{DIRECTORY, IO_BYTES, Link, MIB};
use granta_client::Result as Outcome;
use granta_wire::{GetAttrMask, Request, open_flag};
use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const ROUNDS: usize = 3;
const WINDOW: u16 = 1024;
const LARGE_BYTES: u64 = 64 * MIB;

/// Some work of a client. It is given a name that is not in use.
type Work = fn(&mut Link, &[u8]) -> Outcome<()>;

const MODEST: [(&str, Work); 3] = [
    ("getattr", |link, _| link.getattr(DIRECTORY)),
    ("create", |link, name| link.put(name, &[1; 1024], false)),
    ("create-fsync", |link, name| link.put(name, &[1; 1024], true)),
];

const FLOODS: [(&str, Work); 4] = [
    ("getattrs", |link, _| {
        let request = Request::Getattr { fid: DIRECTORY, mask: GetAttrMask::BASIC };
        link.pipeline(20_000, WINDOW, |_, tag, out| request.encode(tag, out))
    }),
    ("creates", |link, name| {
        let dfid = link.mkdir(name).and_then(|()| link.find(name))?;
        link.pipeline(20_000, WINDOW, |number, tag, out| {
            let name = number.to_string();
            let (name, mode) = (name.as_bytes(), 0o100_644);
            Request::Mknod { dfid, name, mode, major: 0, minor: 0, gid: 0 }.encode(tag, out);
        })
    }),
    ("reads", |link, _| {
        let fid = link.open(b"large", open_flag::READ)?;
        link.pipeline(LARGE_BYTES / IO_BYTES, 16, |number, tag, out| {
            Request::Read { fid, offset: number * IO_BYTES, count: IO_BYTES as u32 }
                .encode(tag, out);
        })
    }),
    ("writes", |link, name| link.put(name, &vec![1; LARGE_BYTES as usize], false)),
];

fn fresh_name() -> Vec<u8> {
    fastrand::u64(..).to_string().into()
}

/// Repeats `work` for a second. Returns its rate, and the 99th percentile of its time in µs.
fn time(link: &mut Link, work: Work) -> Result<[f64; 2]> {
    let mut micros = Samples::default();
    let rate = granta_bench::repeat(Duration::from_secs(1), |_| {
        let started = Instant::now();
        work(link, &fresh_name()).map(|()| micros.0.push(started.elapsed().as_secs_f64() * 1e6))
    })?;
    Ok([rate, micros.quantile(0.99)])
}

/// Times `work` on a new server that runs on `cpu`, first alone and then during a flood. Returns the percentage of its
/// rate that it keeps, and its 99th percentile during the flood.
fn time_during(cpu: usize, work: Work, flood: Work) -> Result<[f64; 2]> {
    let folder = TempDir::new()?;
    let server = on_cpu(cpu, || Server::baseline_or_fsd(folder.path(), &["--cache", "1G"]))?;
    let (mut link, mut flooder, stop) = (server.link()?, server.link()?, AtomicBool::new(false));
    write_file(&mut link, "large", LARGE_BYTES)?;
    let [alone, _] = time(&mut link, work)?;
    thread::scope(|scope| {
        let flooding = scope.spawn(|| {
            // Otherwise the other client would wait for their CPU, and not only for fsd.
            let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), 19);
            while !stop.load(Relaxed) {
                flood(&mut flooder, &fresh_name())?;
            }
            Outcome::<()>::Ok(())
        });
        thread::sleep(Duration::from_millis(200));
        let timed = time(&mut link, work);
        stop.store(true, Relaxed);
        let Ok(flooded) = flooding.join() else { bail!("the flooding thread panicked") };
        flooded?;
        timed.map(|[rate, p99]| [100.0 * rate / alone, p99])
    })
}

/// Prints a row for each kind of flood, and a column for each kind of modest client. fsd has one
/// CPU and the clients another, so that it is fsd that shares out the time, and not the kernel.
pub(crate) fn table() -> Result<()> {
    let [first, .., last] = allowed_cpus()?[..] else { bail!("this part needs two CPUs") };
    let names = MODEST.map(|(name, _)| name).join(" | ");
    println!("\nRate kept, and p99\n\n| A flood of | {names} |\n|---|--:|--:|--:|");
    for (name, flood) in FLOODS {
        let mut cells = Vec::new();
        for (_, work) in MODEST {
            let [mut kept, mut p99] = <[Samples; 2]>::default();
            for _ in 0..ROUNDS {
                let [percent, micros] = on_cpu(last, || time_during(first, work, flood))?;
                kept.0.push(percent);
                p99.0.push(micros / 1e3);
            }
            cells.push(format!("{:.0}%, {:.2} ms", kept.median(), p99.median()));
        }
        println!("| {name} | {} |", cells.join(" | "));
    }
    Ok(())
}
