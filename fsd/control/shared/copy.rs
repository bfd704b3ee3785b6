//! Copies a file or a tree in a transaction of its own, with the user's permissions, as `clone` and
//! `restore` do.
//!
//! Invariants: the copy appears all at once, or not at all.

use super::copy_guard::CopyGuard;
use crate::{
    base::fault::{Cancel, Fault, Result, require},
    control::gate::Gate,
    namespace::{
        attachment::Attachment,
        context::{Context, run},
        txn,
    },
    services::server::Server,
};
use granta_store::{
    Instant, ObjectId, View,
    draft::{Draft, Outcome},
    history::tree_copy::{Destination, Purpose, TreeCopy},
    index::{self, Edge},
};
use granta_wire::Errno;
use std::sync::Arc;

/// How many times a copy is tried, if it conflicts with other clients' changes.
const ATTEMPTS_MAX: usize = 3;

/// What is copied.
#[derive(Default)]
pub(crate) struct Source {
    pub object: ObjectId,
    /// If the source is a stub (an extra name for a directory), that edge. The stub is then copied,
    /// and not the directory's contents.
    pub stub: Option<Edge>,
    /// The source's parent directories that are missing at the destination and must be made too,
    /// from the top down. Each comes with the name of the next one in it.
    pub parents: Vec<(ObjectId, Vec<u8>)>,
}

/// A copy that has been checked, and is ready to be made in its own draft.
pub(crate) struct Plan<'a> {
    pub guard: CopyGuard<'a>,
    pub source: Source,
    pub destination: Destination,
    pub draft: Draft,
}

/// Makes the copy that `plan` describes, and returns the instant that it copied, unless that was
/// the present. After a conflict it asks for a new plan and tries again. This blocks.
pub(crate) fn copy<'a>(
    server: &'a Server,
    user: &Arc<Attachment>,
    gate: &Gate,
    purpose: Purpose,
    cancel: &Cancel,
    mut plan: impl FnMut(&mut Context<'_, '_>) -> Result<Plan<'a>>,
) -> Result<Option<Instant>> {
    let mut conflict = String::new();
    for _ in 0..ATTEMPTS_MAX {
        let Plan { mut guard, source, destination, draft } = gate.run(server, user, &mut plan)?;
        let Source { object: source, stub, parents } = source;
        let (Destination::Name(top, _) | Destination::Index(top)) = destination;
        let view =
            Some(guard.reader.view).filter(|view| *view != View::Present).unwrap_or(draft.basis());
        let (mut tree_copy, writer) =
            (TreeCopy::new(view, source, draft.view(), destination, purpose), guard.writer.clone());
        tree_copy = stub.into_iter().fold(tree_copy.through(parents), TreeCopy::of_stub);
        while let Some(subject) = tree_copy.subject() {
            require(server.may_continue(cancel), Errno::INTR)?;
            let progress = run(server, &writer, |cx| tree_copy.step(cx.step, &mut guard)).map_err(
                |fault| {
                    let object_path = server.store().run(|step| {
                        step.within(view, |step| index::path_to(step, source, subject))
                    });
                    match object_path
                        .ok()
                        .filter(|object_path| object_path.start == source && subject != source)
                    {
                        Some(object_path) => Fault::Described(
                            fault.errno(),
                            format!(
                                "{}: {}",
                                txn::path_from(source, &object_path),
                                fault.explanation()
                            ),
                        ),
                        None => fault,
                    }
                },
            )?;
            tree_copy.absorb(progress);
        }
        match draft.commit(server.store())? {
            Outcome::Conflict(object_path) => {
                conflict = txn::path_from(top, &object_path);
                // Freeing a deleted tree changes link counts, which may have caused the conflict.
                // So finish that before trying again.
                granta_store::reclaim(server.store())?;
            }
            Outcome::Committed => {
                server.store().sync()?;
                return Ok(if let View::Past(at, _) = view { Some(at) } else { None });
            }
        }
    }
    Err(Fault::Described(
        Errno::BUSY,
        format!(
            "{conflict} keeps being changed by others, or is locked; nothing was done. Try again \
             when it is not in use"
        ),
    ))
}
