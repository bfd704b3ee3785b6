//! What `granta top` shows. Timing a request has a cost, so it is done only while somebody watches.

use crate::{
    client::Client,
    fault::Result,
    session::{Call, Handle},
};
use granta_store::{ClientId, ObjectId, history, index};
use granta_wire::{
    Request,
    report::{self, Operation},
};
use parking_lot::Mutex;
use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

#[derive(Default)]
pub struct Activity {
    watchers: Arc<()>,
    /// By message type.
    operations: Mutex<BTreeMap<u8, Operation>>,
    clients: Mutex<BTreeMap<ClientId, Arc<Client>>>,
}

/// Has requests timed until it is dropped.
#[derive(Clone)]
pub struct Watch(#[expect(dead_code, reason = "held for its drop")] Arc<()>);

impl Activity {
    pub fn arrive(&self, client: &Arc<Client>) {
        self.clients.lock().insert(client.id, client.clone());
    }

    pub fn depart(&self, client: ClientId) {
        self.clients.lock().remove(&client);
    }

    pub fn peer(&self, client: ClientId) -> String {
        self.clients.lock().get(&client).map(|client| client.peer.clone()).unwrap_or_default()
    }

    pub fn watch(&self) -> Watch {
        Watch(self.watchers.clone())
    }

    pub fn is_watched(&self) -> bool {
        Arc::strong_count(&self.watchers) > 1
    }

    pub fn record(&self, kind: u8, latency: Duration, succeeded: bool) {
        let mut operations = self.operations.lock();
        let operation = operations.entry(kind).or_default();
        operation.count += 1;
        operation.errors += u64::from(!succeeded);
        operation.nanos = operation.nanos.saturating_add(latency.as_nanos() as u64);
        let place = latency.as_micros().checked_ilog2().map_or(0, |log| log as usize + 1);
        operation.latencies[place.min(operation.latencies.len() - 1)] += 1;
    }

    pub fn report(&self, call: &mut Call<'_>, handle: &Handle) -> Result<report::Activity> {
        let (connected, mut clients) =
            (Vec::from_iter(self.clients.lock().values().cloned()), Vec::new());
        for client in connected {
            let attach = *client.attach.lock();
            let path = call.step(handle, |cx| {
                Ok(attach
                    .map(|attach| index::trail(cx.tx, ObjectId::ROOT, attach.root))
                    .transpose()?)
            })?;
            clients.push(report::Client {
                id: client.id.0,
                peer: client.peer.clone(),
                uid: attach.map(|attach| attach.uid.0),
                path: path.map(|path| path.to_string()),
                grant: attach.and_then(|attach| Some(attach.grant?.0)),
                requests: client.requests.load(Relaxed),
                read_bytes: client.read_bytes.load(Relaxed),
                written_bytes: client.written_bytes.load(Relaxed),
            });
        }
        let oldest = call.step(handle, |cx| Ok(history::oldest(cx.tx)?))?;
        let (status, stats, operations) =
            (call.server.status(oldest), call.server.store.stats(), self.operations.lock());
        let named = |(kind, name): &(u8, &str)| {
            Some(Operation { name: name.to_lowercase(), ..operations.get(kind)?.clone() })
        };
        Ok(report::Activity {
            status,
            operations: Request::KINDS.iter().filter_map(named).collect(),
            clients,
            cache_hits: stats.events.cache_hits,
            cache_misses: stats.events.cache_misses,
            commits: stats.events.commits,
            checkpoints: stats.events.checkpoints,
            awaits_collector: stats.awaits_collector,
            collector_passes: stats.events.verdicts,
            collected_objects: stats.events.collected_objects,
            freed_objects: stats.events.freed_objects,
        })
    }
}
