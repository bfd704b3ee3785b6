//! `deleted`: lists what has gone below a path. A deleted tree is one line, and what an undelete of
//! it would bring back is left out.

use crate::{
    base::fault::{Cancel, Fault, Result, require},
    control::{
        family::{Family, Invocation, Next, text},
        shared::{
            deleted::{self, Directory, Lost, Occupants, Search},
            past::{self, When},
        },
    },
    namespace::{attachment::Attachment, describe::exact, permission::Permission, rights, time},
};
use globset::{GlobBuilder, GlobMatcher};
use granta_store::{Instant, history::deletion, portal};
use granta_wire::{
    Errno,
    control::BadCommand,
    past::{Deletion, Deletions},
};
use std::{collections::BTreeMap, ffi::OsStr, os::unix::ffi::OsStrExt};

/// The most lines in an answer. The latest deletions are the ones that stay.
const LINES_MAX: usize = 200_000;

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    name: Option<Vec<u8>>,
    since: Option<Vec<u8>>,
    /// Whether only the path's own entries are listed.
    is_shallow: bool,
}

impl Family for Command {
    const USAGES: &[&str] = &["deleted PATH [name=GLOB] [since=WHEN] [shallow]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, ref options @ ..] = *words else { return Ok(None) };
        let mut it = Self { path: path.into(), name: None, since: None, is_shallow: false };
        for option in options {
            match (*option, option.strip_prefix(b"name="), option.strip_prefix(b"since=")) {
                (b"shallow", ..) => it.is_shallow = true,
                (_, Some(name), _) if it.name.is_none() => it.name = Some(name.into()),
                (_, _, Some(since)) if it.since.is_none() => it.since = Some(since.into()),
                _ => return Ok(None),
            }
        }
        Ok(Some(it))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::history(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let (start, user, gate) =
            (invocation.start(), invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let ((anchors, names), since) = gate.run(server, &user, |cx| {
                let path = past::anchors(cx, start, &self.path)?;
                let user = &path.0.last().ok_or(Errno::NOENT)?.user;
                gate.check(user).and_then(|()| cx.act_as(user))?;
                let since = self.since.as_ref().map(|since| past::read_when(cx, since));
                Ok((path, since.transpose()?))
            })?;
            let pattern = self.name.as_deref().map(Pattern::new).transpose()?;
            let (search, directories) = Search::descend(server, &anchors, &names)?;
            if directories.is_empty() {
                return Err(Fault::Explained(
                    Errno::NOENT,
                    "no directory is there, and history has none; give the directory that it was in",
                ));
            }
            let since = match since {
                // What was deleted at a snapshot's instant is not in the snapshot.
                Some(When::Snapshot(at)) => Instant(at.0.saturating_add(1)),
                Some(When::Time(at)) => at,
                None => Instant::default(),
            };
            let (lines, report) = Default::default();
            let walk = Walk { search, pattern, since, is_shallow: self.is_shallow, lines, report };
            answer.set(walk.run(directories, cancel)?);
            Ok(())
        }))
    }
}

/// A shell pattern for the last name of a path or, if it has a slash, for all of it.
struct Pattern {
    glob: GlobMatcher,
    has_slash: bool,
}

impl Pattern {
    fn new(pattern: &[u8]) -> Result<Self> {
        let glob = GlobBuilder::new(&text(pattern)).literal_separator(true).build();
        let glob = glob.map_err(|error| Fault::Described(Errno::INVAL, error.to_string()))?;
        Ok(Self { glob: glob.compile_matcher(), has_slash: pattern.contains(&b'/') })
    }

    fn matches(&self, path: &[u8], name: &[u8]) -> bool {
        self.glob.is_match(OsStr::from_bytes(if self.has_slash { path } else { name }))
    }
}

/// A path that has yet to be searched.
struct Pending {
    path: Vec<u8>,
    directories: Vec<Directory>,
    /// Whether a line stands for the deleted tree that it is part of.
    is_listed: bool,
}

