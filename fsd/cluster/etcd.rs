//! All that is kept in etcd. Below the prefix:
//!
//! ```text
//! members/NAME              a member's record, until it is forgotten
//! live/NAME                 the same, under the member's lease
//! pairs/NAME                which of the member's two servers is active, if it has had a standby
//! collector                 the elected gcd's member and client id, under that member's lease
//! ballots/MEMBER/NUMBER     empty and under its coordinator's lease, then a commit record
//! ```
//!
//! `ballots` holds the two-phase commits, by coordinator and number.
//!
//! Invariants: the keys, and the JSON field names in their values, are shared with members of other
//! versions and must not change. Every write of a key is conditional, since members race.

use crate::base::{
    fault::{Fault, Result, require},
    member::member_id,
};
use futures_util::{StreamExt, future::select_ok, stream::FuturesUnordered};
use granta_etcd::{Client, Compare, ConnectOptions, KeyValue, TxnOp};
use granta_store::{Instant, MemberId, two_phase::TransactionId};
use granta_wire::{Errno, capability::Fingerprint};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::time::Duration;

const REQUEST_TIME_MAX: Duration = Duration::from_secs(4);
/// How long after its last renewal a member's lease expires, and its keys vanish.
const LEASE_SECONDS: i64 = 5;
/// If a renewal has no answer in this long, another is started, on any node of etcd.
const RENEWAL_RETRY_DELAY: Duration = Duration::from_secs(1);

/// What etcd holds about one member.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub name: String,
    pub address: String,
    /// The fingerprint of its public key, which is also its identity.
    pub key: [u8; 16],
    /// The address of its standby, which may have taken over since this was written.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub standby: Option<String>,
}

impl Record {
    pub(crate) fn id(&self) -> MemberId {
        member_id(Fingerprint(self.key))
    }
}

/// The record that a two-phase commit has succeeded: its time, and the members that take part.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CommitRecord {
    at: u64,
    members: Vec<u64>,
}

impl CommitRecord {
    /// Does not connect yet. `endpoints` must not be empty.
    pub(crate) fn new(at: Instant, members: impl Iterator<Item = MemberId>) -> Self {
        Self { at: at.0, members: members.map(|member| member.0).collect() }
    }

    pub(crate) fn at(&self) -> Instant {
        Instant(self.at)
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = MemberId> {
        self.members.iter().copied().map(MemberId)
    }
}

/// What etcd says of a two-phase commit. One that etcd does not have at all is aborted.
pub(crate) enum CommitState {
    /// The coordinator is still collecting votes.
    Open,
    Committed(CommitRecord),
}

/// This server's connection to etcd, and its lease there.
pub(crate) struct Etcd {
    endpoints: Vec<String>,
    prefix: String,
    options: ConnectOptions,
    /// A user and a password.
    credentials: Option<(String, String)>,
    /// How long a request may take.
    patience: Duration,
    /// The connection in use. It is dropped after any failure, and the next request makes another.
    client: Mutex<Option<Client>>,
    /// The id of this server's lease, while it is registered.
    lease: Mutex<Option<i64>>,
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_default()
}

fn parse<T: serde::de::DeserializeOwned>(pair: &KeyValue) -> Result<T> {
    serde_json::from_slice(pair.value()).map_err(|error| {
        Fault::Described(
            Errno::IO,
            format!(
                "the value of etcd's key {} is not valid JSON of the expected form: {error}",
                pair.key().escape_ascii()
            ),
        )
    })
}

fn commit_state(pair: &KeyValue) -> Result<CommitState> {
    if pair.value().is_empty() {
        Ok(CommitState::Open)
    } else {
        parse(pair).map(CommitState::Committed)
    }
}

impl Etcd {
    /// There must be an endpoint.
    pub(crate) fn new(
        endpoints: Vec<String>,
        prefix: &str,
        options: ConnectOptions,
        credentials: Option<(String, String)>,
    ) -> Self {
        debug_assert!(!endpoints.is_empty());
        let prefix = format!("{}/", prefix.trim_end_matches('/'));
        Self {
            endpoints,
            prefix,
            options,
            credentials,
            patience: REQUEST_TIME_MAX,
            client: Mutex::default(),
            lease: Mutex::default(),
        }
    }

