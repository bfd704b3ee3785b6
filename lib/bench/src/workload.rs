//! The workloads, and the code that times them.
//!
//! Invariants:
//! - A workload creates any files that it needs before its clock starts, so each can be run alone.
//! - [`Workload::ALL`] lists the variants in the order of their declaration, because it is indexed
//!   by them.

use crate::link::{DIRECTORY, Link, Target};
use granta_client::{Error, Result};
use granta_wire::{Fid, GetAttrMask, Request};
use std::{
    sync::{Arc, Barrier, atomic::AtomicBool},
    thread,
    time::{Duration, Instant},
};

/// The bytes in a mebibyte.
pub const MIB: u64 = 1 << 20;
/// The data in each request of a bulk read or write, if the server allows that much.
pub const IO_BYTES: u64 = 512 << 10;
/// The size of each small file.
const SMALL_BYTES: usize = 1024;
/// How many connections the workloads with many clients use.
const CLIENTS: u64 = 64;

/// One thing to measure. Unless it says otherwise, one client sends one request at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// Gets a directory's attributes: the cost of a round trip.
    Getattr,
    /// The same, with 32 requests in flight.
    GetattrPipelined,
    /// Writes the large file from start to end, and syncs it.
    Write,
    /// Reads the large file from start to end, after one read to warm the cache.
    Read,
    /// Reads 4 KiB at random offsets in the large file.
    RandomRead,
    /// Writes 4 KiB at random offsets in the large file, and syncs after each write.
    RandomWriteSync,
    /// Creates, writes and closes small files of 1 KiB, all in one directory.
    Create,
    /// Opens, reads and closes each small file.
    ReadSmall,
    /// Lists the directory of small files.
    Readdir,
    /// Removes each small file.
    Remove,
    /// Creates small files, and syncs each one.
    CreateSync,
    /// `Getattr` on 64 connections at once.
    GetattrClients,
    /// `CreateSync` on 64 connections at once.
    CreateSyncClients,
}

impl Workload {
    /// Every workload, with its name and its unit. Run in this order, each reuses the files of
    /// those before it.
    pub const ALL: [(Self, &str, &str); 13] = [
        (Self::Getattr, "getattr", "/s"),
        (Self::GetattrPipelined, "getattr-32", "/s"),
        (Self::Write, "write", "MiB/s"),
        (Self::Read, "read", "MiB/s"),
        (Self::RandomRead, "random-read", "/s"),
        (Self::RandomWriteSync, "random-write-fsync", "/s"),
        (Self::Create, "create", "/s"),
        (Self::ReadSmall, "read-small", "/s"),
        (Self::Readdir, "readdir", "entries/s"),
        (Self::Remove, "remove", "/s"),
        (Self::CreateSync, "create-fsync", "/s"),
        (Self::GetattrClients, "64-getattr", "/s"),
        (Self::CreateSyncClients, "64-create-fsync", "/s"),
    ];

    /// Its name on the command line and in tables, such as `random-read`.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    /// The unit of its rate, such as `MiB/s`. `/s` is operations per second.
    pub fn unit(self) -> &'static str {
        Self::ALL[self as usize].2
    }
}

/// How much work the workloads do.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// The size of the large file.
    pub size_bytes: u64,
    /// How many small files there are.
    pub files: u64,
    /// How long a workload runs, if it is not just one pass over the large file or the small files.
    pub duration: Duration,
}

impl Default for Scale {
    fn default() -> Self {
        Self { size_bytes: 512 * MIB, files: 20_000, duration: Duration::from_secs(1) }
    }
}

