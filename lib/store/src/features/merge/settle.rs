//! Finds the actions of a merge that would not leave the origin a tree: those whose name is taken,
//! whose index is missing or not empty, or that make a cycle of homes.
//!
//! If the fork wins such a conflict, what is in the way is removed, or put where the fork has it.
//! Otherwise the action is dropped. Either can upset another action, so this goes on until none is.

use crate::base::error::{Error, Result};
use crate::base::proceed::Proceed;
use crate::features::diff::state::{Entry, join};
use crate::features::merge::options::Clash;
use crate::features::merge::origin::Originals;
use crate::features::merge::plan::{Action, Place, Plan, Target};
use crate::format::edge::Edge;
use crate::objects::object;
use foldhash::{HashMap, HashSet};

/// The effect of all actions that have not been dropped.
#[derive(Default)]
struct Shape {
    vacated: HashSet<Place>,
    /// The new parent of each index that gets one, or `None` if it is deleted.
    parents: HashMap<Target, Option<Target>>,
    /// The objects that are made.
    made: HashSet<Target>,
    /// The first action that gives each name.
    taken: HashMap<Place, usize>,
}

impl Shape {
    fn of(actions: &[Action]) -> Self {
        let mut shape = Self::default();
        // What gets a name in each new index, and what gets one in an index that is there already.
        let (mut entries, mut reached) = (HashMap::<Target, Vec<Target>>::default(), Vec::new());
        for (number, action) in actions.iter().enumerate().filter(|(_, action)| !action.is_dropped)
        {
            shape.vacated.extend(action.from.iter().map(place_of));
            if let Some(to) = &action.to {
                shape.taken.entry(to.clone()).or_insert(number);
                match to.0 {
                    Target::Existing(_) => reached.push(action.target),
                    new => entries.entry(new).or_default().push(action.target),
                }
            }
            if action.is_home && (action.to.is_some() || action.must_be_empty) {
                shape.parents.insert(action.target, action.to.as_ref().map(|(index, _)| *index));
            }
        }
        // New indices that have names only in one another are not made.
        while let Some(target) = reached.pop() {
            shape.made.insert(target);
            reached.extend(entries.remove(&target).unwrap_or_default());
        }
        shape
    }

    fn has(&self, target: Target) -> bool {
        match target {
            Target::Existing(_) => self.parents.get(&target) != Some(&None),
            Target::New(_) => self.made.contains(&target),
        }
    }
}

fn place_of(edge: &Edge) -> Place {
    (Target::Existing(edge.index), edge.name.clone())
}

