//! Where in the present to start from, to find all that a path has named.

use crate::{
    base::fault::{Fault, Result},
    control::{family::PRESENT_ONLY, gate::Gate},
    namespace::{attachment::Attachment, context::Context, place::Place, walk::resolve},
};
use granta_store::{ObjectId, history::lineage::Route};
use granta_wire::{Errno, control::DIRECTORY};
use std::{cmp::Reverse, sync::Arc};

/// A route from a directory of the present, and who the user is there.
#[derive(Clone)]
pub(crate) struct UserRoute {
    pub route: Route,
    pub viewer: Arc<Attachment>,
}

/// The names of a path. A stub is named as it is in its directory.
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

/// The ways that lead to the start of one, from the directories above it.
fn above(cx: &mut Context<'_, '_>, way: &UserRoute) -> Result<Vec<UserRoute>> {
    cx.revert(&way.viewer)?;
    let (mut route, mut ways) = (way.route.clone(), Vec::<UserRoute>::new());
    while (route.start != way.viewer.root() || way.viewer.is_administrator())
        && let Some(home) = Place::directory(route.start).edge(cx)?
        && ways.iter().all(|way| way.route.start != home.index)
    {
        route = Route::new(home.index, [vec![home.name.to_vec()], route.names].concat());
        ways.push(UserRoute { route: route.clone(), viewer: way.viewer.clone() });
    }
    Ok(ways)
}

/// One way from each directory that is on the path now, or above it. The longest comes first. The
/// path need not lead anywhere any more.
pub(crate) fn find(
    cx: &mut Context<'_, '_>,
    start: ObjectId,
    path: &[u8],
    gate: &Gate,
) -> Result<Vec<UserRoute>> {
    let root: &[u8] = if path.starts_with(b"/") { b"/" } else { b"" };
    let (mut index, names) = (resolve(cx, start, root)?.index()?, names(path)?);
    let mut ways = Vec::new();
    for rest in (0..=names.len()).map(|depth| &names[depth..]) {
        gate.check(&cx.attachment)?;
        let is_direct = rest.iter().all(|name| name != b"..");
        let way = UserRoute {
            route: Route::new(index, rest.to_vec()),
            viewer: Arc::clone(&cx.attachment),
        };
        ways.extend(is_direct.then_some(way));
        let Some(name) = rest.first().filter(|_| rest.len() > 1 || !is_direct) else { break };
        match resolve(cx, index, name).and_then(Place::index) {
            Ok(next) => index = next,
            Err(fault) if is_direct && matches!(fault.errno(), Errno::NOENT | Errno::NOTDIR) => {
                break;
            }
            Err(fault) => return Err(fault),
        }
    }
    for end in [ways.first().cloned(), ways.last().cloned()].into_iter().flatten() {
        ways.extend(above(cx, &end)?);
    }
    ways.retain(|way| !way.route.names.is_empty());
    ways.sort_by_key(|way| (Reverse(way.route.names.len()), way.route.clone()));
    ways.dedup_by(|a, b| a.route == b.route);
    if ways.is_empty() {
        return Err(Fault::Explained(Errno::INVAL, "the root has no name, and so no versions"));
    }
    Ok(ways)
}