struct Walk<'a> {
    search: Search<'a>,
    pattern: Option<Pattern>,
    since: Instant,
    is_shallow: bool,
    lines: BTreeMap<(Instant, Vec<u8>), Deletion>,
    report: Deletions,
}

impl Walk<'_> {
    fn run(mut self, directories: Vec<Directory>, cancel: &Cancel) -> Result<Deletions> {
        let mut pending = vec![Pending { path: Vec::new(), directories, is_listed: false }];
        let mut proceed = self.search.server.paced(cancel);
        while let Some(above) = pending.pop() {
            let mut all = Vec::new();
            for directory in &above.directories {
                require(proceed(), Errno::INTR)?;
                if self.may_list(directory, &above)? {
                    let (store, is_alone) =
                        (self.search.server.store(), above.directories.len() == 1);
                    let even_if_plain = !(is_alone && directory.exists());
                    let bindings = deletion::bindings(
                        store,
                        directory.index,
                        &directory.window,
                        even_if_plain,
                    )?;
                    all.extend(bindings.into_iter().map(|binding| (directory, binding)));
                }
            }
            all.sort_by(|(_, a), (_, b)| a.edge.name.cmp(&b.edge.name));
            for occupants in all.chunk_by(|(_, a), (_, b)| a.edge.name == b.edge.name) {
                require(self.search.server.may_continue(cancel), Errno::INTR)?;
                pending.extend(self.visit(&above, occupants)?);
            }
        }
        self.report.deleted = self.lines.into_values().collect();
        Ok(self.report)
    }

    /// Whether a directory is to be listed. If it cannot be, the report says so.
    fn may_list(&mut self, directory: &Directory, of: &Pending) -> Result<bool> {
        if directory.window.end < self.since {
            return Ok(false);
        } else if directory.exists()
            && self.search.run(|cx| Ok(portal::destination(cx.step, directory.index)?))?.is_some()
        {
            self.report.remote.push(exact(&of.path));
            return Ok(false);
        }
        let is_allowed = self.search.allows(directory, Permission::READ | Permission::EXECUTE)?;
        if is_allowed == Some(false) {
            require(!(of.path.is_empty() && of.directories.len() == 1), Errno::ACCESS)?;
            self.report.unreadable += 1;
        }
        Ok(is_allowed == Some(true))
    }

    /// Lists one name if it is wanted, and returns what is to be searched below it.
    fn visit(&mut self, above: &Pending, occupants: &Occupants<'_>) -> Result<Option<Pending>> {
        let name = &occupants[0].1.edge.name[..];
        let path =
            if above.path.is_empty() { name.to_vec() } else { [&above.path, name].join(&b'/') };
        let is_match = self.pattern.as_ref().is_none_or(|pattern| pattern.matches(&path, name));
        let descends =
            !self.is_shallow && occupants.iter().any(|(_, binding)| binding.edge.is_home);
        let is_recent = occupants.iter().any(|(_, binding)| binding.life.end >= self.since);
        let is_sought = (is_match || descends) && is_recent && !deleted::exists(occupants);
        let lost = if is_sought { self.search.lost(occupants)? } else { None };
        let mut is_listed = above.is_listed && lost.as_ref().is_some_and(|lost| lost.is_covered);
        if let Some(lost) =
            lost.as_ref().filter(|lost| is_match && !is_listed && lost.deleted >= self.since)
        {
            self.list(&path, lost);
            is_listed = true;
        }
        if !descends {
            return Ok(None);
        }
        let directories = self.search.directories(occupants, lost.as_ref(), 0)?;
        Ok(Some(Pending { path, directories, is_listed }))
    }

    fn list(&mut self, path: &[u8], lost: &Lost) {
        let mut line = Deletion::default();
        [line.deleted, line.instant] =
            [lost.deleted, lost.at].map(|at| time::name(self.search.server.store(), at));
        (line.path, line.directory) = (exact(path), lost.edge.is_home);
        line.size = if lost.attr.is_index() { 0 } else { lost.attr.size };
        self.lines.insert((lost.deleted, path.to_vec()), line);
        if self.lines.len() > LINES_MAX {
            self.lines.pop_first();
            self.report.omitted += 1;
        }
    }
}
