//! The active server's connections to one standby, from its joining until it fails, and the fence that
//! holds commits back in between that failure and etcd's recording it.
//!
//! Invariants:
//! - The fence is raised before etcd can say that the standby is current, and only on an open link.
//! - It is lowered only when etcd says that the standby is not, and the link is closed by then.
//! - A closed link stays closed. A standby that returns gets a new one.

use super::{
    channel::{Channel, Hangup},
    record::Epoch,
    timing::{DROP_AFTER, HEARTBEAT, PROMISE},
    wire::Beat,
};
use crate::{base::sabotage::Sabotage, services::lease::Lease};
use granta_client::Uptime;
use parking_lot::{Condvar, Mutex};
use std::{
    fmt::Display,
    io,
    thread::{self, Thread},
};

/// How far the standby has been brought up to date.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Progress {
    #[default]
    Surveying,
    Copying {
        left_bytes: u64,
    },
    /// It is a current replica of the store, with a superblock of at least this generation.
    Filled {
        generation: u64,
    },
}

#[derive(Default)]
struct State {
    /// Why the link was closed, if it has been.
    closed: Option<String>,
    /// If the fence is raised, the last epoch in which a write may call the standby current.
    fence: Option<Epoch>,
    /// When the last heartbeat that has been answered was sent, or else when the standby joined.
    heard: Uptime,
    has_promised: bool,
    progress: Progress,
    hangups: Vec<Hangup>,
}

pub(super) struct Link {
    /// The address that the standby advertises.
    pub address: String,
    state: Mutex<State>,
    lowered: Condvar,
    beats: Mutex<Option<Channel>>,
    /// The thread that updates the record. It is woken when there is news for that.
    supervisor: Thread,
}

impl Link {
    pub(super) fn new(address: String, beats: Channel, supervisor: Thread) -> Self {
        let state =
            State { heard: Uptime::now(), hangups: vec![beats.hangup()], ..State::default() };
        let beats = Mutex::new(Some(beats));
        Self { address, state: state.into(), lowered: Condvar::new(), beats, supervisor }
    }

    /// A link to a standby that has not joined.
    pub(super) fn absent(address: String) -> Self {
        let closed = Some("it has not connected since this server started".into());
        let (state, lowered, beats) = (State { closed, ..State::default() }, Condvar::new(), None);
        Self {
            address,
            state: state.into(),
            lowered,
            beats: beats.into(),
            supervisor: thread::current(),
        }
    }

    /// Has a further connection end with the link.
    pub(super) fn include(&self, hangup: Hangup) {
        let mut state = self.state.lock();
        state.closed.iter().for_each(|_| hangup.hang_up());
        state.hangups.push(hangup);
    }

    pub(super) fn close(&self, cause: impl Display) {
        let mut state = self.state.lock();
        if state.closed.is_none() {
            let cause = state.closed.insert(cause.to_string());
            tracing::warn!(
                standby = self.address,
                cause,
                "the connection to the standby has ended"
            );
            state.hangups.drain(..).for_each(|hangup| hangup.hang_up());
            self.supervisor.unpark();
        }
    }

    /// Why the link was closed, if it has been.
    pub(super) fn closed(&self) -> Option<String> {
        self.state.lock().closed.clone()
    }

    /// Whether the link is open, and the standby has answered lately.
    pub(super) fn is_alive(&self) -> bool {
        let state = self.state.lock();
        state.closed.is_none() && state.heard.elapsed() < DROP_AFTER
    }

    pub(super) fn progress(&self) -> Progress {
        self.state.lock().progress
    }

    pub(super) fn set_progress(&self, progress: Progress) {
        self.state.lock().progress = progress;
        if let Progress::Filled { .. } = progress {
            self.supervisor.unpark();
        }
    }

    pub(super) fn lag_bytes(&self) -> Option<u64> {
        match self.progress() {
            Progress::Copying { left_bytes } if self.closed().is_none() => Some(left_bytes),
            _ => None,
        }
    }

    /// Raises the fence for a write of this epoch. Returns false unless the link is open, and the
    /// standby's last promise still holds.
    pub(super) fn raise_fence(&self, epoch: Epoch) -> bool {
        let mut state = self.state.lock();
        let is_bound =
            state.closed.is_none() && state.has_promised && state.heard.elapsed() < PROMISE;
        if is_bound {
            state.fence = Some(epoch);
        }
        is_bound
    }

    pub(super) fn fence(&self) -> Option<Epoch> {
        self.state.lock().fence
    }

    /// Closes the link, and lets commits go on without the standby.
    pub(super) fn lower_fence(&self, cause: &str) {
        self.close(cause);
        self.state.lock().fence = None;
        self.lowered.notify_all();
    }

    /// Whether the store may go on without the standby.
    pub(super) fn is_dropped(&self) -> bool {
        let state = self.state.lock();
        state.closed.is_some() && state.fence.is_none()
    }

    /// Closes the link after an error, and blocks until the store may hear of it. For a server that
    /// has been deposed, that is never.
    pub(super) fn fail(&self, error: io::Error) -> io::Error {
        self.close(&error);
        let mut state = self.state.lock();
        while state.fence.is_some() && !Sabotage::UnrecordedDrop.is_on() {
            self.lowered.wait(&mut state);
        }
        io::Error::other(state.closed.clone().unwrap_or_default())
    }

    /// Sends a message on the connection for heartbeats, and waits for its answer.
    pub(super) fn exchange(&self, beat: &Beat) -> io::Result<()> {
        let mut beats = self.beats.lock();
        let channel = beats.as_mut().ok_or(io::ErrorKind::NotConnected)?;
        channel.send(beat).and_then(|()| channel.receive()).inspect_err(|error| self.close(error))
    }

    /// Sends heartbeats, and renews the lease with each answer, until the link is closed.
    pub(super) fn beat(&self, lease: &Lease) {
        loop {
            let sent = Uptime::now();
            if self.exchange(&Beat::Heartbeat { lag_bytes: self.lag_bytes() }).is_err() {
                return;
            }
            lease.change(|terms| terms.promised = terms.promised.max(sent + PROMISE));
            let mut state = self.state.lock();
            (state.heard, state.has_promised) = (sent, true);
            drop(state);
            thread::sleep(HEARTBEAT);
        }
    }
}
