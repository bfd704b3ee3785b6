//! Finds where to look for all the files that a path has ever named, for `log` and `purge`.
//!
//! A *route* is a directory that exists now, and a list of names below it. Since directories get
//! renamed and replaced, `/a/b/f` has three: `a/b/f` from the root, `b/f` from today's `a`, and `f`
//! from today's `b`. Each may have led to different files in the past.

use crate::{
    base::fault::{Fault, Result},
    control::{family::PRESENT_ONLY, gate::Gate},
    namespace::{attachment::Attachment, context::Context, place::Place, walk::resolve},
};
use granta_store::{ObjectId, history::lineage::Route};
use granta_wire::{Errno, control::DIRECTORY};
use std::{cmp::Reverse, sync::Arc};

/// A route, with the user's authority in the directory that it starts from.
#[derive(Clone)]
pub(crate) struct UserRoute {
    pub route: Route,
    pub viewer: Arc<Attachment>,
}

/// Splits a path into names. `.granta/via/NAME`, which goes through a stub, becomes plain `NAME`.
/// Any other path through `.granta` is refused.
fn names(path: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut parts = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    let mut names = Vec::new();
    while let Some(name) = parts.next() {
        if name != DIRECTORY {
            names.push(name.to_vec());
        } else if parts.next() != Some(b"via") {
            return Err(PRESENT_ONLY);
        }
    }
    Ok(names)
}

/// The longer routes that end with this one: one from each directory above its start. They stop at
/// the user's root, except for the administrator.
fn above(cx: &mut Context<'_, '_>, user_route: &UserRoute) -> Result<Vec<UserRoute>> {
    cx.act_as(&user_route.viewer)?;
    let (mut route, mut user_routes) = (user_route.route.clone(), Vec::<UserRoute>::new());
    while (route.start != user_route.viewer.root() || user_route.viewer.is_administrator())
        && let Some(home) = Place::directory(route.start).edge(cx)?
        && user_routes.iter().all(|user_route| user_route.route.start != home.index)
    {
        route = Route::new(home.index, [vec![home.name.to_vec()], route.names].concat());
        user_routes.push(UserRoute { route: route.clone(), viewer: user_route.viewer.clone() });
    }
    Ok(user_routes)
}

/// Returns a route from each directory that is on the path now, or above it, with the longest
/// first. The path itself need not exist any more.
pub(crate) fn find(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    gate: &Gate,
) -> Result<Vec<UserRoute>> {
    let root: &[u8] = if path.starts_with(b"/") { b"/" } else { b"" };
    let (mut index, names) = (resolve(cx, start, root)?.index()?, names(path)?);
    let mut user_routes = Vec::new();
    for rest in (0..=names.len()).map(|depth| &names[depth..]) {
        gate.check(&cx.attachment)?;
        let is_direct = rest.iter().all(|name| name != b"..");
        let user_route = UserRoute {
            route: Route::new(index, rest.to_vec()),
            viewer: Arc::clone(&cx.attachment),
        };
        user_routes.extend(is_direct.then_some(user_route));
        let Some(name) = rest.first().filter(|_| rest.len() > 1 || !is_direct) else { break };
        match resolve(cx, index, name).and_then(Place::index) {
            Ok(next) => index = next,
            Err(fault) if is_direct && matches!(fault.errno(), Errno::NOENT | Errno::NOTDIR) => {
                break;
            }
            Err(fault) => return Err(fault),
        }
    }
    for end in [user_routes.first().cloned(), user_routes.last().cloned()].into_iter().flatten() {
        user_routes.extend(above(cx, &end)?);
    }
    user_routes.retain(|user_route| !user_route.route.names.is_empty());
    user_routes.sort_by_key(|user_route| {
        (Reverse(user_route.route.names.len()), user_route.route.clone())
    });
    user_routes.dedup_by(|a, b| a.route == b.route);
    if user_routes.is_empty() {
        return Err(Fault::Explained(
            Errno::INVAL,
            "the root has no name, and so no versions; give the path of something in it",
        ));
    }
    Ok(user_routes)
}