impl Plan<'_> {
    /// Notes and settles conflicts until the remaining actions have none.
    pub(super) fn settle(&mut self, proceed: Proceed<'_>) -> Result<()> {
        let mut originals =
            if self.prefers_fork { self.origin.originals()? } else { Originals::default() };
        originals.extend(self.targets.iter().filter_map(|(&own, target)| match *target {
            Target::Existing(id) => Some((id, own)),
            Target::New(_) => None,
        }));
        loop {
            let (shape, count) = (Shape::of(&self.actions), self.actions.len());
            let mut is_settled = true;
            for number in 0..count {
                if !self.actions[number].is_dropped {
                    is_settled &= self.check(number, &shape, count, &originals)?;
                }
                proceed().then_some(()).ok_or(Error::Abandoned)?;
            }
            if is_settled {
                return Ok(());
            }
        }
    }

    /// Says whether an action fits `shape`, which is that of the first `count`. If not, it makes
    /// way for it or drops it.
    fn check(
        &mut self,
        number: usize,
        shape: &Shape,
        count: usize,
        originals: &Originals,
    ) -> Result<bool> {
        let action = self.actions[number].clone();
        let mut in_the_way = Vec::new();
        let mut is_cycle = false;
        let clash = match (&action.to, action.target) {
            (Some((index, _)), _) if !shape.has(*index) || !shape.has(action.target) => {
                // A new index is missing only because of a conflict of its own.
                matches!(index, Target::Existing(_)).then_some(Clash::DeletedInFork)
            }
            (Some(to), _) if shape.taken.get(to) != Some(&number) => Some(Clash::BothAdded),
            (Some(to @ (index, name)), _) => {
                if let Target::Existing(index) = *index
                    && !shape.vacated.contains(to)
                {
                    in_the_way.extend(self.origin.at(index, name)?);
                }
                is_cycle = in_the_way.is_empty()
                    && action.is_home
                    && action.from.is_some()
                    && self.is_below(*index, action.target, shape)?;
                if in_the_way.is_empty() && !is_cycle {
                    return Ok(true);
                }
                Some(if is_cycle { Clash::Cycle } else { Clash::BothAdded })
            }
            (None, Target::Existing(index)) if action.must_be_empty => {
                in_the_way = self.origin.state.list(index)?;
                in_the_way.retain(|edge| !shape.vacated.contains(&place_of(edge)));
                if in_the_way.is_empty() {
                    return Ok(true);
                }
                let is_new = |edge: &Edge| !self.claimed.contains(&(edge.index, edge.name.clone()));
                let is_named =
                    |edge: &Edge| self.conflicts.contains_key(&join(&action.path, &edge.name));
                in_the_way
                    .iter()
                    .any(|edge| is_new(edge) && !is_named(edge))
                    .then_some(Clash::DeletedInFork)
            }
            (None, _) => return Ok(true),
        };
        clash.map(|clash| self.clash(&action.path, clash));
        if self.prefers_fork {
            // The action may have followed a rename by the origin. If so, it goes where the fork
            // has it.
            if let Some(entry) = &action.entry
                && let Some(to) = self.place(entry)?.filter(|to| Some(to) != action.to.as_ref())
            {
                self.actions[number].to = Some(to);
                return Ok(false);
            }
            in_the_way
                .into_iter()
                .try_for_each(|edge| self.evict(edge, &action.path, originals))?;
            action
                .entry
                .filter(|_| is_cycle)
                .map_or(Ok(()), |entry| self.restore_ancestors(&entry))?;
        }
        // Each round adds an action for an edge that had none, or redirects or drops one. So it
        // ends.
        self.actions[number].is_dropped = self.actions.len() == count;
        Ok(false)
    }

    /// Whether `index` would be `top` or lie below it, or be in a cycle.
    fn is_below(&self, mut index: Target, top: Target, shape: &Shape) -> Result<bool> {
        let mut seen = HashSet::default();
        while index != top && seen.insert(index) {
            let parent = match (shape.parents.get(&index), index) {
                (Some(parent), _) => *parent,
                (None, Target::New(_)) => None,
                (None, Target::Existing(id)) => {
                    let home = self.origin.state.read(|step| object::attr(step, id))?.home();
                    home.map(|home| Target::Existing(home.index))
                }
            };
            let Some(parent) = parent else { return Ok(false) };
            index = parent;
        }
        Ok(index == top)
    }

    /// Takes an edge of the origin away: to where the fork has it, or else for good. The origin's
    /// own home, which a stub can bring into its tree, stays.
    fn evict(&mut self, edge: Edge, path: &[u8], originals: &Originals) -> Result<()> {
        let is_own_home = edge.is_home && edge.target == self.origin.fork.origin;
        if is_own_home || self.claimed.contains(&(edge.index, edge.name.clone())) {
            return Ok(());
        }
        let own = originals.get(&edge.target).copied().or(self.origin.fork.up(edge.target));
        let is_only_name =
            !edge.is_stub() && (edge.is_home || self.origin.edges_to(edge.target)?.len() == 1);
        if let Some(own) = own.filter(|_| is_only_name)
            && let [entry] = &self.diff.new.entries_of(own)?[..]
        {
            return self.move_back(edge, entry);
        }
        let must_be_empty =
            edge.is_home && self.diff.new.store.tables().forks.with_top(edge.target).is_none();
        self.push(Action { must_be_empty, ..Self::removal(edge, path.to_vec()) });
        Ok(())
    }

    /// Moves an edge of the origin to the place that `entry` has in the fork.
    fn move_back(&mut self, edge: Edge, entry: &Entry) -> Result<()> {
        if let Some(to) = self.place(entry)?.filter(|to| *to != place_of(&edge))
            && !self.claimed.contains(&(edge.index, edge.name.clone()))
        {
            self.push(Action {
                to: Some(to),
                entry: Some(entry.clone()),
                ..Self::removal(edge, entry.path.clone())
            });
        }
        Ok(())
    }

    /// Undoes the origin's renames of the indices above `entry`.
    fn restore_ancestors(&mut self, entry: &Entry) -> Result<()> {
        let mut index = entry.edge.index;
        while let Some(above) = self.diff.new.place(index)?.filter(|above| !above.path.is_empty()) {
            if let Some(old) = self.diff.old.place(index)?
                && let Some(found) = self.origin.find(&mut self.diff.old, &old.edge)?
            {
                self.move_back(found.edge, &above)?;
            }
            index = above.edge.index;
        }
        Ok(())
    }
}