/// Calls `operation` with 0, 1, 2 and so on until `duration` has passed, and at least once. Returns
/// the calls per second.
pub fn repeat(duration: Duration, mut operation: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let (started, mut count) = (Instant::now(), 0);
    while count == 0 || started.elapsed() < duration {
        operation(count)?;
        count += 1;
    }
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

/// Calls `operation` with each number below `count`. Returns the calls per second.
fn repeat_times(count: u64, operation: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    (0..count).try_for_each(operation)?;
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

fn small_path(number: u64) -> Vec<u8> {
    format!("small/file-{number}").into()
}

/// A benchmark in progress: a scratch directory on a server, and the files made in it so far.
pub struct Bench {
    /// The connection, whose working directory is the scratch directory.
    pub link: Link,
    target: Target,
    /// The name of the scratch directory.
    name: String,
    scale: Scale,
    random_data: Vec<u8>,
    rng: fastrand::Rng,
    /// The open large file, once it has been written.
    large: Option<Fid>,
    /// Whether nothing has used the large file since it was written.
    is_large_new: bool,
    /// Whether the directory of small files exists.
    has_small: bool,
    /// Counts the directories that `new_directory` has made, to give each a new name.
    runs: u64,
}

impl Bench {
    /// Connects, and creates a scratch directory with a random name in the target.
    pub fn begin(target: &Target, scale: Scale) -> Result<Self> {
        let name = format!("granta-bench-{:08x}", fastrand::u32(..));
        let mut link = Link::connect(target)?;
        link.mkdir(name.as_bytes())?;
        link.enter(name.as_bytes())?;
        let (mut rng, mut random_data) = (fastrand::Rng::with_seed(1), vec![0; MIB as usize]);
        rng.fill(&mut random_data);
        Ok(Self {
            link,
            target: target.clone(),
            name,
            scale,
            random_data,
            rng,
            large: None,
            is_large_new: false,
            has_small: false,
            runs: 0,
        })
    }

    /// A flag that another thread can set, to make the running workload and all later ones fail.
    /// [`Self::end`] still works.
    pub fn stop_flag(&self) -> Arc<AtomicBool> {
        self.link.stop.clone()
    }

    /// Removes the scratch directory and all that is in it.
    pub fn end(self) -> Result<()> {
        drop(self.link);
        Link::connect(&self.target)?.remove_tree(self.name.as_bytes())
    }

    /// Runs a workload, and returns its rate in its unit.
    pub fn run(&mut self, workload: Workload) -> Result<f64> {
        let Scale { size_bytes, files, duration } = self.scale;
        match workload {
            Workload::Getattr => repeat(duration, |_| self.link.getattr(DIRECTORY)),
            Workload::GetattrPipelined => {
                const BATCH: u64 = 8192;
                let request = Request::Getattr { fid: DIRECTORY, mask: GetAttrMask::BASIC };
                let batch =
                    |_| self.link.pipeline(BATCH, 32, |_, tag, out| request.encode(tag, out));
                Ok(repeat(duration, batch)? * BATCH as f64)
            }
            Workload::Write => self.write_large(),
            Workload::Read => {
                let fid = self.large()?;
                self.link.read(fid, 0, size_bytes)?;
                Ok(repeat(duration, |_| self.link.read(fid, 0, size_bytes))? * size_bytes as f64
                    / MIB as f64)
            }
            Workload::RandomRead | Workload::RandomWriteSync => {
                let fid = self.large()?;
                repeat(duration, |_| {
                    let offset = self.rng.u64(..size_bytes / 4096) * 4096;
                    if workload == Workload::RandomRead {
                        return self.link.read(fid, offset, 4096);
                    }
                    self.link.write(fid, offset, &self.random_data[..4096])?;
                    self.link.fsync(fid)
                })
            }
            Workload::Create => self.create_small(),
            Workload::ReadSmall | Workload::Readdir | Workload::Remove if !self.has_small => {
                self.create_small()?;
                self.run(workload)
            }
            Workload::ReadSmall => {
                repeat_times(files, |number| self.link.get(&small_path(number), SMALL_BYTES as u64))
            }
            Workload::Readdir => {
                let list = |_| {
                    let mut count = 0;
                    self.link.list(b"small", |_, _| count += 1)?;
                    if count == files { Ok(()) } else { Err(Error::Unexpected) }
                };
                Ok(repeat(duration, list)? * files as f64)
            }
            Workload::Remove => {
                let rate = repeat_times(files, |number| self.link.remove(&small_path(number)))?;
                self.has_small = false;
                self.link.remove(b"small").map(|()| rate)
            }
            Workload::CreateSync => {
                let directory = self.new_directory()?;
                let data = &self.random_data[..SMALL_BYTES];
                repeat(duration, |number| {
                    self.link.put(format!("{directory}/{number}").as_bytes(), data, true)
                })
            }
            Workload::GetattrClients => {
                self.repeat_on_many_clients(|link, _| link.getattr(DIRECTORY))
            }
            Workload::CreateSyncClients => {
                let (directory, data) =
                    (self.new_directory()?, self.random_data[..SMALL_BYTES].to_vec());
                self.repeat_on_many_clients(|link, number| {
                    link.put(format!("{directory}/{number}").as_bytes(), &data, true)
                })
            }
        }
    }

    /// Times the first read of the large file after it has been written, in MiB/s. It writes the
    /// file anew if that has been used since.
    pub fn first_read(&mut self) -> Result<f64> {
        if !self.is_large_new {
            self.write_large()?;
        }
        let (fid, size_bytes, started) = (self.large()?, self.scale.size_bytes, Instant::now());
        self.link.read(fid, 0, size_bytes)?;
        Ok(size_bytes as f64 / MIB as f64 / started.elapsed().as_secs_f64())
    }

    /// Measures files of one size, up to 1 MiB, as the paper on the Bullet file server did. Returns
    /// the mean time to read such a file, and the mean time to create, write and delete one.
    pub fn whole_files(&mut self, size_bytes: u64) -> Result<[Duration; 2]> {
        let (data, duration) =
            (&self.random_data[..size_bytes.min(MIB) as usize], self.scale.duration);
        self.link.put(b"whole", data, false)?;
        let read = repeat(duration, |_| self.link.get(b"whole", data.len() as u64))?;
        self.link.remove(b"whole")?;
        let cycle = repeat(duration, |_| {
            self.link.put(b"whole", data, false).and_then(|()| self.link.remove(b"whole"))
        })?;
        Ok([read, cycle].map(|rate| Duration::from_secs_f64(1.0 / rate)))
    }

    fn new_directory(&mut self) -> Result<String> {
        self.runs += 1;
        let name = format!("run-{}", self.runs);
        self.link.mkdir(name.as_bytes()).map(|()| name)
    }

    fn large(&mut self) -> Result<Fid> {
        if self.large.is_none() {
            self.write_large()?;
        }
        self.is_large_new = false;
        self.large.ok_or(Error::Unexpected)
    }

    fn write_large(&mut self) -> Result<f64> {
        if let Some(old) = self.large.take() {
            self.link.call(&Request::Remove { fid: old })?;
        }
        let (fid, size, started) =
            (self.link.create(b"large")?, self.scale.size_bytes, Instant::now());
        for offset in (0..size).step_by(IO_BYTES as usize) {
            self.link.write(
                fid,
                offset,
                &self.random_data[..IO_BYTES.min(size - offset) as usize],
            )?;
        }
        self.link.fsync(fid)?;
        (self.large, self.is_large_new) = (Some(fid), true);
        Ok(size as f64 / MIB as f64 / started.elapsed().as_secs_f64())
    }

    fn create_small(&mut self) -> Result<f64> {
        if std::mem::replace(&mut self.has_small, true) {
            self.link.remove_tree(b"small")?;
        }
        self.link.mkdir(b"small")?;
        repeat_times(self.scale.files, |number| {
            self.link.put(&small_path(number), &self.random_data[..SMALL_BYTES], false)
        })
    }

    /// Repeats `operation` on `CLIENTS` connections at once, and returns the total calls per
    /// second. Each call is given a number that no other call gets, for naming files.
    fn repeat_on_many_clients(
        &self,
        operation: impl Fn(&mut Link, u64) -> Result<()> + Sync,
    ) -> Result<f64> {
        let target = Target {
            path: [&self.target.path, &b"/"[..], self.name.as_bytes()].concat(),
            ..self.target.clone()
        };
        let links = (0..CLIENTS).map(|_| Link::connect(&target)).collect::<Result<Vec<_>>>()?;
        let (start, duration) = (Barrier::new(links.len()), self.scale.duration);
        let client = |client_number: u64, mut link: Link| {
            link.stop = self.stop_flag();
            start.wait();
            let (started, mut count) = (Instant::now(), 0);
            repeat(duration, |number| {
                operation(&mut link, number * CLIENTS + client_number).map(|()| count += 1)
            })?;
            Ok((started, Instant::now(), count))
        };
        let spans: Vec<(Instant, Instant, u64)> = thread::scope(|scope| {
            let threads: Vec<_> = (0..)
                .zip(links)
                .map(|(client_number, link)| scope.spawn(move || client(client_number, link)))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or(Err(Error::Unexpected)))
                .collect::<Result<_>>()
        })?;
        let (first, last) =
            (spans.iter().map(|span| span.0).min(), spans.iter().map(|span| span.1).max());
        let elapsed = last.zip(first).map_or(duration, |(last, first)| last - first);
        Ok(spans.iter().map(|span| span.2).sum::<u64>() as f64 / elapsed.as_secs_f64())
    }
}
