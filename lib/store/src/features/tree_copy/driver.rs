//! Runs the next task of a tree copy, by calling the code in `shape`, `counterpart` or `filling`
//! that does it.

use crate::base::error::Result;
use crate::features::tree_copy::options::Guard;
use crate::features::tree_copy::state::TreeCopy;
use crate::features::tree_copy::task::{Progress, Task};
use crate::mvcc::step::Step;
use crate::objects::settings;

impl TreeCopy {
    /// Does the next task, and leaves the step in the draft's view. This does not advance the copy,
    /// so the step can safely be run again: give the result to [`Self::absorb`] afterwards.
    pub fn step<G: Guard>(&self, step: &mut Step<'_>, guard: &mut G) -> Result<Progress, G::Error> {
        step.enter(self.draft)?;
        let Some(task) = self.next() else { return Ok(Progress::default()) };
        let done = |()| Vec::new();
        Ok(Progress::from(match *task {
            Task::Parent(number, ref location) => {
                return self.parent(step, guard, number, location);
            }
            Task::Place(ref entry) | Task::Link(ref entry) => {
                return self.place(step, guard, entry);
            }
            Task::Compare(ref comparison) => {
                let choice = self.continue_comparison(step, guard, comparison)?;
                return self.apply_choice(step, guard, &comparison.entry, choice);
            }
            Task::Begin(pair) => return self.begin(step, guard, pair),
            Task::Stub(ref edge, ref location) => self.stub(step, guard, edge, location)?,
            Task::Setting(pair, ref setting) => {
                settings::propose(step, pair.to, setting).map(done)?
            }
            Task::Prune(pair, after) => self.prune(step, guard, pair, after)?,
            Task::Entries(pair, after) => self.entries(step, pair, after)?,
            Task::Pages(pair, first) => self.pages(step, pair, first)?,
            Task::Xattr(pair, ref name, is_set) => {
                self.xattr(step, pair, name, is_set).map(done)?
            }
            Task::Finish(pair) | Task::Close(pair) => self.finish(step, guard, pair).map(done)?,
        }))
    }
}
