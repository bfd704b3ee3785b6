//! Decides which system calls stand for a change, and with which script.
//!
//! An inotify watch keeps its inode in the kernel. So a change to inodes that the kernel does not have
//! needs no echo, and costs nothing.

use crate::{
    base::{error::Result, ino::Ino},
    cache::kernel::Invalidation,
    metadata::inodes::Inodes,
    notify::{
        caller::{Call, Caller, PROOF, Spot, UNREACHABLE},
        script::{Part, Script},
    },
    session::batch::{Retry, getattr},
};
use granta_wire::{
    Errno,
    changes::ChangeKind,
    watch::{Detail, Event},
};
use std::{
    io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

/// The name in the root by which a directory is reached once it has been deleted.
const GONE: &[u8] = b".granta-notify-gone";

/// A name in a directory, and what the script says that it leads to.
type Cue<'a> = (&'a Spot, Part);

pub(super) struct Echoes {
    inodes: Arc<Inodes>,
    script: Arc<Script>,
    caller: Caller,
    root: PathBuf,
}

impl Echoes {
    pub(super) fn start(inodes: Arc<Inodes>, script: Arc<Script>, root: &Path) -> io::Result<Self> {
        let caller = Caller::start(root.into(), script.clone())?;
        Ok(Self { inodes, script, caller, root: root.into() })
    }

    /// Raises the events of some changes. Returns the first failure that is worth reporting.
    pub(super) fn raise(&self, events: &[Event]) -> Result<()> {
        let (mut mount_points, mut outcome) = (None, Ok(()));
        for (event, detail) in events.iter().filter_map(|event| Some((event, event.detail?))) {
            let inodes = [detail.object, detail.parent]
                .into_iter()
                .chain(detail.from_parent)
                .chain(detail.replaced);
            if !Vec::from_iter(inodes).into_iter().any(|object| self.may_be_watched(object)) {
                continue;
            }
            // When the kernel is made to drop a name, it unmounts whatever is mounted there or below.
            let paths =
                [Some(event.path.to_bytes()), event.from_path().map(|from| from.to_bytes())];
            let mount_points = mount_points.get_or_insert_with(|| mount_points_below(&self.root));
            let is_mounted_on =
                |path: &Vec<u8>| mount_points.iter().any(|point| point.starts_with(&escaped(path)));
            if !paths.iter().flatten().any(is_mounted_on) {
                // A directory that has moved on meanwhile is no failure.
                let raised = self.raise_one(event, detail);
                outcome = outcome.and(
                    raised.or_else(|errno| if errno == UNREACHABLE { Ok(()) } else { Err(errno) }),
                );
            }
        }
        outcome
    }

    fn may_be_watched(&self, object: u64) -> bool {
        self.known(object).is_some() || self.inodes.table().has_evicted()
    }

    /// The inode of an object, if the kernel has it.
    fn known(&self, object: u64) -> Option<Ino> {
        let mut table = self.inodes.table();
        let ino = table.ino_of(object);
        table.get(ino).is_ok_and(|inode| ino == Ino::ROOT || inode.lookups() > 0).then_some(ino)
    }

    /// This asks the server, because the notice of a deletion may still be on its way.
    fn is_deleted(&self, ino: Ino) -> bool {
        let replies = self
            .inodes
            .session()
            .exchange(Retry::Idempotent, |epoch| Ok(getattr(self.inodes.fid(ino, epoch)?).into()));
        replies.and_then(|replies| replies.main_info()).is_ok_and(|info| info.stat.nlink == 0)
    }

    /// The part for an object that loses a name, or with `is_move` only changes it.
    fn part(&self, object: u64, is_directory: bool, is_move: bool) -> Part {
        match self.known(object) {
            // The kernel refuses all further use of a directory that it has seen removed.
            Some(ino) if is_move || !is_directory || self.is_deleted(ino) => {
                Part::Real { ino, loses_link: !is_move }
            }
            _ => Part::Phantom { is_directory },
        }
    }

    fn spot(&self, parent: u64, path: &[u8]) -> Spot {
        let (way, name) = match path.iter().rposition(|&byte| byte == b'/') {
            Some(slash) => (&path[..slash], &path[slash + 1..]),
            None => (&[][..], path),
        };
        Spot { parent: self.inodes.table().ino_of(parent), way: way.into(), name: name.into() }
    }

