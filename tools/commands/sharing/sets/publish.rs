//! `granta publish`: records a directory as a set of immutable file versions, and a manifest that
//! lists them.

use super::{
    manifest::{self, Manifest, SetEntry, SetPath, list_paths},
    working_copy::{LocalEntry, SetState, WorkingCopy, check_outside_transaction, write_file},
};
use crate::{
    base::{output::Printer, text::counted},
    client::{
        ctl,
        files::make_directories,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::control::{Class, Command, Target};
use std::{collections::BTreeMap, ffi::OsString, os::unix::ffi::OsStringExt};

/// Publish a directory as a fixed set of file versions, for others to bring over
///
/// Each changed file is stored as an immutable version, without copying its data. MANIFEST becomes
/// a text file that lists the version of every file. `granta bringover` then reproduces exactly
/// that set.
#[derive(clap::Args)]
pub(crate) struct Publish {
    /// The directory in the store to publish
    dir: StorePath,
    /// The path of the manifest in the store; the versions go beside it, in MANIFEST.versions
    manifest: StorePath,
    /// Include another published set, as it is now, at PATH within this one; may be repeated
    #[arg(long, value_name = "PATH=MANIFEST", value_parser = parse_import)]
    import: Vec<(SetPath, StorePath)>,
    /// Replace the manifest even if it has changes that this directory has not brought over
    #[arg(long)]
    force: bool,
}

fn parse_import(text: &str) -> anyhow::Result<(SetPath, StorePath)> {
    let (path, manifest) =
        text.split_once('=').context("give PATH=MANIFEST, such as vendor/zlib=/sets/zlib")?;
    Ok((SetPath::parse(path.trim_end_matches('/'))?, OsString::from(manifest).into()))
}

impl ServerCommand for Publish {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        let own = [
            (&mut self.dir, Need::Existing(Kind::Directory)),
            (&mut self.manifest, Need::NewOrExisting(Kind::File)),
        ];
        let imports = self.import.iter_mut().map(|(_, path)| (path, Need::Existing(Kind::File)));
        own.into_iter().chain(imports).collect()
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.manifest)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (id, files, stored) = publish(root, &self)
            .await
            .with_context(|| format!("cannot publish {} as {}", self.dir, self.manifest))?;
        let report = serde_json::json!({ "id": id, "files": files, "new_versions": stored });
        printer.show(&report, |_| {
            vec![format!("published {id}: {}, {stored} new or changed", counted(files, "file"))]
        })
    }
}

/// The manifest that is about to be replaced, or an empty one if there is none. Without `--force`,
/// this fails if someone else has published since the directory was last in step with it.
async fn current_manifest(working_copy: &WorkingCopy, args: &Publish) -> anyhow::Result<Manifest> {
    if args.manifest.find(&working_copy.root, Follow::Nothing).await.is_err() {
        return Ok(Manifest::default());
    }
    let old = Manifest::read(&working_copy.root, &args.manifest).await?;
    ensure!(
        args.force || old.id == working_copy.state.manifest,
        "the manifest is now at version {}, which this directory is not based on; bring that \
         over first with `granta bringover`, or pass --force to replace it",
        old.id
    );
    Ok(old)
}

/// Links each imported set's versions directory into ours, so that the import survives even if its
/// own manifest is deleted. Returns all imports, old and new, in the form of [`SetState::imports`].
async fn link_imports(
    working_copy: &WorkingCopy,
    args: &Publish,
    versions_dir: &StorePath,
) -> anyhow::Result<BTreeMap<SetPath, (String, Vec<u8>)>> {
    let mut imports = working_copy.state.imports.clone();
    for (path, manifest) in &args.import {
        imports.insert(
            path.clone(),
            (
                Manifest::read(&working_copy.root, manifest).await?.id,
                manifest::versions_dir_of(manifest)?.to_bytes(),
            ),
        );
    }
    for (id, source) in imports.values_mut() {
        let own = versions_dir.join(id.as_bytes());
        if own.find(&working_copy.root, Follow::Nothing).await.is_err() {
            let target = StorePath::from(OsString::from_vec(source.clone()))
                .find(&working_copy.root, Follow::All)
                .await?
                .path;
            ctl::call(
                &working_copy.root,
                &Command::Preserve {
                    target: Target::Path(target.to_bytes()),
                    path: own.to_bytes(),
                },
            )
            .await?;
        }
        *source = own.to_bytes();
    }
    Ok(imports)
}

