//! `watch`: streams the changes to a file, or below a directory.

use crate::{
    base::{
        fault::{Fault, Job, Result},
        output::Output,
    },
    control::family::{Family, Invocation, Next},
    namespace::{
        attachment::Attachment,
        ctl::{Ctl, Reading, Stream, Written},
        rights,
        watch::{
            cursor::Cursor,
            lines::{Form, Lines},
            stream::Watch,
        },
    },
    services::server::Server,
};
use granta_wire::{Errno, capability::Rights, control::BadCommand};
use std::sync::Arc;

const NO_CURSOR: Fault = Fault::Explained(
    Errno::INVAL,
    "that is not a cursor; give one that an earlier watch has printed",
);

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    since: Option<Vec<u8>>,
    form: Form,
}

impl Family for Command {
    const USAGES: &[&str] = &["watch PATH [since=CURSOR] [json|mount]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, ref options @ ..] = *words else { return Ok(None) };
        let mut watch = Self { path: path.into(), since: None, form: Form::Text };
        for option in options {
            match (*option, option.strip_prefix(b"since=")) {
                (b"json", _) if watch.form == Form::Text => watch.form = Form::Json,
                (b"mount", _) if watch.form == Form::Text => watch.form = Form::Mount,
                (_, Some(since)) if watch.since.is_none() => watch.since = Some(since.into()),
                _ => return Ok(None),
            }
        }
        Ok(Some(watch))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::has(user, Rights::READ)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let mut lines = invocation.step(|cx, gate| {
            let user = Arc::clone(&cx.attachment);
            let subject = match gate.resolve(cx, start, &self.path)? {
                place if place.is_directory() => (place.index()?, None),
                _ => {
                    cx.act_as(&user)?;
                    let (directory, name) = gate.resolve_parent(cx, start, &self.path)?;
                    (directory.index()?, Some(name.to_vec()))
                }
            };
            let since = self.since.as_ref().map(|since| Cursor::parse(since).ok_or(NO_CURSOR));
            Lines::open(cx, subject, since.transpose()?, self.form)
        })?;
        // The first lines are read now, so that a cursor which is too old fails the command.
        Ok(Next::background(move |server, cancel, answer| {
            let mut first = Vec::new();
            let rest = lines.read(server, cancel, &mut first)?;
            answer.set_stream(Arc::new(Watch::start(server, lines, first, rest)?));
            Ok(())
        }))
    }
}

impl Stream for Watch {
    fn read(&self, reading: Reading, output: &mut Output) -> Option<Result<()>> {
        Some(Watch::read(self, reading, output))
    }

    fn refill(self: Arc<Self>, _: &Arc<Server>, _: &Ctl) -> Option<Job> {
        None
    }

    fn write(self: Arc<Self>, _: &Arc<Server>, _: &[u8]) -> Written {
        Written::CommandAfterEnd
    }
}
