//! Indices: names for objects, and the rules that let a graph pass for a tree.

pub(crate) mod settings;

pub use super::edge::Edge;
use super::{
    object::{self, Attr, Home, Kind, Template},
    reclaim::Cause,
};
use crate::{
    Damage, EdgeId, Error, GrantId, Instant, ObjectId, Refusal, Result, Slot, Txn,
    catalog::{
        Key, birth_of,
        key::{Field, PREFIX_BYTES, Space},
    },
};
use smallvec::SmallVec;
use std::ops::ControlFlow;

pub const NAME_BYTES_MAX: usize = 255;

/// What a removal expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// Anything but a directory, as `unlink` does.
    NonDirectory,
    /// An empty directory, as `rmdir` does.
    Directory,
    /// Whichever of those it is.
    Either,
    /// Any edge, whatever lies under it.
    Force,
}

pub(crate) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_BYTES_MAX {
        Err(Refusal::NameTooLong.into())
    } else if matches!(name, b"" | b"." | b"..") || name.iter().any(|byte| b"/\0".contains(byte)) {
        Err(Refusal::BadName.into())
    } else {
        Ok(())
    }
}

pub fn find(tx: &mut Txn<'_>, index: ObjectId, name: &[u8]) -> Result<Option<Edge>> {
    check_name(name)?;
    Edge::get(tx, &Edge::name_key(index, name))
}

pub fn lookup(tx: &mut Txn<'_>, index: ObjectId, name: &[u8]) -> Result<Edge> {
    Ok(find(tx, index, name)?.ok_or(Refusal::NotFound)?)
}

/// Where an edge to `target` is now, unless it is gone or its index is dead.
pub fn locate(tx: &mut Txn<'_>, target: ObjectId, edge: EdgeId) -> Result<Option<Edge>> {
    let Some(edge) = Edge::get(tx, &Edge::back_key(target, edge))? else { return Ok(None) };
    let index = object::attr(tx, edge.index)?;
    Ok(object::is_alive(tx, edge.index, &index)?.then_some(edge))
}

/// Visits the edges in slots after `after`, in order, until `visit` breaks. An edge keeps its slot
/// until it is removed or renamed, so a listing can be resumed whatever has changed.
///
/// This may stall after some visits. They stand, so the caller can keep them and resume later.
pub fn list(
    tx: &mut Txn<'_>,
    index: ObjectId,
    after: Slot,
    mut visit: impl FnMut(Edge) -> ControlFlow<()>,
) -> Result<()> {
    let from = Edge::slot_key(index, after).successor();
    tx.scan(&from, |key, value| Ok(visit(Edge::from_record(key, value)?)))
}

/// Up to `most` of the edges in slots after `after`.
pub fn edges(tx: &mut Txn<'_>, index: ObjectId, after: Slot, most: usize) -> Result<Vec<Edge>> {
    tx.gather(&Edge::slot_key(index, after).successor(), PREFIX_BYTES, most, Edge::from_record)
}

/// Up to `most` of the edges that lead to `target`, with ids after `after`.
pub fn edges_to(
    tx: &mut Txn<'_>,
    target: ObjectId,
    after: EdgeId,
    most: usize,
) -> Result<Vec<Edge>> {
    tx.gather(&Edge::back_key(target, after).successor(), PREFIX_BYTES, most, Edge::from_record)
}

pub(crate) fn vacant(
    tx: &mut Txn<'_>,
    index: ObjectId,
    name: &[u8],
    target: ObjectId,
    kind: Kind,
) -> Result<Edge> {
    if find(tx, index, name)?.is_some() {
        return Err(Refusal::Exists.into());
    }
    let (id, name) = (EdgeId(tx.fresh_number()?), SmallVec::from_slice(name));
    Ok(Edge { id, index, name, slot: Slot(id.0), target, kind, is_home: false, grant: None })
}

