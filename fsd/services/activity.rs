//! Tracks who is connected and what they ask for, for `granta top` and for the metrics. Timing a
//! request has a cost, so it is done only while metrics are served or `granta top` is watching.

use super::traffic::Traffic;
use crate::base::client::Client;
use granta_store::ClientId;
use granta_wire::{message::Request, report::Operation};
use parking_lot::Mutex;
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// The connected clients, and the statistics of their requests.
#[derive(Default)]
pub(crate) struct Activity {
    /// `None` unless metrics are served.
    traffic: Option<Traffic>,
    /// Each [`Watch`] holds a clone, so the reference count tells whether there are any.
    watchers: Arc<()>,
    /// Counts and latencies for `granta top`, by 9P message type.
    operations: Mutex<BTreeMap<u8, Operation>>,
    clients: Mutex<BTreeMap<ClientId, Arc<Client>>>,
}

/// While one of these exists, requests are timed.
#[derive(Clone)]
pub(crate) struct Watch(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

impl Activity {
    pub(crate) fn new(with_metrics: bool) -> Self {
        Self { traffic: with_metrics.then(Traffic::register), ..Self::default() }
    }

    pub(crate) fn add_client(&self, client: &Arc<Client>) {
        self.clients.lock().insert(client.id, client.clone());
    }

    pub(crate) fn remove_client(&self, client: ClientId) {
        self.clients.lock().remove(&client);
    }

    /// How many special or immutable files are being written.
    pub(crate) fn atomic_writers(&self) -> usize {
        let clients = Vec::from_iter(self.clients.lock().values().cloned());
        clients.iter().map(|client| client.atomic_writers()).sum()
    }

    /// A client's address or process, for display. It is empty if the client has gone.
    pub(crate) fn peer(&self, client: ClientId) -> String {
        self.clients.lock().get(&client).map(|client| client.peer.clone()).unwrap_or_default()
    }

    /// Turns on the timing of requests until the result is dropped.
    pub(crate) fn watch(&self) -> Watch {
        Watch(self.watchers.clone())
    }

    fn is_watched(&self) -> bool {
        Arc::strong_count(&self.watchers) > 1
    }

    /// Whether anybody wants to know how long requests take.
    pub(crate) fn is_timing(&self) -> bool {
        self.traffic.is_some() || self.is_watched()
    }

    pub(crate) fn count_read(&self, bytes: usize) {
        self.traffic.iter().for_each(|traffic| traffic.read_bytes.increment(bytes as u64));
    }

    pub(crate) fn count_written(&self, bytes: usize) {
        self.traffic.iter().for_each(|traffic| traffic.written_bytes.increment(bytes as u64));
    }

    /// Counts a request that is sent on to another member.
    pub(crate) fn count_forwarded(&self) {
        self.traffic.iter().for_each(|traffic| traffic.forwarded.increment(1));
    }

    /// Counts a connection that is closed for breaking the protocol.
    pub(crate) fn count_protocol_error(&self) {
        self.traffic.iter().for_each(|traffic| traffic.protocol_errors.increment(1));
    }

    /// Notes a request of the message type `kind` that has been timed and answered.
    pub(crate) fn record(&self, kind: u8, latency: Duration, succeeded: bool) {
        self.traffic.iter().for_each(|traffic| traffic.record(kind, latency, succeeded));
        if !self.is_watched() {
            return;
        }
        let mut operations = self.operations.lock();
        let operation = operations.entry(kind).or_default();
        operation.count += 1;
        operation.errors += u64::from(!succeeded);
        operation.nanos = operation.nanos.saturating_add(latency.as_nanos() as u64);
        // Bucket 0 is for less than 1 µs, and bucket n for 2^(n-1) µs up to 2^n µs.
        let bucket = latency.as_micros().checked_ilog2().map_or(0, |log| log as usize + 1);
        operation.latencies[bucket.min(operation.latencies.len() - 1)] += 1;
    }

    /// The clients that are connected, the oldest first.
    pub(crate) fn clients(&self) -> Vec<Arc<Client>> {
        self.clients.lock().values().cloned().collect()
    }

    /// The timings of each type of request that has been seen while somebody watched.
    pub(crate) fn operations(&self) -> Vec<Operation> {
        let operations = self.operations.lock();
        let named = |(kind, name): &(u8, &str)| {
            Some(Operation { name: name.to_lowercase(), ..operations.get(kind)?.clone() })
        };
        Request::KINDS.iter().filter_map(named).collect()
    }
}
