//! Gives each of the kernel's requests its tree, its caller and a thread.

use crate::{
    base::{
        caller::{self, Caller, User},
        ino::{Ino, Tag},
        readers::Readers,
    },
    fuse::{forest::Forest, services::Services, workers::Workers},
    metadata::notices,
    notify::script::Script,
};
use fuser::{INodeNo, Request, RequestId};
use granta_wire::Errno;
use std::{io, sync::Arc, time::Instant};

/// The mount, as fuser sees it. Clones share the same trees and threads.
#[derive(Clone)]
pub(crate) struct Fuse {
    pub(crate) forest: Arc<Forest>,
    pub(crate) readers: Arc<Readers>,
    pub(crate) script: Arc<Script>,
    workers: Arc<Workers>,
}

/// What a handler is given.
pub(super) struct Call<'a> {
    pub(super) forest: &'a Forest,
    /// The tree of the request's inode.
    pub(super) fs: &'a Arc<Services>,
    pub(super) ino: Ino,
    pub(super) caller: Caller,
}

impl Call<'_> {
    /// The second inode of a request. Fails with EXDEV if that is in another tree.
    pub(super) fn other(&self, number: INodeNo) -> Result<Ino, Errno> {
        let (tag, ino) = Tag::split(number);
        if tag != self.fs.inodes.kernel().tag() {
            return Err(Errno::XDEV);
        }
        self.fs.inodes.recall_to_table(ino).map(|_| ino)
    }
}

/// A reply of any kind, which can be an error.
pub(super) trait Reply: Send + 'static {
    fn fail(self, errno: Errno);
}

impl Fuse {
    pub(crate) fn new(forest: Arc<Forest>) -> io::Result<Self> {
        Ok(Self {
            forest,
            readers: Readers::new(),
            script: Arc::default(),
            workers: Workers::new()?.into(),
        })
    }

    /// Remembers that the kernel has asked to interrupt a request.
    pub(super) fn record_interrupt(&self, request: RequestId) {
        for tree in self.forest.trees() {
            tree.inodes.session().interrupts().record(request);
        }
    }

    /// Drops some of the kernel's references to each inode.
    pub(super) fn forget_all(&self, inodes: impl Iterator<Item = (INodeNo, u64)>) {
        self.readers.take_turn(|| {
            for (number, count) in inodes {
                let (tag, ino) = Tag::split(number);
                self.forest.forget(tag, ino, count);
            }
        });
    }

    /// Runs a handler that may wait, on this thread if it can be spared, and otherwise in the pool.
    ///
    /// `borrowed` are the names or data that the handler needs from the reader's buffer. They are
    /// passed on to it, and are copied only if it runs in the pool.
    pub(super) fn serve<const N: usize, R: Reply>(
        &self,
        (request, number): (&Request, INodeNo),
        borrowed: [&[u8]; N],
        reply: R,
        handler: impl FnOnce(Call<'_>, [&[u8]; N], R) + Send + 'static,
    ) {
        let caller = Caller {
            request: request.request_id(),
            user: request.uid().map_or_else(User::mount_owner, User),
            group: request.gid().unwrap_or_default(),
            thread: request.pid(),
            received_at: Instant::now(),
        };
        let run = move |forest: &Forest, borrowed: [&[u8]; N]| {
            let (tag, ino) = Tag::split(number);
            let Some(fs) = &forest.tree(tag) else { return reply.fail(Errno::STALE) };
            caller::on_behalf_of(caller, || match fs.inodes.recall_to_table(ino) {
                Ok(is_cached) => {
                    // What lies behind `.granta` can lead the server to any object.
                    let _pause = (!is_cached).then(|| fs.inodes.session().pause_deferring());
                    handler(Call { forest, fs, ino, caller }, borrowed, reply)
                }
                Err(errno) => reply.fail(errno),
            });
            notices::invalidate_after_doubt(&fs.inodes);
        };
        self.readers.take_turn(|| match self.workers.occupy_reader() {
            Some(_busy) => run(&self.forest, borrowed),
            None => {
                let (forest, copied) = (self.forest.clone(), borrowed.map(<[u8]>::to_vec));
                self.workers.hand_off(move || run(&forest, copied.each_ref().map(Vec::as_slice)));
            }
        });
    }
}