/// Makes an object, and its first edge. For an index, that is its home.
pub fn create(
    tx: &mut Txn<'_>,
    index: ObjectId,
    name: &[u8],
    template: &Template,
) -> Result<(Edge, Attr)> {
    let mut edge = vacant(tx, index, name, ObjectId::default(), template.kind)?;
    edge.target = ObjectId(edge.id.0);
    let Attr { account, class, .. } = object::attr(tx, index)?;
    let class = class.bequest(template.kind);
    let mut attr = Attr { links: 1, account, class, ..Attr::new(template, tx.begin_change()?) };
    if let Some(listing) = &mut attr.listing {
        listing.home = Some(Home { index, edge: edge.id });
        edge.is_home = true;
    }
    object::register(tx, edge.target, template.kind)?;
    object::save(tx, edge.target, &attr)?;
    edge.enter(tx)?;
    Ok((edge, attr))
}

/// Adds an edge to an object that exists: a hard link to a file, or a stub for an index.
pub fn preserve(tx: &mut Txn<'_>, index: ObjectId, name: &[u8], target: ObjectId) -> Result<Edge> {
    preserve_under(tx, index, name, target, None)
}

/// Like [`preserve`], but with a grant the edge is a stub whatever its target, and dies with the grant.
pub fn preserve_under(
    tx: &mut Txn<'_>,
    index: ObjectId,
    name: &[u8],
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<Edge> {
    let attr = object::attr(tx, target)?;
    if !object::is_alive(tx, target, &attr)? {
        return Err(Refusal::NotFound.into());
    }
    attach(tx, index, name, target, grant)
}

/// Like [`preserve_under`], for a draft, which may have removed the target's last edge itself.
pub(crate) fn attach(
    tx: &mut Txn<'_>,
    index: ObjectId,
    name: &[u8],
    target: ObjectId,
    grant: Option<GrantId>,
) -> Result<Edge> {
    let kind = object::attr(tx, target)?.kind;
    let edge = Edge { grant, ..vacant(tx, index, name, target, kind)? };
    edge.enter(tx)?;
    edge.tell_target(tx, 1)?;
    Ok(edge)
}

fn check_removal(tx: &mut Txn<'_>, edge: &Edge, removal: Removal) -> Result<()> {
    let refusal = match (removal, edge.is_home) {
        (Removal::Force, _) => return Ok(()),
        (Removal::NonDirectory, true) => Refusal::IsIndex,
        (Removal::Directory, false) => Refusal::NotIndex,
        _ if edge.kind != Kind::Index => return Ok(()),
        // Only the other server knows whether it is empty.
        _ if edge.is_home && object::attr(tx, edge.target)?.class.is_portal() => Refusal::Abroad,
        _ => match object::attr(tx, edge.target)?.listing.unwrap_or_default() {
            // Asking for the edges makes a draft depend on there being none.
            listing if listing.edges == 0 => {
                return edges(tx, edge.target, Slot::default(), 1).map(drop);
            }
            _ if edge.is_home => Refusal::NotEmpty,
            // `tar` and `mv` copy a stub, not its tree; removing the stub afterwards would lose it.
            listing if listing.home.is_none() && edge.target != ObjectId::ROOT => {
                Refusal::HomelessTree
            }
            _ => return Ok(()),
        },
    };
    Err(refusal.into())
}

pub fn remove(tx: &mut Txn<'_>, edge: &Edge, removal: Removal) -> Result<()> {
    check_removal(tx, edge, removal)?;
    edge.remove(tx, Cause::Dropped)
}

/// Visits `index` and then the indices above it by home edges, until `visit` gives a result.
pub(crate) fn climb<T>(
    tx: &mut Txn<'_>,
    mut index: ObjectId,
    mut visit: impl FnMut(&mut Txn<'_>, ObjectId) -> Result<Option<T>>,
) -> Result<Option<T>> {
    // Brent's cycle detection: only a damaged image has a cycle, but it must not hang the server.
    let (mut landmark, mut steps) = (index, 0u64);
    loop {
        if let Some(result) = visit(tx, index)? {
            return Ok(Some(result));
        }
        let Some(home) = object::attr(tx, index)?.home() else { return Ok(None) };
        (index, steps) = (home.index, steps + 1);
        if index == landmark {
            return Err(Damage::Malformed("home edges form a cycle").into());
        } else if steps.is_power_of_two() {
            landmark = index;
        }
    }
}

/// Whether `index` is `top`, or lies below it by home edges.
pub fn is_within(tx: &mut Txn<'_>, index: ObjectId, top: ObjectId) -> Result<bool> {
    Ok(climb(tx, index, |_, above| Ok((above == top).then_some(())))?.is_some())
}

/// Refuses to give `target` a home in `index` if that lies within it.
pub(crate) fn check_home(tx: &mut Txn<'_>, index: ObjectId, target: ObjectId) -> Result<()> {
    if is_within(tx, index, target)? || target == ObjectId::ROOT {
        Err(Refusal::HomeCycle.into())
    } else {
        Ok(())
    }
}

/// Moves an edge, replacing any at the new name as `rename(2)` does.
pub fn rename(tx: &mut Txn<'_>, edge: &Edge, index: ObjectId, name: &[u8]) -> Result<()> {
    let replaced = find(tx, index, name)?;
    let same = |other: &Edge| {
        other.id == edge.id || (other.target == edge.target && !edge.is_stub() && !other.is_stub())
    };
    if replaced.as_ref().is_some_and(same) {
        return Ok(());
    }
    if edge.is_home && index != edge.index {
        check_home(tx, index, edge.target)?;
    }
    // The name stays where it is in a listing, so a reader meets it exactly once.
    let slot = match &replaced {
        Some(replaced) => replaced.slot,
        None => Slot(tx.fresh_number()?),
    };
    if let Some(replaced) = replaced {
        remove(
            tx,
            &replaced,
            if edge.is_home { Removal::Directory } else { Removal::NonDirectory },
        )?;
    }
    edge.leave(tx)?;
    let moved = Edge { index, name: SmallVec::from_slice(name), slot, ..edge.clone() };
    moved.enter(tx)?;
    moved.tell_target(tx, 0)?;
    if edge.kind == Kind::Index && index != edge.index {
        tx.store.holds.set_pass_needed(true);
    }
    Ok(())
}

/// Makes an edge the home of its index. The former home, if any, becomes a stub.
pub fn rehome(tx: &mut Txn<'_>, edge: &Edge) -> Result<()> {
    if edge.is_home {
        return Ok(());
    } else if edge.grant.is_some() {
        return Err(Refusal::BorrowedEdge.into());
    }
    check_home(tx, edge.index, edge.target)?;
    move_home(tx, edge)
}

/// Like [`rehome`], but it is for the caller to see that homes form no cycle.
pub(crate) fn move_home(tx: &mut Txn<'_>, edge: &Edge) -> Result<()> {
    let listing = object::attr(tx, edge.target)?.listing.ok_or(Refusal::NotIndex)?;
    if let Some(home) = listing.home {
        let former = Edge::get(tx, &Edge::back_key(edge.target, home.edge))?;
        set_home(tx, former.ok_or(Damage::Malformed("a home edge is missing"))?, false)?;
    }
    set_home(tx, edge.clone(), true)?.tell_target(tx, 0).map(drop)
}

/// Turns a home edge into a stub.
pub(crate) fn unhome(tx: &mut Txn<'_>, edge: Edge) -> Result<()> {
    object::update(tx, edge.target, |attr, _| {
        attr.listing.as_mut().ok_or(Refusal::NotIndex)?.home = None;
        Ok(())
    })?;
    set_home(tx, edge, false).map(drop)
}

/// Since when `index` has been where it now is within `top`. `None` if it is not within it.
pub fn within_since(tx: &mut Txn<'_>, index: ObjectId, top: ObjectId) -> Result<Option<Instant>> {
    let mut since = Instant::default();
    climb(tx, index, |tx, above| {
        if above != top
            && let Some(home) = object::attr(tx, above)?.home()
        {
            let birth = tx.record(&Edge::back_key(above, home.edge))?.map(birth_of).transpose()?;
            since = since.max(birth.unwrap_or(Instant::NEVER));
        }
        Ok((above == top).then_some(since))
    })
}

fn set_home(tx: &mut Txn<'_>, edge: Edge, is_home: bool) -> Result<Edge> {
    object::update(tx, edge.index, |attr, now| {
        let listing = attr.listing.as_mut().ok_or(Refusal::NotIndex)?;
        listing.homes = listing.homes.saturating_add_signed(if is_home { 1 } else { -1 });
        attr.touch(now);
        Ok(())
    })?;
    let edge = Edge { is_home, ..edge };
    edge.write_records(tx)?;
    Ok(edge)
}

/// A way to an object, for people to read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trail {
    /// Where the names start: the index that was asked for, if the way leads from there.
    pub start: ObjectId,
    pub names: Vec<Vec<u8>>,
}

/// Follows home edges, or failing that any edge, from `object` up towards `top`.
pub fn trail(tx: &mut Txn<'_>, top: ObjectId, object: ObjectId) -> Result<Trail> {
    const DEPTH_MAX: usize = 256;
    let mut trail = Trail { start: object, names: Vec::new() };
    let mut seen = vec![object];
    while trail.start != top && trail.start != ObjectId::ROOT && trail.names.len() < DEPTH_MAX {
        let edge = match object::find(tx, trail.start)?.and_then(|attr| attr.home()) {
            Some(home) => Edge::get(tx, &Edge::back_key(trail.start, home.edge))?,
            None => {
                let edges = edges_to(tx, trail.start, EdgeId::default(), 8)?;
                edges.into_iter().find(|edge| !seen.contains(&edge.index))
            }
        };
        let Some(edge) = edge.filter(|edge| !seen.contains(&edge.index)) else { break };
        seen.push(edge.index);
        trail.start = edge.index;
        trail.names.push(edge.name.to_vec());
    }
    trail.names.reverse();
    Ok(trail)
}

impl std::fmt::Display for Trail {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.start {
            ObjectId::ROOT if self.names.is_empty() => f.write_str("/")?,
            ObjectId::ROOT => {}
            start => write!(f, "<object {start}>")?,
        }
        self.names.iter().try_for_each(|name| write!(f, "/{}", printable(name)))
    }
}

