//! `log` lists the versions that a path has had, and `previous` only its state before its last change.
//!
//! They come from the directory that the path's last name is in now, and from the directories that
//! were in its place before.
//!
//! Invariants: reading the path at the time that is listed for a version shows that version.

use crate::{
    base::fault::{Cancel, Result, require},
    control::{
        family::{Family, Invocation, Next},
        shared::routes::{self, UserRoute},
    },
    namespace::{
        access,
        attachment::Attachment,
        context::{Context, run},
        permission::Permission,
        rights,
        time::{self, VERSIONS_PER_STEP, is_current, may_see_version},
        walk::resolve,
    },
    services::server::Server,
};
use granta_store::{
    Error, Instant, ObjectId, RetainedBy, View,
    history::{
        self, deletion,
        lineage::{self, Binding},
        versions::{self, Version},
    },
};
use granta_wire::{
    Errno,
    control::BadCommand,
    report::{self, Outcome},
};
use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::Range,
};

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    /// Whether to list only the state from before the last change.
    only_previous: bool,
}

impl Family for Command {
    const USAGES: &[&str] = &["log PATH", "previous PATH"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [verb, path] = *words else { return Ok(None) };
        Ok(Some(Self { path: path.into(), only_previous: verb == b"previous" }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::history(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let user_routes = invocation.step(|cx, gate| routes::find(cx, start, &self.path, gate))?;
        Ok(Next::background(move |server, cancel, answer| {
            let mut lines = lines(server, &user_routes)?;
            if self.only_previous {
                let previous = previous(server, &lines, cancel)?;
                lines = previous.into_iter().map(|line| (line.version.at, line)).collect();
            }
            let versions = Some(report(server, lines)?);
            answer.set(Outcome { versions, ..Outcome::default() });
            Ok(())
        }))
    }
}

/// A deletion is listed at the first instant that shows it, if there is one this soon after it.
const DELETION_NANOS: u64 = 1_000_000_000;

/// One version in the list.
#[derive(Clone)]
struct Line {
    /// Its `at` and `unlinked` say when the path led to it, which may be only a part of its life.
    version: Version,
    is_current: bool,
}

/// Lists the versions of a name that began inside `span`, excluding its very start. `each` converts
/// a version or leaves it out. It takes one step of the store for each batch. This blocks.
fn gather<T>(
    server: &Server,
    user_route: &UserRoute,
    (index, name): (ObjectId, &[u8]),
    span: Range<Instant>,
    mut each: impl FnMut(&mut Context<'_, '_>, &Version) -> Result<Option<T>>,
) -> Result<Vec<T>> {
    let (mut found, mut after) = (Vec::new(), Some(span.start));
    while let Some(from) = after {
        let more;
        (more, after) = run(server, &user_route.viewer, |cx| {
            let (mut batch, mut more) =
                (versions::list(cx.step, index, name, from, VERSIONS_PER_STEP)?, Vec::new());
            batch.retain(|version| version.at < span.end);
            for version in &batch {
                more.extend(each(cx, version)?);
            }
            Ok((more, batch.get(VERSIONS_PER_STEP - 1).map(|last| last.at)))
        })?;
        found.extend(more);
    }
    Ok(found)
}

/// The versions in the directory that the path's last name is in now. `None` if it never had the
/// name.
fn own_lines(server: &Server, user_route: &UserRoute, name: &[u8]) -> Result<Option<Vec<Line>>> {
    let index = user_route.route.start;
    let has_had = run(server, &user_route.viewer, |cx| {
        access::directory(cx, index, Permission::EXECUTE)?;
        let since = cx.earliest(index)?;
        Ok(versions::has_had(cx.step, index, name, since)?)
    })?;
    let line = |cx: &mut Context<'_, '_>, version: &Version| {
        let is_current = is_current(cx, version)?;
        Ok(may_see_version(cx, index, version)?
            .then(|| Line { version: version.clone(), is_current }))
    };
    let all = Instant::default()..Instant::NEVER;
    has_had.then(|| gather(server, user_route, (index, name), all, line)).transpose()
}

/// The first instant in `life` that the user may see, provided that the route led to `object` then.
fn first_visible(
    cx: &mut Context<'_, '_>,
    user_route: &UserRoute,
    object: ObjectId,
    life: &Range<Instant>,
) -> Result<Option<Instant>> {
    let mut look = || -> Result<_> {
        let start = user_route.route.start;
        let life = life.start.max(cx.earliest(start)?)..life.end;
        let Some(at) = history::earliest_in(cx.step, &life)? else { return Ok(None) };
        access::directory(cx, start, Permission::EXECUTE)?;
        time::enter(cx, start, View::Past(at, RetainedBy::History), start)?;
        let found = resolve(cx, start, &user_route.route.names.join(&b'/'))?.object()?;
        Ok((found == object).then_some(at))
    };
    match look() {
        Err(fault) if matches!(fault.errno(), Errno::NOENT | Errno::ACCESS | Errno::REMOTE) => {
            Ok(None)
        }
        seen => seen,
    }
}

/// The versions that the path had in a directory which is no longer on it. Each comes with the time
/// at which it began in that directory, which may be before the path led there.
fn former_lines(
    server: &Server,
    user_route: &UserRoute,
    binding: &Binding,
) -> Result<Vec<(Instant, Line)>> {
    let Binding { edge, life, .. } = binding;
    let first =
        server.store().run(|step| versions::covering(step, edge.index, &edge.name, life.start))?;
    let keep = |_: &mut Context<'_, '_>, version: &Version| Ok(Some(version.clone()));
    let later = gather(server, user_route, (edge.index, &edge.name), life.clone(), keep)?;
    let (mut lines, mut end) = (Vec::new(), life.end);
    for version in first.into_iter().chain(later).rev() {
        let span = version.at.max(life.start)..std::mem::replace(&mut end, version.at);
        if let Some(at) = run(server, &user_route.viewer, |cx| {
            first_visible(cx, user_route, version.object, &span)
        })? {
            let unlinked = Some(life.end).filter(|&end| end < Instant::NEVER);
            let shown = Version { at, unlinked, ..version };
            lines.push((version.at, Line { version: shown, is_current: false }));
        }
    }
    Ok(lines)
}

/// `rm -r` deletes a tree in many steps, and nobody wants to restore it half deleted. So for each
/// such run of removals, this replaces the directory's versions with the last one from before it.
fn show_whole_trees(server: &Server, lines: &mut BTreeMap<Instant, Line>) -> Result<()> {
    let mut trees = BTreeMap::new();
    for line in lines.values().filter(|line| line.version.attr.is_index()) {
        let end = line.version.unlinked.unwrap_or(Instant::NEVER);
        trees.entry((line.version.object, end)).or_insert_with(|| line.clone());
    }
    for ((top, end), first) in trees {
        for removals in deletion::whole_states(server.store(), top, &(first.version.at..end))? {
            let partial = lines.extract_if(removals.clone(), |_, line| line.version.object == top);
            partial.for_each(drop);
            let version = Version { at: removals.start, ..first.version.clone() };
            lines.insert(removals.start, Line { version, is_current: false });
        }
    }
    Ok(())
}

/// The time to list for a name that was removed at `unlinked`. History shows a time as the instant
/// before it, which may still have the name, so this prefers an instant just after. `next` is when
/// the name's next version began.
fn deletion_time(server: &Server, unlinked: Instant, next: Option<Instant>) -> Result<Instant> {
    let end =
        Instant(unlinked.0.saturating_add(DELETION_NANOS)).min(next.unwrap_or(Instant::NEVER));
    let shown = server.store().run(|step| match history::at(step, end) {
        Err(Error::Refused(_)) => Ok(None),
        fixed => fixed.and_then(|_| history::earliest_in(step, &(unlinked..end))),
    });
    Ok(shown?.unwrap_or(unlinked))
}

/// Lists the versions that the routes have led to, oldest first. This blocks.
fn lines(server: &Server, user_routes: &[UserRoute]) -> Result<BTreeMap<Instant, Line>> {
    // A directory's present version needs an instant.
    history::mark_if_possible(server.store())?;
    let (mut found, mut is_known) = (BTreeMap::new(), false);
    let (own, former): (Vec<_>, Vec<_>) =
        user_routes.iter().partition(|user_route| user_route.route.names.len() == 1);
    for user_route in &own {
        if let Some(lines) = own_lines(server, user_route, &user_route.route.names[0])? {
            is_known = true;
            found.extend(
                lines.into_iter().map(|line| ((line.version.at, line.version.object), line)),
            );
        }
    }
    for user_route in former {
        let bindings = lineage::trace(server.store(), &user_route.route)?.bindings.into_iter();
        for binding in bindings.filter(|of| own.iter().all(|own| own.route.start != of.edge.index))
        {
            for (began, line) in former_lines(server, user_route, &binding)? {
                found.entry((began, line.version.object)).or_insert(line);
            }
        }
    }
    require(is_known || !found.is_empty(), Errno::NOENT)?;
    let mut lines = found.into_values().map(|line| (line.version.at, line)).collect();
    show_whole_trees(server, &mut lines)?;
    Ok(lines)
}

/// The state of the path from before its last change. This blocks.
fn previous(
    server: &Server,
    lines: &BTreeMap<Instant, Line>,
    cancel: &Cancel,
) -> Result<Option<Line>> {
    let mut earlier = lines.values().rev().filter(|line| !line.is_current);
    let Some(Line { version: current, .. }) = lines.values().find(|line| line.is_current) else {
        return Ok(earlier.next().cloned());
    };
    let is_same = |line: &&Line| line.version.object == current.object;
    if !current.attr.is_index() {
        // `slow >file` leaves versions that its writer had not finished.
        let is_whole = |line: &&Line| {
            !line.version.attr.unfinished || current.attr.unfinished || !is_same(line)
        };
        return Ok(earlier.clone().find(is_whole).or(earlier.next()).cloned());
    }
    // A directory's versions say nothing of edits below it, which going back to one would undo.
    let named =
        earlier.clone().take_while(is_same).last().map_or(current.at, |line| line.version.at);
    let (store, top) = (server.store(), current.object);
    let at = match deletion::whole_states(store, top, &(named..Instant::NEVER))?.first() {
        Some(removals) => Some(removals.start),
        None => {
            let changed = history::last_change(store, top, &mut server.paced(cancel))?;
            store.run(|step| history::latest_in(step, &(named..changed)))?
        }
    };
    let state = at.map(|at| Line { version: Version { at, ..current.clone() }, is_current: false });
    Ok(state.or_else(|| earlier.find(|line| !is_same(line)).cloned()))
}

fn report(server: &Server, lines: BTreeMap<Instant, Line>) -> Result<Vec<report::Version>> {
    let (name, mut ends) = (|at| time::name(server.store(), at), BTreeMap::new());
    for unlinked in lines.values().filter_map(|line| line.version.unlinked) {
        if let Entry::Vacant(end) = ends.entry(unlinked) {
            let next = lines.range(unlinked..).next().map(|(&at, _)| at);
            let is_replaced = next == Some(unlinked);
            end.insert(if is_replaced { unlinked } else { deletion_time(server, unlinked, next)? });
        }
    }
    let report = lines.into_values().map(|Line { version, is_current }| report::Version {
        time: name(version.at),
        object: version.object.0,
        directory: version.attr.is_index(),
        size: version.attr.size,
        current: is_current,
        unlinked: version.unlinked.map(|unlinked| name(ends[&unlinked])),
    });
    Ok(report.collect())
}
