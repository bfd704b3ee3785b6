//! Starts and stops the active server's side of a pair, and implements [`Pair`] for the layers below.

use super::{
    active::Active,
    record::{Record, Registry},
    restart, switch,
    takeover::Won,
    timing::{CONFIRMATION, HEARTBEAT},
};
use crate::{
    base::fault::{Cancel, Fault, Result},
    protocol::detached,
    services::{
        pair::{NO_STANDBY, Pair},
        server::Server,
    },
};
use granta_client::Uptime;
use granta_store::standby;
use granta_wire::{Errno, pair::Status};
use std::{sync::Arc, thread, time::Duration};

/// How long a switch waits for etcd, and for the standby to become current.
const CATCH_UP_TIME: Duration = Duration::from_secs(5);

/// Makes a member ready for a standby. With `won`, it is the active server of a pair already. Call it
/// before the server does anything that another machine can see.
pub(crate) fn start(
    server: &Arc<Server>,
    registry: Registry,
    address: String,
    won: Option<Won>,
) -> anyhow::Result<()> {
    let (known, supervisor, filling, switching) = Default::default();
    let active = Arc::new(Active {
        server: server.clone(),
        address,
        registry: registry.into(),
        known,
        supervisor,
        filling,
        switching,
    });
    if let Some(Won { record, asked, starts, locks, was_standby }) = won {
        server.lease().change(|terms| (terms.is_limited, terms.starts) = (true, starts));
        active.confirm(asked);
        standby::set_epoch(server.store(), record.epoch.0)?;
        active.expect_standby(record.standby.as_deref().unwrap_or_default());
        if was_standby {
            standby::expect_no_others(server.store());
        }
        active.known.lock().record = Some(record);
        server.locks().lockers().import(server.locks().ranges(), locks);
        let server = server.clone();
        tokio::spawn(async move {
            tokio::time::sleep(detached::GRACE).await;
            server.locks().lockers().stop_waiting(server.locks().ranges());
        });
    }
    server.set_pair(active.clone());
    let supervised = active.clone();
    let thread =
        thread::Builder::new().name("pair".into()).spawn(move || supervised.supervise())?;
    active.supervisor.get_or_init(|| thread.thread().clone());
    Ok(())
}

/// Call it when fsd is told to stop. Returns whether the standby has been told to take over, in which
/// case everything is durable and the process must end at once. This blocks.
pub(crate) fn stop(server: &Arc<Server>) -> bool {
    restart::cancel();
    let Some(active) = Active::of(server).ok().filter(|it| it.record().is_some()) else {
        return false;
    };
    // With neither the standby nor etcd, the last commit would wait for ever.
    let (watched, mut held) = (server.clone(), Uptime::now());
    thread::spawn(move || {
        while held.elapsed() < 2 * CONFIRMATION {
            thread::sleep(HEARTBEAT);
            if watched.lease().holds() || watched.lease().terms().promised > Uptime::now() {
                held = Uptime::now();
            }
        }
        restart::as_standby("neither the standby nor etcd answers");
    });
    let handed = switch::hand_over(active, true, &Cancel::default());
    let not_handed =
        |fault: &Fault| tracing::warn!(cause = fault.explanation(), "not handing over");
    handed.inspect_err(not_handed).is_ok()
}

impl Pair for Active {
    fn status(&self) -> Option<Status> {
        self.describe()
    }

    fn switch(&self, is_forced: bool, cancel: &Cancel) -> Fault {
        // The last switch may have been only a moment ago, or etcd may be electing a leader.
        let deadline = Uptime::now() + CATCH_UP_TIME;
        let is_behind = || {
            self.describe()
                .is_some_and(|pair| !pair.current || self.registry.lock().read().is_err())
        };
        while is_behind() && !deadline.remaining().is_zero() && !cancel.is_set() {
            thread::sleep(HEARTBEAT);
        }
        match switch::hand_over(self, is_forced, cancel) {
            Ok(()) => restart::as_standby("the administrator has asked for a switch"),
            Err(fault) => fault,
        }
    }

    fn remove(&self, address: &str) -> Result<()> {
        let registry = self.registry.lock();
        self.record().ok_or(NO_STANDBY)?;
        let (found, base) = self.read(&registry)?;
        let base = base.ok_or(NO_STANDBY)?;
        if let Some(standby) = base.standby.as_ref().filter(|standby| *standby != address) {
            return Err(Fault::Described(Errno::NOENT, format!("the standby is at {standby}")));
        }
        self.write(&registry, &found, Record { standby: None, ..base })?;
        self.reconcile(&registry)
    }
}
