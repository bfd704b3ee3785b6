//! Deliberate bugs in a pair's fencing. A test turns one on with `GRANTA_SABOTAGE`, and expects its
//! checker to fail. In a release build they are always off.

/// A bug that a test can turn on.
#[derive(Clone, Copy)]
pub(crate) enum Sabotage {
    /// The active server goes on answering after its lease has run out.
    EndlessLease,
    /// It acknowledges without its standby, although etcd has not recorded that.
    UnrecordedDrop,
    /// A standby takes over although it is not current.
    StaleTakeover,
}

impl Sabotage {
    pub(crate) fn is_on(self) -> bool {
        let name = match self {
            Self::EndlessLease => "endless-lease",
            Self::UnrecordedDrop => "unrecorded-drop",
            Self::StaleTakeover => "stale-takeover",
        };
        cfg!(debug_assertions) && std::env::var_os("GRANTA_SABOTAGE").is_some_and(|on| on == name)
    }
}