/// Returns the new manifest's id, the number of files in the set, and how many of them got a new
/// version.
async fn publish(root: &Node, args: &Publish) -> anyhow::Result<(String, usize, usize)> {
    let versions_dir = manifest::versions_dir_of(&args.manifest)?;
    let top = args.dir.find(root, Follow::All).await?.path;
    ensure!(
        !args.manifest.is_within(&args.dir) && !args.manifest.is_within(&top),
        "a published directory cannot have its own manifest inside it; put the manifest elsewhere"
    );
    check_outside_transaction(&versions_dir)?;
    let is_new = versions_dir.find(root, Follow::All).await.is_err();
    if is_new {
        make_directories(root, std::slice::from_ref(&versions_dir), true).await?;
        ctl::call(
            root,
            &Command::Class { path: versions_dir.to_bytes(), class: Some(Class::Immutable) },
        )
        .await?;
    }
    let published = write_set(root, args, &versions_dir).await;
    if is_new && published.is_err() {
        // Remove the directory that we created. This fails, as it should, if another `publish` has
        // put something in it meanwhile.
        let (parent, name) = versions_dir.find_parent(root).await?;
        let _ = parent.node.unlink(name, granta_wire::REMOVE_DIRECTORY).await;
    }
    published
}

/// Stores the versions and the manifest, in one transaction.
async fn write_set(
    root: &Node,
    args: &Publish,
    versions_dir: &StorePath,
) -> anyhow::Result<(String, usize, usize)> {
    let working_copy = WorkingCopy::begin(root, &args.dir, false).await?;
    let (old, imports) = (
        current_manifest(&working_copy, args).await?,
        link_imports(&working_copy, args, versions_dir).await?,
    );
    let id = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S-%9f").to_string();
    let mut new = Manifest { id: id.clone(), entries: BTreeMap::new() };
    let (mut state, mut pairs, mut changed_imports) =
        (SetState { manifest: id.clone(), imports, ..SetState::default() }, Vec::new(), Vec::new());
    for (path, local) in &working_copy.found {
        let is_imported = state.imports.keys().any(|top| path.is_within(top));
        let entry = match *local {
            LocalEntry::Directory { mode } => {
                state.directories.insert(path.clone());
                state.modes.insert(path.clone(), mode);
                SetEntry::Directory { mode }
            }
            LocalEntry::File(signature) => {
                let known = working_copy
                    .state
                    .files
                    .get(path)
                    .filter(|(_, own)| *own == signature)
                    .map(|(version, _)| version);
                let is_stored = |version: &&String| {
                    is_imported
                        || old.entries.get(path)
                            == Some(&SetEntry::File { version: (*version).clone() })
                };
                // An unchanged file keeps its version. Any other is stored as a new one.
                let version = known.filter(is_stored).cloned().unwrap_or_else(|| {
                    let version = format!("{id}-{}", pairs.len());
                    pairs.push([path.to_bytes(), versions_dir.join(version.as_bytes()).to_bytes()]);
                    changed_imports.extend(is_imported.then_some(path));
                    version
                });
                state.files.insert(path.clone(), (version.clone(), signature));
                SetEntry::File { version }
            }
        };
        new.entries.extend((!is_imported).then(|| (path.clone(), entry)));
    }
    ensure!(
        changed_imports.is_empty(),
        "these files were changed, but lie in an imported set: {}; publish the changes in that \
         set, and import it again",
        list_paths(&changed_imports)
    );
    for (path, (id, _)) in &state.imports {
        new.entries.insert(path.clone(), SetEntry::Import { id: id.clone() });
        // The directories that lead to an import need not exist in the published directory.
        let above = std::iter::successors(Some(path.split().0), |above| Some(above.split().0))
            .take(path.depth());
        above.for_each(|above| {
            _ = new.entries.entry(above).or_insert(SetEntry::Directory { mode: 0o755 })
        });
    }
    let stored = working_copy.clone_files(pairs).await?.len();

    let (versions, name) =
        (versions_dir.find(&working_copy.root, Follow::All).await?.node, format!("{id}.set"));
    write_file(&versions, name.as_bytes(), new.to_text().as_bytes()).await?;
    let (parent, last) = args.manifest.find_parent(&working_copy.root).await?;
    if !old.id.is_empty() {
        parent.node.unlink(last, 0).await?;
    }
    parent.node.link(last, &versions.walk(&name).await?).await?;
    working_copy.commit(state, Vec::new()).await?;
    Ok((
        id,
        new.entries.values().filter(|entry| matches!(entry, SetEntry::File { .. })).count(),
        stored,
    ))
}
