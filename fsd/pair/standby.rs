//! A server of a pair that is not active: it follows the one that is, until its own turn comes.
//!
//! Invariants:
//! - It stops following only when etcd has just said that it may take over. So with etcd down, a
//!   connection that stalls and recovers costs nothing.
//! - It takes its own start for a promise, since it may have made one just before that.

use super::{
    follower::{Follower, Plan, Replicas},
    record::{Epoch, Found, Record, Registry},
    takeover::{Eligibility, Turn, eligibility},
    timing::{GRACE, HEARTBEAT, RECORD_POLL, RESUME_AFTER, SUSPECT_AFTER},
};
use crate::{base::fault::Fault, services::grants::keys::Keys};
use anyhow::{Context, bail, ensure};
use granta_client::Uptime;
use granta_store::standby::Description;
use granta_wire::{
    Errno,
    capability::Capability,
    pair::{Role, Status},
};
use parking_lot::Mutex;
use std::{
    sync::{Arc, OnceLock},
    thread,
    time::Duration,
};
use tokio::sync::oneshot;
use tokio_rustls::TlsAcceptor;

/// The pause after an attempt to follow has failed starts at the first of these, and doubles up to the
/// second.
const RETRY_MIN: Duration = Duration::from_millis(50);
const RETRY_MAX: Duration = Duration::from_secs(1);
/// An attempt to join that has had no heartbeat in this long is given up.
const JOIN_PATIENCE: Duration = Duration::from_secs(5);

/// The administrator's request to take over. The answer is what that loses, or why it is refused.
struct Order {
    is_forced: bool,
    answer: oneshot::Sender<Result<String, String>>,
}

/// What a server that is not active shows to others.
#[derive(Default)]
pub(crate) struct Board {
    status: Mutex<Status>,
    tls: OnceLock<TlsAcceptor>,
    order: Mutex<Option<Order>>,
}

impl Board {
    pub(crate) fn status(&self) -> Status {
        self.status.lock().clone()
    }

    /// Accepts TLS as the member does, once there is an image with its key.
    pub(crate) fn tls(&self) -> Option<TlsAcceptor> {
        self.tls.get().cloned()
    }

    fn learn_key(&self, image: &Description) -> anyhow::Result<()> {
        if self.tls.get().is_none() {
            let _ = self.tls.set(Keys::derive(image.secret, image.identity_secret)?.tls);
        }
        Ok(())
    }

    /// Asks the server to take over. Returns what that loses, or why it is refused.
    pub(crate) async fn take_over(&self, is_forced: bool) -> Result<String, String> {
        let (answer, answered) = oneshot::channel();
        *self.order.lock() = Some(Order { is_forced, answer });
        answered.await.unwrap_or(Err("it is taking over already".into()))
    }
}

pub(crate) struct Standby<'a> {
    registry: &'a Registry,
    replicas: Arc<Mutex<dyn Replicas>>,
    board: &'a Board,
    /// The address that this server advertises.
    address: String,
    /// It is dropped once it has been used, so that a standby which is removed stays out.
    capability: Option<Capability>,
    /// The image, as it was when it was last not being written.
    image: Option<Description>,
    follower: Option<Arc<Follower>>,
    /// When this server last promised not to serve, apart from what `follower` has.
    promised: Uptime,
    started: Uptime,
    /// What etcd said last.
    found: Found,
    retry_delay: Duration,
    next_try: Uptime,
    problem: Option<String>,
}

impl<'a> Standby<'a> {
    pub(crate) fn new(
        registry: &'a Registry,
        replicas: Arc<Mutex<dyn Replicas>>,
        board: &'a Board,
        address: String,
        capability: Option<Capability>,
    ) -> Self {
        let now = Uptime::now();
        Self {
            registry,
            replicas,
            board,
            address,
            capability,
            image: None,
            follower: None,
            promised: now,
            started: now,
            found: Found::default(),
            retry_delay: RETRY_MIN,
            next_try: now,
            problem: None,
        }
    }

    /// Follows the active server until this one is to take its place. It fails only for a mistake in how
    /// fsd was started. This blocks.
    pub(crate) fn wait_for_turn(mut self) -> anyhow::Result<Turn> {
        self.examine()?;
        let (mut next_poll, mut has_read) = (Uptime::now(), false);
        loop {
            let (order, is_handed) = (self.board.order.lock().take(), self.is_handed());
            self.reap()?;
            let is_urgent = order.is_some() || is_handed || (self.is_current() && self.is_silent());
            let may_try = self.follower.is_none() && self.next_try.remaining().is_zero();
            if is_urgent || may_try || next_poll.remaining().is_zero() {
                next_poll = Uptime::now() + RECORD_POLL;
                match self.registry.read() {
                    Ok(found) => {
                        (self.found, has_read) = (found, true);
                        if let Some(turn) = self.decide(order, is_handed)? {
                            self.board.status.lock().problem = Some("it is taking over".into());
                            return Ok(turn);
                        }
                        self.follow()?;
                    }
                    Err(fault) if !has_read && fault.errno() != Errno::HOSTDOWN => {
                        bail!("cannot join the cluster: {}", fault.explanation())
                    }
                    Err(fault) => self.note_etcd_error(&fault, order),
                }
            }
            self.publish();
            thread::park_timeout(HEARTBEAT / 2);
        }
    }

