//! Shares the runtime's threads between connections, by the time that each has had.
//!
//! A client that floods the server would otherwise be served for as long as it has requests, while
//! one that waits for each reply would get a single request in between.

use granta_store::ClientId;
use std::{
    future::poll_fn,
    pin::pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// A turn while other connections are active. It is about as long as one small request and reply.
const SHARED_TURN: Duration = Duration::from_micros(20);
/// A turn while none is. At its end the runtime looks for others, which wakes another thread.
const LONE_TURN: Duration = Duration::from_millis(1);
/// A connection is alone once it has been served this many times in a row.
const STREAK_ALONE: u32 = 64;

/// The connection that was served last.
static LAST_SERVED: AtomicU64 = AtomicU64::new(u64::MAX);

/// One connection's use of its turn.
pub(super) struct Turn {
    client: ClientId,
    /// How many times in a row it has been served, with no other connection in between.
    streak: u32,
    /// The time that it has had since it last gave way.
    used: Duration,
    /// Up to when `used` has been counted.
    counted_to: Instant,
}

impl Turn {
    pub(super) fn new(client: ClientId) -> Self {
        Self { client, streak: 0, used: Duration::ZERO, counted_to: Instant::now() }
    }

    /// Notes that the connection is being served, after a wait that does not count as its time.
    pub(super) fn resume(&mut self) {
        if LAST_SERVED.load(Relaxed) == self.client.0 {
            self.streak = self.streak.saturating_add(1);
        } else {
            LAST_SERVED.store(self.client.0, Relaxed);
            self.streak = 0;
        }
        self.counted_to = Instant::now();
    }

    /// Awaits `wait`. If that does not end at once, others have had their chance, so a new turn begins.
    pub(super) async fn after<T>(&mut self, wait: impl Future<Output = T>) -> T {
        let mut wait = pin!(wait);
        poll_fn(|cx| {
            let poll = wait.as_mut().poll(cx);
            if poll.is_pending() {
                self.used = Duration::ZERO;
            }
            poll
        })
        .await
    }

    /// Whether no other connection has been active lately.
    pub(super) fn is_alone(&self) -> bool {
        self.streak >= STREAK_ALONE
    }

    /// Lets every other connection that has work go first, if the turn is over.
    pub(super) async fn give_way_if_due(&mut self) {
        let now = Instant::now();
        self.used += now - std::mem::replace(&mut self.counted_to, now);
        if self.is_alone() && self.used < LONE_TURN {
            return;
        }
        // One request can take many turns. The connection then sits out as many, unless nobody else
        // uses them.
        self.used = self.used.min(LONE_TURN);
        while let Some(rest) = self.used.checked_sub(SHARED_TURN) {
            tokio::task::yield_now().await;
            self.resume();
            self.used = if self.streak == 0 { rest } else { Duration::ZERO };
        }
    }
}
