//! Lookups in the hidden `.granta` of a directory, and the contents of its read-only files.
//!
//! `via/NAME` is the target of the stub NAME, and `why/NAME` lists the entries that keep NAME
//! alive. The parts of `.granta` that show history are in `time`, and transactions are in `txn`.

use super::{
    access,
    call::Call,
    context::Context,
    handle::Handle,
    permission::Permission,
    place::{Control, Place},
    time, txn,
};
use crate::{
    base::{
        fault::{Result, require},
        json::json,
    },
    services::status,
};
use granta_store::{
    EdgeId, ObjectId, account, compression, history,
    index::{self, Edge},
    object,
};
use granta_wire::{
    Errno, Name,
    control::DIRECTORY,
    report::{Quota, Why, WhyEdge},
};
use std::sync::Arc;

/// The most entries that a file in `why/` lists.
const WHY_EDGES_MAX: usize = 1000;

/// The place that a directory's entry appears as in its `via/` or `why/`. `None` if it does not
/// appear: `via/` has only the stubs.
pub(crate) fn place_of_edge(directory: Control, edge: &Edge) -> Option<Place> {
    match directory {
        Control::Via => edge.is_stub().then(|| Place::nameless(edge.target, edge.kind)),
        _ => Some(Place::Control { index: edge.index, file: Control::WhyOf(edge.target) }),
    }
}

/// Looks up `name` in `from`, which is the `.granta` of `index` or a directory below that.
pub(crate) fn walk_name(
    cx: &mut Context<'_, '_>,
    index: ObjectId,
    from: Control,
    name: Name<'_>,
) -> Result<Place> {
    let file = match (from, name) {
        (Control::Directory, b"..") => return Ok(Place::directory(index)),
        (Control::Directory, _) => Control::named(name, cx.step.view()).ok_or(Errno::NOENT)?,
        (Control::VersionsOf(_), b"..") => Control::Versions,
        (Control::TxnOf(_), b"..") => Control::Txn,
        (_, b"..") => Control::Directory,
        (Control::At | Control::Snap | Control::Versions | Control::VersionsOf(_), _) => {
            return time::walk_name(cx, index, from, name);
        }
        (Control::Txn | Control::TxnOf(_), _) => return txn::walk_name(cx, index, from, name),
        (Control::Why, DIRECTORY) => Control::WhyOf(index),
        _ => {
            access::directory(cx, index, Permission::EXECUTE)?;
            let edge = cx.lookup(index, name)?;
            let place = place_of_edge(from, &edge).ok_or(Errno::NOENT)?;
            return if from == Control::Via { cx.cross(&edge) } else { Ok(place) };
        }
    };
    Ok(Place::Control { index, file })
}

/// The JSON of a read-only control file. It is made once, when the file is opened.
pub(crate) fn text(
    call: &mut Call<'_>,
    handle: &Handle,
    index: ObjectId,
    file: Control,
) -> Result<Vec<u8>> {
    Ok(match file {
        Control::WhyOf(object) => json(&call.step(handle, |cx| why(cx, object))?),
        Control::Id => {
            let server = u128::from_be_bytes(call.server.grants().keys().fingerprint.0);
            json(&serde_json::json!({ "server": format!("{server:032x}"), "object": index.0 }))
        }
        Control::Paranoia => json(&call.step(handle, |cx| Ok(index::paranoia(cx.step, index)?))?),
        Control::Quota => {
            let account = call.step(handle, |cx| Ok(account::of(cx.step, index)?))?;
            json(&account.map_or_else(Quota::default, |account| Quota {
                bytes: Some(account.usage.bytes),
                limit_bytes: account.quota.bytes,
                objects: Some(account.usage.objects),
                limit_objects: account.quota.objects,
            }))
        }
        Control::Status => {
            let (oldest, method) = call.step(handle, |cx| {
                Ok((history::oldest(cx.step)?, compression::get(cx.step, ObjectId::ROOT)?))
            })?;
            let mut full =
                status::complete(call.server, status::summary(call.server, oldest), method);
            // A capability must be for the whole store, and even then does not show the host's
            // paths.
            if handle.attachment.authority.is_granted() {
                require(handle.attachment.root == ObjectId::ROOT, Errno::ACCESS)?;
                full.status.replicas.iter_mut().for_each(|replica| replica.image.clear());
                full.unencrypted_replicas.iter_mut().for_each(String::clear);
            }
            json(&full)
        }
        _ => return Err(Errno::BADF.into()),
    })
}

/// Lists the entries that lead to `object`. Under a grant, those outside the granted tree are
/// neither shown nor counted. A path that the user could not find by listing is withheld.
fn why(cx: &mut Context<'_, '_>, object: ObjectId) -> Result<Why> {
    let (is_granted, top) = (cx.attachment.authority.is_granted(), cx.attachment.top().root);
    let mut edges = Vec::new();
    for edge in index::edges_to(cx.step, object, EdgeId::default(), WHY_EDGES_MAX)? {
        // A stub's grant may have switched the user. That user applies only to entries beyond the
        // stub. Entries in the tree that the client attached are judged as the original user.
        let viewers = [cx.attachment.top(), &cx.attachment].map(Arc::clone);
        let viewer = if !is_granted || index::is_within(cx.step, edge.index, top)? {
            &viewers[0]
        } else if cx.may_see(edge.index)? {
            &viewers[1]
        } else {
            continue;
        };
        let mut object_path = index::path_to(cx.step, viewer.root, edge.index)?;
        let path = if may_list_all(&mut Context::new(cx.step, viewer, cx.server), &object_path)? {
            object_path.start =
                if object_path.start == top { ObjectId::ROOT } else { object_path.start };
            object_path.names.push(edge.name.to_vec());
            object_path.to_string()
        } else {
            format!("<object {}>/?", edge.index)
        };
        edges.push(WhyEdge { path, index: edge.index.0, home: edge.is_home });
    }
    let edge_count =
        if is_granted { edges.len() as u64 } else { object::attr(cx.step, object)?.links.into() };
    Ok(Why { object: object.0, is_root: object == ObjectId::ROOT, edge_count, edges })
}

/// Whether the user may list every directory on `object_path`, and so could learn its names anyway.
fn may_list_all(cx: &mut Context<'_, '_>, object_path: &index::ObjectPath) -> Result<bool> {
    let from = cx.attachment.root;
    if object_path.start != from && from != ObjectId::ROOT {
        return Ok(false);
    }
    let (mut at, mut names) = (Some(object_path.start), object_path.names.iter());
    while let Some(index) = at.filter(|_| !cx.attachment.is_superuser()) {
        let attr = object::attr(cx.step, index)?;
        if !access::allows(cx, index, &attr, Permission::READ | Permission::EXECUTE)? {
            return Ok(false);
        }
        at = names
            .next()
            .map(|name| index::lookup(cx.step, index, name))
            .transpose()?
            .map(|edge| edge.target);
    }
    Ok(true)
}
