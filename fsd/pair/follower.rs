//! One attempt of a standby to follow the active server: it joins, answers heartbeats, and writes what
//! it is sent, until a connection ends or it is stopped.
//!
//! Invariants:
//! - A promise is noted before it is sent.
//! - Once [`Follower::stop`] has returned, nothing more is promised, and nothing more is written.
//! - An active server whose epoch is older than one that this standby has seen is refused.

use super::{
    channel::{Channel, Hangup},
    record::Epoch,
    replica,
    wire::{self, Application, Beat, Hello, Welcome},
};
use crate::{
    base::{
        member::{STANDBY_PROTOCOL, session_secret},
        tcp,
    },
    services::locks::handover::HandedFid,
};
use anyhow::{Context, anyhow, bail, ensure};
use granta_client::{Uptime, tls};
use granta_store::{
    Disk,
    standby::{Blueprint, Description, Holdings},
};
use granta_wire::capability::{Capability, Fingerprint};
use parking_lot::Mutex;
use std::{
    io,
    sync::Arc,
    thread::{self, Thread},
    time::Duration,
};

/// The limit on making a connection.
const DIAL_TIME: Duration = Duration::from_secs(2);

/// A standby's image and its mirrors, while the store is not open.
pub(crate) trait Replicas: Send {
    /// `None` if there is no image yet.
    fn describe(&self) -> anyhow::Result<Option<Description>>;
    /// Whether what it receives will be encrypted.
    fn is_encrypted(&self) -> bool;
    /// Makes the image if there is none, and readies it to be filled. Also returns whether it is new.
    fn prepare(&mut self, blueprint: &Blueprint)
    -> anyhow::Result<(Arc<dyn Disk>, Holdings, bool)>;
}

/// Whom to follow, and with what to show.
pub(super) struct Plan {
    pub active: String,
    pub key: Fingerprint,
    /// The address that this server advertises.
    pub address: String,
    pub capability: Option<Capability>,
    pub image: Option<Description>,
    pub is_encrypted: bool,
    /// The latest epoch that this server has seen, in etcd or in its image.
    pub epoch: Epoch,
}

/// How far a follower has got.
#[derive(Default)]
pub(super) struct State {
    /// When it last promised not to serve.
    pub promised: Option<Uptime>,
    pub lag_bytes: Option<u64>,
    /// The image as it was readied, once it has begun to receive.
    pub receiving: Option<Description>,
    /// The locks of an active server that has handed over.
    pub handover: Option<Vec<HandedFid>>,
    /// Why it has ended, if it has.
    pub ended: Option<String>,
    hangups: Vec<Hangup>,
}

pub(super) struct Follower {
    pub active: String,
    pub started: Uptime,
    pub state: Mutex<State>,
    /// It stays locked for as long as anything may be written.
    replicas: Arc<Mutex<dyn Replicas>>,
    /// The thread to wake when this ends.
    parent: Thread,
}

impl Follower {
    pub(super) fn start(plan: Plan, replicas: Arc<Mutex<dyn Replicas>>) -> io::Result<Arc<Self>> {
        let follower = Arc::new(Self {
            active: plan.active.clone(),
            started: Uptime::now(),
            state: Mutex::default(),
            replicas,
            parent: thread::current(),
        });
        let own = follower.clone();
        thread::Builder::new().name("follow".into()).spawn(move || {
            let Err(error) = own.follow(&plan);
            own.end(format!("{error:#}"));
        })?;
        Ok(follower)
    }

    /// Ends it, and waits for its last write.
    pub(super) fn stop(&self, cause: &str) {
        self.end(cause.into());
        drop(self.replicas.lock());
    }

    fn end(&self, cause: String) {
        let mut state = self.state.lock();
        state.ended.get_or_insert(cause);
        state.hangups.drain(..).for_each(|hangup| hangup.hang_up());
        self.parent.unpark();
    }

    fn follow(self: &Arc<Self>, plan: &Plan) -> anyhow::Result<std::convert::Infallible> {
        let (mut beats, welcome) = self.connect(plan, |session| {
            Hello::Join(Application {
                address: plan.address.clone(),
                capability: plan.capability.map(|capability| capability.reveal()),
                proof: plan.image.map(|image| wire::proof(&image.secret, session)),
                is_encrypted: plan.is_encrypted,
            })
        })?;
        ensure!(
            welcome.epoch >= plan.epoch,
            "its epoch is {}, but this server has seen {}, and so may have newer data; if that is \
             not wanted, move this image away and start afresh",
            welcome.epoch,
            plan.epoch
        );
        let own = self.clone();
        thread::Builder::new().name("promise".into()).spawn(move || {
            let Err(error) = own.promise(&mut beats);
            own.end(error.to_string());
        })?;
        let mut replicas = self.replicas.lock();
        ensure!(self.state.lock().ended.is_none(), "it was stopped");
        let (disk, holdings, is_blank) = replicas.prepare(&welcome.blueprint)?;
        let token = welcome.token;
        let (mut channel, _) =
            self.connect(plan, |_| Hello::Receive { token, holdings, is_blank })?;
        let image = replicas.describe()?;
        self.state.lock().receiving = image;
        tracing::info!(active = plan.active, "following the active server");
        self.parent.unpark();
        Ok(replica::serve(&mut channel, &*disk)?)
    }

    /// Makes a connection. `hello` is given a secret of its TLS session.
    fn connect(
        &self,
        plan: &Plan,
        hello: impl FnOnce(&[u8; 32]) -> Hello,
    ) -> anyhow::Result<(Channel, Welcome)> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let dialled = runtime.block_on(async {
            let dial = async {
                let socket = tokio::net::TcpStream::connect(&plan.active).await?;
                tcp::tune(&socket)?;
                tls::connect(socket, plan.key, Some(STANDBY_PROTOCOL)).await
            };
            let (socket, tls) = tokio::time::timeout(DIAL_TIME, dial).await??.into_inner();
            let session = session_secret(&tls, STANDBY_PROTOCOL)?;
            io::Result::Ok((Channel::new(socket, tls.into(), None)?, session))
        });
        runtime.shutdown_background();
        let (mut channel, session) = dialled.map_err(|error| match error.to_string() {
            text if text.contains("NoApplicationProtocol") => anyhow!("it is too old; upgrade it"),
            _ => error.into(),
        })?;
        {
            let mut state = self.state.lock();
            ensure!(state.ended.is_none(), "it was stopped");
            state.hangups.push(channel.hangup());
        }
        channel.send(&hello(&session))?;
        match channel.receive::<Result<Welcome, String>>().context("it is not serving")? {
            Ok(welcome) => Ok((channel, welcome)),
            Err(refusal) => bail!("it refuses: {refusal}"),
        }
    }

    /// Answers heartbeats.
    fn promise(&self, channel: &mut Channel) -> io::Result<std::convert::Infallible> {
        loop {
            let beat = channel.receive()?;
            let mut state = self.state.lock();
            match beat {
                _ if state.ended.is_some() => return Err(io::ErrorKind::Interrupted.into()),
                Beat::Heartbeat { lag_bytes } => {
                    (state.promised, state.lag_bytes) = (Some(Uptime::now()), lag_bytes)
                }
                Beat::Handover(locks) => {
                    state.handover = Some(locks);
                    self.parent.unpark();
                }
            }
            drop(state);
            channel.send(&())?;
        }
    }
}
