//! What a fid can point at: an object, a stub, or a synthetic file. Also the qid of each.
//!
//! Invariants: in one view, different objects have different qid paths, and an object's is the same
//! after a restart. Its low 48 bits are a number, and the bits above say what kind of place it is.

use super::attachment::Attachment;
use crate::base::fault::Result;
use granta_store::{
    DraftId, EdgeId, MemberId, ObjectId, RetainedBy, View, index::Edge, object::Kind,
};
use granta_wire::{Dialect, Errno, QId, QIdType, collector, control};

/// The file in `.granta/txn/` that opens a transaction.
pub(crate) const NEW: &[u8] = b"new";
/// The file in `.granta/txn/NAME/` that commits or aborts the transaction.
pub(crate) const CTL: &[u8] = b"ctl";

/// A position in the name space. It says nothing of who is there, or in which view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// A file, directory or other object of the store.
    Object {
        id: ObjectId,
        kind: Kind,
        /// The directory entry by which it was reached, since a file may have several. A directory
        /// needs none, because it records its own entry (its home).
        edge: Option<EdgeId>,
    },
    /// An entry that appears as a symlink to `.granta/via/NAME`. It is either an extra entry for a
    /// directory, or an entry that was made from a capability.
    Stub {
        /// The directory that holds the entry.
        index: ObjectId,
        target: ObjectId,
        edge: EdgeId,
    },
    /// The hidden `.granta` of the directory `index`, or something in it.
    Control { index: ObjectId, file: Control },
    /// One of the files that the garbage collector attaches.
    Collector(Collector),
}

/// The files and directories of a `.granta`. `docs/reference/control.md` describes them for users.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Control {
    /// `.granta` itself.
    Directory,
    /// `ctl`, which takes commands.
    Ctl,
    /// `id`: the server and the object number of the directory.
    Id,
    /// `paranoia`: how many replicas must have a file before its close returns.
    Paranoia,
    /// `quota`: the usage and limits that apply to the directory.
    Quota,
    /// `status`: the state of the server.
    Status,
    /// `watch`, which streams the changes below the directory.
    Watch,
    /// `via/`, which has the target of each stub.
    Via,
    /// `why/`, which has a file for each entry.
    Why,
    /// `why/NAME`: the entries that lead to this object.
    WhyOf(ObjectId),
    /// `at/`, in which each time names the directory as it was then.
    At,
    /// `snap/`, which has the directory as it is in each snapshot.
    Snap,
    /// `versions/`, which has a directory for each past or present name.
    Versions,
    /// `versions/NAME/`. This is a hash of the directory and NAME, for the qid. NAME itself is in
    /// the attachment.
    VersionsOf(u64),
    /// `txn/`, which lists transactions.
    Txn,
    /// `txn/new`.
    TxnNew,
    /// `txn/NAME/`.
    TxnOf(DraftId),
    /// `txn/NAME/ctl`.
    TxnCtl(DraftId),
}

impl Control {
    /// The names that `.granta` lists in the present.
    pub(super) const FILES: [(&[u8], Self); 10] = [
        (b"at", Self::At),
        (b"ctl", Self::Ctl),
        (b"paranoia", Self::Paranoia),
        (b"quota", Self::Quota),
        (b"snap", Self::Snap),
        (b"status", Self::Status),
        (b"txn", Self::Txn),
        (b"versions", Self::Versions),
        (b"via", Self::Via),
        (b"why", Self::Why),
    ];

    /// The names that are never listed. `id` is meant for programs. A read of `watch` never ends, so
    /// a program that read all that is listed would hang.
    pub(super) const UNLISTED: [(&[u8], Self); 2] = [(b"id", Self::Id), (b"watch", Self::Watch)];

    /// What `.granta` lists in a view.
    pub(crate) fn files(view: View) -> impl Iterator<Item = (&'static [u8], Self)> {
        Self::FILES.into_iter().filter(move |(_, file)| match view {
            View::Present => true,
            View::Draft(_) => matches!(file, Self::Ctl | Self::Via),
            View::Past(..) => *file == Self::Via,
        })
    }

