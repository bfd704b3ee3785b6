//! One member of the cluster, and the connections that this server makes to it.
//!
//! Connections use TLS, on the same port as clients. The caller knows the member's key from etcd,
//! and proves its own identity by signing a secret that is exported from the TLS session.

use super::{
    etcd::Record,
    health::Health,
    rpc::{Rpc, RpcReply},
    tether::Tethers,
};
use crate::{
    base::{
        fault::{Fault, Result},
        member::{PEER_PROTOCOL, session_secret},
        tcp,
    },
    services::grants::keys::Keys,
};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_client::{Stream, tls};
use granta_store::MemberId;
use granta_wire::{Errno, capability::Fingerprint};
use parking_lot::Mutex;
use std::{
    io,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{sleep, timeout},
};

/// A member that has not answered a ping in this long is taken to be down.
pub(crate) const SILENCE_MAX: Duration = Duration::from_secs(4);
/// How long a call may take before the member is pinged, and the pause between pings.
const PING_DELAY: Duration = Duration::from_secs(1);
/// The pause between attempts to reach the servers of a pair.
const REDIAL_DELAY: Duration = Duration::from_millis(50);
const MESSAGE_BYTES_MAX: usize = 256 << 20;
/// How many unused RPC connections to each member are kept open.
const IDLE_STREAMS_MAX: usize = 4;

pub(crate) type PeerStream = Box<dyn Stream>;

/// What a connection between members carries.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(crate) enum Purpose {
    /// RPCs.
    Calls,
    /// 9P, on behalf of one client.
    Files,
}

/// The first message on a connection. The order of the fields is the wire format.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Hello {
    /// The caller's public key.
    pub key: Vec<u8>,
    /// The caller's signature of the TLS session's secret.
    pub signature: Vec<u8>,
    pub purpose: Purpose,
}

/// What this server knows of one member, which may be itself.
pub(crate) struct Member {
    pub id: MemberId,
    /// Its name, address and key, as last read from etcd.
    record: Mutex<Record>,
    /// RPC connections that can be used again.
    idle: Mutex<Vec<PeerStream>>,
    tethers: Tethers,
    pub health: Health,
    /// Keeps an export from being released just before its portal is made. It is read-locked from
    /// asking this member for an export until the portal exists, and write-locked while looking for
    /// exports that have no portal.
    pub exports: Arc<tokio::sync::RwLock<()>>,
    /// Whether every export that it has for this server is known to have a portal here. Clearing
    /// this has them compared again.
    pub is_reconciled: AtomicBool,
}

/// Writes one message: its length as 4 little-endian bytes, and then its Borsh encoding.
pub(crate) async fn send(
    stream: &mut impl Stream,
    message: &impl BorshSerialize,
) -> io::Result<()> {
    let mut bytes = vec![0; 4];
    message.serialize(&mut bytes)?;
    let len = u32::try_from(bytes.len() - 4).map_err(io::Error::other)?;
    bytes[..4].copy_from_slice(&len.to_le_bytes());
    stream.write_all(&bytes).await?;
    stream.flush().await
}

/// Reads one message that [`send`] has written. Fails if it is longer than `max_bytes`.
pub(crate) async fn receive_up_to<T: BorshDeserialize>(
    stream: &mut impl Stream,
    max_bytes: usize,
) -> io::Result<T> {
    let (len, mut bytes) = (stream.read_u32_le().await?, Vec::new());
    stream.take(u64::from(len).min(max_bytes as u64)).read_to_end(&mut bytes).await?;
    if bytes.len() < len as usize {
        Err(io::ErrorKind::UnexpectedEof.into())
    } else {
        borsh::from_slice(&bytes)
    }
}

pub(crate) async fn receive<T: BorshDeserialize>(stream: &mut impl Stream) -> io::Result<T> {
    receive_up_to(stream, MESSAGE_BYTES_MAX).await
}

async fn exchange(stream: &mut PeerStream, call: &Rpc) -> io::Result<RpcReply> {
    send(stream, call).await?;
    receive(stream).await
}

impl Member {
    pub(crate) fn new(record: Record) -> Arc<Self> {
        let (idle, tethers, health, exports, is_reconciled) = Default::default();
        Arc::new(Self {
            id: record.id(),
            record: Mutex::new(record),
            idle,
            tethers,
            health,
            exports,
            is_reconciled,
        })
    }

    pub(crate) fn record(&self) -> Record {
        self.record.lock().clone()
    }

    pub(crate) fn update(&self, record: Record) {
        let old = std::mem::replace(&mut *self.record.lock(), record.clone());
        if old.address != record.address && record.standby.is_some() {
            self.tethers.cut(&old.address);
        }
    }

    pub(crate) fn name(&self) -> String {
        self.record().name
    }

