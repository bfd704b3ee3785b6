//! [`StandbyDisk`]: the standby's image, as a disk of the active server's store.
//!
//! Writes are sent without waiting for an answer. The standby carries everything out in order, so the
//! answer to a barrier covers them.
//!
//! Invariant: a failure of the connection is returned only through [`Link::fail`], and so only once
//! etcd has recorded that the standby is not current.

use super::{
    channel::Channel,
    link::Link,
    wire::{IO_BYTES_MAX, Io, digest_of},
};
use borsh::BorshDeserialize;
use granta_store::{
    BLOCK_BYTES, BLOCK_SIZE, Disk,
    standby::{Remote, is_host_full},
};
use granta_wire::pair::REPLICA_PREFIX;
use parking_lot::Mutex;
use std::{
    io::{self, IoSlice, IoSliceMut},
    sync::Arc,
};

const BLOCKS_MAX: usize = IO_BYTES_MAX / BLOCK_SIZE;

struct Connection {
    channel: Channel,
    /// How many barriers have been sent, and how many of those have been answered.
    sent: u64,
    answered: u64,
}

impl Connection {
    fn await_barrier(&mut self, number: u64) -> io::Result<()> {
        while self.answered < number {
            () = self.channel.receive()?;
            self.answered += 1;
        }
        Ok(())
    }
}

pub(super) struct StandbyDisk {
    name: String,
    link: Arc<Link>,
    connection: Mutex<Option<Connection>>,
    /// Whether the image has only just been made, so that comparing blocks would be a waste.
    is_blank: bool,
}

impl StandbyDisk {
    pub(super) fn new(link: Arc<Link>, channel: Option<Channel>, is_blank: bool) -> Self {
        let connection = channel.map(|channel| Connection { channel, sent: 0, answered: 0 }).into();
        Self { name: format!("{REPLICA_PREFIX}{}", link.address), link, connection, is_blank }
    }

    fn with<T>(&self, work: impl FnOnce(&mut Connection) -> io::Result<T>) -> io::Result<T> {
        let mut connection = self.connection.lock();
        let done = connection.as_mut().map_or(Err(io::ErrorKind::NotConnected.into()), work);
        if let Err(error) = &done {
            // Half of a message may have been sent.
            self.link.close(error);
            *connection = None;
        }
        drop(connection);
        done.map_err(|error| self.link.fail(error))
    }

    /// Sends a request, and waits for its answer.
    fn ask<T: BorshDeserialize>(&self, request: &Io) -> io::Result<T> {
        self.with(|connection| {
            connection.channel.send(request)?;
            connection.await_barrier(connection.sent)?;
            connection.channel.receive()
        })
    }

    /// Like [`Self::ask`], for a request that the standby's disk may refuse.
    fn ask_disk<T: BorshDeserialize>(&self, request: &Io) -> io::Result<T> {
        self.ask::<Result<T, i32>>(request)?.map_err(io::Error::from_raw_os_error)
    }

    fn send(&self, mut offset: u64, buffers: &[IoSlice<'_>], is_cached: bool) -> io::Result<()> {
        let blocks = Vec::from_iter(buffers.iter().flat_map(|buffer| buffer.chunks(BLOCK_SIZE)));
        // The lock is taken for each part, so that a commit need not wait for all of a checkpoint.
        blocks.chunks(BLOCKS_MAX).try_for_each(|part| {
            let len = part.iter().map(|block| block.len() as u32).sum();
            self.with(|Connection { channel, .. }| {
                channel.queue(&Io::Write { offset, len, is_cached }, part)?;
                // An uncached write waits for the disk, so the two machines should begin it together.
                if is_cached { Ok(()) } else { channel.flush() }
            })?;
            offset += u64::from(len);
            Ok(())
        })
    }
}

impl Remote for StandbyDisk {
    fn begin_barrier(&self) -> Box<dyn FnOnce() -> io::Result<()> + '_> {
        let number = self.with(|connection| {
            connection.sent += 1;
            connection.channel.send(&Io::Barrier).map(|()| connection.sent)
        });
        Box::new(|| number.and_then(|number| self.with(|it| it.await_barrier(number))))
    }

    fn write_changed(&self, mut offset: u64, blocks: &[IoSlice<'_>]) -> io::Result<()> {
        if self.is_blank {
            return self.send(offset, blocks, true);
        }
        for mut part in blocks.chunks(BLOCKS_MAX) {
            let digests = part.iter().map(|block| digest_of(block)).collect();
            let mut differs: Vec<bool> = self.ask(&Io::Compare { offset, digests })?;
            differs.resize(part.len(), true);
            for alike in differs.chunk_by(|a, b| a == b) {
                let run;
                (run, part) = part.split_at(alike.len());
                if alike[0] {
                    self.send(offset, run, true)?;
                }
                offset += run.len() as u64 * BLOCK_BYTES;
            }
        }
        Ok(())
    }
}

impl Disk for StandbyDisk {
    fn name(&self) -> &str {
        &self.name
    }

    fn remote(&self) -> Option<&dyn Remote> {
        Some(self)
    }

    fn is_present(&self) -> bool {
        !self.link.is_dropped()
    }

    /// The store asks this only of the disks that it opens.
    fn size_bytes(&self) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn grow(&self, size_bytes: u64) -> io::Result<()> {
        self.ask_disk(&Io::Grow { size_bytes })
    }

    fn read(&self, mut offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let mut blocks =
            Vec::from_iter(buffers.iter_mut().flat_map(|it| it.chunks_mut(BLOCK_SIZE)));
        for part in blocks.chunks_mut(BLOCKS_MAX) {
            let len = part.iter().map(|block| block.len() as u32).sum();
            let data: Vec<u8> = self.ask_disk(&Io::Read { offset, len })?;
            let mut rest = &data[..];
            part.iter_mut().try_for_each(|block| io::Read::read_exact(&mut rest, block))?;
            offset += u64::from(len);
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> u64 {
        self.ask(&Io::NextData { offset }).unwrap_or(offset)
    }

    fn write(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.send(offset, buffers, true)
    }

    fn write_uncached(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.send(offset, buffers, false)
    }

    fn barrier(&self) -> io::Result<()> {
        self.begin_barrier()()
    }

    fn preallocate(&self, offset: u64, len: u64) -> io::Result<()> {
        match self.ask_disk(&Io::Preallocate { offset, len }) {
            // The store refuses writes when a host is full. At any other error it drops the replica.
            Err(error) if !is_host_full(&error) => Err(self.link.fail(error)),
            done => done,
        }
    }

    fn release(&self, offset: u64, len: u64) {
        let _ = self.with(|connection| connection.channel.send(&Io::Release { offset, len }));
    }
}
