//! Hearing of others' changes, and taking what they outdate away from the kernel.
//!
//! A notice is acknowledged once the table has it. Telling the kernel can wait for its locks, which may
//! be held by requests that wait for the very client whose change this is, so another thread does that.
//! An open that comes meanwhile is sent round again.

use crate::{Mount, clock::Uptime, table::Ino};
use fuser::{INodeNo, Notifier};
use granta_client::{Connection, Error};
use granta_wire::{
    Errno, Reply, Request,
    extension::{LEASE, POLL},
};
use std::{ffi::OsStr, os::unix::ffi::OsStrExt, sync::mpsc, thread, time::Duration};

const TICK: Duration = Duration::from_millis(250);
/// So that the clunks of a long `rm -r` go with its own requests.
const TICK_MIN: Duration = Duration::from_millis(10);
const RETRY_DELAY: Duration = Duration::from_millis(50);
/// A server that has not answered a Tawait in this long is taken to be cut off.
const SILENCE_MAX: Duration = POLL.saturating_mul(6);

pub enum Eviction {
    Attributes(Ino),
    /// And the attributes.
    Pages(Ino),
    Name(Ino, Vec<u8>),
    /// Has a name looked up again. That keeps a working directory's path, if the name is unchanged.
    Expiry(Ino, Vec<u8>),
    /// Is dropped once all before it are done.
    Fence(#[expect(dead_code, reason = "held for its drop")] mpsc::Sender<()>),
}

pub fn evict(kernel: &Notifier, evictions: &mpsc::Receiver<Eviction>) {
    for eviction in evictions {
        // The kernel may have forgotten it already.
        let _ = match eviction {
            Eviction::Attributes(ino) => kernel.inval_inode(INodeNo(ino.0), -1, 0),
            Eviction::Pages(ino) => kernel.inval_inode(INodeNo(ino.0), 0, 0),
            Eviction::Name(parent, name) => {
                kernel.inval_entry(INodeNo(parent.0), OsStr::from_bytes(&name))
            }
            Eviction::Expiry(parent, name) => {
                let (parent, name) = (INodeNo(parent.0), OsStr::from_bytes(&name));
                kernel.expire_entry(parent, name).or_else(|_| kernel.inval_entry(parent, name))
            }
            Eviction::Fence(_) => Ok(()),
        };
    }
}

impl Mount {
    pub fn evict(&self, eviction: Eviction) {
        // The thread that receives these lives as long as the process.
        let _ = self.kernel.send(eviction);
    }

    /// Waits until the kernel has been told of every notice so far, or for a second if the caller's
    /// own locks are in the way.
    pub fn await_evictions(&self) {
        let (fence, passed) = mpsc::channel();
        self.evict(Eviction::Fence(fence));
        let _ = passed.recv_timeout(Duration::from_secs(1));
    }

    /// Has the kernel write the pages of a range that were changed through a mapping, and waits for that.
    /// The only way to ask is to take the pages away.
    pub fn write_back(&self, ino: Ino, start: u64, len: Option<u64>) {
        let (start, len) = (start.cast_signed(), len.unwrap_or(0).cast_signed());
        let _ = self.notifier.wait().inval_inode(INodeNo(ino.0), start, len);
    }

    /// Distrusts the whole cache, if a change was given up that the server may yet make without a notice.
    pub fn allow_for_abandoned(&self) {
        if self.link.take_abandoned() {
            self.table.lock().take_total(self.link.round(), &mut |eviction| self.evict(eviction));
        }
    }

    pub async fn listen(&self) {
        let mut has_missed = false;
        loop {
            if let Ok(connection) = self.link.open().await {
                let Err(error) = self.poll(&connection, has_missed).await;
                // Either the session is gone, or its own connection is as dead as this one.
                if matches!(error, Error::Refused(Errno::NOENT | Errno::TIMEDOUT)) {
                    self.link.sever();
                }
            }
            (has_missed, self.table.lock().trusted_until) = (true, None);
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    async fn poll(
        &self,
        connection: &Connection,
        mut has_missed: bool,
    ) -> Result<std::convert::Infallible, Error> {
        loop {
            let sent = Uptime::now();
            let call = tokio::time::timeout(
                SILENCE_MAX,
                connection.call(&Request::Await { key: self.link.key }),
            );
            let frame = call.await.unwrap_or(Err(Error::Refused(Errno::TIMEDOUT)))?;
            let Reply::Await { is_total, notices } = frame.reply()? else {
                return Err(Error::Unexpected);
            };
            let (mut table, evict) = (self.table.lock(), &mut |eviction| self.evict(eviction));
            let round = self.link.round();
            notices.into_iter().for_each(|notice| table.take_notice(notice, round, evict));
            if std::mem::take(&mut has_missed) || is_total != 0 {
                table.take_total(round, evict);
            }
            table.trusted_until = Some(sent + LEASE);
        }
    }

    pub fn tick_now(&self) {
        let _ = self.ticks.try_send(());
    }

    pub fn tick(&self, early: &mpsc::Receiver<()>) {
        loop {
            thread::sleep(TICK_MIN);
            let _ = early.recv_timeout(TICK);
            self.link.tend();
            if !self.link.is_down() {
                self.write_behind();
            }
        }
    }
}
