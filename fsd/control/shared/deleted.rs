//! Searches history for what a path has lost, for `deleted` and `undelete`.
//!
//! Over time a path may have led to several directories: the one that is there now, and any that
//! were deleted or replaced. The search goes down through all of them together, a name at a time.
//!
//! Invariants: only a directory that the user could list is listed, and only for the time in which
//! the user's capability has covered it. Whatever is found can be brought back, unless a full store
//! has dropped its contents.

use crate::{
    base::fault::{Fault, Result},
    control::shared::past::Anchor,
    namespace::{
        access,
        attachment::Attachment,
        context::{self, Context},
        permission::Permission,
    },
    services::server::Server,
};
use granta_store::{
    Instant, ObjectId, RetainedBy, View,
    history::{
        self,
        deletion::{self, Ending},
        lineage::{self, Binding},
    },
    index::Edge,
    object::{self, Attr},
};
use granta_wire::Errno;
use std::{ops::Range, sync::Arc};

/// A directory that a path leads to, or has led to.
#[derive(Clone)]
pub(crate) struct Directory {
    pub index: ObjectId,
    /// When the path led to it. For one that is there now, this is all the time that the user may
    /// see.
    pub window: Range<Instant>,
    /// How many of the path's names lead to the nearest directory above it that still exists. For
    /// one that is there now, that is itself.
    pub anchor_depth: usize,
    /// If it is part of the tree that an undelete of the path, or of one above, would bring back:
    /// the instant of that tree.
    pub whole: Option<Instant>,
}

impl Directory {
    pub(crate) fn exists(&self) -> bool {
        self.window.end == Instant::NEVER
    }
}

/// The last thing that was deleted under a path.
pub(crate) struct Lost {
    pub edge: Edge,
    pub deleted: Instant,
    /// The time of its last whole state, and its attributes then.
    pub at: Instant,
    pub attr: Attr,
    /// As in [`Directory`].
    pub anchor_depth: usize,
    /// Whether an undelete of a directory above would bring it back too.
    pub is_covered: bool,
}

/// The edges that one name has been, each with the directory that it was in.
pub(crate) type Occupants<'a> = [(&'a Directory, Binding)];

/// Whether one of the edges is there now.
pub(crate) fn exists(occupants: &Occupants<'_>) -> bool {
    occupants.iter().any(|(_, binding)| binding.life.end == Instant::NEVER)
}

/// A search by one user.
pub(crate) struct Search<'a> {
    pub server: &'a Server,
    pub user: Arc<Attachment>,
}

impl<'a> Search<'a> {
    /// Follows `names` down from the first of `anchors` that no stub lies beyond. Returns the search,
    /// and the directories that those names have led to. This blocks.
    pub(crate) fn descend(
        server: &'a Server,
        anchors: &[Anchor],
        names: &[&[u8]],
    ) -> Result<(Self, Vec<Directory>)> {
        let (mut first, above) = anchors.split_last().ok_or(Errno::NOENT)?;
        let search = Self { server, user: first.user.clone() };
        for anchor in above.iter().rev() {
            let home = search.run(|cx| Ok(object::attr(cx.step, first.index)?.home()))?;
            let is_parent = home.is_some_and(|home| home.index == anchor.index)
                && anchor.depth + 1 == first.depth
                && Arc::ptr_eq(&anchor.user, &first.user);
            if !is_parent {
                break;
            }
            first = anchor;
        }
        let mut directories = vec![search.existing(first.index, first.depth)?];
        for (depth, name) in (1..).zip(names).skip(first.depth) {
            let occupants = search.occupants(&directories, name)?;
            let lost = if exists(&occupants) { None } else { search.lost(&occupants)? };
            directories = search.directories(&occupants, lost.as_ref(), depth)?;
        }
        Ok((search, directories))
    }

    pub(crate) fn run<T>(&self, work: impl FnMut(&mut Context<'_, '_>) -> Result<T>) -> Result<T> {
        context::run(self.server, &self.user, work)
    }

    fn existing(&self, index: ObjectId, anchor_depth: usize) -> Result<Directory> {
        let window = self.run(|cx| cx.earliest(index))?..Instant::NEVER;
        Ok(Directory { index, window, anchor_depth, whole: None })
    }

