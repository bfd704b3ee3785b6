//! Reports the health of the cluster as this member sees it, and forgets members that have gone.

use super::{
    ask,
    membership::{HasMembership, Membership},
    rpc::Rpc,
    runtime::block,
};
use crate::{
    base::fault::{Fault, Result},
    services::server::Server,
};
use futures_util::future::join_all;
use granta_service::metrics::Condition;
use granta_store::{
    index::printable,
    two_phase::{self, TransactionId},
};
use granta_wire::{Errno, report};
use std::sync::Arc;

/// Asks etcd and every member how they are. Without `shows_addresses`, the report has no network
/// address, even in an error. This blocks.
pub(crate) fn survey(server: &Arc<Server>, shows_addresses: bool) -> Result<report::Cluster> {
    block(server, |server| async move {
        let (cluster, keys) = (server.membership()?, server.grants().keys());
        let etcd = &cluster.etcd;
        let known = tokio::try_join!(etcd.members(), etcd.live_members(), etcd.collector());
        let etcd_error = known.as_ref().err().map(|fault| {
            if shows_addresses { fault.explanation() } else { "etcd cannot be used".into() }
        });
        let (live, collector) = known.map_or((None, None), |(members, live, collector)| {
            cluster.learn(members);
            (Some(live), collector)
        });
        let all = cluster.all();
        let answers =
            join_all(all.iter().map(|member| member.call_briefly(keys, &Rpc::Ping))).await;
        let mut members = Vec::from_iter(all.iter().zip(answers).map(|(member, answer)| {
            let (record, pending) = (
                member.record(),
                answer.and_then(|answer| ask::decode::<Option<TransactionId>>(member, answer)),
            );
            report::Member {
                name: printable(record.name.as_bytes()),
                id: format!("{:016x}", member.id.0),
                address: if shows_addresses {
                    printable(record.address.as_bytes())
                } else {
                    String::new()
                },
                local: member.id == cluster.id(),
                registered: live.as_ref().map(|live| live.contains(&record)),
                reachable: pending.is_ok(),
                in_doubt: pending.is_ok_and(|txid| txid.is_some()),
            }
        }));
        members.sort_by(|a, b| a.name.cmp(&b.name));
        let collector = collector.and_then(|candidacy| {
            candidacy.split(' ').next().map(|name| printable(name.as_bytes()))
        });
        Ok(report::Cluster { etcd_error, collector, members })
    })
}

/// Removes a member from etcd. Fails with EBUSY if it seems to be running. This blocks.
pub(crate) fn forget(server: &Arc<Server>, name: Vec<u8>) -> Result<()> {
    block(server, |server| async move {
        let cluster = server.membership()?;
        cluster.learn(cluster.etcd.members().await?);
        let member = cluster.named(&name).await?;
        // A member without a lease may only be cut off from etcd, and would register again.
        if member.id == cluster.id()
            || member.call_briefly(server.grants().keys(), &Rpc::Ping).await.is_ok()
        {
            return Err(Fault::Explained(
                Errno::BUSY,
                "it is running; move its trees away, and stop it",
            ));
        } else if !cluster.etcd.forget(&member.name()).await? {
            return Err(Fault::Explained(
                Errno::BUSY,
                "it still has its lease in etcd, so it is running or has only just stopped; stop \
                 it, wait a few seconds and try again",
            ));
        }
        cluster.etcd.members().await.map(|members| cluster.learn(members))
    })
}

/// Each gauge's name, help and value.
pub(crate) fn gauges(server: &Server) -> Vec<(&'static str, &'static str, u64)> {
    let cluster = server.membership().ok();
    let members = cluster.map(Membership::all).unwrap_or_default();
    let down = members.iter().filter(|member| member.health.is_down()).count();
    vec![
        ("granta_cluster_members", "Members of the cluster.", members.len() as u64),
        (
            "granta_cluster_members_down",
            "Members that the last attempt did not reach.",
            down as u64,
        ),
        (
            "granta_cluster_etcd_down",
            "1 while this member's lease in etcd cannot be renewed.",
            cluster.is_some_and(|cluster| cluster.etcd_health.is_down()).into(),
        ),
        (
            "granta_cluster_in_doubt",
            "1 while this member awaits the outcome of a commit.",
            two_phase::current(server.store()).is_some().into(),
        ),
    ]
}

/// The cluster's problems, for the server's health check.
pub(crate) fn conditions(server: &Server) -> Vec<Condition> {
    let Ok(cluster) = server.membership() else { return Vec::new() };
    let conditions = [
        (cluster.etcd_health.is_down(), "etcd cannot be used"),
        (
            cluster.all().iter().any(|member| member.health.is_down()),
            "a member of the cluster cannot be reached",
        ),
    ];
    conditions
        .into_iter()
        .filter_map(|(holds, words)| holds.then_some(Condition::Degraded(words)))
        .collect()
}