/// A name as text. Control characters and bytes that are not UTF-8 become `\xNN`.
pub fn printable(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            // The others end a line, reorder the text around them, or are not allowed in XML.
            if character.is_control()
                || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
            {
                text.extend(character.to_string().bytes().map(|byte| format!("\\x{byte:02x}")));
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

pub(crate) fn setting_key(index: ObjectId) -> Key {
    Key::new(Space::Setting, index, Field::Main)
}

/// Sets how many replicas must hold a file below `index` before its close returns. `None` leaves
/// that to the indices above.
pub fn set_paranoia(tx: &mut Txn<'_>, index: ObjectId, factor: Option<u8>) -> Result<()> {
    object::attr(tx, index)?.listing.ok_or(Error::from(Refusal::NotIndex))?;
    match factor {
        Some(factor) => tx.put(setting_key(index), &factor, &[]),
        None => tx.delete(setting_key(index)),
    }
}

/// Whether any index has a paranoia factor.
pub fn any_paranoia(tx: &mut Txn<'_>) -> Result<bool> {
    Ok(!tx.gather(&setting_key(ObjectId::default()), 1, 1, |_, _| Ok(()))?.is_empty())
}

/// The paranoia factor of the nearest index that has one, from `index` upwards.
pub fn paranoia(tx: &mut Txn<'_>, index: ObjectId) -> Result<u8> {
    Ok(climb(tx, index, |tx, above| tx.get(&setting_key(above)))?.unwrap_or(0))
}