    /// Whether the user has a permission on a directory, or had it before that was deleted. `None`
    /// if history has nothing of it.
    pub(crate) fn allows(&self, directory: &Directory, wanted: Permission) -> Result<Option<bool>> {
        let checked = self.run(|cx| {
            if !directory.exists() {
                let at = history::latest_in(cx.step, &directory.window)?.ok_or(Errno::NOENT)?;
                cx.step.enter(View::Past(at, RetainedBy::History))?;
            }
            access::directory(cx, directory.index, wanted)
        });
        match checked.as_ref().map_err(Fault::errno) {
            Err(Errno::ACCESS) => Ok(Some(false)),
            Err(Errno::NOENT) => Ok(None),
            _ => checked.map(|()| Some(true)),
        }
    }

    /// The edges that `name` has been in those of `directories` which the user may search.
    pub(crate) fn occupants<'d>(
        &self,
        directories: &'d [Directory],
        name: &[u8],
    ) -> Result<Vec<(&'d Directory, Binding)>> {
        let mut found = Vec::new();
        for directory in directories {
            match self.allows(directory, Permission::EXECUTE)? {
                Some(true) => {
                    let Directory { index, window, .. } = directory;
                    let bindings = lineage::bindings(self.server.store(), *index, name, window)?;
                    found.extend(bindings.into_iter().map(|binding| (directory, binding)));
                }
                Some(false) if directories.len() == 1 => return Err(Errno::ACCESS.into()),
                _ => {}
            }
        }
        Ok(found)
    }

    /// How a name lost an edge. To the holder of a capability, a move out of its tree is a deletion.
    fn ending(&self, directory: &Directory, binding: &Binding) -> Result<Ending> {
        if binding.life.end == directory.window.end {
            return Ok(Ending::Deleted);
        }
        self.run(|cx| match deletion::ending(cx.step, binding)? {
            Ending::Moved(index) if self.user.authority.is_granted() => {
                let path = history::last_path_to(cx.step, index)?;
                let root = history::last_path_to(cx.step, self.user.root())?;
                let is_inside = path.start == root.start && path.names.starts_with(&root.names);
                Ok(if is_inside { Ending::Moved(index) } else { Ending::Deleted })
            }
            ending => Ok(ending),
        })
    }

    /// The last of a name's edges that was deleted, if history can bring it back.
    pub(crate) fn lost(&self, occupants: &Occupants<'_>) -> Result<Option<Lost>> {
        let mut ended = Vec::from_iter(
            occupants
                .iter()
                .filter(|(_, it)| it.life.end < Instant::NEVER && it.edge.grant.is_none()),
        );
        ended.sort_by_key(|(_, binding)| std::cmp::Reverse(binding.life.end));
        for (directory, binding) in ended {
            if self.ending(directory, binding)? != Ending::Deleted {
                continue;
            }
            let Binding { edge, life, .. } = binding;
            let mut whole = directory.whole.filter(|whole| life.contains(whole));
            let is_covered = whole.is_some();
            if edge.is_home && !is_covered {
                let states = deletion::whole_states(self.server.store(), edge.target, life)?;
                whole = states.first().map(|state| state.start);
            }
            let state = self.server.store().run(|step| match whole {
                Some(at) => Ok(deletion::shown_at(step, edge.target, at)?.map(|attr| (at, attr))),
                None => deletion::last_state(step, binding, directory.exists() && !edge.is_home),
            })?;
            if let Some((at, attr)) = state {
                let (edge, deleted, anchor_depth) =
                    (edge.clone(), life.end, directory.anchor_depth);
                return Ok(Some(Lost { edge, deleted, at, attr, anchor_depth, is_covered }));
            }
        }
        Ok(None)
    }

    /// The directories among a name's edges, except those that have moved away. `lost` is what an
    /// undelete of the name would bring back, and `depth` counts the names of the path.
    pub(crate) fn directories(
        &self,
        occupants: &Occupants<'_>,
        lost: Option<&Lost>,
        depth: usize,
    ) -> Result<Vec<Directory>> {
        let mut found = Vec::new();
        for (above, binding) in occupants.iter().filter(|(_, binding)| binding.edge.is_home) {
            let (index, window) = (binding.edge.target, binding.life.clone());
            if window.end == Instant::NEVER {
                match self.existing(index, depth) {
                    // It has been deleted or moved since it was listed.
                    Err(fault) if [Errno::NOENT, Errno::ACCESS].contains(&fault.errno()) => {}
                    directory => found.push(directory?),
                }
            } else if !matches!(self.ending(above, binding)?, Ending::Moved(_)) {
                let whole = lost.filter(|lost| lost.deleted == window.end).map(|lost| lost.at);
                found.push(Directory { index, window, anchor_depth: above.anchor_depth, whole });
            }
        }
        Ok(found)
    }
}
