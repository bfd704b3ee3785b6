//! Keeps as few threads reading `/dev/fuse` as will do.
//!
//! The kernel gives each request to the reader that has waited longest, and must wake it first. One
//! reader that polls is several times as fast. So the others are parked, and one of them is woken
//! only when that reader has to wait for something, or cannot keep up.
//!
//! Invariants:
//! - A thread is parked only while another is *active*: reading, or serving without waiting.
//! - So whatever may block must call [`before_waiting`] first.

use granta_client::spin::{PROCESSORS, Spinner};
use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use std::{
    cell::RefCell,
    os::fd::OwnedFd,
    sync::{Arc, OnceLock},
    thread,
    time::Duration,
};

const SPIN_TIME: Duration = Duration::from_micros(500);
/// A reader wakes another when it has found a request waiting this many times in a row.
const BACKLOG: u32 = 8;

#[derive(Default)]
struct Counts {
    active: usize,
    parked: usize,
    /// How many parked threads have been told to go on, and have not yet.
    woken: usize,
    /// Set once a reader has exited, which means that the mount has gone.
    is_over: bool,
}

pub(crate) struct Readers {
    counts: Mutex<Counts>,
    unparked: Condvar,
    spinner: Spinner,
    /// `/dev/fuse`, once the kernel has accepted the mount.
    pub(crate) device: OnceLock<OwnedFd>,
}

/// The state of a thread that has read a request.
struct Reader {
    all: Arc<Readers>,
    is_waiting: bool,
    backlog: u32,
}

thread_local! {
    static READER: RefCell<Option<Reader>> = const { RefCell::new(None) };
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.all.counts.lock().is_over = true;
        self.all.unparked.notify_all();
    }
}

impl Readers {
    pub(crate) fn new() -> Arc<Self> {
        let (counts, unparked, device) = Default::default();
        Arc::new(Self { counts, unparked, spinner: Spinner::new(SPIN_TIME), device })
    }

    /// Runs `serve` on a thread that has just read a request. Returns when the thread should read
    /// the next.
    pub(crate) fn take_turn(self: &Arc<Self>, serve: impl FnOnce()) {
        READER.with_borrow_mut(|reader| {
            reader.get_or_insert_with(|| {
                self.counts.lock().active += 1;
                Reader { all: self.clone(), is_waiting: false, backlog: 0 }
            });
        });
        serve();
        READER.with_borrow_mut(|reader| reader.iter_mut().for_each(|reader| self.end_turn(reader)));
    }

    fn end_turn(&self, reader: &mut Reader) {
        let has_request = self.has_request();
        reader.backlog = if has_request { reader.backlog.saturating_add(1) } else { 0 };
        let mut counts = self.counts.lock();
        counts.active += usize::from(std::mem::take(&mut reader.is_waiting));
        if reader.backlog >= BACKLOG && counts.active < *PROCESSORS / 2 {
            reader.backlog = 0;
            self.wake_one(&mut counts);
        } else if counts.active > if has_request { (*PROCESSORS / 2).max(1) } else { 1 } {
            (counts.active, counts.parked) = (counts.active - 1, counts.parked + 1);
            self.unparked.wait_while(&mut counts, |counts| counts.woken == 0 && !counts.is_over);
            counts.woken = counts.woken.saturating_sub(1);
        } else if !has_request {
            drop(counts);
            let Some(spin) = self.spinner.start() else { return };
            while spin.pause() && !self.has_request() {}
        }
    }

    fn has_request(&self) -> bool {
        let mut device = [PollFd::new(self.device.wait(), PollFlags::IN)];
        poll(&mut device, Some(&Timespec::default())) != Ok(0)
    }

    fn wake_one(&self, counts: &mut Counts) {
        if counts.parked > 0 {
            counts.parked -= 1;
            (counts.active, counts.woken) = (counts.active + 1, counts.woken + 1);
            self.unparked.notify_one();
        }
    }
}

/// If this thread is a reader, has another take its place until its request is served.
pub(crate) fn before_waiting() {
    READER.with_borrow_mut(|reader| {
        let Some(reader) = reader.as_mut().filter(|reader| !reader.is_waiting) else { return };
        reader.is_waiting = true;
        let mut counts = reader.all.counts.lock();
        counts.active = counts.active.saturating_sub(1);
        if counts.active == 0 {
            reader.all.wake_one(&mut counts);
        }
    });
}

/// Sleeps, without holding up other requests.
pub(crate) fn sleep(time: Duration) {
    before_waiting();
    thread::sleep(time);
}