    /// Records that the member could not be reached, and returns the error that says so.
    pub(crate) fn down(&self, cause: impl std::fmt::Display) -> Fault {
        let Record { name, address, .. } = self.record();
        let down = Err(Fault::Described(
            Errno::HOSTDOWN,
            format!("member {name} at {address} cannot be reached: {cause}"),
        ));
        self.health.note(&name, &down);
        down.err().unwrap_or(Errno::HOSTDOWN.into())
    }

    /// Pings the member if it is marked as down, so that its return is noticed.
    pub(crate) async fn probe(&self, keys: &Keys) {
        if self.health.is_down() {
            let _ = self.call_briefly(keys, &Rpc::Ping).await;
        }
    }

    /// Opens and authenticates a new connection. If the member is a pair, it goes to the server that
    /// is active, and waits a little for one to become so.
    pub(crate) async fn dial(&self, keys: &Keys, purpose: Purpose) -> io::Result<PeerStream> {
        let Record { name, address, standby, .. } = self.record();
        let insist = async |address: &str| loop {
            match self.dial_at(address, keys, purpose).await {
                Ok(stream) => return Ok(stream),
                Err(_) => sleep(REDIAL_DELAY).await,
            }
        };
        let dialled = timeout(SILENCE_MAX, async {
            let Some(standby) = standby else { return self.dial_at(&address, keys, purpose).await };
            tokio::select! {
                stream = insist(&address) => stream,
                stream = async { sleep(REDIAL_DELAY).await; insist(&standby).await } => stream,
            }
        });
        let stream = Box::pin(dialled).await??;
        self.health.note(&name, &Ok(()));
        Ok(stream)
    }

    async fn dial_at(
        &self,
        address: &str,
        keys: &Keys,
        purpose: Purpose,
    ) -> io::Result<PeerStream> {
        let stream = TcpStream::connect(address).await?;
        tcp::tune(&stream)?;
        let key = Fingerprint(self.record().key);
        let mut stream = tls::connect(stream, key, Some(PEER_PROTOCOL)).await?;
        let signature = keys.sign_handshake(&session_secret(stream.get_ref().1, PEER_PROTOCOL)?);
        send(&mut stream, &Hello { key: keys.public.clone(), signature, purpose }).await?;
        receive::<Result<(), String>>(&mut stream).await?.map_err(io::Error::other)?;
        Ok(Box::new(self.tethers.tie(address, stream, |stream| stream.get_ref().0)?))
    }

    /// Makes a call on an idle connection. If there is none, or that fails, it makes it on a new
    /// one.
    async fn call_without_timeout(&self, keys: &Keys, call: &Rpc) -> io::Result<RpcReply> {
        let idle = self.idle.lock().pop();
        // The member may have restarted since an idle stream was last used.
        if let Some(mut stream) = idle
            && let Ok(answer) = exchange(&mut stream, call).await
        {
            self.idle.lock().push(stream);
            return Ok(answer);
        }
        let mut stream = self.dial(keys, Purpose::Calls).await?;
        let answer = exchange(&mut stream, call).await?;
        let mut idle = self.idle.lock();
        idle.truncate(IDLE_STREAMS_MAX - 1);
        idle.push(stream);
        Ok(answer)
    }

    /// Makes a call that should be answered at once. It fails after [`SILENCE_MAX`].
    pub(crate) async fn call_briefly(&self, keys: &Keys, call: &Rpc) -> Result<RpcReply> {
        let answer = match timeout(SILENCE_MAX, self.call_without_timeout(keys, call)).await {
            Ok(answer) => answer.map_err(|error| self.down(error))?,
            Err(_) => return Err(self.down(format!("no answer in {SILENCE_MAX:?}"))),
        };
        self.health.note(&self.name(), &Ok(()));
        Ok(answer)
    }

    /// Waits for `work` for as long as the member answers pings.
    pub(crate) async fn while_alive<T, E: std::fmt::Display>(
        &self,
        keys: &Keys,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        let silence = async {
            loop {
                sleep(PING_DELAY).await;
                if let Err(fault) = Box::pin(self.call_briefly(keys, &Rpc::Ping)).await {
                    return fault;
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done.map_err(|error| self.down(error)),
            fault = silence => Err(fault),
        }
    }

    /// Makes a call that may take long. It is sent again if an idle connection turns out to be
    /// broken, so the member may carry it out twice.
    pub(crate) async fn call(&self, keys: &Keys, call: &Rpc) -> Result<RpcReply> {
        self.while_alive(keys, self.call_without_timeout(keys, call)).await
    }

    /// Makes a call once, on a connection of the caller's own.
    pub(crate) async fn call_on(
        &self,
        keys: &Keys,
        stream: &mut PeerStream,
        call: &Rpc,
    ) -> Result<RpcReply> {
        self.while_alive(keys, exchange(stream, call)).await
    }
}
