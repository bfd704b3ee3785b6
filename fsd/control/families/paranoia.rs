//! `paranoia`: sets how many replicas must have a directory's files before their close returns.

use crate::{
    base::fault::{Result, require},
    control::family::{Family, Invocation, Next, text},
    namespace::{access, attachment::Attachment, rights},
};
use granta_store::{index, mirror::REPLICAS_MAX, object};
use granta_wire::{Errno, control::BadCommand};

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    /// `None` inherits the factor of the directory above.
    factor: Option<u8>,
}

impl Family for Command {
    const USAGES: &[&str] = &["paranoia PATH FACTOR|inherit"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, factor] = *words else { return Ok(None) };
        let factor = match &*text(factor) {
            "inherit" => None,
            number => Some(
                number
                    .parse()
                    .map_err(|_| BadCommand::bad_value(number, "a number of replicas"))?,
            ),
        };
        Ok(Some(Self { path: path.into(), factor }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::write(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        invocation.step(|cx, gate| {
            let index = gate.resolve(cx, start, &self.path)?.index()?;
            let attr = object::attr(cx.step, index)?;
            require(access::owns(cx, &attr), Errno::PERM)?;
            require(
                self.factor.is_none_or(|factor| usize::from(factor) <= REPLICAS_MAX),
                Errno::RANGE,
            )?;
            Ok(index::set_paranoia(cx.step, index, self.factor)?)
        })?;
        Ok(Next::Done)
    }
}
