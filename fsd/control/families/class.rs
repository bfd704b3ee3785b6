//! `class`: sets or asks the class of a file or a directory, which says how its writes take effect.

use crate::{
    base::fault::{Fault, Result, require},
    control::family::{Family, Invocation, Next, text},
    namespace::{access, attachment::Attachment, context::Context, rights},
};
use granta_store::{
    ObjectId,
    class::{self, Class},
    object::{self, Kind},
};
use granta_wire::{
    Errno,
    control::{self, BadCommand},
    report::Outcome,
};

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    /// The class to set. With `None`, the command only reports the present one.
    class: Option<control::Class>,
}

impl Family for Command {
    const USAGES: &[&str] = &["class PATH [CLASS]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [_, path] => Self { path: path.into(), class: None },
            [_, path, class] => {
                Self { path: path.into(), class: Some(control::Class::parse(&text(class))?) }
            }
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self.class {
            Some(_) => rights::write(user),
            None => Ok(()),
        }
    }

    fn works_in_any_view(&self) -> bool {
        self.class.is_none()
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let class = invocation.step(|cx, gate| {
            let id = gate.resolve(cx, start, &self.path)?.object()?;
            self.class.map_or(Ok(()), |class| set_class(cx, id, class))?;
            Ok(match object::attr(cx.step, id)?.class {
                Class::Normal | Class::Shadow(_) | Class::Portal(_) => control::Class::Normal,
                Class::Special => control::Class::Special,
                Class::Immutable | Class::WRITE_ONCE => control::Class::Immutable,
                Class::Scratch { .. } => control::Class::Scratch,
            })
        })?;
        invocation.answer(Outcome { class: Some(class), ..Outcome::default() });
        Ok(Next::Done)
    }
}

/// Only the owner may change a class.
fn set_class(cx: &mut Context<'_, '_>, id: ObjectId, class: control::Class) -> Result<()> {
    let attr = object::attr(cx.step, id)?;
    require(access::owns(cx, &attr), Errno::PERM)?;
    if !matches!(attr.kind, Kind::File | Kind::Index) {
        return Err(Fault::Explained(Errno::INVAL, "only files and directories have a class"));
    }
    let class = match class {
        control::Class::Normal => Class::Normal,
        control::Class::Special => Class::Special,
        control::Class::Immutable => Class::Immutable,
        control::Class::Scratch => Class::SCRATCH,
    };
    Ok(class::set(cx.step, id, class)?)
}
