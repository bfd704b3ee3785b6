//! `graph` and `map`: the shape of the store, as a stream with one JSON object on each line.

use crate::{
    base::fault::Result,
    control::{
        family::{Family, Invocation, Next},
        shared::outgoing::{Outgoing, Source},
    },
    namespace::{attachment::Attachment, rights},
};
use granta_store::{
    BLOCK_BYTES, CylinderNo, Store,
    index::printable,
    outline::{self, Graph, Part},
};
use granta_wire::{
    control::BadCommand,
    report::{Cylinder, GraphLine},
};

#[derive(Clone)]
pub(super) enum Command {
    /// Every directory, and every edge between directories.
    Graph,
    /// How full each cylinder is.
    Map,
}

impl Family for Command {
    const USAGES: &[&str] = &["graph", "map"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"graph"] => Self::Graph,
            [b"map"] => Self::Map,
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            Self::Graph | Self::Map => rights::administrator(user),
        }
    }

    fn run(self, _: &mut Invocation<'_, '_>) -> Result<Next> {
        Ok(match self {
            Self::Graph => Outgoing::start(Graph::default()),
            Self::Map => Outgoing::start(Cylinders { next: CylinderNo(0) }),
        })
    }
}

impl Source for Graph {
    fn step(
        &mut self,
        store: &Store,
        _: &mut dyn FnMut() -> bool,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let Some(parts) = self.next(store)? else { return Ok(false) };
        parts.into_iter().for_each(|part| put_line(&describe(part), out));
        Ok(true)
    }
}

/// The stream of a `map`.
struct Cylinders {
    next: CylinderNo,
}

impl Source for Cylinders {
    fn step(
        &mut self,
        store: &Store,
        _: &mut dyn FnMut() -> bool,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        // Freed blocks count as used until the next checkpoint, so make one first. That fails on a
        // read-only store, which does no harm.
        if self.next.0 == 0 {
            let _ = store.checkpoint();
        }
        let Some(found) = outline::cylinder(store, self.next)? else { return Ok(false) };
        let [bytes, free_bytes, scattered_bytes] =
            [found.blocks, found.free_blocks, found.scattered_blocks]
                .map(|blocks| u64::from(blocks) * BLOCK_BYTES);
        put_line(&Cylinder { bytes, free_bytes, scattered_bytes }, out);
        self.next.0 += 1;
        Ok(true)
    }
}

fn describe(part: Part) -> GraphLine {
    match part {
        Part::Index { id, entries, is_held } => {
            GraphLine::Index { id: id.0, entries, open: is_held }
        }
        Part::Edge(edge) => GraphLine::Edge {
            from: edge.index.0,
            to: edge.target.0,
            name: printable(&edge.name),
            home: edge.is_home,
            granted: edge.grant.is_some(),
        },
    }
}

fn put_line(value: &impl serde::Serialize, out: &mut Vec<u8>) {
    out.extend(serde_json::to_vec(value).unwrap_or_default());
    out.push(b'\n');
}