    /// A separate connection to the same etcd, whose requests fail after `patience`.
    pub(crate) fn another(&self, patience: Duration) -> Self {
        let Self { endpoints, prefix, options, credentials, .. } = self;
        Self {
            patience,
            ..Self::new(endpoints.clone(), prefix, options.clone(), credentials.clone())
        }
    }

    /// Connects to one node, and checks with a read that it can reach a quorum.
    async fn connect_to(&self, endpoint: &str) -> Result<Client, granta_etcd::Error> {
        let options = (self.credentials.iter())
            .fold(self.options.clone(), |options, (user, password)| {
                options.with_user(user, password)
            });
        let client = match Client::connect(endpoint, options).await {
            Err(error) if error.is_auth_disabled() => {
                Client::connect(endpoint, self.options.clone()).await?
            }
            connected => connected?,
        };
        client.get(&self.key("collector")).await.map(|_| client)
    }

    /// Tries all the endpoints at once, and keeps the first that works. One client for all of them
    /// would keep sending a share of its requests to a node that is down.
    async fn connect(&self) -> Result<Client, granta_etcd::Error> {
        let attempts = self.endpoints.iter().map(|endpoint| Box::pin(self.connect_to(endpoint)));
        let (made, _) = select_ok(attempts).await?;
        Ok(self.client.lock().insert(made).clone())
    }

