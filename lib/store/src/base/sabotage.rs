//! Deliberate faults, by which the simulator shows that it would notice real ones. They exist only
//! in this crate's own tests.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sabotage {
    EarlyClose,
    NoRelinking,
    LostSettings,
    BlindCensus,
    GrossQuota,
    NoCommitBarrier,
    NoCheckpointBarrier,
    EarlyReuse,
    MissedNotice,
    NoValidation,
    ForgottenLoan,
    EarlySweep,
    NoClearance,
    ShallowPurge,
    UnseenTwin,
    NoWipe,
}

#[cfg(test)]
thread_local! {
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
