//! Connections between members.
//!
//! They are TLS, on the port that clients use. The caller knows the other's key from etcd, and proves
//! its own by signing a value that is unique to the TLS session.

use super::{
    calls::{self, Rpc},
    etcd::Record,
    health::Health,
    membership::HasMembership,
};
use crate::{
    base::{
        fault::{Fault, Result},
        member::{PEER_PROTOCOL, member_id},
        tcp,
    },
    services::{grants::keys::Keys, server::Server},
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
use tokio_rustls::server::TlsStream;

/// A member that has not answered a ping in this long is taken to be down.
pub(crate) const SILENCE_MAX: Duration = Duration::from_secs(4);
const PING_DELAY: Duration = Duration::from_secs(1);
const HELLO_BYTES_MAX: usize = 256;
const MESSAGE_BYTES_MAX: usize = 256 << 20;
const IDLE_STREAMS_MAX: usize = 4;

pub(crate) type PeerStream = Box<dyn Stream>;

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(crate) enum Purpose {
    Calls,
    /// 9P, on behalf of one client.
    Files,
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Hello {
    key: Vec<u8>,
    signature: Vec<u8>,
    purpose: Purpose,
}

pub(crate) struct Member {
    pub id: MemberId,
    record: Mutex<Record>,
    idle: Mutex<Vec<PeerStream>>,
    pub health: Health,
    /// Is shared from asking for an export until its portal exists, and held to look for exports without one.
    pub exports: Arc<tokio::sync::RwLock<()>>,
    /// Whether it is known to keep nothing for us that we do not hold.
    pub is_reconciled: AtomicBool,
}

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

async fn receive_up_to<T: BorshDeserialize>(
    stream: &mut impl Stream,
    most: usize,
) -> io::Result<T> {
    let (len, mut bytes) = (stream.read_u32_le().await?, Vec::new());
    stream.take(u64::from(len).min(most as u64)).read_to_end(&mut bytes).await?;
    if bytes.len() < len as usize {
        Err(io::ErrorKind::UnexpectedEof.into())
    } else {
        borsh::from_slice(&bytes)
    }
}

pub(crate) async fn receive<T: BorshDeserialize>(stream: &mut impl Stream) -> io::Result<T> {
    receive_up_to(stream, MESSAGE_BYTES_MAX).await
}

async fn exchange(stream: &mut PeerStream, call: &Rpc) -> io::Result<calls::RpcReply> {
    send(stream, call).await?;
    receive(stream).await
}

impl Member {
    pub(crate) fn new(record: Record) -> Arc<Self> {
        let (idle, health, exports, is_reconciled) = Default::default();
        Arc::new(Self {
            id: record.id(),
            record: Mutex::new(record),
            idle,
            health,
            exports,
            is_reconciled,
        })
    }

    pub(crate) fn record(&self) -> Record {
        self.record.lock().clone()
    }

    pub(crate) fn update(&self, record: Record) {
        *self.record.lock() = record;
    }

    pub(crate) fn name(&self) -> String {
        self.record().name
    }

    pub(crate) fn down(&self, cause: impl std::fmt::Display) -> Fault {
        let Record { name, address, .. } = self.record();
        let down = Err(Fault::Described(
            Errno::HOSTDOWN,
            format!("member {name} at {address} cannot be reached: {cause}"),
        ));
        self.health.note(&name, &down);
        down.err().unwrap_or(Errno::HOSTDOWN.into())
    }

    /// Pings it if it is down, so that its return is noticed.
    pub(crate) async fn probe(&self, keys: &Keys) {
        if self.health.is_down() {
            let _ = self.call_briefly(keys, &Rpc::Ping).await;
        }
    }

    pub(crate) async fn dial(&self, keys: &Keys, purpose: Purpose) -> io::Result<PeerStream> {
        let Record { name, address, key } = self.record();
        let dialled = timeout(SILENCE_MAX, async {
            let stream = TcpStream::connect(address).await?;
            tcp::tune(&stream)?;
            let mut stream = tls::connect(stream, Fingerprint(key), Some(PEER_PROTOCOL)).await?;
            let unique = stream
                .get_ref()
                .1
                .export_keying_material([0; 32], PEER_PROTOCOL, None)
                .map_err(io::Error::other)?;
            send(
                &mut stream,
                &Hello { key: keys.public.clone(), signature: keys.prove(&unique), purpose },
            )
            .await?;
            receive::<Result<(), String>>(&mut stream).await?.map_err(io::Error::other)?;
            io::Result::Ok(Box::new(stream) as PeerStream)
        });
        let stream = dialled.await??;
        self.health.note(&name, &Ok(()));
        Ok(stream)
    }

    async fn call_unwatched(&self, keys: &Keys, call: &Rpc) -> io::Result<calls::RpcReply> {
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

    /// For a call that the member answers at once.
    pub(crate) async fn call_briefly(&self, keys: &Keys, call: &Rpc) -> Result<calls::RpcReply> {
        let answer = match timeout(SILENCE_MAX, self.call_unwatched(keys, call)).await {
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

    /// The call may be carried out twice.
    pub(crate) async fn call(&self, keys: &Keys, call: &Rpc) -> Result<calls::RpcReply> {
        self.while_alive(keys, self.call_unwatched(keys, call)).await
    }

    pub(crate) async fn call_on(
        &self,
        keys: &Keys,
        stream: &mut PeerStream,
        call: &Rpc,
    ) -> Result<calls::RpcReply> {
        self.while_alive(keys, exchange(stream, call)).await
    }
}

async fn identify(server: &Server, hello: &Hello, unique: &[u8]) -> Result<Arc<Member>> {
    let (cluster, key) = (server.membership()?, tls::fingerprint(&hello.key));
    let stranger = Fault::Explained(Errno::ACCESS, "it does not take this server for a member");
    if !Keys::is_proof(&hello.key, unique, &hello.signature) {
        return Err(stranger);
    }
    let known =
        cluster.search(|member| member.id == member_id(key) && member.record().key == key.0);
    known.await?.ok_or(stranger)
}

/// Takes the greeting on a connection that has asked for [`PEER_PROTOCOL`]. Returns which member
/// is calling and what for, or `None` if the caller has been refused.
pub(crate) async fn accept(
    server: &Server,
    stream: &mut TlsStream<impl Stream>,
) -> io::Result<Option<(MemberId, Purpose)>> {
    let hello: Hello = receive_up_to(stream, HELLO_BYTES_MAX).await?;
    let unique = stream
        .get_ref()
        .1
        .export_keying_material([0; 32], PEER_PROTOCOL, None)
        .map_err(io::Error::other)?;
    let caller = identify(server, &hello, &unique).await.map_err(|fault| fault.explanation());
    send(stream, &caller.as_ref().map(drop)).await?;
    let caller = caller.inspect_err(|cause| tracing::warn!(cause, "refused a server"));
    Ok(caller.ok().map(|caller| (caller.id, hello.purpose)))
}
