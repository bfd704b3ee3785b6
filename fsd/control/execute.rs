//! Takes a write to `.granta/ctl`: parses the line, runs its handler, and leaves the answer to be
//! read.

use super::{
    answer::Answer,
    families::FAMILIES,
    family::{Invocation, Next, Parsed, Syntax, text},
    gate::Gate,
};
use crate::{
    base::fault::{Fault, Result},
    namespace::{
        call::Call,
        ctl::{Ctl, Written},
        handle::Handle,
    },
};
use granta_store::{Error, delegation};
use granta_wire::{
    Errno,
    capability::redact,
    control::{BadCommand, split_words},
};

/// Carries out one command, unless the bytes belong to the stream of an earlier one.
pub(crate) fn write(call: &mut Call<'_>, handle: &Handle, ctl: &Ctl, bytes: &[u8]) -> Result<()> {
    if let Written::Taken(job) = ctl.offer(call.server, bytes) {
        call.reply_after = job;
        return Ok(());
    }
    let (mut answer, start) = (Answer::default(), handle.place.anchor().ok_or(Errno::BADF)?);
    let command = match parse(bytes) {
        Ok(Some(command)) => command,
        Ok(None) => return Ok(()),
        Err(words) => return answer.publish(ctl, Err(Fault::Described(Errno::INVAL, words))),
    };
    // A command must see every change that a mount has reported as made. It may also end what a
    // delegation relies on, such as a grant.
    call.step_as(&handle.attachment, |cx| Ok(delegation::await_all(cx.step)?))
        .or_else(|fault| if fault.is_wait() { Err(fault) } else { Ok(()) })?;
    let (gate, server, ctl) = (command.gate(), call.server.clone(), ctl.clone());
    let next = command.start(&mut Invocation::new(call, handle, start, gate.clone(), &mut answer));
    match next {
        Ok(Next::Done) => finish(&gate, answer, &ctl, Ok(())),
        Ok(Next::Background(work)) => {
            call.reply_after = Some(Box::new(move |cancel| {
                let done = work(&server, cancel, &mut answer);
                finish(&gate, answer, &ctl, done)
            }));
            Ok(())
        }
        Ok(Next::Stream(stream)) => {
            ctl.set_stream(Some(gate.confirm(stream)?));
            answer.publish_if_set(&ctl);
            Ok(())
        }
        // If the wait fails, the command is not run again, so its answer has to be left here.
        Err(Fault::Store(Error::Stalled(blocked))) => Err(Fault::RetryAfter(Box::new(move |_| {
            server
                .store()
                .wait_for(&blocked)
                .or_else(|error| finish(&gate, answer, &ctl, Err(error.into())))
        }))),
        Err(fault) => finish(&gate, answer, &ctl, Err(fault)),
    }
}

/// Publishes the answer. A command that has not passed its check fails, and tells only why.
fn finish(gate: &Gate, answer: Answer, ctl: &Ctl, done: Result<()>) -> Result<()> {
    match gate.confirm(answer) {
        Ok(answer) => answer.publish(ctl, done),
        Err(unchecked) => Answer::default().publish(ctl, done.and(Err(unchecked))),
    }
}

/// Reads one command. A blank line is `None`. The error is for the user.
fn parse(line: &[u8]) -> Result<Option<Box<dyn Parsed>>, String> {
    let words = split_words(line).map_err(|bad| bad.to_string())?;
    let words = Vec::from_iter(words.iter().map(Vec::as_slice));
    let Some(&verb) = words.first() else { return Ok(None) };
    let (family, usage) = usages()
        .find(|(_, usage)| verb_of(usage).as_bytes() == verb)
        .ok_or_else(|| unknown(verb))?;
    let command =
        (family.parse)(&words).and_then(|command| command.ok_or(BadCommand::Usage(usage)));
    command.map(Some).map_err(|bad| bad.to_string())
}

/// Every usage line, with its family.
fn usages() -> impl Iterator<Item = (&'static Syntax, &'static str)> {
    FAMILIES.iter().flat_map(|family| family.usages.iter().map(move |&usage| (family, usage)))
}

fn verb_of(usage: &str) -> &str {
    usage.split_once(' ').map_or(usage, |(verb, _)| verb)
}

fn unknown(verb: &[u8]) -> String {
    let mut verbs = Vec::from_iter(usages().map(|(_, usage)| verb_of(usage)));
    let last = verbs.pop().unwrap_or_default();
    format!("{:?} is not a command; try {} or {last}", redact(&text(verb)), verbs.join(", "))
}
