//! The active server lets a standby join, and brings it up to date.
//!
//! Invariants: a standby gets nothing until it has shown a capability with the right `s`, or that it
//! has the image's secret already. It is welcomed, and so starts to overwrite its image, only while etcd
//! says that it is not current.

use super::{
    active::Active,
    channel::Channel,
    disk::StandbyDisk,
    link::{Link, Progress},
    record::{Record, Registry},
    restart,
    timing::{DISK_PATIENCE, GENERATION_PERIOD, RECORD_POLL},
    wire::{self, Application, HELLO_BYTES_MAX, Hello, Token, Welcome},
};
use crate::{
    base::{
        fault::{Fault, Result},
        limits::Permit,
        member::{STANDBY_PROTOCOL, session_secret},
    },
    cluster::member::receive_up_to,
    services::server::Server,
};
use granta_client::{Stream, Uptime};
use granta_store::{
    Disk,
    standby::{self, Blueprint, Description, Holdings},
};
use granta_wire::{
    Errno,
    capability::{Capability, Rights},
};
use ring::rand::{SystemRandom, generate};
use std::{io, sync::Arc, thread};
use subtle::ConstantTimeEq;
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

const NEEDS_CAPABILITY: Fault = Fault::Explained(
    Errno::ACCESS,
    "a standby needs a capability to join; on the active server run `granta grant / --rights s`, and \
     give the result to this fsd with --cap-file",
);

/// Takes a connection that has asked for [`STANDBY_PROTOCOL`], and passes it to a thread of its own.
/// `unwrap` gets the socket back out of the stream.
pub(crate) async fn accept<S: Stream>(
    server: &Arc<Server>,
    mut stream: TlsStream<S>,
    unwrap: fn(S) -> TcpStream,
    permit: Permit,
) -> io::Result<()> {
    let hello: Hello = receive_up_to(&mut stream, HELLO_BYTES_MAX).await?;
    let (socket, tls) = stream.into_inner();
    let session = session_secret(&tls, STANDBY_PROTOCOL)?;
    let patience = matches!(hello, Hello::Receive { .. }).then_some(DISK_PATIENCE);
    let (mut channel, server) =
        (Channel::new(unwrap(socket), tls.into(), patience)?, server.clone());
    let work = move || match (Active::of(&server), hello) {
        (Ok(active), Hello::Join(application)) => join(active, &application, &session, channel),
        (Ok(active), Hello::Receive { token, holdings, is_blank }) => {
            fill(active, &token, &holdings, is_blank, channel)
        }
        (Err(_), _) => refuse(&mut channel, "that server is in no cluster"),
    };
    thread::Builder::new().name("standby".into()).spawn(move || (work(), permit)).map(drop)
}

fn refuse(channel: &mut Channel, cause: &str) {
    tracing::warn!(cause, "refused a standby");
    let _ = channel.send(&Err::<Welcome, _>(cause));
}

/// Serves the connection for heartbeats, until the link is closed.
fn join(active: &Active, application: &Application, session: &[u8; 32], mut channel: Channel) {
    if let Err(fault) = authenticate(active, application, session) {
        return refuse(&mut channel, &fault.explanation());
    }
    let registry = active.registry.lock();
    let welcome = match enrol(active, &registry, &application.address) {
        Ok(welcome) => welcome,
        Err(fault) => return refuse(&mut channel, &fault.explanation()),
    };
    let (Ok(()), Some(supervisor)) =
        (channel.send(&Ok::<_, String>(&welcome)), active.supervisor.get())
    else {
        return;
    };
    let link = Arc::new(Link::new(application.address.clone(), channel, supervisor.clone()));
    let mut known = active.known.lock();
    (known.link, known.welcome) = (Some(link.clone()), Some(welcome));
    drop((known, registry));
    tracing::info!(standby = link.address, "a standby has joined");
    link.beat(active.server.lease());
}

