//! What a fid can point at: an object, a stub, or one of the control files.

use super::attachment::Attachment;
use crate::base::fault::Result;
use granta_store::{
    DraftId, EdgeId, MemberId, ObjectId, RetainedBy, View, index::Edge, object::Kind,
};
use granta_wire::{Dialect, Errno, QId, QIdType, collector, control};

/// The file in `.granta/txn/` that opens a transaction.
pub(crate) const NEW: &[u8] = b"new";
/// The file in `.granta/txn/NAME/` that ends one.
pub(crate) const CTL: &[u8] = b"ctl";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// `edge` is the one that it was reached by. An index needs none: it knows its home.
    Object {
        id: ObjectId,
        kind: Kind,
        edge: Option<EdgeId>,
    },
    /// An edge to an index that is not its home, or one made from a capability. It appears as a symlink.
    Stub {
        index: ObjectId,
        target: ObjectId,
        edge: EdgeId,
    },
    /// `.granta` of an index, or something in it.
    Control {
        index: ObjectId,
        file: Control,
    },
    Collector(Collector),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Control {
    Directory,
    Ctl,
    Id,
    Paranoia,
    Quota,
    Status,
    Via,
    Why,
    WhyOf(ObjectId),
    At,
    Snap,
    Versions,
    /// The attachment has the name, of which this is a hash.
    VersionsOf(u64),
    Txn,
    TxnNew,
    TxnOf(DraftId),
    TxnCtl(DraftId),
}

impl Control {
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

    /// It is in every view, for programs.
    pub(super) const UNLISTED: (&[u8], Self) = (b"id", Self::Id);

    /// What `.granta` lists in a view.
    pub(crate) fn files(view: View) -> impl Iterator<Item = (&'static [u8], Self)> {
        Self::FILES.into_iter().filter(move |(_, file)| match view {
            View::Present => true,
            View::Draft(_) => matches!(file, Self::Ctl | Self::Via),
            View::Past(..) => *file == Self::Via,
        })
    }

    pub(crate) fn named(name: &[u8], view: View) -> Option<Self> {
        let mut all = Self::files(view).chain([Self::UNLISTED]);
        all.find(|(own, _)| *own == name).map(|(_, file)| file)
    }

    /// Whether it is written to, and so may be truncated to no effect.
    pub(crate) fn takes_commands(self) -> bool {
        matches!(self, Self::Ctl | Self::TxnNew | Self::TxnCtl(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Collector {
    Root,
    Needed,
    Pass,
    Losses,
    Cluster,
    /// Leads to that server's own tree.
    Member(MemberId),
}

impl Collector {
    pub(crate) const FILES: [(&[u8], Self); 2] =
        [(collector::NEEDED, Self::Needed), (collector::PASS, Self::Pass)];

    /// Those of a cluster are not listed.
    pub(crate) fn named(name: &[u8], is_in_cluster: bool) -> Option<Self> {
        let listed = Self::FILES.iter().find(|(own, _)| *own == name).map(|(_, file)| *file);
        match name {
            _ if listed.is_some() || !is_in_cluster => listed,
            collector::LOSSES => Some(Self::Losses),
            collector::CLUSTER => Some(Self::Cluster),
            _ => Some(Self::Member(MemberId(
                u64::from_str_radix(str::from_utf8(name).ok()?, 16).ok()?,
            ))),
        }
    }

    fn number(self) -> u64 {
        [Self::Root, Self::Needed, Self::Pass, Self::Losses, Self::Cluster]
            .iter()
            .take_while(|own| **own != self)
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

/// What turns the qid paths of the present into those of a view, which have bit 55 set. No two in
/// one view are alike, and two in different views are with a chance of one in 2^54.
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
    pub(crate) fn directory(index: ObjectId) -> Self {
        Self::nameless(index, Kind::Index)
    }

    /// An object that was not reached by a name of its own.
    pub(crate) fn nameless(id: ObjectId, kind: Kind) -> Self {
        Self::Object { id, kind, edge: None }
    }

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

    /// The object that a fid here keeps alive.
    pub(crate) fn anchor(self) -> Option<ObjectId> {
        match self {
            Self::Object { id: anchor, .. }
            | Self::Stub { index: anchor, .. }
            | Self::Control { index: anchor, .. } => Some(anchor),
            Self::Collector(_) => None,
        }
    }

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

    /// The object that is here, for an operation that only objects allow.
    pub(crate) fn object(self) -> Result<ObjectId> {
        if let Self::Object { id, .. } = self { Ok(id) } else { Err(Errno::PERM.into()) }
    }

    pub(crate) fn index(self) -> Result<ObjectId> {
        if self.is_directory() { self.object() } else { Err(Errno::NOTDIR.into()) }
    }

    /// The qid as far as it is known without reading attributes, which in 9P2000.L is all of it.
    ///
    /// There the version never changes, because v9fs would make a second inode for a file whose
    /// version had. A version of 0 makes it leave a file uncached, which control files need.
    pub(crate) fn bare_qid(self, viewer: &Attachment, view: View) -> QId {
        let (family, number) = match self {
            Self::Object { id, .. } => (0, id.0),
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
