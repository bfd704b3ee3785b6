//! Puts the events of one instant in an order in which they could have been made one by one.
//!
//! They arrive with old paths from before the instant, and new paths from after it.
//!
//! Invariants: if a reader applies the result in order, each old path exists when it is used, each
//! new path has its directory, and only a replacement lands on a name that is in use.

use crate::base::units::ObjectId;
use crate::features::watch::events::Event;
use crate::features::watch::locator::Position;
use foldhash::HashMap;
use std::cmp::Reverse;
use std::collections::BTreeSet;

/// The name that an event gives up.
fn departure(event: &Event) -> Option<&Position> {
    event.old.as_ref().filter(|_| !event.is_in_place())
}

/// The directory that ceases to be in the tree with an event.
fn removed_directory(event: &Event) -> Option<ObjectId> {
    match (&event.old, &event.new) {
        (Some(old), None) => old.edge.is_home.then_some(old.edge.target),
        (_, new) => event.replaced.filter(|_| new.as_ref().is_some_and(|new| new.edge.is_home)),
    }
}

/// For each event, those that must wait until it has left its old name, and those that must wait
/// until it has its new one.
fn waiters(events: &[Event]) -> Vec<[Vec<usize>; 2]> {
    let (mut vacating, mut bringing, mut removing) =
        (HashMap::default(), HashMap::default(), HashMap::default());
    for (place, event) in events.iter().enumerate() {
        vacating.extend(departure(event).map(|old| ((old.edge.index, &old.edge.name), place)));
        let directory = event.new.as_ref().filter(|new| new.edge.is_home && !event.is_in_place());
        bringing.extend(directory.map(|new| (new.edge.target, place)));
        removing.extend(removed_directory(event).map(|directory| (directory, place)));
    }
    let mut waiters = vec![<[Vec<usize>; 2]>::default(); events.len()];
    for (place, event) in events.iter().enumerate() {
        let is_other = |other: &&usize| **other != place;
        if let Some(Position { edge, way, .. }) = &event.new {
            let occupant = vacating.get(&(edge.index, &edge.name)).filter(is_other);
            occupant.into_iter().for_each(|&other| waiters[other][0].push(place));
            let above = way.iter().filter_map(|index| bringing.get(index)).filter(is_other);
            above.for_each(|&other| waiters[other][1].push(place));
        }
        let above = departure(event).into_iter().flat_map(|old| old.way.iter());
        waiters[place][0].extend(above.filter_map(|index| removing.get(index)).filter(is_other));
    }
    waiters
}

/// The events so far, and where they have put each directory that has left its old name.
#[derive(Default)]
struct Told {
    events: Vec<Event>,
    directories: HashMap<ObjectId, Option<Position>>,
}

impl Told {
    /// Where an old name is now. `None` if it has gone with a directory above it.
    fn follow(&self, mut old: Position) -> Option<Position> {
        let mut above = old.way.iter().enumerate().skip(1).rev();
        if let Some((depth, moved)) =
            above.find_map(|(depth, index)| Some((depth, self.directories.get(index)?)))
        {
            let moved = moved.as_ref()?;
            let rest = old.path.splitn(depth + 1, |&byte| byte == b'/').nth(depth)?;
            old.path = [&moved.path[..], rest].join(&b'/');
            // To know of the name, a user must be able to list both of the ways to it.
            old.way = moved.way.iter().chain(old.way.iter()).copied().collect();
        }
        Some(old)
    }

    fn push(&mut self, mut event: Event) {
        let removed = removed_directory(&event);
        if let Some(old) = departure(&event).cloned() {
            let moved = old.edge.is_home.then(|| (old.edge.target, event.new.clone()));
            event.old = self.follow(old);
            self.directories.extend(moved);
        }
        self.directories.extend(removed.map(|directory| (directory, None)));
        self.events.extend((event.old.is_some() || event.new.is_some()).then_some(event));
    }
}

pub(super) fn replayable(mut events: Vec<Event>) -> Vec<Event> {
    if events.len() < 2 {
        return events;
    }
    // Where nothing else decides: by new path, and then the deletions, the deepest first.
    events.sort_by_cached_key(|event| match (&event.old, &event.new) {
        (Some(old), None) => (true, Reverse(old.way.len()), old.path.clone()),
        (_, new) => (false, Reverse(0), new.as_ref().map_or(Vec::new(), |new| new.path.clone())),
    });
    let mut waiters = waiters(&events);
    let mut awaited = vec![0_usize; events.len()];
    waiters.iter().flatten().flatten().for_each(|&place| awaited[place] += 1);
    let mut ready = BTreeSet::from_iter((0..events.len()).filter(|&place| awaited[place] == 0));
    let (mut pending, mut told) = (Vec::from_iter(events.into_iter().map(Some)), Told::default());
    let mut unsplit = 0..pending.len();
    loop {
        let released = if let Some(place) = ready.pop_first() {
            pending[place].take().into_iter().for_each(|event| told.push(event));
            std::mem::take(&mut waiters[place]).concat()
        } else if let Some(place) = unsplit.find(|&place| {
            pending[place].as_ref().is_some_and(|event| event.new.is_some())
                && !waiters[place][0].is_empty()
        }) {
            // Renames wait for each other, as in a swap. One becomes a deletion and an addition.
            if let Some(event) = &mut pending[place] {
                let (old, aspects) = (event.old.take(), Default::default());
                told.push(Event { old, new: None, replaced: None, aspects, ..event.clone() });
            }
            std::mem::take(&mut waiters[place][0])
        } else {
            // Only a damaged image, with a cycle of homes, leaves any.
            pending.into_iter().flatten().for_each(|event| told.push(event));
            return told.events;
        };
        for place in released {
            awaited[place] -= 1;
            ready.extend((awaited[place] == 0).then_some(place));
        }
    }
}