fn authenticate(active: &Active, application: &Application, session: &[u8; 32]) -> Result<()> {
    let (server, store) = (&active.server, active.server.store());
    // A server that was one of the pair has everything already.
    let expected = wire::proof(&store.secret(), session);
    let is_returning = active.record().is_some()
        && application.proof.as_ref().is_some_and(|proof| proof.ct_eq(&expected).into());
    if !is_returning {
        let text = application.capability.as_ref().ok_or(NEEDS_CAPABILITY)?;
        let parsed = Capability::split(text.as_bytes()).ok().and_then(|(capability, _)| capability);
        let capability = parsed.ok_or(Errno::KEYREJECTED)?;
        let redeemed = store.run(|step| match server.grants().redeem(step, &capability) {
            Err(Fault::Store(error)) => Err(error),
            redeemed => Ok(redeemed),
        })?;
        let (id, grant) = redeemed?;
        server.grants().authority(id, &grant).confirm()?;
        if Rights(grant.rights) != Rights::STANDBY {
            return Err(NEEDS_CAPABILITY);
        }
    }
    if store.key.get().is_some() && !application.is_encrypted {
        let words = "the store is encrypted, so its standby must be too; give this fsd --key-file, and \
                     an image that is encrypted or does not exist yet";
        return Err(Fault::Explained(Errno::ACCESS, words));
    } else if store.stats().read_only {
        // It would give up an image that may be the best one left, and could not be filled.
        return Err(Fault::Explained(Errno::ROFS, "its store is read-only; see its log"));
    } else if application.address == active.address {
        let words = "the standby advertises the active server's own address; check --advertise";
        return Err(Fault::Explained(Errno::INVAL, words));
    }
    Ok(())
}

/// Records the standby in etcd as not current, and marks the image as one of a pair.
fn enrol(active: &Active, registry: &Registry, address: &str) -> Result<Welcome> {
    if let Some(link) = active.link().filter(|link| !link.is_dropped()) {
        let words = format!("the server has a standby already, at {}", link.address);
        return Err(Fault::Described(Errno::BUSY, words));
    }
    let (store, asked) = (active.server.store(), Uptime::now());
    let (found, base) = active.read(registry)?;
    let is_first = active.record().is_none();
    let mut record = base.unwrap_or_default();
    if record.standby.is_some() && record.active != active.address {
        let words = format!("etcd says that the active server is {}", record.active);
        return Err(Fault::Described(Errno::BUSY, words));
    } else if is_first {
        let generation = Description::of(store).generation;
        record = Record { epoch: record.epoch, generation, ..Record::default() };
    }
    (record.active, record.standby) = (active.address.clone(), Some(address.into()));
    record.set_behind();
    // A standby that fails again and again must not raise the epoch each time.
    if is_first || found.record.as_ref() != Some(&record) {
        active.write(registry, &found, record)?;
    } else {
        active.known.lock().record = Some(record);
    }
    let epoch = active.record().ok_or(Errno::NOENT)?.epoch;
    active.confirm(asked);
    active.server.lease().change(|terms| terms.is_limited = true);
    active.expect_standby(address);
    active.supervisor.get().iter().for_each(|thread| thread.unpark());
    if Description::of(store).epoch == 0 {
        standby::set_epoch(store, epoch.0)?;
    }
    let token = generate(&SystemRandom::new()).or(Err(Errno::IO))?.expose();
    Ok(Welcome { epoch, token, blueprint: Blueprint::of(store) })
}

/// Serves the connection for I/O: fills the standby, and then monitors the store.
fn fill(active: &Active, token: &Token, holdings: &Holdings, is_blank: bool, mut channel: Channel) {
    // The first connection's thread may not have noted the welcome yet.
    drop(active.registry.lock());
    let mut known = active.known.lock();
    let welcome = known.welcome.take_if(|welcome| welcome.token.ct_eq(token).into());
    let (Some(welcome), Some(link)) = (welcome, known.link.clone()) else {
        drop(known);
        return refuse(&mut channel, "the first connection has ended");
    };
    drop(known);
    link.include(channel.hangup());
    if let Err(error) = channel.send(&Ok::<_, String>(welcome)) {
        return link.close(error);
    }
    let disk: Arc<dyn Disk> = Arc::new(StandbyDisk::new(link.clone(), Some(channel), is_blank));
    let (store, filling) = (active.server.store(), active.filling.lock());
    let filled = standby::fill(store, &disk, holdings, |left_bytes| {
        link.set_progress(Progress::Copying { left_bytes });
        link.closed().is_none()
    });
    drop(filling);
    match filled {
        Ok(()) => monitor(active, &link),
        Err(error) => link.close(format_args!("it cannot be brought up to date: {error}")),
    }
}

/// Tells the supervisor what it must not ask the store itself, until the link is closed. It also steps
/// down if this machine's disk fails.
fn monitor(active: &Active, link: &Link) {
    let (store, mut next_report) = (active.server.store(), Uptime::now());
    while link.closed().is_none() {
        if next_report.remaining().is_zero() {
            next_report = Uptime::now() + GENERATION_PERIOD;
            // The newest may be of a superblock that could not be written.
            let generation = Description::of(store).generation.saturating_sub(1);
            link.set_progress(Progress::Filled { generation });
        }
        thread::sleep(RECORD_POLL);
        let is_current = || active.describe().is_some_and(|pair| pair.current && pair.connected);
        if store.stats().read_only && is_current() {
            restart::as_standby("a write to the image has failed, and the standby can take over");
        }
    }
}
