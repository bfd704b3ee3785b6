//! Listing locks, and breaking them.

use crate::{
    claims,
    fault::{Fault, Result},
    locks,
    server::Server,
};
use granta_store::{ObjectId, View, history};
use granta_wire::{Errno, report::Lock};

/// This blocks.
pub fn list(server: &Server) -> Result<Vec<Lock>> {
    let path =
        |file| server.store.run(|tx| history::trail(tx, file)).map(|trail| trail.to_string());
    let mut all = Vec::new();
    for (file, peer, mode) in server.claims.list() {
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
        server.locks.list().into_iter().filter(|((view, _), _)| *view == View::Present)
    {
        let mode = if lock.mode == Some(locks::Mode::Shared) { "read" } else { "write" };
        let (start, last) =
            (*lock.bytes.start(), Some(*lock.bytes.end()).filter(|&last| last < i64::MAX as u64));
        let (peer, process) = (server.activity.peer(lock.owner.session), Some(lock.owner.process));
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

pub fn break_all(server: &Server, file: ObjectId) -> Result<()> {
    let had_any = server.claims.break_all(file) | server.locks.break_all((View::Present, file));
    server.mounts.disturb(file, None);
    had_any.then_some(()).ok_or(Fault::Explained(Errno::NOLCK, "it has no lock"))
}
