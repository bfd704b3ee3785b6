//! Deliberate bugs. A test turns one on and expects the simulator to fail, which shows that the
//! simulator would catch a real bug of that kind. Outside this crate's tests they are always off.

/// A bug that a test can turn on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sabotage {
    /// A tree copy sets a directory's times before all its entries have been made.
    EarlyClose,
    /// A restore copies an object that still exists, instead of linking to it again.
    NoRelinking,
    /// A tree copy leaves out quotas, keeps and paranoia factors.
    LostSettings,
    /// The summary by which a dump is verified leaves out the objects' contents.
    BlindCensus,
    /// A transaction's quota check ignores what the transaction frees.
    GrossQuota,
    /// A commit is acknowledged without a barrier.
    NoCommitBarrier,
    /// A checkpoint writes the superblocks with no barrier after its nodes and maps.
    NoCheckpointBarrier,
    /// Freed blocks are reused at once, instead of after the next checkpoint.
    EarlyReuse,
    /// A running pass of the collector is not told of changes to the graph.
    MissedNotice,
    /// A transaction commits although what it read has changed.
    NoValidation,
    /// A clone borrows a file's blocks without recording the loan.
    ForgottenLoan,
    /// The sweep frees past extents that an instant still sees.
    EarlySweep,
    /// A deletion that frees space must wait for as much room as one that frees none.
    NoClearance,
    /// A purge skips the paths that have more than one name.
    ShallowPurge,
    /// A purge does not look for clones of small files.
    UnseenTwin,
    /// A wipe does not overwrite free blocks.
    NoWipe,
    /// A fork changes an inherited record without masking it.
    NoMask,
    /// The sweep frees past records that a fork inherits.
    NoPins,
    /// Other steps see a large commit before it has been applied.
    HalfCommit,
    /// The compressor replaces extents that have changed since it read them.
    BlindCompressor,
    /// The compressor joins extents although an instant sees only one of them.
    JoinedBirths,
    /// An overwrite frees a unit although history still maps a part of it.
    OrphanedSibling,
}

#[cfg(test)]
thread_local! {
    /// The bug that is on in this thread, if any.
    pub static ACTIVE: std::cell::Cell<Option<Sabotage>> = const { std::cell::Cell::new(None) };
}

impl Sabotage {
    #[cfg(test)]
    pub(crate) fn is_on(self) -> bool {
        ACTIVE.get() == Some(self)
    }

    #[cfg(not(test))]
    pub(crate) fn is_on(self) -> bool {
        false
    }
}
