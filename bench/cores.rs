//! Measures what more processors would give: the store alone on several threads, and how much of
//! each workload holds the store's lock exclusively.

use crate::{
    samples::Samples,
    servers::{Server, allowed_cpus, on_cpu},
};
use anyhow::{Result, bail};
use granta_bench::{Bench, IO_BYTES, MIB, Measure, Scale};
use granta_store::{
    Background, Gid, ObjectId, Options, RetryState, Store, Uid,
    file::{self, Payload},
    index,
    object::{self, Kind, Template},
};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;

const ROUNDS: usize = 9;
const ROUND_TIME: Duration = Duration::from_millis(500);
const FILES: usize = 20_000;
const LARGE_BYTES: u64 = 256 * MIB;
/// A bulk writer empties its file at this size, and begins again.
const WRITTEN_BYTES: u64 = 256 * MIB;

/// A store with many small files and a large one, all cached.
struct Fixture {
    store: Arc<Store>,
    names: Vec<String>,
    large: ObjectId,
    /// The file of the bulk writer.
    scratch: ObjectId,
}

/// One operation of a reader, with a buffer that it may use.
type Read = fn(&Fixture, &mut Vec<u8>) -> granta_store::Result<()>;

fn look_up(fixture: &Fixture, _: &mut Vec<u8>) -> granta_store::Result<()> {
    let name = fixture.names[fastrand::usize(..FILES)].as_bytes();
    fixture.store.try_run(&mut RetryState::for_reading(), |step| {
        let edge = index::lookup(step, ObjectId::ROOT, name)?;
        object::attr(step, edge.target).map(drop)
    })
}

fn read_block(fixture: &Fixture, buffer: &mut Vec<u8>) -> granta_store::Result<()> {
    let offset = fastrand::u64(..LARGE_BYTES / 4096) * 4096;
    fixture.store.read(|step| {
        buffer.clear();
        file::read(step, fixture.large, offset, 4096, buffer).map(drop)
    })
}

fn template(kind: Kind) -> Template {
    Template::new(kind, 0o755, Uid(0), Gid(0))
}

impl Fixture {
    fn new(store: Arc<Store>) -> Result<Self> {
        let create = |name: &str| {
            let made = store.run(|step| {
                index::create(step, ObjectId::ROOT, name.as_bytes(), &template(Kind::File))
            });
            made.map(|(edge, _)| edge.target)
        };
        let names = Vec::from_iter((0..FILES).map(|number| format!("file-{number}")));
        names.iter().try_for_each(|name| create(name).map(drop))?;
        let (large, scratch) = (create("large")?, create("scratch")?);
        let fixture = Self { store, names, large, scratch };
        fixture.write(large, LARGE_BYTES, &AtomicBool::new(false))?;
        fixture.store.checkpoint()?;
        Ok(fixture)
    }

    /// Writes a file from its start as fsd would, until it has `size_bytes` or `stop` is set.
    /// Returns how much it wrote.
    fn write(&self, id: ObjectId, size_bytes: u64, stop: &AtomicBool) -> Result<u64> {
        let (data, mut offset) = (vec![1; IO_BYTES as usize], 0);
        while offset < size_bytes && !stop.load(Relaxed) {
            let payload = Payload::new(offset, &data);
            self.store.run(|step| file::write_payload(step, id, offset, &payload))?;
            offset += IO_BYTES;
        }
        Ok(offset)
    }

    /// Reads on one CPU for a round, and returns the operations per second.
    fn read_rate(&self, cpu: usize, read: Read) -> Result<f64> {
        on_cpu(cpu, || {
            let (started, mut count, mut buffer) = (Instant::now(), 0.0, Vec::new());
            while started.elapsed() < ROUND_TIME {
                (0..100).try_for_each(|_| read(self, &mut buffer))?;
                count += 100.0;
            }
            Ok(count / started.elapsed().as_secs_f64())
        })
    }

