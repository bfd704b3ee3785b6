//! For each command: the paths that it names and changes and, if it prints nothing, what it says under `--json`.

use crate::{
    args::Online,
    control::Preserved,
    copy,
    here::{Kind, Need},
    history::Snapshot,
    path::StorePath,
};
use serde_json::{Value, json};

impl Online {
    /// Its paths in the store, each with what must be there.
    pub fn paths_mut(&mut self) -> Vec<(&mut StorePath, Need)> {
        use Online::*;
        let [anything, file, directory] =
            [Kind::Any, Kind::File, Kind::Directory].map(Need::Existing);
        match self {
            Ls { path, .. }
            | Stat { path }
            | Get { path, .. }
            | Why { path }
            | Class { path, .. }
            | Grants { path }
            | Locks { broken: Some(path) } => vec![(path, anything)],
            Grant(args) => vec![(&mut args.path, anything)],
            Cat { path } => vec![(path, file)],
            Delete { path } => vec![(path, Need::Edge(Kind::Any))],
            Rehome { path } => vec![(path, Need::Edge(Kind::Directory))],
            Paranoia { path, .. } | Move { path, .. } | Graph { path: Some(path) } => {
                vec![(path, directory)]
            }
            Quota(args) => vec![(&mut args.path, directory)],
            Dump(args) => vec![(&mut args.path, directory)],
            Log { path } | Restore { path, .. } | Keep { path, .. } | Purge { path } => {
                vec![(path, Need::Remembered)]
            }
            Mkdir { paths, parents } => {
                let need = if *parents { Need::Directories } else { Need::Free(Kind::Directory) };
                paths.iter_mut().map(|path| (path, need)).collect()
            }
            Put { local, path } => {
                let kind = if copy::is_tree(local) { Kind::Directory } else { Kind::File };
                vec![(path, Need::FreeOrExisting(kind))]
            }
            Load { path, .. } => vec![(path, Need::FreeOrExisting(Kind::Directory))],
            Preserve { target: Preserved::Path(target), path } => {
                vec![(target, anything), (path, Need::Free(Kind::Source))]
            }
            Preserve { target: Preserved::Capability(_), path } => {
                vec![(path, Need::Free(Kind::Any))]
            }
            Clone { from, path, at } => {
                let source = if at.is_some() { Need::Remembered } else { anything };
                vec![(from, source), (path, Need::Free(Kind::Source))]
            }
            Publish(args) => {
                let own = [
                    (&mut args.dir, directory),
                    (&mut args.manifest, Need::FreeOrExisting(Kind::File)),
                ];
                own.into_iter()
                    .chain(args.import.iter_mut().map(|(_, path)| (path, file)))
                    .collect()
            }
            Bringover(args) => {
                vec![
                    (&mut args.manifest, file),
                    (&mut args.dir, Need::FreeOrExisting(Kind::Directory)),
                ]
            }
            Locks { broken: None }
            | Graph { path: None }
            | Snapshot { .. }
            | Revoke { .. }
            | Status
            | Top(_)
            | Map
            | Scrub { .. }
            | Mirror { .. }
            | Cluster { .. }
            | Compact
            | Grow { .. } => Vec::new(),
        }
    }

    /// The paths at which it changes files or names.
    pub fn changed_paths(&self) -> &[StorePath] {
        use Online::*;
        match self {
            Mkdir { paths, .. } => paths,
            Put { path, .. }
            | Load { path, .. }
            | Clone { path, .. }
            | Restore { path, .. }
            | Preserve { path, .. }
            | Delete { path }
            | Rehome { path } => std::slice::from_ref(path),
            Bringover(args) => std::slice::from_ref(&args.dir),
            Publish(args) => std::slice::from_ref(&args.manifest),
            _ => &[],
        }
    }

    /// `None` if it prints a result of its own.
    pub fn confirmation(&self) -> Option<Value> {
        let text = StorePath::to_string;
        Some(match self {
            Self::Mkdir { paths, .. } => json!({ "paths": Vec::from_iter(paths.iter().map(text)) }),
            Self::Clone { from, path, .. } => json!({ "from": text(from), "path": text(path) }),
            Self::Preserve { path, .. }
            | Self::Delete { path }
            | Self::Rehome { path }
            | Self::Locks { broken: Some(path) } => json!({ "path": text(path) }),
            Self::Move { path, to } => json!({ "path": text(path), "server": to }),
            Self::Class { path, class: Some(class) } => {
                json!({ "path": text(path), "class": class })
            }
            Self::Keep { path, count: Some(count) } => {
                json!({ "path": text(path), "keep": count.0 })
            }
            Self::Paranoia { path, factor: Some(factor) } => {
                json!({ "path": text(path), "paranoia": factor.0 })
            }
            Self::Snapshot { action: Some(Snapshot::Delete { name, .. }) } => {
                json!({ "name": name.to_string_lossy() })
            }
            Self::Grow { size } => json!({ "size_bytes": size }),
            _ => return None,
        })
    }
}
