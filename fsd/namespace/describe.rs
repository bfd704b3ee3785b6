//! How a place looks to a client: its name, its qid and its attributes.

use super::{
    context::{Context, as_written},
    place::{self, Collector, Control, Place, stub_target},
};
use crate::base::fault::Result;
use granta_store::{
    ObjectId, View,
    index::{self, Edge},
    object::{self, Attr, Flags, Meta},
};
use granta_wire::{Dialect, Errno, QId, QIdType, control};

/// What `stat` reports of a place, in a form that suits either dialect.
pub(crate) struct Description {
    pub qid: QId,
    pub attr: Attr,
}

impl Description {
    /// The value of `st_nlink`. As on Unix, a directory has 2 plus one for each subdirectory, or 0
    /// once it has been removed.
    pub(crate) fn link_count(&self, place: Place) -> u64 {
        match self.attr.listing {
            Some(_) if self.attr.links == 0 && place.anchor() != Some(ObjectId::ROOT) => 0,
            Some(listing) => listing.homes.saturating_add(2),
            None => self.attr.links.into(),
        }
    }
}

impl Place {
    /// The directory entry that names this place now, following any rename since it was walked to.
    /// `None` if the entry has been removed, or has moved where the user may not see it.
    pub(crate) fn edge(self, cx: &mut Context<'_, '_>) -> Result<Option<Edge>> {
        let (target, edge) = match self {
            Self::Object { id, edge: Some(edge), .. } | Self::Stub { target: id, edge, .. } => {
                (id, Some(edge))
            }
            Self::Object { id, .. } => {
                (id, object::attr(cx.step, id)?.home().map(|home| home.edge))
            }
            _ => return Err(Errno::PERM.into()),
        };
        match edge.map(|edge| index::locate(cx.step, target, edge)).transpose()?.flatten() {
            Some(edge) if cx.may_see(edge.index)? => Ok(Some(edge)),
            _ => Ok(None),
        }
    }

    /// The last part of the place's path, which plain 9P2000 includes in a stat.
    pub(crate) fn name(self, cx: &mut Context<'_, '_>) -> Result<Vec<u8>> {
        fn find<T: PartialEq>(files: &[(&'static [u8], T)], file: T) -> Option<&'static [u8]> {
            files.iter().find(|(_, listed)| *listed == file).map(|(name, _)| *name)
        }
        Ok(match self {
            Self::Control { file: Control::WhyOf(object), .. } => object.to_string().into(),
            Self::Control { file: Control::VersionsOf(_), .. } => {
                cx.attachment.versions_of.as_deref().unwrap_or_default().into()
            }
            Self::Control { file: Control::TxnNew, .. } => place::NEW.into(),
            Self::Control { file: Control::TxnCtl(_), .. } => place::CTL.into(),
            Self::Control { file: Control::TxnOf(id), .. } => cx
                .server
                .transactions()
                .report(id)
                .map_or(id.to_string(), |report| report.name)
                .into(),
            Self::Control { file, .. } => find(&Control::FILES, file)
                .or(find(&Control::UNLISTED, file))
                .unwrap_or(control::DIRECTORY)
                .into(),
            Self::Collector(file) => find(&Collector::FILES, file).unwrap_or(b"/").into(),
            Self::Object { id, .. } if id == cx.attachment.root => b"/".into(),
            // A stat must have a name, so an object that has lost its own is called `#NUMBER`.
            _ => self.edge(cx)?.map_or(
                format!("#{}", self.bare_qid(&cx.attachment, View::Present).path).into(),
                |edge| edge.name.to_vec(),
            ),
        })
    }

    /// The place's qid. Only the plain dialect needs the attributes for it.
    pub(crate) fn qid(self, cx: &mut Context<'_, '_>) -> Result<QId> {
        match cx.attachment.dialect {
            Dialect::Linux => Ok(self.bare_qid(&cx.attachment, cx.step.view())),
            Dialect::Plain => Ok(self.describe(cx)?.qid),
        }
    }

    /// The place's qid and attributes. A file's include this connection's unclosed writes.
    pub(crate) fn describe(self, cx: &mut Context<'_, '_>) -> Result<Description> {
        let attr = match self {
            Self::Object { id, .. } => as_written(cx, id, |cx| Ok(object::attr(cx.step, id)?))?,
            Self::Stub { target, .. } => {
                let size = stub_target(&self.edge(cx)?.ok_or(Errno::NOENT)?.name).len() as u64;
                self.synthetic_attr(cx, target, 0o777, size)?
            }
            Self::Control { index, file } if file.takes_commands() => {
                self.synthetic_attr(cx, index, 0o666, 0)?
            }
            Self::Control { index, file: Control::Txn } => {
                self.synthetic_attr(cx, index, 0o777, 0)?
            }
            Self::Collector(Collector::Pass | Collector::Cluster) => {
                self.synthetic_attr(cx, ObjectId::ROOT, 0o666, 0)?
            }
            _ => self.synthetic_attr(
                cx,
                self.anchor().unwrap_or(ObjectId::ROOT),
                if self.is_directory() { 0o555 } else { 0o444 },
                0,
            )?,
        };
        let mut qid = self.bare_qid(&cx.attachment, cx.step.view());
        if let (Self::Object { .. }, Dialect::Plain) = (self, cx.attachment.dialect) {
            let Flags { append, exclusive, temporary } = attr.meta.flags;
            qid.version = attr.version;
            qid.typ.set(QIdType::APPEND, append);
            qid.typ.set(QIdType::EXCL, exclusive);
            qid.typ.set(QIdType::TMP, temporary);
        }
        Ok(Description { qid, attr })
    }

    /// Makes up attributes for a stub or a control file. The owner, the group and the creation time
    /// are copied from the object `model`.
    fn synthetic_attr(
        self,
        cx: &mut Context<'_, '_>,
        model: ObjectId,
        mode: u16,
        size: u64,
    ) -> Result<Attr> {
        let model = object::attr(cx.step, model)?;
        let Meta { uid, gid, .. } = model.meta;
        let mut attr =
            Attr::new(&object::Template::new(self.kind(), mode, uid, gid), model.created);
        (attr.links, attr.size) = (1, size);
        Ok(attr)
    }
}

/// A path from the top of a tree, for people to read.
pub(crate) fn shown(path: &[u8]) -> String {
    if path.is_empty() { ".".into() } else { index::printable(path) }
}

/// A path from the top of a tree, both for people and for programs.
pub(crate) fn exact(path: &[u8]) -> granta_wire::path::Path {
    granta_wire::path::Path::new(if path.is_empty() { b"." } else { path }, shown(path))
}