    /// Writes on one CPU until `stop` is set, and returns MiB/s.
    fn write_rate(&self, cpu: usize, stop: &AtomicBool) -> Result<f64> {
        on_cpu(cpu, || {
            let (started, mut bytes) = (Instant::now(), 0);
            while !stop.load(Relaxed) {
                self.store.run(|step| file::truncate(step, self.scratch, 0))?;
                bytes += self.write(self.scratch, WRITTEN_BYTES, stop)?;
            }
            Ok((bytes / MIB) as f64 / started.elapsed().as_secs_f64())
        })
    }
}

/// Runs both at once, and returns their results.
fn together(
    here: impl FnOnce() -> Result<f64>,
    there: impl FnOnce() -> Result<f64> + Send,
) -> Result<(f64, f64)> {
    thread::scope(|scope| {
        let (other, own) = (scope.spawn(there), here());
        let Ok(other) = other.join() else { bail!("a thread of the benchmark panicked") };
        Ok((own?, other?))
    })
}

/// Prints the rate of a reader of the store: alone, beside another, and beside a bulk writer. The
/// reader has a CPU to itself, and all else runs on a second one.
pub(crate) fn threads() -> Result<()> {
    let [first, .., last] = allowed_cpus()?[..] else { bail!("this part needs two CPUs") };
    let folder = TempDir::new()?;
    let path = folder.path().join("image");
    granta_store::create(&path, 64 << 30, &template(Kind::Index))?;
    let disk = Arc::new(granta_store::FileDisk::open(&path, granta_store::Access::Write)?);
    let options = Options { cache_bytes: 1 << 30, ..Options::default() };
    let store = Arc::new(granta_store::open(vec![disk], options)?);
    let _background = on_cpu(last, || Ok(Background::start(&store)?))?;
    let fixture = Fixture::new(store)?;
    println!(
        "\n| Reader | One thread, /s | Two, /s | Ratio | Beside a writer, /s | Ratio | The writer, MiB/s |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (name, read) in [("Look up a name", look_up as Read), ("Read 4 KiB", read_block)] {
        let [mut one, mut two, mut beside, mut writer] = <[Samples; 4]>::default();
        for _ in 0..ROUNDS {
            one.0.push(fixture.read_rate(first, read)?);
            let (own, other) =
                together(|| fixture.read_rate(first, read), || fixture.read_rate(last, read))?;
            two.0.push(own + other);
            let stop = AtomicBool::new(false);
            let read_then_stop = || {
                let rate = fixture.read_rate(first, read);
                stop.store(true, Relaxed);
                rate
            };
            let (own, other) = together(read_then_stop, || fixture.write_rate(last, &stop))?;
            beside.0.push(own);
            writer.0.push(other);
            fixture.store.checkpoint()?;
        }
        let [gain, kept] = [&two, &beside].map(|rate| rate.median() / one.median());
        println!("| {name} | {one} | {two} | {gain:.2} | {beside} | {kept:.2} | {writer} |");
    }
    Ok(())
}

/// Prints the share of each workload's time for which the store is locked exclusively. However
/// many processors serve such clients, their rates cannot add up to more than its inverse.
pub(crate) fn lock_shares() -> Result<()> {
    const LOCKED: &str = "granta_store_locked_seconds";
    let folder = TempDir::new()?;
    let mut server = Server::fsd(folder.path(), &["--cache", "1G", "--metrics", "127.0.0.1:0"])?;
    let mut bench = Bench::begin(&server.target, Scale::default())?;
    println!("\n| Workload | Locked, % of the time | % of fsd's CPU time |\n|---|--:|--:|");
    for measure in Measure::all() {
        let (before, cpu, started) =
            (server.metric(LOCKED)?, server.process.cpu_time()?, Instant::now());
        measure.run(&mut bench)?;
        let elapsed = started.elapsed().as_secs_f64();
        let cpu = server.process.cpu_time()?.saturating_sub(cpu).as_secs_f64();
        let percent = 100.0 * (server.metric(LOCKED)? - before);
        println!("| {} | {:.1} | {:.1} |", measure.name(), percent / elapsed, percent / cpu);
        // Let the checkpoint and the reclaimer finish, so that the next row is not charged for them.
        thread::sleep(Duration::from_secs(7));
    }
    Ok(())
}
