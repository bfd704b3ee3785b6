//! Prints a [`Diff`] in the format of `git diff`, which `patch -p1` and `git apply` take.
//!
//! That format knows only files and symlinks, by path. So the rename of an index becomes that of
//! each file below it, and an empty index is not mentioned.

use crate::base::error::Result;
use crate::features::diff::changes::Diff;
use crate::features::diff::contents::{self, Located, Properties};
use crate::features::diff::state::{Entry, TreeState, join};
use crate::features::diff::text;
use crate::format::attr::Kind;
use crate::mvcc::view::View;
use crate::store::handle::Store;
use foldhash::HashMap;
use std::collections::BTreeMap;
use std::io::Write;

/// A file or symlink on one side of a patch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PatchSide {
    /// The view that it is in.
    pub view: View,
    /// Its entry there.
    pub entry: Entry,
}

/// One file's part of a patch: what it was, and what it is. At least one is present.
#[derive(Clone, Debug)]
pub struct FilePatch([Option<PatchSide>; 2]);

/// Adds the files and symlinks at or below `entry` to `files`, by path.
fn gather(
    state: &mut TreeState<'_>,
    entry: &Entry,
    is_deep: bool,
    files: &mut BTreeMap<Vec<u8>, PatchSide>,
) -> Result<()> {
    let mut pending = vec![entry.clone()];
    while let Some(entry) = pending.pop() {
        if entry.edge.is_home && is_deep {
            for edge in state.list(entry.edge.target)? {
                pending.push(Entry { path: join(&entry.path, &edge.name), edge });
            }
        } else if matches!(entry.edge.kind, Kind::File | Kind::Symlink) && !entry.edge.is_stub() {
            files.insert(entry.path.clone(), PatchSide { view: state.view, entry });
        }
    }
    Ok(())
}

impl Diff<'_> {
    /// The parts of the patch for these changes, in the order in which to apply them.
    pub fn patches(&mut self) -> Result<Vec<FilePatch>> {
        let (mut old, mut new, mut successors) =
            (BTreeMap::new(), BTreeMap::new(), HashMap::default());
        for change in self.changes.iter().filter(|change| change.is_visible()) {
            for (state, entry, files) in
                [(&mut self.old, &change.old, &mut old), (&mut self.new, &change.new, &mut new)]
            {
                entry
                    .as_ref()
                    .map_or(Ok(()), |entry| gather(state, entry, change.is_renamed, files))?;
            }
            successors.extend(
                change
                    .old
                    .as_ref()
                    .zip(change.new.as_ref())
                    .map(|(old, new)| (old.edge.target, new.edge.target)),
            );
        }
        // A path that both sides have is changed in place, so the order of renames cannot matter.
        let mut changed = Vec::new();
        for (path, before) in std::mem::take(&mut old) {
            match new.remove(&path) {
                Some(after) if after.entry.edge.kind == before.entry.edge.kind => {
                    changed.push(FilePatch([Some(before), Some(after)]))
                }
                Some(after) => changed
                    .extend([FilePatch([Some(before), None]), FilePatch([None, Some(after)])]),
                None => drop(old.insert(path, before)),
            }
        }
        // `patch` cannot rename a symlink.
        let files = new.values().filter(|side| side.entry.edge.kind == Kind::File);
        let mut paths =
            HashMap::from_iter(files.map(|side| (side.entry.edge.target, side.entry.path.clone())));
        let mut patches = Vec::new();
        for before in old.into_values() {
            let target = before.entry.edge.target;
            let path = paths.remove(successors.get(&target).unwrap_or(&target));
            patches.push(FilePatch([Some(before), path.and_then(|path| new.remove(&path))]));
        }
        patches.sort_by_key(|patch| patch.0[1].is_some());
        patches.extend(
            changed
                .into_iter()
                .chain(new.into_values().map(|after| FilePatch([None, Some(after)]))),
        );
        Ok(patches)
    }
}

/// A path as `git diff` prints it: in quotes, with C's escapes, unless it is plain.
fn quote(prefix: &str, path: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"\\".contains(byte);
    let escape = |byte: &u8| {
        if is_plain(byte) || *byte == b' ' {
            char::from(*byte).into()
        } else {
            format!("\\{byte:03o}")
        }
    };
    let text = String::from_iter(path.iter().map(escape));
    if path.iter().all(is_plain) {
        format!("{prefix}{text}")
    } else {
        format!("\"{prefix}{text}\"")
    }
}

impl FilePatch {
    /// The files whose bytes it shows.
    pub fn sides(&self) -> impl Iterator<Item = &PatchSide> {
        self.0.iter().flatten()
    }

    /// Appends the patch to `out`. Returns false if it only says that the files differ, because one
    /// is too large, or is not text and `is_all_text` is false. This blocks.
    pub fn write(&self, store: &Store, is_all_text: bool, out: &mut Vec<u8>) -> Result<bool> {
        let located = self
            .0
            .each_ref()
            .map(|side| side.as_ref().map(|side| (side.view, side.entry.edge.target)));
        let [old, new] =
            located.map(|side| side.map(|side| Properties::of(store, side)).transpose());
        let attrs = [old?, new?].map(|side| side.map(|side| side.attr));
        let modes = attrs.map(|attr| {
            attr.map(|attr| {
                if attr.kind == Kind::Symlink {
                    0o120_000
                } else {
                    0o100_000 | u32::from(attr.meta.mode) & 0o777
                }
            })
        });
        let is_same = match (located, &attrs) {
            ([Some(a), Some(b)], [Some(one), Some(other)]) => {
                contents::has_same_bytes(store, [a, b], [one, other])?
            }
            _ => false,
        };
        let mut paths = self.sides().map(|side| &side.entry.path[..]);
        let from = paths.next().unwrap_or_default();
        let to = paths.next().unwrap_or(from);
        let (a, b) = (quote("a/", from), quote("b/", to));
        let [before, after] =
            [(&a, modes[0]), (&b, modes[1])].map(|(name, mode)| mode.map_or("/dev/null", |_| name));
        let read = |side: Option<Located>| {
            side.filter(|_| !is_same)
                .map_or(Ok(Some(Vec::new())), |side| contents::read_whole(store, side))
        };
        let texts = read(located[0])?.zip(read(located[1])?);
        let Some((old, new)) =
            texts.filter(|(old, new)| is_all_text || (text::is_text(old) && text::is_text(new)))
        else {
            writeln!(out, "Binary files {before} and {after} differ")?;
            return Ok(false);
        };
        if is_same && from == to && modes[0] == modes[1] {
            return Ok(true);
        }
        writeln!(out, "diff --git {a} {b}")?;
        // `patch` reads the line `index` to tell a symlink, and an empty file from a missing one.
        match modes {
            [None, Some(mode)] => writeln!(out, "new file mode {mode:o}")?,
            [Some(mode), None] if old.is_empty() => {
                writeln!(out, "deleted file mode {mode:o}\nindex e69de29..0000000")?
            }
            [Some(mode), None] => writeln!(out, "deleted file mode {mode:o}")?,
            [Some(0o120_000), _] => writeln!(out, "index 1111111..2222222 120000")?,
            [Some(old), Some(new)] if old != new => {
                writeln!(out, "old mode {old:o}\nnew mode {new:o}")?
            }
            _ => {}
        }
        if from != to {
            writeln!(out, "rename from {}\nrename to {}", quote("", from), quote("", to))?;
        }
        if old != new {
            writeln!(out, "--- {before}\n+++ {after}")?;
            text::write_hunks(&old, &new, out);
        }
        Ok(true)
    }
}