    fn note_etcd_error(&mut self, fault: &Fault, order: Option<Order>) {
        order.into_iter().for_each(|order| drop(order.answer.send(Err(fault.explanation()))));
        if self.follower.is_none() {
            self.fail(fault.explanation());
        }
    }

    /// Reads the image's superblock. Nothing may be writing it.
    fn examine(&mut self) -> anyhow::Result<()> {
        self.image = self.replicas.lock().describe()?;
        self.image.iter().try_for_each(|image| self.board.learn_key(image))
    }

    fn last_promise(&self) -> Uptime {
        let latest = self.follower.as_ref().and_then(|follower| follower.state.lock().promised);
        latest.unwrap_or(self.promised)
    }

    fn is_silent(&self) -> bool {
        self.last_promise().elapsed() >= SUSPECT_AFTER
    }

    /// Whether etcd last said that this server is the standby, and is current.
    fn is_current(&self) -> bool {
        let record = self.found.record.as_ref();
        record.is_some_and(|it| it.is_current() && it.standby.as_ref() == Some(&self.address))
    }

    fn is_handed(&self) -> bool {
        self.follower.as_ref().is_some_and(|follower| follower.state.lock().handover.is_some())
    }

    /// Notes what keeps this server from following, and puts off the next attempt.
    fn fail(&mut self, problem: String) {
        if self.problem.as_ref() != Some(&problem) {
            tracing::warn!(problem, "not following an active server");
        }
        (self.problem, self.next_try) = (Some(problem), Uptime::now() + self.retry_delay);
        self.retry_delay = RETRY_MAX.min(2 * self.retry_delay);
    }

    /// Notes how the follower is doing, and clears up if it has ended.
    fn reap(&mut self) -> anyhow::Result<()> {
        let Some(follower) = self.follower.clone() else { return Ok(()) };
        let state = follower.state.lock();
        // One that has a handover is kept for `decide`.
        let has_ended = state.ended.is_some() && state.handover.is_none();
        let receiving = state.receiving;
        drop(state);
        if let Some(image) = receiving {
            self.board.learn_key(&image)?;
            (self.capability, self.problem) = (None, None);
        }
        if has_ended { self.stop_following("") } else { Ok(()) }
    }

    fn stop_following(&mut self, cause: &str) -> anyhow::Result<()> {
        let Some(follower) = self.follower.take() else { return Ok(()) };
        follower.stop(cause);
        let state = follower.state.lock();
        self.promised = state.promised.unwrap_or(self.promised);
        if follower.started.elapsed() > 2 * RETRY_MAX {
            self.retry_delay = RETRY_MIN;
        }
        let cause = state.ended.as_deref().unwrap_or(cause);
        self.fail(format!("the active server at {}: {cause}", follower.active));
        self.examine()
    }

    /// Stops following a server that is no longer worth it, by the record that has just been read.
    fn review_follower(&mut self, is_ordered: bool) -> anyhow::Result<()> {
        let Some(follower) = &self.follower else { return Ok(()) };
        let is_other = |it: &Record| it.standby.is_some() && it.active != follower.active;
        let is_superseded = self.found.record.as_ref().is_some_and(is_other);
        let has_promised = follower.state.lock().promised.is_some();
        let is_lost = match has_promised || self.is_current() {
            true => self.is_silent(),
            false => follower.started.elapsed() > JOIN_PATIENCE,
        };
        if self.is_handed() {
            self.stop_following("it has handed over")
        } else if is_superseded || is_lost || (is_ordered && !has_promised) {
            self.stop_following("it does not answer")
        } else {
            Ok(())
        }
    }

