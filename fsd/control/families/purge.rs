//! `purge`: erases from history every file that a path has named, and their bytes from the image.

use crate::{
    base::fault::{Cancel, Fault, Result},
    control::{
        answer::Answer,
        family::{Family, Invocation, Next},
        shared::routes::{self, UserRoute},
    },
    namespace::{attachment::Attachment, rights},
    services::server::Server,
};
use granta_store::history::purge::Subjects;
use granta_wire::{Errno, control::BadCommand, report::Outcome};
use std::sync::Arc;

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
}

impl Family for Command {
    const USAGES: &[&str] = &["purge PATH"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path] = *words else { return Ok(None) };
        Ok(Some(Self { path: path.into() }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::tree_administrator(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let user_routes = invocation.step(|cx, gate| routes::find(cx, start, &self.path, gate))?;
        Ok(Next::background(move |server, cancel, answer| {
            purge(server, &user_routes, cancel, answer)
        }))
    }
}

/// Purges what the routes have named, on every member that may have it. The answer has the report
/// even if the command fails. This blocks.
fn purge(
    server: &Arc<Server>,
    user_routes: &[UserRoute],
    cancel: &Cancel,
    answer: &mut Answer,
) -> Result<()> {
    let routes = Vec::from_iter(user_routes.iter().map(|user_route| user_route.route.clone()));
    let subjects = Subjects::along(server.store(), &routes)?;
    if subjects.files.is_empty() && subjects.any_index {
        return Err(Fault::Explained(
            Errno::ISDIR,
            "it has only ever been a directory; purge each file in it, by its path",
        ));
    }
    let report = server.cluster().purge(&routes, &subjects, cancel)?;
    answer.set(Outcome { purge: Some(report.clone()), ..Outcome::default() });
    if !report.obstacles.is_empty() {
        Err(Fault::Described(Errno::BUSY, report.obstacles.join("; ")))
    } else if report.files == 0 && !server.store().ladder.is_off() {
        Err(Fault::Explained(
            Errno::NOENT,
            "no such file, now or in history; check the path. Free space has been wiped all the \
             same",
        ))
    } else {
        Ok(())
    }
}
