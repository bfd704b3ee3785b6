//! Checks the rights of one control command, and remembers that they have been checked.
//!
//! A path may cross a stub that was made from a capability, beyond which the user has less
//! authority. So a command that takes a path is checked where the path leads, by [`Gate::resolve`].
//!
//! Invariants: no command succeeds, and no step taken through a gate keeps its changes, unless the
//! latest check has passed. A handler that forgets its check therefore always fails.

use crate::{
    base::fault::Result,
    namespace::{
        attachment::Attachment,
        context::{self, Context},
        place::Place,
        rights, walk,
    },
    services::server::Server,
};
use granta_store::ObjectId;
use granta_wire::Name;
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

/// Decides whether a user may give one particular command.
type Rule = Box<dyn Fn(&Attachment) -> Result<()> + Send + Sync>;

/// The rights check of one command. It is shared with the command's background work.
pub(crate) struct Gate {
    rule: Rule,
    has_passed: AtomicBool,
}

impl Gate {
    pub(super) fn new(rule: Rule) -> Arc<Self> {
        Arc::new(Self { rule, has_passed: AtomicBool::new(false) })
    }

    /// Checks the command against the authority of `user`.
    pub(crate) fn check(&self, user: &Attachment) -> Result<()> {
        let verdict = (self.rule)(user);
        self.has_passed.store(verdict.is_ok(), Relaxed);
        verdict
    }

    /// Walks `path` from `start`, and checks the command against the authority that is left there.
    pub(crate) fn resolve(
        &self,
        cx: &mut Context<'_, '_>,
        start: ObjectId,
        path: &[u8],
    ) -> Result<Place> {
        let place = walk::resolve(cx, start, path)?;
        self.check(&cx.attachment).map(|()| place)
    }

    /// Like [`Self::resolve`], for the directory that a path's last name is in. Returns that name
    /// too.
    pub(crate) fn resolve_parent<'p>(
        &self,
        cx: &mut Context<'_, '_>,
        start: ObjectId,
        mut path: &'p [u8],
    ) -> Result<(Place, Name<'p>)> {
        while let [rest @ .., b'/'] = path {
            path = rest;
        }
        let (directory, name) =
            path.split_at(path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1));
        Ok((self.resolve(cx, start, directory)?, name))
    }

    /// Runs `work` as one step, from background work. The step is undone unless the command has
    /// passed its check by then. This blocks.
    pub(crate) fn run<T>(
        &self,
        server: &Server,
        user: &Arc<Attachment>,
        mut work: impl FnMut(&mut Context<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        context::run(server, user, |cx| self.confirm(work(cx)?))
    }

    /// Lets `value` through only if the latest check has passed. Anything else is a bug in a
    /// handler.
    pub(super) fn confirm<T>(&self, value: T) -> Result<T> {
        const UNCHECKED: &str = "the command's rights were not checked; this is a bug in fsd";
        rights::permit_if(self.has_passed.load(Relaxed), UNCHECKED).map(|()| value)
    }
}