    /// Returns this server's turn, if the record that has just been read allows it. `is_handed` is from
    /// before that read.
    fn decide(&mut self, order: Option<Order>, is_handed: bool) -> anyhow::Result<Option<Turn>> {
        if self.is_handed() != is_handed {
            // The record may have changed between the read and the handover.
            return Ok(None);
        }
        let (record, follower) = (self.found.record.clone(), self.follower.clone());
        self.review_follower(order.is_some())?;
        let locks = follower.filter(|_| self.follower.is_none());
        let locks = locks.and_then(|follower| follower.state.lock().handover.take());
        let eligibility = match &self.follower {
            Some(_) => {
                Eligibility::Never("the active server is running; use `granta cluster switch`")
            }
            None => eligibility(record.as_ref(), self.image.as_ref(), &self.address),
        };
        let is_forced = matches!(eligibility, Eligibility::Forced(_));
        let is_due = match (&eligibility, &order) {
            (Eligibility::Never(_), _) => false,
            (Eligibility::Forced(_), order) => order.as_ref().is_some_and(|order| order.is_forced),
            (_, Some(_)) => true,
            (Eligibility::TakeOver, None) => self.is_silent() || locks.is_some(),
            (Eligibility::Resume, None) => {
                !record.is_some_and(|it| it.is_current()) || self.started.elapsed() >= RESUME_AFTER
            }
        };
        if let Some(order) = order {
            let _ = order.answer.send(match &eligibility {
                Eligibility::Never(cause) => Err((*cause).into()),
                Eligibility::Forced(loss) if is_due => Ok(loss.clone()),
                Eligibility::Forced(loss) => Err(format!("{loss}; to accept that, give --force")),
                Eligibility::Resume | Eligibility::TakeOver => Ok(String::new()),
            });
        }
        if !is_due {
            return Ok(None);
        } else if let Eligibility::Forced(loss) = &eligibility {
            tracing::error!(loss, "taking over, as the administrator has ordered");
        }
        let has_no_leases = locks.is_some() || eligibility == Eligibility::Resume;
        Ok(Some(Turn {
            found: self.found.clone(),
            address: self.address.clone(),
            epoch: Epoch(self.image.map_or(0, |image| image.epoch)),
            starts: if has_no_leases { Uptime::now() } else { self.promised + GRACE },
            is_forced,
            locks: locks.unwrap_or_default(),
        }))
    }

    /// Starts an attempt to follow the active server, if one is due.
    fn follow(&mut self) -> anyhow::Result<()> {
        if self.follower.is_some() || !self.next_try.remaining().is_zero() {
            return Ok(());
        }
        let name = self.registry.name();
        let member = match self.registry.member() {
            Ok(member) => member,
            Err(fault) => {
                self.fail(fault.explanation());
                return Ok(());
            }
        };
        let own_key = match &self.image {
            Some(image) => Keys::derive(image.secret, image.identity_secret)?.fingerprint,
            None => self.capability.map(|capability| capability.claim.server).context(
                "a new standby needs a capability; on the active server run `granta grant / \
                 --rights s`, and give the result to this fsd with --standby and --cap-file",
            )?,
        };
        ensure!(
            member.as_ref().is_none_or(|member| member.key == own_key.0),
            "this {} is not of the member {name}, but of another store; nothing was written",
            if self.image.is_some() { "image" } else { "capability" }
        );
        let record = self.found.record.as_ref();
        ensure!(
            self.image.is_none_or(|image| image.epoch > 0 || !image.is_complete)
                || record.is_some_and(|record| record.active == self.address),
            "this image is not one of a pair, so it was left untouched; a new standby needs a file \
             that does not exist yet. To serve this image, leave out --standby, and also --cluster if \
             {name} has another server"
        );
        let active = record.filter(|record| record.standby.is_some()).map(|it| it.active.clone());
        let active = active.or(member.map(|member| member.address));
        let Some(active) = active.filter(|active| *active != self.address) else {
            let problem = match eligibility(record, self.image.as_ref(), &self.address) {
                Eligibility::Resume => "waiting for the standby to take over".into(),
                Eligibility::Forced(loss) => format!(
                    "no other server is active, and `granta cluster takeover --force` is needed: {loss}"
                ),
                _ if record.is_some() => "no other server is active".into(),
                _ => format!("the cluster has no other server for the member {name}"),
            };
            self.fail(problem);
            self.retry_delay = RETRY_MIN;
            return Ok(());
        };
        let seen = record.map(|record| record.epoch).unwrap_or_default();
        let plan = Plan {
            active,
            key: own_key,
            address: self.address.clone(),
            capability: self.capability,
            image: self.image,
            is_encrypted: self.replicas.lock().is_encrypted(),
            epoch: seen.max(Epoch(self.image.map_or(0, |image| image.epoch))),
        };
        self.follower = Some(Follower::start(plan, self.replicas.clone())?);
        Ok(())
    }

    fn publish(&self) {
        let record = self.found.record.as_ref();
        let mut status = record.map(|record| record.status()).unwrap_or_default();
        status.current &= status.standby == self.address;
        (status.role, status.standby) = (Role::Standby, self.address.clone());
        if let Some(follower) = &self.follower {
            let is_silent = self.is_silent();
            let state = follower.state.lock();
            status.active.clone_from(&follower.active);
            status.connected = state.receiving.is_some() && state.ended.is_none() && !is_silent;
            status.lag_bytes = state.lag_bytes;
        }
        status.problem = self.problem.clone();
        *self.board.status.lock() = status;
    }
}
