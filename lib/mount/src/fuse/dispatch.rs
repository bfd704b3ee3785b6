//! Gives each of the kernel's requests its services, its caller and a thread.

use crate::{
    base::caller::{self, Caller, User},
    fuse::{services::Services, workers::Workers},
    metadata::notices,
};
use fuser::{INodeNo, Request, RequestId};
use std::{io, sync::Arc, time::Instant};

/// The mount, as fuser sees it. Clones share the same services and threads.
#[derive(Clone)]
pub(crate) struct Fuse {
    services: Arc<Services>,
    workers: Arc<Workers>,
}

impl Fuse {
    pub(crate) fn new(services: Services) -> io::Result<Self> {
        Ok(Self { services: services.into(), workers: Workers::new()?.into() })
    }

    pub(crate) fn services(&self) -> &Services {
        &self.services
    }

    /// Remembers that the kernel has asked to interrupt a request.
    pub(super) fn record_interrupt(&self, request: RequestId) {
        self.services.inodes.session().interrupts().record(request);
    }

    /// Runs a handler that never waits for the server.
    pub(super) fn serve_at_once(&self, _: INodeNo, handler: impl FnOnce(&Services)) {
        handler(&self.services);
    }

    /// Runs a handler that may wait, on this thread if it can be spared, and otherwise in the pool.
    ///
    /// `borrowed` are the names or data that the handler needs from the reader's buffer. They are
    /// passed on to it, and are copied only if it runs in the pool.
    pub(super) fn serve<const N: usize>(
        &self,
        request: &Request,
        _: INodeNo,
        borrowed: [&[u8]; N],
        handler: impl FnOnce(&Arc<Services>, Caller, [&[u8]; N]) + Send + 'static,
    ) {
        let caller = Caller {
            request: request.request_id(),
            user: request.uid().map_or_else(User::mount_owner, User),
            thread: request.pid(),
            received_at: Instant::now(),
        };
        let run = move |fs: &Arc<Services>, borrowed: [&[u8]; N]| {
            caller::on_behalf_of(caller, || handler(fs, caller, borrowed));
            notices::invalidate_after_abandoned_change(&fs.inodes);
        };
        if let Some(_busy) = self.workers.occupy_reader() {
            return run(&self.services, borrowed);
        }
        let (fs, copied) = (self.services.clone(), borrowed.map(<[u8]>::to_vec));
        self.workers.hand_off(move || run(&fs, copied.each_ref().map(Vec::as_slice)));
    }
}
