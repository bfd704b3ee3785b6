//! The workloads. Each makes what it needs first, outside the time that it reports.

use crate::{DIRECTORY, Link, Target};
use granta_client::{Error, Result};
use granta_wire::{Fid, GetAttrMask, Request};
use std::{
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

pub const MIB: u64 = 1 << 20;
/// The size of a bulk request, if the server allows it.
pub const IO_BYTES: u64 = 512 << 10;
const SMALL_BYTES: usize = 1024;
const CLIENTS: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    Getattr,
    GetattrPipelined,
    Write,
    Read,
    RandomRead,
    RandomWriteSync,
    Create,
    ReadSmall,
    Readdir,
    Remove,
    CreateSync,
    GetattrClients,
    CreateSyncClients,
}

impl Workload {
    /// In an order in which each finds what it needs already made.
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

    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub fn unit(self) -> &'static str {
        Self::ALL[self as usize].2
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// Of the large file.
    pub size_bytes: u64,
    /// Small files in one directory.
    pub files: u64,
    /// For each workload that is not bounded by those.
    pub duration: Duration,
}

impl Default for Scale {
    fn default() -> Self {
        Self { size_bytes: 512 * MIB, files: 20_000, duration: Duration::from_secs(1) }
    }
}

/// Repeats `operation` for a while, and returns how often it ran each second.
pub fn repeat(duration: Duration, mut operation: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let (started, mut count) = (Instant::now(), 0);
    while count == 0 || started.elapsed() < duration {
        operation(count)?;
        count += 1;
    }
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

fn each(count: u64, operation: impl FnMut(u64) -> Result<()>) -> Result<f64> {
    let started = Instant::now();
    (0..count).try_for_each(operation)?;
    Ok(count as f64 / started.elapsed().as_secs_f64())
}

fn small(number: u64) -> Vec<u8> {
    format!("small/file-{number}").into()
}

/// A new directory on a server, and what the workloads have left in it.
pub struct Bench {
    pub link: Link,
    target: Target,
    name: String,
    scale: Scale,
    noise: Vec<u8>,
    rng: fastrand::Rng,
    large: Option<Fid>,
    has_small: bool,
    /// Makes the names of directories unique.
    runs: u64,
}

impl Bench {
    pub fn begin(target: &Target, scale: Scale) -> Result<Self> {
        let name = format!("granta-bench-{:08x}", fastrand::u32(..));
        let mut link = Link::connect(target)?;
        link.mkdir(name.as_bytes())?;
        link.enter(name.as_bytes())?;
        let (mut rng, mut noise) = (fastrand::Rng::with_seed(1), vec![0; MIB as usize]);
        rng.fill(&mut noise);
        Ok(Self {
            link,
            target: target.clone(),
            name,
            scale,
            noise,
            rng,
            large: None,
            has_small: false,
            runs: 0,
        })
    }

    /// Removes the directory.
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
                    self.link.write(fid, offset, &self.noise[..4096])?;
                    self.link.fsync(fid)
                })
            }
            Workload::Create => self.create_small(),
            Workload::ReadSmall | Workload::Readdir | Workload::Remove if !self.has_small => {
                self.create_small()?;
                self.run(workload)
            }
            Workload::ReadSmall => {
                each(files, |number| self.link.get(&small(number), SMALL_BYTES as u64))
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
                let rate = each(files, |number| self.link.remove(&small(number)))?;
                self.has_small = false;
                self.link.remove(b"small").map(|()| rate)
            }
            Workload::CreateSync => {
                let directory = self.new_directory()?;
                let data = &self.noise[..SMALL_BYTES];
                repeat(duration, |number| {
                    self.link.put(format!("{directory}/{number}").as_bytes(), data, true)
                })
            }
            Workload::GetattrClients => self.crowd(|link, _| link.getattr(DIRECTORY)),
            Workload::CreateSyncClients => {
                let (directory, data) = (self.new_directory()?, self.noise[..SMALL_BYTES].to_vec());
                self.crowd(|link, number| {
                    link.put(format!("{directory}/{number}").as_bytes(), &data, true)
                })
            }
        }
    }

    /// Bullet's measures for files of one size, up to a mebibyte: the time to read one, and to
    /// create and delete one.
    pub fn whole_files(&mut self, size_bytes: u64) -> Result<[Duration; 2]> {
        let (data, duration) = (&self.noise[..size_bytes.min(MIB) as usize], self.scale.duration);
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
        self.large.ok_or(Error::Unexpected)
    }

    fn write_large(&mut self) -> Result<f64> {
        if let Some(old) = self.large.take() {
            self.link.call(&Request::Remove { fid: old })?;
        }
        let (fid, size, started) =
            (self.link.create(b"large")?, self.scale.size_bytes, Instant::now());
        for offset in (0..size).step_by(IO_BYTES as usize) {
            self.link.write(fid, offset, &self.noise[..IO_BYTES.min(size - offset) as usize])?;
        }
        self.link.fsync(fid)?;
        self.large = Some(fid);
        Ok(size as f64 / MIB as f64 / started.elapsed().as_secs_f64())
    }

    fn create_small(&mut self) -> Result<f64> {
        if std::mem::replace(&mut self.has_small, true) {
            self.link.remove_tree(b"small")?;
        }
        self.link.mkdir(b"small")?;
        each(self.scale.files, |number| {
            self.link.put(&small(number), &self.noise[..SMALL_BYTES], false)
        })
    }

    /// Repeats an operation on many connections at once. It is given a number that no other call gets.
    fn crowd(&self, operation: impl Fn(&mut Link, u64) -> Result<()> + Sync) -> Result<f64> {
        let target = Target {
            path: [&self.target.path, &b"/"[..], self.name.as_bytes()].concat(),
            ..self.target.clone()
        };
        let links = (0..CLIENTS).map(|_| Link::connect(&target)).collect::<Result<Vec<_>>>()?;
        let (start, duration) = (Barrier::new(links.len()), self.scale.duration);
        let client = |own: u64, mut link: Link| {
            start.wait();
            let (started, mut count) = (Instant::now(), 0);
            repeat(duration, |number| {
                operation(&mut link, number * CLIENTS + own).map(|()| count += 1)
            })?;
            Ok((started, Instant::now(), count))
        };
        let spans: Vec<(Instant, Instant, u64)> = thread::scope(|scope| {
            let threads: Vec<_> = (0..)
                .zip(links)
                .map(|(own, link)| scope.spawn(move || client(own, link)))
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