    /// The file of `.granta` that has this name in a view.
    pub(crate) fn named(name: &[u8], view: View) -> Option<Self> {
        let unlisted = Self::UNLISTED
            .into_iter()
            .filter(|(_, file)| view == View::Present || *file == Self::Id);
        let mut all = Self::files(view).chain(unlisted);
        all.find(|(known, _)| *known == name).map(|(_, file)| file)
    }

    /// Whether commands are written to this file. Truncating such a file succeeds and does nothing.
    pub(crate) fn takes_commands(self) -> bool {
        matches!(self, Self::Ctl | Self::TxnNew | Self::TxnCtl(_))
    }
}

/// The synthetic tree through which gcd, the garbage collector, talks to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Collector {
    /// The directory that holds the rest.
    Root,
    /// Reads `1` if a pass might find garbage, and otherwise `0`.
    Needed,
    /// Runs a pass on this server.
    Pass,
    /// Its text changes whenever this server may have new garbage.
    Losses,
    /// Collects cycles that span members.
    Cluster,
    /// Leads to that member's own collector files. Its name is the member's number in hexadecimal.
    Member(MemberId),
}

impl Collector {
    /// The names that the root lists.
    pub(crate) const FILES: [(&[u8], Self); 2] =
        [(collector::NEEDED, Self::Needed), (collector::PASS, Self::Pass)];

    /// The file that has this name. Those that only a cluster has can be opened, but are not
    /// listed.
    pub(crate) fn named(name: &[u8], is_in_cluster: bool) -> Option<Self> {
        let listed = Self::FILES.iter().find(|(known, _)| *known == name).map(|(_, file)| *file);
        match name {
            _ if listed.is_some() || !is_in_cluster => listed,
            collector::LOSSES => Some(Self::Losses),
            collector::CLUSTER => Some(Self::Cluster),
            _ => Some(Self::Member(MemberId(
                u64::from_str_radix(str::from_utf8(name).ok()?, 16).ok()?,
            ))),
        }
    }

    /// The number that sets this file's qid apart from the others'.
    fn number(self) -> u64 {
        [Self::Root, Self::Needed, Self::Pass, Self::Losses, Self::Cluster]
            .iter()
            .take_while(|file| **file != self)
            .count() as u64
    }
}

/// The target of the symlink that a stub appears as.
pub(crate) fn stub_target(name: &[u8]) -> Vec<u8> {
    [control::DIRECTORY, b"/via/", name].concat()
}

/// A hash that is the same after a restart.
pub(crate) fn hash(parts: &[&[u8]]) -> u64 {
    let digest = ring::digest::digest(&ring::digest::SHA256, &parts.concat());
    digest.as_ref().first_chunk().map_or(0, |first| u64::from_le_bytes(*first))
}

/// The value that is XORed into qid paths in a view, so that a client does not take a file's past
/// for the file itself. It is 0 for the present, and otherwise has bit 55 set. Paths in one view
/// stay distinct, and two in different views collide with a chance of one in 2^54.
fn view_mask(view: View) -> u64 {
    let (kind, number) = match view {
        View::Present => return 0,
        View::Past(at, RetainedBy::History) => (1, at.0),
        View::Past(at, RetainedBy::Snapshot) => (2, at.0),
        View::Past(at, _) => (3, at.0),
        View::Draft(id) => (4, id.0),
    };
    // The finaliser of SplitMix64.
    let mix = |x: u64, shift: u32, factor: u64| (x ^ x >> shift).wrapping_mul(factor);
    let mixed = mix(mix(number ^ kind << 61, 30, 0xbf58_476d_1ce4_e5b9), 27, 0x94d0_49bb_1331_11eb);
    1 << 55 | (mixed ^ mixed >> 31) >> 10
}

impl Place {
    /// The place of a real directory.
    pub(crate) fn directory(index: ObjectId) -> Self {
        Self::nameless(index, Kind::Index)
    }

    /// The place of an object that was not reached through a directory entry, such as a root.
    pub(crate) fn nameless(id: ObjectId, kind: Kind) -> Self {
        Self::Object { id, kind, edge: None }
    }

