//! `snapshot`: makes, deletes and lists snapshots. In a cluster, one is made or deleted on every
//! member, unless the command says `local`.

use crate::{
    base::fault::{Fault, Result},
    control::family::{Family, Invocation, Next},
    namespace::{attachment::Attachment, context::Context, rights, time},
};
use granta_store::{
    Instant, Store, Timestamp,
    history::snapshot::{self, Snapshot},
    index::printable,
};
use granta_wire::{
    Errno,
    control::BadCommand,
    report::{self, Outcome},
    when,
};

#[derive(Clone)]
pub(super) enum Command {
    /// Without a name, the snapshot is named after its time.
    Create {
        name: Option<Vec<u8>>,
        is_local: bool,
    },
    Delete {
        name: Vec<u8>,
        is_local: bool,
    },
    List,
}

impl Family for Command {
    const USAGES: &[&str] = &["snapshot [local] create [NAME]|[local] delete NAME|list"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let (is_local, rest) = match words {
            [_, b"local", rest @ ..] => (true, rest),
            _ => (false, &words[1..]),
        };
        Ok(Some(match *rest {
            [b"create"] => Self::Create { name: None, is_local },
            [b"create", name] => Self::Create { name: Some(name.into()), is_local },
            [b"delete", name] => Self::Delete { name: name.into(), is_local },
            [b"list"] if !is_local => Self::List,
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            Self::Create { .. } | Self::Delete { .. } => rights::administrator(user),
            Self::List => rights::history(user),
        }
    }

    fn defers_check(&self) -> bool {
        // Without other members, the check comes inside the step, so that a view which has ended is
        // reported first.
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let is_member = invocation.server().cluster().is_member();
        match self {
            Self::Create { name, is_local: false } if is_member => {
                invocation.gate().check(invocation.user())?;
                let name = name.unwrap_or_else(default_name);
                Ok(Next::background(move |server, _, answer| {
                    let made = server.cluster().create_snapshot(&name)?;
                    answer.set(describe(server.store(), [made]));
                    Ok(())
                }))
            }
            Self::Create { name, .. } => {
                let made = invocation.step(|cx, gate| {
                    gate.check(&cx.attachment)?;
                    let made =
                        snapshot::create(cx.step, &name.clone().unwrap_or_else(default_name))?;
                    Ok(describe(cx.server.store(), [made]))
                })?;
                invocation.answer(made);
                Ok(Next::sync())
            }
            Self::Delete { name, is_local: false } if is_member => {
                invocation.gate().check(invocation.user())?;
                let snapshot = invocation.step(|cx, _| find(cx, &name))?;
                Ok(Next::background(move |server, _, _| {
                    server.cluster().delete_snapshot(&snapshot)
                }))
            }
            Self::Delete { name, .. } => {
                invocation.step(|cx, gate| {
                    gate.check(&cx.attachment)?;
                    find(cx, &name)?;
                    Ok(snapshot::delete(cx.step, &name)?)
                })?;
                Ok(Next::sync())
            }
            Self::List => {
                let listed = invocation.step(|cx, gate| {
                    gate.check(&cx.attachment)?;
                    let since = cx.shared_since(start)?;
                    let shared =
                        snapshot::list(cx.step)?.into_iter().filter(|made| made.at >= since);
                    Ok(describe(cx.server.store(), shared))
                })?;
                invocation.answer(listed);
                Ok(Next::Done)
            }
        }
    }
}

/// The present time, written as the names of instants are.
fn default_name() -> Vec<u8> {
    when::name(Instant::from(Timestamp::now()).0).into()
}

fn find(cx: &mut Context<'_, '_>, name: &[u8]) -> Result<Snapshot> {
    snapshot::find(cx.step, name)?
        .ok_or(Fault::Explained(Errno::NOENT, "there is no such snapshot"))
}

fn describe(store: &Store, snapshots: impl IntoIterator<Item = Snapshot>) -> Outcome {
    let each = |snapshot: Snapshot| report::Snapshot {
        name: printable(&snapshot.name),
        time: time::name(store, snapshot.made),
    };
    Outcome { snapshots: Some(snapshots.into_iter().map(each).collect()), ..Outcome::default() }
}
