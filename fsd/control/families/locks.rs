//! `locks` and `unlock`: lists the locks that clients hold, and breaks those of one file.

use crate::{
    base::fault::{Fault, Result},
    control::family::{Family, Invocation, Next},
    namespace::{attachment::Attachment, rights},
    services::{
        locks::{claims, ranges},
        server::Server,
    },
};
use granta_store::{ObjectId, View, history};
use granta_wire::{
    Errno,
    control::BadCommand,
    report::{Lock, Outcome},
};

#[derive(Clone)]
pub(super) enum Command {
    List,
    /// Removes every lock on a file, whoever holds it.
    Break {
        path: Vec<u8>,
    },
}

impl Family for Command {
    const USAGES: &[&str] = &["locks", "unlock PATH"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"locks"] => Self::List,
            [b"unlock", path] => Self::Break { path: path.into() },
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            Self::List => rights::administrator(user),
            Self::Break { .. } => rights::tree_administrator(user),
        }
    }

    fn defers_check(&self) -> bool {
        matches!(self, Self::Break { .. })
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        match self {
            Self::List => Ok(Next::background(|server, _, answer| {
                let locks = Some(list(server)?);
                answer.set(Outcome { locks, ..Outcome::default() });
                Ok(())
            })),
            Self::Break { path } => {
                let file = invocation.step(|cx, gate| gate.resolve(cx, start, &path)?.object())?;
                break_all(invocation.server(), file).map(|()| Next::Done)
            }
        }
    }
}

/// Lists the enforced locks on whole files, and the advisory locks on byte ranges. This blocks.
fn list(server: &Server) -> Result<Vec<Lock>> {
    let path = |file| {
        server
            .store()
            .run(|step| history::last_path_to(step, file))
            .map(|object_path| object_path.to_string())
    };
    let mut all = Vec::new();
    for (file, peer, mode) in server.locks().claims().list() {
        let mode = match mode {
            claims::Mode::Read => "read",
            claims::Mode::Write => "write",
            claims::Mode::Cowrite => "cowrite",
        };
        all.push(Lock {
            path: path(file)?,
            peer,
            mode: mode.into(),
            enforced: true,
            process: None,
            start: 0,
            last: None,
        });
    }
    for ((_, file), lock) in
        server.locks().ranges().list().into_iter().filter(|((view, _), _)| *view == View::Present)
    {
        let mode = if lock.mode == Some(ranges::Mode::Shared) { "read" } else { "write" };
        let (start, last) =
            (*lock.bytes.start(), Some(*lock.bytes.end()).filter(|&last| last < i64::MAX as u64));
        let (peer, process) =
            (server.activity().peer(lock.owner.session), Some(lock.owner.process));
        all.push(Lock {
            path: path(file)?,
            peer,
            mode: mode.into(),
            enforced: false,
            process,
            start,
            last,
        });
    }
    all.sort_by(|a, b| (&a.path, a.start).cmp(&(&b.path, b.start)));
    Ok(all)
}

/// Removes a file's locks, and has mounts drop it from their caches. Fails if it had no lock.
fn break_all(server: &Server, file: ObjectId) -> Result<()> {
    let had_any = server.locks().break_all(file);
    server.mounts().invalidate(file, None);
    had_any.then_some(()).ok_or(Fault::Explained(Errno::NOLCK, "it has no lock"))
}