    /// The place that a directory entry leads to. A stub is not followed.
    pub(crate) fn at(edge: &Edge) -> Self {
        if edge.is_stub() {
            Self::Stub { index: edge.index, target: edge.target, edge: edge.id }
        } else {
            Self::Object {
                id: edge.target,
                kind: edge.kind,
                edge: Some(edge.id).filter(|_| !edge.is_home),
            }
        }
    }

    /// The object that a fid here keeps alive: the object itself, or for a stub or a control file
    /// the directory that it is in.
    pub(crate) fn anchor(self) -> Option<ObjectId> {
        match self {
            Self::Object { id: anchor, .. }
            | Self::Stub { index: anchor, .. }
            | Self::Control { index: anchor, .. } => Some(anchor),
            Self::Collector(_) => None,
        }
    }

    /// The type of file that the place appears as.
    pub(crate) fn kind(self) -> Kind {
        match self {
            Self::Object { kind, .. } => kind,
            Self::Stub { .. } => Kind::Symlink,
            Self::Control {
                file:
                    Control::Directory
                    | Control::Via
                    | Control::Why
                    | Control::At
                    | Control::Snap
                    | Control::Versions
                    | Control::VersionsOf(_)
                    | Control::Txn
                    | Control::TxnOf(_),
                ..
            }
            | Self::Collector(Collector::Root) => Kind::Index,
            _ => Kind::File,
        }
    }

    pub(crate) fn is_directory(self) -> bool {
        self.kind() == Kind::Index
    }

    /// The object that is here. Fails with EPERM for a stub or a synthetic file.
    pub(crate) fn object(self) -> Result<ObjectId> {
        if let Self::Object { id, .. } = self { Ok(id) } else { Err(Errno::PERM.into()) }
    }

    /// The real directory that is here. Fails with ENOTDIR, or for a synthetic directory with
    /// EPERM.
    pub(crate) fn index(self) -> Result<ObjectId> {
        if self.is_directory() { self.object() } else { Err(Errno::NOTDIR.into()) }
    }

    /// The qid as far as it is known without reading attributes, which in 9P2000.L is all of it.
    ///
    /// In that dialect the version is constant, because v9fs makes a second inode for a file whose
    /// version changes. It is 1 for objects and stubs. For synthetic files it is 0, which tells
    /// v9fs not to cache them.
    pub(crate) fn bare_qid(self, viewer: &Attachment, view: View) -> QId {
        let (family, number) = match self {
            Self::Object { id, .. } => (0, id.0),
            // A fork's edges have the ids of their originals. Ordinary numbers lack the top bit.
            Self::Stub { edge, target, .. } if target.is_forked() => {
                (1, hash(&[&edge.0.to_le_bytes(), &target.0.to_le_bytes()]) | 1 << 47)
            }
            Self::Stub { edge, .. } => (1, edge.0),
            Self::Control { index, file } => match file {
                Control::Directory => (2, index.0),
                Control::Ctl => (3, index.0),
                Control::Status => (4, index.0),
                Control::Via => (5, index.0),
                Control::Why => (6, index.0),
                Control::WhyOf(object) => (7, object.0),
                Control::Paranoia => (9, index.0),
                Control::Quota => (10, index.0),
                Control::At => (11, index.0),
                Control::Snap => (12, index.0),
                Control::Versions => (13, index.0),
                Control::VersionsOf(hash) => (14, hash),
                Control::Txn => (15, index.0),
                Control::TxnNew => (16, index.0),
                Control::TxnOf(id) => (17, id.0),
                Control::TxnCtl(id) => (18, id.0),
                Control::Id => (19, index.0),
                Control::Watch => (20, index.0),
            },
            Self::Collector(file) => (8, file.number()),
        };
        let typ = match self.kind() {
            Kind::Index => QIdType::DIR,
            Kind::Symlink if viewer.dialect == Dialect::Linux => QIdType::SYMLINK,
            _ => QIdType::FILE,
        };
        QId {
            typ,
            version: u32::from(family < 2),
            path: (family << 48 | (number & ObjectId::MAX.0)) ^ view_mask(view) ^ viewer.qid_mask,
        }
    }
}