    /// Runs one request, with a time limit. Fails with EACCES if etcd refuses this server's
    /// credentials, with EINVAL for a bad endpoint, and otherwise with EHOSTDOWN.
    async fn call<T, F: Future<Output = Result<T, granta_etcd::Error>>>(
        &self,
        work: impl FnOnce(Client) -> F + Clone,
    ) -> Result<T> {
        let known = self.client.lock().clone();
        let done = tokio::time::timeout(self.patience, async {
            if let Some(client) = known {
                match work.clone()(client).await {
                    // etcd may have begun to require a login. The request had no effect, so retry
                    // it.
                    Err(error) if error.is_refusal() => {}
                    done => return done,
                }
            }
            work(self.connect().await?).await
        });
        let (errno, cause) = match done.await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) if error.is_refusal() => (Errno::ACCESS, error.to_string()),
            Ok(Err(granta_etcd::Error::Endpoint(cause))) => (Errno::INVAL, cause),
            Ok(Err(error)) => (Errno::HOSTDOWN, error.to_string()),
            Err(_) => (Errno::HOSTDOWN, format!("no answer in {:?}", self.patience)),
        };
        *self.client.lock() = None;
        Err(Fault::Described(
            errno,
            format!("etcd at {} cannot be used: {cause}", self.endpoints.join(",")),
        ))
    }

    fn key(&self, rest: &str) -> String {
        format!("{}{rest}", self.prefix)
    }

    async fn get(&self, key: String) -> Result<Option<KeyValue>> {
        self.call(|etcd| async move { etcd.get(&key).await }).await
    }

    /// Reads every key that starts with the cluster's prefix and then `subkey`.
    async fn below(&self, subkey: &str) -> Result<Vec<KeyValue>> {
        let prefix = self.key(subkey);
        self.call(|etcd| async move { etcd.get_prefixed(&prefix).await }).await
    }

    /// Makes `changes` atomically if `condition` holds, and returns whether it did.
    async fn change(&self, condition: Compare, changes: impl Into<Vec<TxnOp>>) -> Result<bool> {
        let changes = changes.into();
        self.call(|etcd| async move { etcd.txn(condition, changes).await }).await
    }

    pub(crate) fn is_registered(&self) -> bool {
        self.lease.lock().is_some()
    }

    /// The lease to put a key under. Fails if this server has none, so the result is never `None`.
    fn leased(&self) -> Result<Option<i64>> {
        let none =
            || format!("etcd at {} has not registered this server yet", self.endpoints.join(","));
        let lease = self.lease.lock().ok_or_else(|| Fault::Described(Errno::HOSTDOWN, none()))?;
        Ok(Some(lease))
    }

    pub(crate) async fn members(&self) -> Result<Vec<Record>> {
        self.below("members/").await?.iter().map(parse).collect()
    }

    pub(crate) async fn live_members(&self) -> Result<Vec<Record>> {
        self.below("live/").await?.iter().map(parse).collect()
    }

    /// Renews the lease, or notes that it has expired. If a node of etcd stops answering, others
    /// are tried long before the lease would expire.
    pub(crate) async fn renew(&self) {
        let Some(lease) = *self.lease.lock() else { return };
        let attempt = async |known: Option<Client>| match known {
            Some(client) => client.lease_keep_alive(lease).await,
            None => self.connect().await?.lease_keep_alive(lease).await,
        };
        let known = self.client.lock().clone();
        let mut attempts = FuturesUnordered::from_iter([attempt(known)]);
        let renewal = async {
            let mut ticks = tokio::time::interval(RENEWAL_RETRY_DELAY);
            ticks.reset();
            loop {
                tokio::select! {
                    Some(done) = attempts.next() => if let Ok(is_alive) = done {
                        return is_alive;
                    },
                    _ = ticks.tick() => attempts.push(attempt(None)),
                }
            }
        };
        if tokio::time::timeout(REQUEST_TIME_MAX, renewal).await == Ok(false) {
            self.lease.lock().take_if(|own| *own == lease);
        }
    }

    /// Registers this server under a new lease, unless it is registered, and returns all the
    /// members. Fails with EEXIST if another image has its name, or if its image has another name.
    pub(crate) async fn stay_registered(&self, me: &Record) -> Result<Vec<Record>> {
        let members = self.members().await?;
        if self.is_registered() && members.contains(me) {
            return Ok(members);
        }
        let known = members.iter().find(|other| other.name == me.name || other.id() == me.id());
        let clash = |words| Err(Fault::Described(Errno::EXIST, words));
        let (key, name) = (self.key(&format!("members/{}", me.name)), &me.name);
        let condition = match known {
            Some(other) if other.key != me.key => {
                return clash(format!(
                    "the name {name} belongs to another image; choose another, or if that one is \
                     gone for good, run `granta cluster forget {name}`. To be its standby, give \
                     --standby and a new image"
                ));
            }
            Some(other) if other.name != me.name => {
                return clash(format!(
                    "this image, or a copy of it, is the member {}; give that name",
                    other.name
                ));
            }
            Some(other) => Compare::has(&key, &json(other)),
            None => Compare::is_absent(&key),
        };
        // The lease may be this server's own, from before a crash at another address. So the error
        // is EHOSTDOWN, which lets fsd start and try again. In a pair it is the deposed server's.
        if let Some(duplicate) =
            self.live_members().await?.iter().find(|live| {
                live.key == me.key && live.address != me.address && me.standby.is_none()
            })
        {
            *self.lease.lock() = None;
            return Err(Fault::Described(
                Errno::HOSTDOWN,
                format!(
                    "{name} has a lease already, at {}; is a copy of this image running there?",
                    duplicate.address
                ),
            ));
        }
        let granted =
            self.call(|etcd| async move { etcd.lease_grant(LEASE_SECONDS).await }).await?;
        let live = TxnOp::put(self.key(&format!("live/{name}")), json(me), Some(granted));
        if !self.change(condition, [TxnOp::put(key, json(me), None), live]).await? {
            return clash(format!("another server has just taken the name {name}"));
        }
        *self.lease.lock() = Some(granted);
        self.members().await
    }

    /// Gives up the lease, which deletes every key that is under it.
    pub(crate) async fn leave(&self) -> Result<()> {
        let Some(lease) = self.lease.lock().take() else { return Ok(()) };
        self.call(|etcd| async move { etcd.lease_revoke(lease).await }).await.map(drop)
    }

    /// Removes a member's record. If the member still has a lease, this does nothing and returns
    /// false.
    pub(crate) async fn forget(&self, name: &str) -> Result<bool> {
        let removals =
            ["members", "pairs"].map(|kind| TxnOp::delete(self.key(&format!("{kind}/{name}"))));
        self.change(Compare::is_absent(&self.key(&format!("live/{name}"))), removals).await
    }

    /// The encoded record of a member's pair.
    pub(crate) async fn pair(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.get(self.key(&format!("pairs/{name}"))).await?.map(|pair| pair.value().into()))
    }

    /// Replaces the record of a member's pair if it is still `old`, and returns whether it was.
    pub(crate) async fn replace_pair(
        &self,
        name: &str,
        old: Option<&[u8]>,
        new: Vec<u8>,
    ) -> Result<bool> {
        let key = self.key(&format!("pairs/{name}"));
        let condition = old.map_or_else(|| Compare::is_absent(&key), |old| Compare::has(&key, old));
        self.change(condition, [TxnOp::put(&*key, new, None)]).await
    }

    /// The candidate that is now the cluster's collector, if any.
    pub(crate) async fn collector(&self) -> Result<Option<String>> {
        let pair = self.get(self.key("collector")).await?;
        Ok(pair.map(|pair| String::from_utf8_lossy(pair.value()).into()))
    }

    /// Makes `candidate` the collector if there is none, or if the present one `has_gone`. Returns
    /// whether `candidate` is now the collector.
    pub(crate) async fn elect(
        &self,
        candidate: &str,
        has_gone: impl Fn(&str) -> bool,
    ) -> Result<bool> {
        let key = self.key("collector");
        match self.collector().await? {
            Some(holder) if has_gone(&holder) => self.resign(&holder).await?,
            Some(holder) => return Ok(holder == candidate),
            None => {}
        }
        self.change(Compare::is_absent(&key), [TxnOp::put(&*key, candidate, self.leased()?)]).await
    }

    /// Leaves the cluster without a collector, if `holder` is still the collector.
    pub(crate) async fn resign(&self, holder: &str) -> Result<()> {
        let key = self.key("collector");
        self.change(Compare::has(&key, holder.as_bytes()), [TxnOp::delete(&*key)]).await.map(drop)
    }

    fn commit_key(&self, txid: TransactionId) -> String {
        self.key(&format!("ballots/{:016x}/{}", txid.coordinator.0, txid.number))
    }

    /// Registers a two-phase commit under this server's lease, so that it aborts if this server
    /// dies.
    pub(crate) async fn open(&self, txid: TransactionId) -> Result<()> {
        let key = self.commit_key(txid);
        let is_new =
            self.change(Compare::is_absent(&key), [TxnOp::put(&*key, "", self.leased()?)]).await?;
        require(is_new, Errno::EXIST)
    }

    /// Commits an open two-phase commit. Returns false if it has been aborted already.
    pub(crate) async fn commit(&self, txid: TransactionId, record: &CommitRecord) -> Result<bool> {
        let key = self.commit_key(txid);
        self.change(Compare::has(&key, b""), [TxnOp::put(&*key, json(record), None)]).await
    }

    /// Removes a two-phase commit if it is still in `commit_state`, and returns whether it was.
    /// Removing an open one aborts it.
    pub(crate) async fn remove(
        &self,
        txid: TransactionId,
        commit_state: &CommitState,
    ) -> Result<bool> {
        let key = self.commit_key(txid);
        let value = if let CommitState::Committed(record) = commit_state {
            json(record)
        } else {
            Vec::new()
        };
        self.change(Compare::has(&key, &value), [TxnOp::delete(&*key)]).await
    }

    pub(crate) async fn commit_state(&self, txid: TransactionId) -> Result<Option<CommitState>> {
        self.get(self.commit_key(txid)).await?.as_ref().map(commit_state).transpose()
    }

    /// All the two-phase commits in etcd that `coordinator` has started.
    pub(crate) async fn commits_of(
        &self,
        coordinator: MemberId,
    ) -> Result<Vec<(TransactionId, CommitState)>> {
        let pairs = self.below(&format!("ballots/{:016x}/", coordinator.0)).await?;
        let numbered = pairs.iter().filter_map(|pair| {
            Some((str::from_utf8(pair.key()).ok()?.rsplit('/').next()?.parse().ok()?, pair))
        });
        numbered
            .map(|(number, pair)| Ok((TransactionId { coordinator, number }, commit_state(pair)?)))
            .collect()
    }
}
