//! `cluster` and `move`: reports on the members, forgets one, switches to the standby, or moves a
//! tree to a member.

use crate::{
    base::fault::Result,
    control::family::{Family, Invocation, Next},
    namespace::{attachment::Attachment, rights},
};
use granta_wire::{control::BadCommand, report::Outcome};

#[derive(Clone)]
pub(super) enum Command {
    /// Reports the health of etcd and of each member.
    Survey,
    /// Removes a member that has gone for good.
    Forget { name: Vec<u8> },
    /// Makes the standby the active server. If that works, the connection closes with no reply.
    Switch { is_forced: bool },
    /// Moves the tree at `path` to another member.
    Move { path: Vec<u8>, member: Vec<u8> },
}

impl Family for Command {
    const USAGES: &[&str] = &["cluster [forget NAME | switch [force]]", "move PATH SERVER"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"cluster"] => Self::Survey,
            [b"cluster", b"forget", name] => Self::Forget { name: name.into() },
            [b"cluster", b"switch"] => Self::Switch { is_forced: false },
            [b"cluster", b"switch", b"force"] => Self::Switch { is_forced: true },
            [b"move", path, member] => Self::Move { path: path.into(), member: member.into() },
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            // Anyone may ask, but only the administrator is shown addresses.
            Self::Survey => Ok(()),
            Self::Forget { .. } | Self::Switch { .. } => rights::administrator(user),
            Self::Move { .. } => rights::tree_administrator(user),
        }
    }

    fn defers_check(&self) -> bool {
        matches!(self, Self::Move { .. })
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        Ok(match self {
            Self::Survey => {
                let shows_addresses = invocation.user().is_administrator();
                Next::background(move |server, _, answer| {
                    let cluster = Some(server.cluster().survey(shows_addresses)?);
                    answer.set(Outcome { cluster, ..Outcome::default() });
                    Ok(())
                })
            }
            Self::Forget { name } => Next::background(|server, _, _| server.cluster().forget(name)),
            Self::Switch { is_forced } => Next::background(move |server, cancel, _| {
                Err(server.pair()?.switch(is_forced, cancel))
            }),
            Self::Move { path, member } => {
                let top = invocation.step(|cx, gate| gate.resolve(cx, start, &path)?.index())?;
                Next::background(move |server, cancel, _| {
                    server.cluster().move_tree(top, &member, cancel)
                })
            }
        })
    }
}
