//! [`Watch`]: a task that keeps a buffer of lines filled, and the reads that wait for them.
//!
//! Invariants: the task stops when the buffer is full, and nothing waits for the task. So a slow
//! reader only falls behind.

use super::lines::{self, Form, Lines, Rest};
use crate::{
    base::{
        fault::{Cancel, Fault, Result},
        limits::Permit,
        output::Output,
    },
    namespace::ctl::{Gathering, ReadBuffer, Reading},
    services::server::Server,
};
use granta_store::ClientId;
use granta_wire::{Errno, watch::Line};
use parking_lot::Mutex;
use std::{sync::Arc, time::Duration};
use tokio::{
    sync::{Notify, watch},
    task::{self, AbortHandle},
};

/// How long the task waits after a change, so that a burst of them is read at once.
const GATHERING_TIME: Duration = Duration::from_millis(15);
/// No more lines are made while this much is unread.
const UNREAD_BYTES_MAX: usize = 64 << 10;

/// What the task and the reads share.
#[derive(Default)]
struct Shared {
    unread: ReadBuffer,
    /// Set once the last line is in the buffer: what a read after that gives.
    end: Mutex<Option<Result<(), Errno>>>,
    filled: watch::Sender<()>,
    drained: Notify,
}

/// The last read that returned data.
#[derive(Clone, Copy)]
struct LastRead {
    /// The offset at which it ended.
    end: u64,
    /// How much less it returned than was asked for. It is 0 once the client has asked again.
    shortfall: usize,
}

/// An open watch. Dropping it ends the task, and wakes any read.
pub(crate) struct Watch {
    shared: Arc<Shared>,
    form: Form,
    last_read: Mutex<Option<LastRead>>,
    task: AbortHandle,
    cancel: Cancel,
    _permit: Permit,
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.cancel.set();
        self.task.abort();
        self.shared.filled.send_replace(());
    }
}

impl Watch {
    /// Starts the task. `first` are lines that have been read already, and `rest` what follows them.
    pub(crate) fn start(
        server: &Arc<Server>,
        lines: Lines,
        first: Vec<u8>,
        rest: Rest,
    ) -> Result<Self> {
        const TOO_MANY: Fault =
            Fault::Explained(Errno::NFILE, "the server has too many watches open");
        let (_permit, changed) = server.watchers().join().ok_or(TOO_MANY)?;
        let (shared, cancel, form) = (Arc::<Shared>::default(), Cancel::default(), lines.form);
        shared.unread.append(first);
        let filler = Filler {
            server: server.clone(),
            shared: shared.clone(),
            cancel: cancel.clone(),
            changed,
        };
        let task = tokio::spawn(filler.run(lines, rest)).abort_handle();
        Ok(Self { shared, form, last_read: Mutex::default(), task, cancel, _permit })
    }

    /// Gives what is unread, or has the read wait until there is some. A mount's read never waits,
    /// since the mount is sent a notice.
    pub(crate) fn read(&self, reading: Reading, output: &mut Output) -> Result<()> {
        let (Reading { offset, mut count, gathering, may_wait }, mut last_read) =
            (reading, self.last_read.lock());
        // v9fs goes on reading until the program's buffer is full or a reply is empty. So the rest of
        // a short read must be answered with nothing, or the program would not get the lines.
        if let Some(last) = &mut *last_read {
            let shortfall = std::mem::take(&mut last.shortfall);
            let is_rest = match gathering {
                Gathering::Always => shortfall > 0 || offset > last.end,
                Gathering::Perhaps => (offset, count) == (last.end, shortfall),
                Gathering::Never => false,
            };
            if is_rest {
                return Ok(());
            }
        }
        let (filled, end, unread) =
            (self.shared.filled.subscribe(), *self.shared.end.lock(), self.shared.unread.len());
        if unread == 0 || count == 0 {
            return match end {
                Some(end) => Ok(end?),
                None if self.form == Form::Mount || count == 0 => Ok(()),
                None if may_wait => Err(Fault::RetryOnChange(filled)),
                None => Err(Errno::AGAIN.into()),
            };
        }
        // A full reply would leave it unclear whether the program's buffer is full too.
        let asked = count;
        count = unread.min(count - usize::from(gathering == Gathering::Always && count > 1));
        self.shared.unread.read(count, output);
        *last_read =
            Some(LastRead { end: offset.saturating_add(count as u64), shortfall: asked - count });
        self.shared.drained.notify_one();
        Ok(())
    }
}

/// The task.
struct Filler {
    server: Arc<Server>,
    shared: Arc<Shared>,
    cancel: Cancel,
    changed: watch::Receiver<()>,
}

impl Filler {
    async fn run(mut self, mut lines: Lines, rest: Rest) {
        let (client, form) = (lines.user().client.id, lines.form);
        let mut revocations = self.server.grants().subscribe_to_revocations();
        // A change may have come before this task could hear of it.
        let mut rest = Ok(if rest == Rest::Ended { rest } else { Rest::Ready });
        while let Ok(waiting @ (Rest::Ready | Rest::Waiting)) = rest {
            if waiting == Rest::Waiting {
                tokio::select! {
                    _ = self.changed.changed() => {}
                    _ = revocations.changed() => {}
                }
                tokio::time::sleep(GATHERING_TIME).await;
            }
            while self.shared.unread.len() >= UNREAD_BYTES_MAX {
                self.shared.drained.notified().await;
            }
            self.changed.mark_unchanged();
            let (server, cancel, mut out) = (self.server.clone(), self.cancel.clone(), Vec::new());
            let read =
                task::spawn_blocking(move || (lines.read(&server, &cancel, &mut out), lines, out));
            let Ok(done) = read.await else {
                return self.finish(Err(Errno::IO.into()), form, client);
            };
            (rest, lines, out) = done;
            if !out.is_empty() {
                self.shared.unread.append(out);
                self.announce(form, client);
            }
        }
        self.finish(rest.map(drop), form, client);
    }

    /// Ends the stream. JSON says why in a last line, and text by failing the next read.
    fn finish(&self, outcome: Result<()>, form: Form, client: ClientId) {
        let mut end = outcome.as_ref().map(drop).map_err(Fault::errno);
        if let (Err(fault), Form::Json | Form::Mount) = (outcome, form) {
            let (mut line, mut out) = (Line::default(), Vec::new());
            line.error = Some(fault.explanation());
            lines::write_json(&line, &mut out);
            self.shared.unread.append(out);
            end = Ok(());
        }
        *self.shared.end.lock() = Some(end);
        self.announce(form, client);
    }

    fn announce(&self, form: Form, client: ClientId) {
        self.shared.filled.send_replace(());
        if form == Form::Mount {
            self.server.mounts().announce_lines(client);
        }
    }
}
