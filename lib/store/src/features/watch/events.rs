//! Works out what the entries of one instant come to, for a user.
//!
//! A commit's entries come in the order of its records, and a replaced name takes two. So events are
//! paired here.

use crate::base::error::Result;
use crate::base::units::{ClientId, Instant, ObjectId};
use crate::features::watch::locator::{Locator, Position};
use crate::mvcc::step::Step;
use crate::tables::journal::{Aspects, Entry, What};
use foldhash::HashMap;
use std::sync::Arc;

/// What has happened to one name in the tree. With only `new` it was added, and with only `old`
/// deleted. With both it was renamed, unless it [`is_in_place`](Self::is_in_place).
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

/// The index and the name of one side of an event.
fn name(side: &Option<Position>) -> Option<(ObjectId, Vec<u8>)> {
    side.as_ref().map(|position| (position.edge.index, position.edge.name.to_vec()))
}

impl Event {
    /// Whether the name is the same before and after, in the same index.
    pub fn is_in_place(&self) -> bool {
        let both = self.old.as_ref().zip(self.new.as_ref());
        both.is_some_and(|(old, new)| {
            (old.edge.index, &old.edge.name) == (new.edge.index, &new.edge.name)
        })
    }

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
            event.aspects.attributes = event.is_in_place();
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

/// Makes one rename of the removal of an edge and the addition of another to the same object. A
/// restore moves a directory that way, and its entries have no events of their own.
fn pair_moves(events: &mut Vec<Event>) {
    let identity =
        |position: &Position| (position.edge.target, position.edge.is_home, position.edge.grant);
    let mut removals = HashMap::<_, Vec<usize>>::default();
    for (place, event) in events.iter().enumerate().filter(|(_, event)| event.new.is_none()) {
        event.old.iter().for_each(|old| removals.entry(identity(old)).or_default().push(place));
    }
    for place in 0..events.len() {
        if let Event { old: None, new: Some(new), .. } = &events[place]
            && let Some(removal) = removals.get_mut(&identity(new)).and_then(Vec::pop)
        {
            events[place].old = events[removal].old.take();
        }
    }
    events.retain(|event| event.old.is_some() || event.new.is_some());
}

/// Folds the removal of a name into the event that has given it to another object.
fn pair_replacements(events: &mut Vec<Event>) {
    let removals = events.iter().enumerate().filter(|(_, event)| event.new.is_none());
    let removals = HashMap::from_iter(removals.map(|(place, event)| (name(&event.old), place)));
    for place in 0..events.len() {
        let event = &events[place];
        let removal = removals.get(&name(&event.new)).filter(|_| !event.is_in_place());
        let Some((&removal, new)) = removal.zip(event.new.as_ref()) else { continue };
        let is_rename = event.old.is_some();
        // A directory's entries go with it, so its replacement stays a deletion and an addition.
        let sort = (new.edge.is_home, new.edge.kind);
        let is_alike = |old: &mut Position| {
            (old.edge.is_home, old.edge.kind) == sort && (is_rename || !sort.0)
        };
        let Some(old) = events[removal].old.take_if(is_alike) else { continue };
        let event = &mut events[place];
        event.replaced = Some(old.edge.target);
        if !is_rename {
            (event.old, event.aspects.written, event.aspects.closed) = (Some(old), true, true);
        }
    }
    events.retain(|event| event.old.is_some() || event.new.is_some());
}

/// Leaves one modification of each name. What is done to an object as it is made is part of its
/// addition.
fn fold_modifications(events: &mut Vec<Event>) {
    let mut modified = HashMap::<_, Aspects>::default();
    let is_modification = |event: &Event| event.is_in_place() && event.replaced.is_none();
    for event in events.iter().filter(|event| is_modification(event)) {
        let aspects = modified.entry(name(&event.new)).or_default();
        *aspects = *aspects | event.aspects;
    }
    let is_arrival =
        |event: &Event| event.old.is_none() || (event.is_in_place() && event.replaced.is_some());
    for event in events.iter_mut().filter(|event| is_arrival(event)) {
        event.aspects = event.aspects | modified.remove(&name(&event.new)).unwrap_or_default();
    }
    events.retain_mut(|event| {
        !is_modification(event)
            || modified.remove(&name(&event.new)).map(|all| event.aspects = all).is_some()
    });
}

/// Pairs the events of one instant.
pub(super) fn settle(mut events: Vec<Event>) -> Vec<Event> {
    if events.len() < 2 {
        return events;
    }
    pair_moves(&mut events);
    pair_replacements(&mut events);
    fold_modifications(&mut events);
    events
}