    /// Makes one call, in which the kernel must look up the names of `cues` and gets their parts. A
    /// directory that has been deleted since is reached by the name [`GONE`].
    fn call(&self, mut call: Call, cues: &[Cue<'_>]) -> Result<()> {
        let outcome = self.call_with(call.clone(), cues, None);
        if outcome != Err(UNREACHABLE) {
            return outcome;
        }
        let is_gone =
            |spot: &&mut Spot| self.inodes.is_cached(spot.parent) && self.is_deleted(spot.parent);
        let gone = call.spots_mut().into_iter().find(is_gone).ok_or(UNREACHABLE)?.parent;
        for spot in call.spots_mut().into_iter().filter(|spot| spot.parent == gone) {
            spot.way = GONE.into();
        }
        self.call_with(call, cues, Some(gone))
    }

    fn call_with(&self, call: Call, cues: &[Cue<'_>], gone: Option<Ino>) -> Result<()> {
        let gone = gone.map(|ino| (Ino::ROOT, GONE, Part::Real { ino, loses_link: true }));
        let names = cues.iter().map(|(spot, part)| (spot.parent, &spot.name[..], *part));
        self.script.set(names.chain(gone).chain([(Ino::ROOT, PROOF, Part::Nothing)]));
        for (spot, _) in cues {
            let name = Invalidation::ExpireName(spot.parent, spot.name.clone());
            self.inodes.kernel().invalidate_now(&name);
        }
        let outcome = self.caller.make(call);
        self.script.set([]);
        outcome
    }

    /// Like [`Self::call`]. A listing can give the kernel a name again between its expiry and the call,
    /// which then fails. So this tries again, and in the end without the real inodes.
    fn insist(&self, call: &Call, cues: &[Cue<'_>], is_directory: bool) -> Result<()> {
        let phantom =
            |part| if let Part::Real { .. } = part { Part::Phantom { is_directory } } else { part };
        let plain = Vec::from_iter(cues.iter().map(|&(spot, part)| (spot, phantom(part))));
        let mut outcome = Ok(());
        for cues in [cues; 4].into_iter().chain([&plain[..]; 12]) {
            outcome = self.call(call.clone(), cues);
            if !matches!(
                outcome,
                Err(Errno::EXIST
                    | Errno::STALE
                    | Errno::NOENT
                    | Errno::AGAIN
                    | Errno::ISDIR
                    | Errno::NOTDIR)
            ) {
                break;
            }
        }
        // A directory that has the name now must get it back, for the programs that are working in it.
        for &(spot, _) in cues {
            let is_moved_here =
                is_directory && matches!(call, Call::Move { to, .. } if to.name == spot.name);
            if is_moved_here || self.inodes.table().has_subdirectory(spot.parent, &spot.name) {
                let _ = self.call(Call::Look(spot.clone()), &[]);
            }
        }
        outcome
    }

    fn raise_one(&self, event: &Event, detail: Detail) -> Result<()> {
        let (spot, is_directory) =
            (self.spot(detail.parent, &event.path.to_bytes()), event.directory);
        let create = || {
            self.insist(
                &Call::Create { spot: spot.clone(), is_directory },
                &[(&spot, Part::Nothing)],
                is_directory,
            )
        };
        let delete = |spot: &Spot, part| {
            self.insist(
                &Call::Delete { spot: spot.clone(), is_directory },
                &[(spot, part)],
                is_directory,
            )
        };
        let replaced = detail.replaced.map(|object| self.part(object, is_directory, false));
        match (event.kind, event.from_path().zip(detail.from_parent)) {
            (ChangeKind::Deleted, _) if spot.name == b"." => return Ok(()),
            (ChangeKind::Deleted, _) => {
                return delete(&spot, self.part(detail.object, is_directory, false));
            }
            (ChangeKind::Added, _) => create()?,
            (ChangeKind::Renamed, Some((from, parent))) => {
                let from = self.spot(parent, &from.to_bytes());
                let cues = [
                    (&from, self.part(detail.object, is_directory, true)),
                    (&spot, replaced.unwrap_or(Part::Nothing)),
                ];
                // If one of the directories is out of reach, the other still hears.
                if self
                    .insist(
                        &Call::Move { from: from.clone(), to: spot.clone() },
                        &cues,
                        is_directory,
                    )
                    .is_err()
                {
                    delete(&from, Part::Phantom { is_directory }).and(create())?;
                }
            }
            _ => replaced
                .map_or(Ok(()), |replaced| delete(&spot, replaced).and_then(|()| create()))?,
        }
        if !(detail.written || detail.attributes || detail.closed) {
            return Ok(());
        }
        let (modify, attrib, close) = (detail.written, detail.attributes, detail.closed);
        let change = Call::Change { spot: spot.clone(), modify, attrib, close };
        if self.known(detail.object).is_some() {
            // The real name is tried first. That fails if it has gone, or if we do not own the file.
            let changed = self.call(change.clone(), &[]);
            if changed.is_ok() || is_directory {
                return changed
                    .or_else(|errno| if errno == Errno::NOENT { Ok(()) } else { Err(errno) });
            }
        }
        self.insist(&change, &[(&spot, Part::Phantom { is_directory })], is_directory)
    }
}

/// The mount points below `root` that this process can see. Each is a path from there, with a slash at
/// its end, and is escaped.
fn mount_points_below(root: &Path) -> Vec<Vec<u8>> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    let root = escaped(root.as_os_str().as_bytes());
    let lines = table.split(|&byte| byte == b'\n');
    let points = lines.filter_map(|line| line.split(|&byte| byte == b' ').nth(4));
    points.filter_map(|point| Some([point.strip_prefix(&root[..])?, b"/"].concat())).collect()
}

/// A path as `/proc/self/mountinfo` writes it, with a slash at its end.
fn escaped(path: &[u8]) -> Vec<u8> {
    let escape = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    path.iter().flat_map(escape).chain([b'/']).collect()
}
