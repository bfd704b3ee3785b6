//! What a family of commands must provide, and what its handler is given to work with.

use super::{answer::Answer, gate::Gate};
use crate::{
    base::fault::{Cancel, Fault, Result},
    namespace::{
        attachment::Attachment, call::Call, context::Context, ctl::Stream, handle::Handle,
    },
    services::server::Server,
};
use granta_store::{ObjectId, View};
use granta_wire::{Errno, control::BadCommand};
use serde::Serialize;
use std::{borrow::Cow, sync::Arc};

/// One parsed command of a family, such as `snapshot create daily`. Most families are an enum.
pub(crate) trait Family: Clone + Send + Sync + 'static {
    /// One usage line for each verb, such as `"delete PATH"`. Its first word is the verb, and
    /// decides which lines come to this family.
    const USAGES: &[&str];

    /// Reads the words of a line that starts with one of the family's verbs. With `None`, the
    /// user is shown the usage line of that verb.
    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand>;

    /// Decides whether `user` may give this command. `namespace::rights` has the usual checks.
    /// Name every variant, with no `_` arm, so that a new one does not compile without its rule.
    fn authorize(&self, user: &Attachment) -> Result<()>;

    /// Whether the command is allowed in a transaction, or in the past. Otherwise it is refused
    /// there with EXDEV, before [`Self::authorize`] is asked.
    fn works_in_any_view(&self) -> bool {
        false
    }

    /// Whether the handler has the rights checked, by calling its [`Gate`]. A command that takes a
    /// path does so, since what counts is the user's authority where the path leads. Otherwise
    /// they are checked before the handler runs, for the user of the `ctl`.
    fn defers_check(&self) -> bool {
        false
    }

    /// The handler. It runs on the connection's task, and so must not block: it leaves whatever
    /// does to [`Next::background`]. If it fails with a wait, the whole command is run again later.
    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next>;
}

/// Work that blocks. It may set an answer even if it fails.
type Work = Box<dyn FnOnce(&Arc<Server>, &Cancel, &mut Answer) -> Result<()> + Send>;

/// What is left of a command when its handler returns.
pub(crate) enum Next {
    /// Nothing: the write is answered at once.
    Done,
    /// The write is answered after this has run, on a thread that may block.
    Background(Work),
    /// The write is answered at once, and later reads and writes of the `ctl` go to this stream.
    Stream(Arc<dyn Stream>),
}

impl Next {
    pub(crate) fn background(
        work: impl FnOnce(&Arc<Server>, &Cancel, &mut Answer) -> Result<()> + Send + 'static,
    ) -> Self {
        Self::Background(Box::new(work))
    }

    /// Has the write answered once every change so far is durable.
    pub(crate) fn sync() -> Self {
        Self::background(|server, _, _| Ok(server.store().sync()?))
    }
}

/// One attempt at one command.
pub(crate) struct Invocation<'a, 'call> {
    call: &'a mut Call<'call>,
    /// The open `ctl`.
    handle: &'a Handle,
    start: ObjectId,
    gate: Arc<Gate>,
    answer: &'a mut Answer,
}

impl<'a, 'call> Invocation<'a, 'call> {
    pub(super) fn new(
        call: &'a mut Call<'call>,
        handle: &'a Handle,
        start: ObjectId,
        gate: Arc<Gate>,
        answer: &'a mut Answer,
    ) -> Self {
        Self { call, handle, start, gate, answer }
    }

    pub(crate) fn server(&self) -> &'call Arc<Server> {
        self.call.server
    }

    /// Who has opened the `ctl`.
    pub(crate) fn user(&self) -> &'a Arc<Attachment> {
        &self.handle.attachment
    }

    /// The directory whose `ctl` this is. Relative paths start there.
    pub(crate) fn start(&self) -> ObjectId {
        self.start
    }

    pub(crate) fn gate(&self) -> &Arc<Gate> {
        &self.gate
    }

    /// See [`Answer::set`].
    pub(crate) fn answer(&mut self, fields: impl Serialize + Send + 'static) {
        self.answer.set(fields);
    }

    /// Runs `work` as one atomic step of the store. It may be started several times. The step is
    /// undone if it fails, or if the command has not passed its check by the end of it.
    pub(crate) fn step<T>(
        &mut self,
        mut work: impl FnMut(&mut Context<'_, '_>, &Gate) -> Result<T>,
    ) -> Result<T> {
        let gate = &self.gate;
        self.call.step(self.handle, |cx| gate.confirm(work(cx, gate)?))
    }
}

/// A [`Family`] command of any family.
pub(super) trait Parsed: Send + Sync {
    /// Makes the gate that applies the command's rule.
    fn gate(&self) -> Arc<Gate>;

    /// Checks the rights, unless the handler does, and runs the handler.
    fn start(self: Box<Self>, invocation: &mut Invocation<'_, '_>) -> Result<Next>;
}

impl<F: Family> Parsed for F {
    fn gate(&self) -> Arc<Gate> {
        let command = self.clone();
        Gate::new(Box::new(move |user| {
            if user.view != View::Present && !command.works_in_any_view() {
                return Err(PRESENT_ONLY);
            }
            command.authorize(user)
        }))
    }

    fn start(self: Box<Self>, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        if !self.defers_check() {
            invocation.gate.check(invocation.user())?;
        }
        self.run(invocation)
    }
}

/// The refusal of a command that is given in a transaction, or in the past.
pub(crate) const PRESENT_ONLY: Fault = Fault::Explained(
    Errno::XDEV,
    "that can be done only in the present, and outside a transaction",
);

type Parser = fn(&[&[u8]]) -> Result<Option<Box<dyn Parsed>>, BadCommand>;

/// A row of the table of families.
pub(crate) struct Syntax {
    pub(super) usages: &'static [&'static str],
    pub(super) parse: Parser,
}

impl Syntax {
    pub(crate) const fn of<F: Family>() -> Self {
        Self {
            usages: F::USAGES,
            parse: |words| Ok(F::parse(words)?.map(|command| Box::new(command) as _)),
        }
    }
}

/// A word as text, for the parsers of values. Bytes that are not UTF-8 are replaced.
pub(crate) fn text(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(word)
}
