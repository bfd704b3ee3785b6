//! `instant`: asks which instant of history a time stands for.

use crate::{
    base::fault::Result,
    control::family::{Family, Invocation, Next},
    namespace::{attachment::Attachment, rights, time},
};
use granta_wire::{control::BadCommand, report::Outcome};

#[derive(Clone)]
pub(super) struct Command {
    when: Vec<u8>,
}

impl Family for Command {
    const USAGES: &[&str] = &["instant WHEN"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, when] = *words else { return Ok(None) };
        Ok(Some(Self { when: when.into() }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::history(user)
    }

    fn defers_check(&self) -> bool {
        // The check comes inside the step, so that a view which has ended is reported first.
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let outcome = invocation.step(|cx, gate| {
            gate.check(&cx.attachment)?;
            let asked = time::locate(cx, time::parse(&self.when)?)?;
            let at = time::instant(cx, asked)?;
            let [instant, time] = [at, asked].map(|at| Some(time::name(cx.server.store(), at)));
            Ok(Outcome { instant, time, ..Outcome::default() })
        })?;
        invocation.answer(outcome);
        Ok(Next::Done)
    }
}
