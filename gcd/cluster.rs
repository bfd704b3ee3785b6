//! A pass over all the members of a cluster, which finds the cycles that span them.
//!
//! An export keeps its target unless its portal is known to be unmarked. So a member that cannot be
//! reached keeps all that it holds edges to.

use crate::pass::{Marks, Summary, ask, batch_size};
use granta_client::Node;
use granta_wire::{
    Errno,
    collector::{self, EXPORTS, Query},
    open_flag,
};
use std::{collections::BTreeMap, time::Instant};

/// The file of a gcd that is, or would be, the cluster's one collector.
pub struct Office {
    file: Node,
    /// What each member's `losses` read before the last pass.
    seen: BTreeMap<u64, bytes::Bytes>,
}

pub enum Verdict {
    /// Another gcd has the lease.
    NotOurs,
    Unchanged,
    Passed(Summary),
}

struct Member {
    file: Node,
    marks: Marks,
    /// The holder, its portal and the target of each export that is not known to be alive.
    exports: Vec<[u64; 3]>,
}

impl Member {
    async fn survey(tree: &Node) -> anyhow::Result<Self> {
        let file = tree.walk(collector::PASS).await?.open(open_flag::READ_WRITE).await?;
        let (mut marks, mut numbers) = (Marks::list(&file).await?, Vec::new());
        marks.pass_over(EXPORTS);
        ask(&file, &Query::Exports, |number| numbers.push(number)).await?;
        Ok(Self { file, marks, exports: numbers.as_chunks().0.into() })
    }
}

/// Marks everything that the marked indices reach, on whichever member.
async fn spread(members: &mut BTreeMap<u64, Member>) -> anyhow::Result<()> {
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
            has_grown |= member.marks.spread(&member.file).await?;
        }
    }
    Ok(())
}

impl Office {
    /// `None` if the server is in no cluster.
    pub async fn open(tree: &Node) -> anyhow::Result<Option<Self>> {
        match tree.walk(collector::CLUSTER).await {
            Err(error) if error.errno() == Some(Errno::NOENT) => Ok(None),
            found => Ok(Some(Self {
                file: found?.open(open_flag::READ_WRITE).await?,
                seen: BTreeMap::new(),
            })),
        }
    }

    pub async fn collect(&mut self, tree: &Node) -> anyhow::Result<Verdict> {
        let (started, mut ids) = (Instant::now(), Vec::new());
        match ask(&self.file, &Query::Lead, |id| ids.push(id)).await {
            Err(error)
                if error.downcast_ref().and_then(granta_client::Error::errno)
                    == Some(Errno::BUSY) =>
            {
                return Ok(Verdict::NotOurs);
            }
            asked => asked?,
        }
        let reach = async |id: u64| {
            let tree = tree.walk(format!("{id:x}")).await?;
            Ok::<_, granta_client::Error>((tree.read_file(collector::LOSSES).await?, tree))
        };
        let reached = futures_util::future::join_all(ids.iter().map(|&id| reach(id))).await;
        let (mut losses, mut trees) = (BTreeMap::new(), Vec::new());
        for (&id, (text, tree)) in
            ids.iter().zip(reached).filter_map(|(id, found)| Some((id, found.ok()?)))
        {
            losses.insert(id, text);
            trees.push((id, tree));
        }
        if losses == self.seen {
            return Ok(Verdict::Unchanged);
        } else if trees.len() < ids.len() {
            tracing::warn!(
                members = ids.len() - trees.len(),
                "keeping all that unreachable members may hold"
            );
        }
        let mut members = BTreeMap::new();
        for (id, tree) in trees {
            members.insert(id, Member::survey(&tree).await?);
        }
        spread(&mut members).await?;
        for Member { file, marks, .. } in members.values_mut() {
            ask(file, &Query::Roots, |index| marks.mark(index)).await?;
        }
        spread(&mut members).await?;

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
        ask(&self.file, &Query::Condemn, |count| summary.condemned = count).await?;
        // With nothing proposed, this only ends each pass, and waits for what is being freed.
        for member in members.values() {
            ask(&member.file, &Query::Condemn, drop).await?;
        }
        self.seen = losses;
        Ok(Verdict::Passed(summary))
    }
}
