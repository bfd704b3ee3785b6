//! `preserve`, `delete` and `rehome`: the changes to directory entries that 9P has no message for.
//!
//! A directory can have several entries. It appears as a directory through one, its *home*. The
//! others are *stubs*, which appear as symlinks.

use crate::{
    base::fault::{Fault, Result, require},
    control::{
        family::{Family, Invocation, Next},
        gate::Gate,
    },
    namespace::{
        attachment::Attachment,
        context::{Context, run},
        entries, rights,
        walk::resolve,
    },
};
use granta_store::{
    ObjectId, View,
    index::{Edge, Removal},
    portal,
};
use granta_wire::{Errno, capability::Capability, control::BadCommand};
use std::sync::Arc;

#[derive(Clone)]
pub(super) enum Command {
    /// Gives the object at `target` another name.
    Preserve { target: Vec<u8>, path: Vec<u8> },
    /// Gives a name to the object of a capability, which may be another member's.
    PreserveCapability { capability: Capability, path: Vec<u8> },
    /// Removes a name, even that of a directory which is not empty.
    Delete { path: Vec<u8> },
    /// Makes a stub the home of its directory.
    Rehome { path: Vec<u8> },
}

impl Family for Command {
    const USAGES: &[&str] = &["preserve TARGET PATH", "delete PATH", "rehome PATH"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        Ok(Some(match *words {
            [b"preserve", target, path] if Capability::looks_like(target) => {
                Self::PreserveCapability {
                    capability: Capability::parse(target)?,
                    path: path.into(),
                }
            }
            [b"preserve", target, path] => {
                Self::Preserve { target: target.into(), path: path.into() }
            }
            [b"delete", path] => Self::Delete { path: path.into() },
            [b"rehome", path] => Self::Rehome { path: path.into() },
            _ => return Ok(None),
        }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        match self {
            Self::Preserve { .. }
            | Self::PreserveCapability { .. }
            | Self::Delete { .. }
            | Self::Rehome { .. } => rights::write(user),
        }
    }

    fn works_in_any_view(&self) -> bool {
        true
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let server = invocation.server();
        let is_remote = |capability: &Capability| {
            server.cluster().is_member()
                && capability.claim.server != server.grants().keys().fingerprint
        };
        match self {
            Self::Preserve { target, path } => {
                invocation.step(|cx, gate| preserve(cx, gate, start, &target, &path))?
            }
            Self::PreserveCapability { capability, path } if is_remote(&capability) => {
                return preserve_remote(invocation, capability, &path);
            }
            Self::PreserveCapability { capability, path } => invocation.step(|cx, gate| {
                let (directory, name) = gate.resolve_parent(cx, start, &path)?;
                let (object, grant) = cx.server.grants().redeem_for_edge(cx.step, &capability)?;
                entries::preserve(cx, directory, name, object, Some(grant))
            })?,
            Self::Delete { path } => invocation.step(|cx, gate| {
                let edge = find_edge(cx, gate, start, &path)?;
                entries::remove(cx, &edge, Removal::Force)
            })?,
            Self::Rehome { path } => invocation.step(|cx, gate| {
                let edge = find_edge(cx, gate, start, &path)?;
                entries::rehome(cx, &edge)
            })?,
        }
        Ok(Next::Done)
    }
}

fn find_edge(cx: &mut Context<'_, '_>, gate: &Gate, start: ObjectId, path: &[u8]) -> Result<Edge> {
    let (directory, name) = gate.resolve_parent(cx, start, path)?;
    entries::named(cx, directory, name)
}

/// Adds the name `path` for the object at `target`. The user must reach both with the same
/// authority, or the new name would keep giving access after a capability was revoked.
fn preserve(
    cx: &mut Context<'_, '_>,
    gate: &Gate,
    start: ObjectId,
    target: &[u8],
    path: &[u8],
) -> Result<()> {
    require(!target.is_empty(), Errno::NOENT)?;
    let here = Arc::clone(&cx.attachment);
    let target = resolve(cx, start, target)?.object()?;
    let there = Arc::clone(&cx.attachment);
    cx.act_as(&here)?;
    let (directory, name) = gate.resolve_parent(cx, start, path)?;
    rights::pair(&there, &cx.attachment)?;
    entries::preserve(cx, directory, name, target, None)
}

/// Makes a portal at `path` to an object of another member.
fn preserve_remote(
    invocation: &mut Invocation<'_, '_>,
    capability: Capability,
    path: &[u8],
) -> Result<Next> {
    let start = invocation.start();
    let (index, name, user) = invocation.step(|cx, gate| {
        let (directory, name) = gate.resolve_parent(cx, start, path)?;
        entries::check_may_add(cx, directory.index()?, name)?;
        Ok((directory.index()?, name.to_vec(), Arc::clone(&cx.attachment)))
    })?;
    if user.view != View::Present {
        return Err(Fault::Explained(
            Errno::XDEV,
            "a link to another server cannot be made in a transaction; make it outside one",
        ));
    }
    Ok(Next::background(move |server, _, _| {
        server.cluster().import(capability, &|id, member, target_info| {
            run(server, &user, |cx| {
                entries::check_may_add(cx, index, &name)?;
                Ok(portal::make(cx.step, (index, &name), id, member, target_info).map(drop)?)
            })
        })
    }))
}
