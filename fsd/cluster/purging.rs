//! Purges a path on every member that may have its history.
//!
//! A tree that moves leaves its history behind, and nothing records where it has been. So every
//! member is asked for the path's *aliases*, the names by which other members may know the same
//! files.
//!
//! Invariants: nothing is erased until no new alias comes up, and this server erases last.

use super::{
    ask::{ask_and_wait, ensure_current},
    membership::HasMembership,
    rpc::Rpc,
    runtime::block,
};
use crate::{
    base::fault::{Cancel, Fault, Result, require},
    services::{purge::purge_subjects, server::Server},
};
use foldhash::HashSet;
use granta_store::{
    history::{lineage::Route, purge::Subjects},
    portal::aliases::{Alias, Search},
};
use granta_wire::{Errno, report::Purge};
use std::sync::Arc;

/// A purge that finds more aliases than this fails with ELOOP.
const ALIASES_MAX: usize = 4096;

/// The number of files, the obstacles and the notes of a [`Purge`].
type Erasure = (u64, Vec<String>, Vec<String>);

fn search<'a>(server: &'a Server, routes: &[Route], aliases: &[Alias]) -> Result<Search<'a>> {
    Ok(Search::new(server.store(), server.grants().keys().member_id(), routes, aliases)?)
}

/// Returns the aliases by which other members may know the files that `aliases` name here. This
/// blocks.
pub(crate) fn trace(server: &Server, aliases: &[Alias]) -> Result<Vec<Alias>> {
    Ok(search(server, &[], aliases)?.aliases()?)
}

/// Purges the files that `aliases` name on this server, for another member. This blocks.
pub(crate) fn erase(server: &Server, aliases: &[Alias]) -> Result<Erasure> {
    let subjects = search(server, &[], aliases)?.subjects()?;
    let Purge { files, obstacles, notes } = purge_subjects(server, &subjects, &Cancel::default())?;
    Ok((files, obstacles, notes))
}

/// Purges the `subjects` that `routes` name here, and whatever they have named elsewhere. This
/// blocks.
pub(crate) fn purge(
    server: &Arc<Server>,
    routes: &[Route],
    subjects: &Subjects,
    cancel: &Cancel,
) -> Result<Purge> {
    let is_federated = server.federation().is_enabled();
    let fresh = if is_federated { search(server, routes, &[])?.aliases()? } else { Vec::new() };
    if fresh.is_empty() {
        return purge_subjects(server, subjects, cancel);
    } else if let Err(no_cluster) = server.membership() {
        let mut report = purge_subjects(server, subjects, cancel)?;
        report
            .obstacles
            .push(format!("other members may have it too, but {}", no_cluster.explanation()));
        return Ok(report);
    }
    everywhere(server, routes, fresh, cancel).map_err(|fault| match fault.errno() {
        Errno::HOSTDOWN => Fault::Described(
            Errno::HOSTDOWN,
            format!("any member may have its history, and {}", fault.explanation()),
        ),
        _ => fault,
    })
}

/// Finds all the aliases, starting from those in `fresh`, and then purges on every member. This
/// blocks.
fn everywhere(
    server: &Arc<Server>,
    routes: &[Route],
    mut fresh: Vec<Alias>,
    cancel: &Cancel,
) -> Result<Purge> {
    let members = block(server, |server| async move { server.membership()?.list().await })?;
    members.iter().try_for_each(|member| ensure_current(server, member))?;
    let mut known = HashSet::default();
    loop {
        fresh.retain(|alias| known.insert(alias.clone()));
        require(!cancel.is_set(), Errno::INTR)
            .and(require(known.len() <= ALIASES_MAX, Errno::LOOP))?;
        let asked = std::mem::take(&mut fresh);
        if asked.is_empty() {
            break;
        }
        for member in &members {
            fresh.extend(ask_and_wait::<Vec<Alias>>(server, member.id, Rpc::Trace(asked.clone()))?);
        }
    }
    let (aliases, me, mut others) =
        (Vec::from_iter(known), server.membership()?.id(), Purge::default());
    for member in members.iter().filter(|member| member.id != me) {
        let (files, obstacles, notes): Erasure =
            ask_and_wait(server, member.id, Rpc::Erase(aliases.clone()))?;
        let with_member = |words| format!("{words} (on {})", member.name());
        others.files += files;
        others.obstacles.extend(obstacles.into_iter().map(with_member));
        others.notes.extend(notes.into_iter().map(with_member));
    }
    // Stop before erasing here, since a second attempt needs this server's history to find the
    // aliases.
    if !others.obstacles.is_empty() {
        return Ok(others);
    }
    let mut own = purge_subjects(server, &search(server, routes, &aliases)?.subjects()?, cancel)?;
    own.files += others.files;
    own.notes.extend(others.notes);
    Ok(own)
}
