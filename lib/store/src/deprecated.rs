//! The names that an earlier release gave to public items, so that programs written against it
//! still compile. Each module here is re-exported by the public module of the same name.
//!
//! Two more are methods of the trait `Disk`, and so must stand there: `foretell` and `grant`.

use crate::base::error::{OpenError, Result};
use crate::base::object_path::ObjectPath;
use crate::base::retention::{RetentionPolicy, RetentionTier};
use crate::base::units::TransactionId;
use crate::base::would_block::WouldBlock;
use crate::device::disk::Disk;
use crate::features::gc::reclaim;
use crate::features::transactions::draft::Draft;
use crate::runtime::open;
use crate::store::handle::{Options, Store};
use std::sync::Arc;

/// Declares deprecated aliases of types.
macro_rules! renamed_types {
    ($($old:ident $(<$life:lifetime>)? = $new:ty, $note:literal;)*) => {$(
        #[doc = concat!("A former name: ", $note, ".")]
        #[deprecated(note = $note)]
        pub type $old $(<$life>)? = $new;
    )*};
}

/// Declares deprecated functions that only call their successors.
macro_rules! renamed_functions {
    ($($old:ident($($name:ident: $type:ty),*) -> $result:ty = $new:path, $note:literal;)*) => {$(
        #[doc = concat!("A former name: ", $note, ".")]
        #[deprecated(note = $note)]
        pub fn $old(step: &mut crate::mvcc::step::Step<'_>, $($name: $type),*) -> crate::base::error::Result<$result> {
            $new(step, $($name),*)
        }
    )*};
}

pub(crate) mod root {
    // A type alias could not be called as a tuple struct's constructor, so this is a re-export.
    #[deprecated(note = "use `ChangeSeq`")]
    pub use crate::base::units::ChangeSeq as Ticket;

    renamed_types! {
        Txn<'a> = crate::mvcc::step::Step<'a>, "use `Step`";
        Stall = crate::base::would_block::WouldBlock, "use `WouldBlock`";
        Patience = crate::store::handle::RetryState, "use `RetryState`";
    }

    // A type alias would not let its variants be imported.
    #[deprecated(note = "use `RetainedBy`")]
    pub use crate::mvcc::view::RetainedBy as Keeper;

    /// The former name of the module `two_phase`.
    #[deprecated(note = "use `two_phase`")]
    pub mod doubt {
        pub use crate::{
            base::units::TransactionId as Ballot,
            features::transactions::two_phase::{WAIT_MAX, current, decide},
            mvcc::prepare::{
                await_object, await_snapshot, await_time, prepare_snapshot as pledge_snapshot,
            },
        };
    }
}

pub(crate) mod history {
    use crate::base::{object_path::ObjectPath, units::ObjectId};

    #[deprecated(note = "use `BadRetentionPolicy`")]
    pub use crate::base::retention::BadRetentionPolicy as BadLadder;

    renamed_types! {
        Ladder = crate::base::retention::RetentionPolicy, "use `RetentionPolicy`";
        Rung = crate::base::retention::RetentionTier, "use `RetentionTier`";
    }

    renamed_functions! {
        trail(object: ObjectId) -> ObjectPath = crate::objects::paths::last_path_to, "use `last_path_to`";
    }

    /// A former name: use `maintain`.
    #[deprecated(note = "use `maintain`")]
    pub fn tend(
        store: &super::Store,
        proceed: crate::base::proceed::Proceed<'_>,
    ) -> super::Result<()> {
        crate::features::history::maintenance::maintain(store, proceed)
    }

    /// The former name of the module `tree_copy`.
    #[deprecated(note = "use `tree_copy`")]
    pub mod graft {
        pub use crate::features::tree_copy::{
            options::{Destination, Guard, Purpose, Sharing},
            state::TreeCopy as Graft,
            task::Progress,
        };
    }
}

pub(crate) mod class {
    use crate::{
        base::units::{ClientId, ObjectId},
        objects::class,
    };

    renamed_functions! {
        conceal(file: ObjectId, maker: ClientId) -> () = class::mark_unpublished, "use `mark_unpublished`";
        reveal(file: ObjectId) -> () = class::publish, "use `publish`";
        miscarry(file: ObjectId) -> () = class::discard, "use `discard`";
    }
}

pub(crate) mod index {
    use crate::base::{object_path::ObjectPath, units::ObjectId};

    renamed_types! {
        Trail = ObjectPath, "use `ObjectPath`";
    }

    renamed_functions! {
        trail(top: ObjectId, object: ObjectId) -> ObjectPath = crate::objects::paths::path_to, "use `path_to`";
    }
}

pub(crate) mod grant {
    #[deprecated(note = "use `HasEnded`")]
    pub use crate::features::gc::grant_sweep::HasEnded as Verdict;
}

pub(crate) mod portal {
    use crate::base::units::Slot;
    use crate::{format::edge::Edge, objects::portal};

    renamed_functions! {
        kept(after: Slot, most: usize) -> Vec<Edge> = portal::export_edges, "use `export_edges`";
    }

    renamed_types! {
        Likeness = crate::objects::portal::TargetInfo, "use `TargetInfo`";
    }
}

impl Store {
    /// The former spelling of [`open`](crate::open).
    #[deprecated(note = "use `granta_store::open`")]
    pub fn open(disks: Vec<Arc<dyn Disk>>, options: Options) -> Result<Self, OpenError> {
        open::open(disks, options)
    }

    /// The former spelling of [`reclaim`](crate::reclaim).
    #[deprecated(note = "use `granta_store::reclaim`")]
    pub fn reclaim(&self) -> Result<()> {
        reclaim::reclaim(self)
    }
}

impl WouldBlock {
    /// The former spelling of [`Store::wait_for`].
    #[deprecated(note = "use `Store::wait_for`")]
    pub fn resolve(&self, store: &Store) -> Result<()> {
        store.wait_for(self)
    }
}

impl Draft {
    /// The former name of [`Self::prepare`].
    #[deprecated(note = "use `prepare`")]
    pub fn pledge(&self, store: &Store, transaction: TransactionId) -> Result<Option<ObjectPath>> {
        self.prepare(store, transaction)
    }
}

impl RetentionPolicy {
    /// The former name of [`Self::tiers`].
    #[deprecated(note = "use `tiers`")]
    pub fn rungs(&self) -> impl Iterator<Item = RetentionTier> {
        self.tiers()
    }
}
