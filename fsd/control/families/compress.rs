//! `compress`: shows or sets how a directory's files are compressed, and compresses what they hold.

use crate::{
    base::fault::{Result, require},
    control::family::{Family, Invocation, Next, text},
    namespace::{access, attachment::Attachment, rights},
};
use granta_store::{
    BLOCK_BYTES, ObjectId, Step,
    compression::{self, Compression},
    object,
};
use granta_wire::{Errno, control::BadCommand, report};

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    /// The new setting, if there is one. `Some(None)` inherits that of the directory above.
    method: Option<Option<Compression>>,
    /// Whether to compress what is stored already, history included.
    is_now: bool,
}

impl Family for Command {
    const USAGES: &[&str] = &["compress PATH [zstd|lz4|off|inherit] [now]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, ref options @ ..] = *words else { return Ok(None) };
        let rest = options.strip_suffix(&[&b"now"[..]]);
        let method = match rest.unwrap_or(options) {
            [] => None,
            [b"inherit"] => Some(None),
            [name] => {
                let bad = |_| BadCommand::bad_value(&text(name), "zstd, lz4, off or inherit");
                Some(Some(text(name).parse().map_err(bad)?))
            }
            _ => return Ok(None),
        };
        Ok(Some(Self { path: path.into(), method, is_now: rest.is_some() }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            // That reads the whole catalog.
            Self { is_now: true, .. } => rights::administrator(user),
            Self { method: Some(_), .. } => rights::write(user),
            Self { method: None, .. } => Ok(()),
        }
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let (top, mut report) = invocation.step(|cx, gate| {
            let index = gate.resolve(cx, start, &self.path)?.index()?;
            if let Some(method) = self.method {
                let attr = object::attr(cx.step, index)?;
                require(access::owns(cx, &attr), Errno::PERM)?;
                compression::set(cx.step, index, method)?;
            }
            Ok((index, setting(cx.step, index)?))
        })?;
        if !self.is_now {
            invocation.answer(report);
            return Ok(Next::Done);
        }
        Ok(Next::background(move |server, cancel, answer| {
            let done = compression::compress_tree(server.store(), top, &mut server.paced(cancel))?;
            // Only a checkpoint gives the freed blocks back to the host.
            server.store().checkpoint()?;
            report.freed_bytes = done.freed_blocks * BLOCK_BYTES;
            report.shared_bytes = done.shared_blocks * BLOCK_BYTES;
            report.damaged_bytes = done.damaged_blocks * BLOCK_BYTES;
            answer.set(report);
            Ok(())
        }))
    }
}

fn setting(step: &mut Step<'_>, index: ObjectId) -> Result<report::Compression> {
    let mut report = report::Compression::default();
    report.method = compression::get(step, index)?.to_string();
    report.inherited = index != ObjectId::ROOT && compression::own(step, index)?.is_none();
    Ok(report)
}
