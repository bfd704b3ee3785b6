//! The commands that need other members.

use super::{Sequel, history, reach, reach_parent};
use crate::{
    cluster::{ballot, edges, moving, report, revoking},
    fault::{Fault, Result},
    namespace::{entries, run},
    session::{Call, Handle, gate},
};
use granta_store::{ObjectId, View, portal};
use granta_wire::{
    Errno,
    control::{Command, Target},
};
use std::sync::Arc;

/// `None` if the command is for this server alone.
pub fn begin(
    call: &mut Call<'_>,
    handle: &Handle,
    start: ObjectId,
    command: &Command,
) -> Result<Option<Sequel>> {
    let (server, allowed) = (call.server, || gate::command(&handle.attachment, command));
    let is_member = server.cluster().is_ok();
    Ok(Some(match command {
        Command::Cluster => {
            let is_administrator = allowed().map(|()| handle.attachment.is_administrator())?;
            Box::new(move |server, _, outcome| {
                report::survey(server, is_administrator).map(|found| outcome.cluster = Some(found))
            })
        }
        Command::ClusterForget { name } => {
            let name = allowed().map(|()| name.clone())?;
            Box::new(|server, _, _| report::forget(server, name))
        }
        Command::Move { path, server: name } => {
            let (top, name) =
                (call.step(handle, |cx| reach(cx, start, path, command)?.index())?, name.clone());
            Box::new(move |server, cancel, _| moving::depart(server, top, &name, cancel))
        }
        Command::Revoke { grant } => {
            let Some(maker) = revoking::maker(server, grant) else { return Ok(None) };
            if !allowed().map(|()| handle.attachment.is_administrator())? {
                return Err(Fault::Explained(
                    Errno::PERM,
                    "another member has made that grant; revoke it there, or as the administrator",
                ));
            }
            let grant = *grant;
            Box::new(move |server, _, _| revoking::ask(server, maker, &grant))
        }
        Command::SnapshotCreate { name, is_local: false } if is_member => {
            let name = allowed().map(|()| history::snapshot_name(name.as_deref()))?;
            Box::new(move |server, _, outcome| {
                let made = ballot::create_snapshot(server, &name)?;
                outcome.snapshots = Some(vec![history::snapshot_report(&server.store, &made)]);
                Ok(())
            })
        }
        Command::SnapshotDelete { name, is_local: false } if is_member => {
            let snapshot = allowed()
                .and_then(|()| call.step(handle, |cx| history::find_snapshot(cx, name)))?;
            Box::new(move |server, _, _| ballot::delete_snapshot(server, &snapshot))
        }
        &Command::Preserve { target: Target::Capability(capability), ref path }
            if is_member && capability.claim.server != server.grants.keys.fingerprint =>
        {
            let (index, name, user) = call.step(handle, |cx| {
                let (directory, name) = reach_parent(cx, start, path, command)?;
                entries::check_vacancy(cx, directory.index()?, name)?;
                Ok((directory.index()?, name.to_vec(), Arc::clone(&cx.attachment)))
            })?;
            if user.view != View::Present {
                return Err(Fault::Explained(
                    Errno::XDEV,
                    "an edge to another server cannot be made in a transaction",
                ));
            }
            Box::new(move |server, _, _| {
                edges::import(server, capability, |id, member, likeness| {
                    run(server, &user, |cx| {
                        entries::check_vacancy(cx, index, &name)?;
                        Ok(portal::make(cx.tx, (index, &name), id, member, likeness).map(drop)?)
                    })
                })
            })
        }
        _ => return Ok(None),
    }))
}
