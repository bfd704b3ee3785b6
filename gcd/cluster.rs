//! A pass over all the members of a cluster, which finds the cycles that span servers.
//!
//! An edge between servers has two halves: a *portal* on the member that it leads from, and an
//! *export* on the member that it leads to. This pass marks each member as a pass over one server
//! does, and carries marks from each portal to the target of its export.
//!
//! Invariant: an export keeps its target alive unless its portal is known to be unmarked. So
//! nothing is freed that a member which cannot be reached may refer to.

use crate::pass::{Marks, Summary, batch_size, run_query};
use granta_client::Node;
use granta_wire::{
    Errno,
    collector::{self, EXPORTS, Query},
    open_flag,
};
use std::{collections::BTreeMap, time::Instant};

/// A gcd's candidacy to collect the whole cluster. Every gcd in a cluster has one, but only the gcd
/// that holds the lease runs passes.
pub(crate) struct ClusterCollector {
    /// The open `cluster` file. Closing it gives up the lease.
    file: Node,
    /// The text of each member's `losses` file before the last pass, by the member's number. While
    /// these stay the same, there is no new garbage.
    last_losses: BTreeMap<u64, bytes::Bytes>,
}

/// What came of an attempt to collect the cluster.
pub(crate) enum Outcome {
    /// Another gcd holds the lease.
    NotLeader,
    /// No member can have new garbage, so no pass was run.
    Unchanged,
    /// A pass was run.
    Collected(Summary),
}

/// The pass on one member.
struct Member {
    /// The member's open `pass` file.
    file: Node,
    marks: Marks,
    /// The member's exports that are not yet known to be alive. Each is the number of the member
    /// that has the portal, the portal, and the target index on this member.
    exports: Vec<[u64; 3]>,
}

impl Member {
    async fn start_pass(tree: &Node) -> anyhow::Result<Self> {
        let file = tree.walk(collector::PASS).await?.open(open_flag::READ_WRITE).await?;
        let (mut marks, mut numbers) = (Marks::list(&file).await?, Vec::new());
        // Following this index would keep every export alive. `propagate` follows them one by one.
        marks.mark_without_following(EXPORTS);
        run_query(&file, &Query::Exports, |number| numbers.push(number)).await?;
        Ok(Self { file, marks, exports: numbers.as_chunks().0.into() })
    }
}

/// Marks everything that the marked indices lead to, on whichever member. Marks on one member can
/// bring another's exports to life, so it goes round them all until nothing changes.
async fn propagate(members: &mut BTreeMap<u64, Member>) -> anyhow::Result<()> {
    let mut has_grown = true;
    while std::mem::take(&mut has_grown) {
        for id in Vec::from_iter(members.keys().copied()) {
            let is_dead = |&[holder, portal, _]: &[u64; 3]| {
                members.get(&holder).is_some_and(|holder| holder.marks.is_unmarked(portal))
            };
            let (dead, alive): (Vec<_>, Vec<_>) =
                members[&id].exports.iter().copied().partition(is_dead);
            let Some(member) = members.get_mut(&id) else { continue };
            member.exports = dead;
            alive.into_iter().for_each(|[.., target]| member.marks.mark(target));
            has_grown |= member.marks.propagate(&member.file).await?;
        }
    }
    Ok(())
}

impl ClusterCollector {
    /// Opens the `cluster` file in the collector's `tree`. `None` if the server is in no cluster.
    pub(crate) async fn open(tree: &Node) -> anyhow::Result<Option<Self>> {
        match tree.walk(collector::CLUSTER).await {
            Err(error) if error.errno() == Some(Errno::NOENT) => Ok(None),
            found => Ok(Some(Self {
                file: found?.open(open_flag::READ_WRITE).await?,
                last_losses: BTreeMap::new(),
            })),
        }
    }

    /// Tries to take the lease. With it, runs a pass over the members that can be reached, if any
    /// of them may have new garbage.
    pub(crate) async fn collect(&mut self, tree: &Node) -> anyhow::Result<Outcome> {
        let (started, mut ids) = (Instant::now(), Vec::new());
        match run_query(&self.file, &Query::Lead, |id| ids.push(id)).await {
            Err(error)
                if error.downcast_ref().and_then(granta_client::Error::errno)
                    == Some(Errno::BUSY) =>
            {
                return Ok(Outcome::NotLeader);
            }
            answered => answered?,
        }
        let read_losses = async |id: u64| {
            let tree = tree.walk(format!("{id:x}")).await?;
            Ok::<_, granta_client::Error>((tree.read_file(collector::LOSSES).await?, tree))
        };
        let reached = futures_util::future::join_all(ids.iter().map(|&id| read_losses(id))).await;
        let (mut losses, mut trees) = (BTreeMap::new(), Vec::new());
        for (&id, (text, tree)) in
            ids.iter().zip(reached).filter_map(|(id, found)| Some((id, found.ok()?)))
        {
            losses.insert(id, text);
            trees.push((id, tree));
        }
        if losses == self.last_losses {
            return Ok(Outcome::Unchanged);
        } else if trees.len() < ids.len() {
            tracing::warn!(
                members = ids.len() - trees.len(),
                "some members cannot be reached; whatever they may refer to is kept until they return"
            );
        }
        let mut members = BTreeMap::new();
        for (id, tree) in trees {
            members.insert(id, Member::start_pass(&tree).await?);
        }
        propagate(&mut members).await?;
        for Member { file, marks, .. } in members.values_mut() {
            run_query(file, &Query::Roots, |index| marks.mark(index)).await?;
        }
        propagate(&mut members).await?;

        let mut summary =
            Summary { indices: 0, marked: 0, condemned: 0, marking: started.elapsed() };
        for (id, Member { marks, .. }) in &members {
            for batch in Vec::from_iter(marks.unmarked()).chunks(batch_size(&self.file) - 1) {
                self.file.write(0, &Query::Propose([&[*id], batch].concat()).encode()).await?;
            }
            (summary.indices, summary.marked) = (
                summary.indices + marks.len(),
                summary.marked + marks.len() - marks.unmarked().count(),
            );
        }
        run_query(&self.file, &Query::Condemn, |count| summary.condemned = count).await?;
        // The proposal went to the cluster's file, so each member's own is empty. Condemning that
        // just ends the member's pass, and waits until it has freed its part of the garbage.
        for member in members.values() {
            run_query(&member.file, &Query::Condemn, drop).await?;
        }
        self.last_losses = losses;
        Ok(Outcome::Collected(summary))
    }
}
