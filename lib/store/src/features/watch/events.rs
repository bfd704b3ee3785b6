//! Works out what the entries of one instant come to, for a user.
//!
//! A commit's entries come in the order of its records, and a replaced name takes two. So events are
//! paired here, and put in an order in which they could have been made one by one.

use crate::base::error::Result;
use crate::base::units::{ClientId, Instant, ObjectId};
use crate::features::watch::locator::{Locator, Position};
use crate::mvcc::step::Step;
use crate::tables::journal::{Aspects, Entry, What};
use foldhash::{HashMap, HashSet};
use std::sync::Arc;

/// What has happened to one name in the tree. With only `new` it was added, and with only `old`
/// deleted. With both it was renamed, unless their paths are equal.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// When it happened. The events of one step, or of one commit, have the same instant.
    pub at: Instant,
    /// The client whose request did it, if that is known.
    pub author: Option<ClientId>,
    /// The name before.
    pub old: Option<Position>,
    /// The name after.
    pub new: Option<Position>,
    /// Whether the object has that new name in place of another object, and which that was.
    pub replaced: Option<ObjectId>,
    /// What was done to the object itself.
    pub aspects: Aspects,
}

impl Event {
    fn new(entry: &Entry, old: Option<Position>, new: Option<Position>) -> Self {
        Self {
            at: entry.at,
            author: entry.author,
            old,
            new,
            replaced: None,
            aspects: Aspects::default(),
        }
    }
}

/// Where the edge of an entry was before the entry's instant. The top's own removal has an empty path.
pub(super) fn before(
    locator: &mut Locator,
    step: &mut Step<'_>,
    entry: &Entry,
) -> Result<Option<Position>> {
    match &entry.what {
        What::Edge { old: Some(old), new: None, .. }
            if old.is_home && old.target == locator.top =>
        {
            Ok(Some(Position { edge: old.clone(), path: Vec::new(), way: Arc::default() }))
        }
        What::Edge { old: Some(old), is_hidden: false, .. } => {
            locator.position(step, old, entry.at.previous())
        }
        _ => Ok(None),
    }
}

/// The events of one entry. `old` is what [`before`] gave.
pub(super) fn after(
    locator: &mut Locator,
    step: &mut Step<'_>,
    entry: &Entry,
    old: &Option<Position>,
) -> Result<Vec<Event>> {
    let aspects = match &entry.what {
        What::Edge { is_hidden: true, .. } | What::Freed(_) => return Ok(Vec::new()),
        What::Edge { new, .. } => {
            let new = new
                .as_ref()
                .map(|new| locator.position(step, new, entry.at))
                .transpose()?
                .flatten();
            let mut event = Event::new(entry, old.clone(), new);
            // A stub that becomes a directory, or the reverse, keeps its name.
            event.aspects.attributes =
                old.as_ref().zip(event.new.as_ref()).is_some_and(|(old, new)| old.path == new.path);
            return Ok(Vec::from_iter((old.is_some() || event.new.is_some()).then_some(event)));
        }
        What::Published => None,
        What::Modified(aspects) => Some(*aspects),
    };
    let mut events = Vec::new();
    for edge in
        locator.edges_to(step, entry.object, entry.at)?.iter().filter(|edge| !edge.is_stub())
    {
        let position = match entry.object == locator.top {
            true => Some(Position { edge: edge.clone(), path: Vec::new(), way: Arc::default() }),
            false => locator.position(step, edge, entry.at)?,
        };
        events.extend(position.map(|position| Event {
            aspects: aspects.unwrap_or(Aspects { written: true, closed: true, attributes: false }),
            ..Event::new(entry, aspects.map(|_| position.clone()), Some(position))
        }));
    }
    Ok(events)
}

/// Pairs and orders the events of one instant.
pub(super) fn settle(mut events: Vec<Event>) -> Vec<Event> {
    if events.len() < 2 {
        return events;
    }
    let path = |side: &Option<Position>| side.as_ref().map(|position| position.path.clone());
    let is_in_place = |event: &Event| {
        event.old.as_ref().map(|it| &it.path) == event.new.as_ref().map(|it| &it.path)
    };
    let deleted: HashMap<_, _> = (events.iter().filter(|event| event.new.is_none()))
        .filter_map(|event| Some((path(&event.old)?, event.old.clone()?)))
        .collect();
    // What is done to a new object as it is made is part of its addition.
    let mut modified = HashMap::<_, Aspects>::default();
    for event in events.iter().filter(|event| is_in_place(event)) {
        let aspects = modified.entry(path(&event.new)).or_default();
        *aspects = *aspects | event.aspects;
    }
    let mut replaced = HashSet::default();
    for event in events.iter_mut().filter(|event| !is_in_place(event)) {
        let Some(new) = &event.new else { continue };
        if event.old.is_none() {
            event.aspects = event.aspects | modified.remove(&path(&event.new)).unwrap_or_default();
        }
        // A directory's entries go with it, so its replacement stays a deletion and an addition.
        let is_alike = |old: &&Position| {
            (old.edge.is_home, old.edge.kind) == (new.edge.is_home, new.edge.kind)
        };
        if let Some(old) = deleted
            .get(&new.path)
            .filter(is_alike)
            .filter(|old| !old.edge.is_home || event.old.is_some())
        {
            event.replaced = Some(old.edge.target);
            replaced.insert(Some(new.path.clone()));
            if event.old.is_none() {
                (event.old, event.aspects.written, event.aspects.closed) =
                    (Some(old.clone()), true, true);
            }
        }
    }
    events.retain_mut(|event| match event.new {
        None => !replaced.contains(&path(&event.old)),
        Some(_) if is_in_place(event) && event.replaced.is_none() => {
            modified.remove(&path(&event.new)).map(|aspects| event.aspects = aspects).is_some()
        }
        Some(_) => true,
    });
    // A directory is made before its entries, and deleted after them. What is moved out of a deleted
    // directory must go before that, unless its own new place is in the way.
    let arrivals = HashSet::from_iter(events.iter().filter_map(|event| path(&event.new)));
    let is_in_the_way = |path: &[u8]| {
        let ends = (0..=path.len()).filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
        ends.into_iter().any(|end| arrivals.contains(&path[..end]))
    };
    events.sort_by_cached_key(|event| match (&event.old, &event.new) {
        (Some(old), None) => {
            let stage = if is_in_the_way(&old.path) { 0 } else { 2 };
            (stage, std::cmp::Reverse(old.way.len()), old.path.clone())
        }
        _ => (1, std::cmp::Reverse(0), path(&event.new).unwrap_or_default()),
    });
    events
}
