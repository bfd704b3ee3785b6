//! The tasks into which a tree copy is cut. Each takes one step, and may give rise to more.
//!
//! These types are only data. `state` orders the tasks, and `driver` runs them.

use crate::base::sabotage::Sabotage;
use crate::base::units::{ObjectId, Slot};
use crate::format::edge::Edge;
use crate::objects::settings::Setting;

/// How many entries of a source index one step lists.
pub(super) const EDGES_PER_STEP: usize = 16;

/// An object of the source, and its counterpart: the object of the draft that is to equal it.
#[derive(Clone, Copy)]
pub(super) struct Pair {
    /// The object of the source.
    pub from: ObjectId,
    /// Its counterpart.
    pub to: ObjectId,
    /// Whether this copy created the counterpart, rather than reusing an object.
    pub is_new: bool,
}

/// An index of the draft, and a name in it.
#[derive(Clone)]
pub(super) struct Location {
    pub index: ObjectId,
    /// Whether this copy created the index. If so, changing it needs no permission.
    pub is_new: bool,
    pub name: Vec<u8>,
}

/// A name that is to lead to the counterpart of an object of the source.
#[derive(Clone)]
pub(super) struct Entry {
    pub from: ObjectId,
    pub location: Location,
    /// False only if the name is a stub in the source. It is true for a file's names.
    pub is_home: bool,
}

/// A check, spread over several steps, of whether an existing object equals one of the source and
/// so can be reused by a restore.
#[derive(Clone)]
pub(super) struct Comparison {
    /// The name that is waiting for the result.
    pub entry: Entry,
    pub remaining: Remaining,
}

/// What a [`Comparison`] has yet to look at.
#[derive(Clone)]
pub(super) enum Remaining {
    /// A tree of the source is being compared with its own present state. These are the indices
    /// that are left, each with the last slot that has been listed.
    Tree(Vec<(ObjectId, Slot)>),
    /// A file of the source is being compared with this other file, from this page on.
    File(ObjectId, u64),
}

/// One step's worth of a tree copy.
#[derive(Clone)]
pub(super) enum Task {
    /// Creates one of the indices above the top. The number is its place in `TreeCopy::parents`.
    Parent(usize, Location),
    /// Chooses or creates the counterpart of an object, and gives it a name.
    Place(Entry),
    /// Like `Place`, but deferred. A restore uses it for a file that has several names.
    Link(Entry),
    /// Goes on with a comparison, and acts on the result once there is one.
    Compare(Box<Comparison>),
    /// Copies this stub of the source to this location.
    Stub(Box<Edge>, Location),
    /// Starts to make a counterpart that already has its name equal to its source.
    Begin(Pair),
    /// Gives the counterpart a quota, a keep or a paranoia factor.
    Setting(Pair, Box<Setting>),
    /// Looks at the counterpart's first entry after this slot, and removes it if the source lacks
    /// it.
    Prune(Pair, Slot),
    /// Lists the source's entries after this slot, and makes a task for each.
    Entries(Pair, Slot),
    /// Has the counterpart borrow the source's blocks, from this page on.
    Pages(Pair, u64),
    /// If the flag is true, copies the extended attribute of this name. Otherwise removes it.
    Xattr(Pair, Vec<u8>, bool),
    /// Gives a file its final owner, mode, times and class.
    Finish(Pair),
    /// Like `Finish`, but for an index, and deferred.
    Close(Pair),
}

impl Task {
    /// The number of the queue in which this task is deferred, or `None` if it is not. Deferred
    /// tasks run when no others are left, the lowest queue first:
    ///
    /// 0. A stub must know whether its target has been copied.
    /// 1. A link must know which of the file's other names are in the tree.
    /// 2. An index gets its times last, because each new entry changes them.
    pub(super) fn queue(&self) -> Option<usize> {
        match self {
            Self::Stub(..) => Some(0),
            Self::Link(_) => Some(1),
            Self::Close(_) if !Sabotage::EarlyClose.is_on() => Some(2),
            _ => None,
        }
    }
}

/// The result of one step of a tree copy. Give it to `TreeCopy::absorb` once the step has
/// succeeded.
#[derive(Default)]
pub struct Progress {
    /// The tasks that follow from this one, in the order in which they are to be done.
    pub(super) tasks: Vec<Task>,
    /// The counterpart that the step chose or created, if any.
    pub(super) pair: Option<Pair>,
    /// Whether another edge may lead to the same source object, so that its counterpart must be
    /// remembered.
    pub(super) is_shared: bool,
    /// Whether the pair's subtrees count as inside the tree, although home edges may not lead to
    /// them from its top. See `TreeCopy::extra_tops`.
    pub(super) is_extra_top: bool,
}

impl From<Vec<Task>> for Progress {
    fn from(tasks: Vec<Task>) -> Self {
        Self { tasks, ..Self::default() }
    }
}
