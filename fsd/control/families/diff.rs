//! `diff`: what has changed in a fork since its base, or in any tree between two times.

use crate::{
    base::fault::{Fault, Result, require},
    control::{
        family::{Family, Invocation, Next},
        gate::Gate,
        shared::{
            changes,
            outgoing::{Outgoing, Source},
            past,
        },
    },
    namespace::{attachment::Attachment, context::Context, place::Place, rights, time},
};
use granta_store::{
    Instant, ObjectId, Store, View,
    diff::{Diff, FilePatch},
    draft::Draft,
    fork::{self, ForkInfo},
    object,
};
use granta_wire::{Errno, capability::Rights, changes::Changes, control::BadCommand};
use std::sync::Arc;

/// What the answer is.
#[derive(Clone, Copy, PartialEq)]
enum Output {
    List,
    Patch,
    /// A patch that treats every file as text.
    FullPatch,
}

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    /// Each is a time or the name of a snapshot. They default to the fork's base, and to the
    /// present.
    from: Option<Vec<u8>>,
    to: Option<Vec<u8>>,
    output: Output,
}

/// The two states to compare, and what keeps them readable.
struct Subject {
    states: [(View, Option<ObjectId>); 2],
    /// If the path is not a directory, the states are of its parent, and this is its name.
    name: Option<Vec<u8>>,
    /// The fork whose base is used, and since when the user has known it.
    fork: Option<(ForkInfo, Instant)>,
    /// The user at the path, in the present.
    user: Arc<Attachment>,
    _readers: Vec<Arc<Attachment>>,
    _draft: Draft,
}

impl Family for Command {
    const USAGES: &[&str] = &["diff PATH [from=WHEN] [to=WHEN] [patch [text]]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, ref options @ ..] = *words else { return Ok(None) };
        let mut diff = Self { path: path.into(), from: None, to: None, output: Output::List };
        for option in options {
            match (*option, option.strip_prefix(b"from="), option.strip_prefix(b"to=")) {
                (b"patch", ..) if diff.output == Output::List => diff.output = Output::Patch,
                (b"text", ..) if diff.output == Output::Patch => diff.output = Output::FullPatch,
                (_, Some(from), _) if diff.from.is_none() => diff.from = Some(from.into()),
                (_, _, Some(to)) if diff.to.is_none() => diff.to = Some(to.into()),
                _ => return Ok(None),
            }
        }
        Ok(Some(diff))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::has(user, Rights::READ)?;
        if self.from.is_some() || self.to.is_some() { rights::history(user) } else { Ok(()) }
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let (start, user, gate) =
            (invocation.start(), invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let subject = gate.run(server, &user, |cx| self.subject(cx, start, &gate))?;
            let (store, [old, new]) = (server.store(), subject.states);
            subject
                .fork
                .map_or(Ok(()), |(fork, since)| changes::check_base(store, &fork, since))?;
            let mut diff = Diff::new(store, old, new, &mut || server.may_continue(cancel))?;
            if let Some(name) = &subject.name {
                let is_below = |path: &[u8]| path.split(|&byte| byte == b'/').next() == Some(name);
                diff.changes.retain(|change| {
                    change.old.iter().chain(&change.new).any(|entry| is_below(&entry.path))
                });
            }
            changes::check_listing(server, &subject.user, &mut diff)?;
            if self.output == Output::List {
                let mut report = Changes::default();
                report.changes = changes::report(&diff.changes);
                answer.set(report);
                return Ok(());
            }
            let patches = diff.patches()?;
            for side in patches.iter().flat_map(FilePatch::sides) {
                changes::check_reading(
                    server,
                    &subject.user,
                    side.view,
                    side.entry.edge.target,
                    &side.entry.path,
                )?;
            }
            let is_all_text = self.output == Output::FullPatch;
            answer.set_stream(Outgoing::stream(Patch {
                files: patches.into_iter(),
                is_all_text,
                subject,
            }));
            Ok(())
        }))
    }
}

impl Command {
    fn subject(&self, cx: &mut Context<'_, '_>, start: ObjectId, gate: &Gate) -> Result<Subject> {
        let mut path = past::anchors(cx, start, &self.path)?;
        let (index, user) =
            path.0.last().map(|last| (last.index, last.user.clone())).ok_or(Errno::NOENT)?;
        gate.check(&user)?;
        cx.act_as(&user)?;
        let fork = match self.from {
            Some(_) => None,
            None => {
                Some((fork::enclosing(cx.step, index)?.ok_or(NOT_A_FORK)?, cx.known_since(index)?))
            }
        };
        let draft = Draft::transaction(cx.step, index)?;
        let mut views = Vec::new();
        for (when, default) in
            [(&self.from, fork.map(|(fork, _)| fork.base)), (&self.to, Some(draft.basis()))]
        {
            let asked = when
                .as_ref()
                .map(|when| past::read_when(cx, when).and_then(|when| past::view_of(cx, when)));
            views.extend(
                asked.transpose()?.map(|view| (view, true)).or(default.map(|view| (view, false))),
            );
        }
        if let (Some((fork, _)), View::Past(to, _)) = (fork, views[1].0)
            && to < fork.born
        {
            return Err(Fault::Explained(Errno::NOENT, "the fork did not exist then"));
        }
        let (mut name, mut readers) = (None, Vec::new());
        loop {
            let mut places = Vec::new();
            for &(view, is_history) in &views {
                places.push(past::find(cx, &path, |cx, index| match is_history {
                    true => time::enter(cx, index, view, index).map(drop),
                    false if cx.step.within(view, |step| object::find(step, index))?.is_none() => {
                        Err(Errno::NOENT.into())
                    }
                    false => cx.enter_view(view, index).map(drop),
                })?);
                readers.push(Arc::clone(&cx.attachment));
            }
            require(places.iter().any(Option::is_some), Errno::NOENT)?;
            if places.iter().flatten().all(|place| place.is_directory()) {
                let [old, new] = [0, 1].map(|side| places[side].map(Place::index).transpose());
                let states = [(views[0].0, old?), (views[1].0, new?)];
                return Ok(Subject { states, name, fork, user, _readers: readers, _draft: draft });
            }
            require(name.is_none(), Errno::NOTDIR)?;
            name = path.1.pop().map(<[u8]>::to_vec);
            path.0.retain(|anchor| anchor.depth <= path.1.len());
        }
    }
}

const NOT_A_FORK: Fault = Fault::Explained(
    Errno::INVAL,
    "it is not in a fork, so it has no base to compare with; give a time or a snapshot to compare from",
);

/// The rest of a patch.
struct Patch {
    files: std::vec::IntoIter<FilePatch>,
    is_all_text: bool,
    subject: Subject,
}

impl Source for Patch {
    fn step(
        &mut self,
        store: &Store,
        _: &mut dyn FnMut() -> bool,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        self.subject.user.authority.confirm()?;
        Ok(self
            .files
            .next()
            .map(|file| file.write(store, self.is_all_text, out))
            .transpose()?
            .is_some())
    }
}
