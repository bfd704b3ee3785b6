//! `granta publish`.

use super::{
    manifest::{self, Manifest, Member, SetPath},
    some_of,
    work::{Local, State, Work, check_present, save},
};
use crate::{
    control,
    path::{Follow, StorePath},
    print::Printer,
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::control::{Class, Command, Target};
use std::{collections::BTreeMap, ffi::OsString, os::unix::ffi::OsStringExt};

#[derive(clap::Args)]
pub struct Args {
    /// A directory in the store
    pub dir: StorePath,
    /// Where the manifest goes. Versions go beside it, in MANIFEST.versions
    pub manifest: StorePath,
    /// Have the set include another, as it now is, at PATH within it; may be repeated
    #[arg(long, value_name = "PATH=MANIFEST", value_parser = parse_import)]
    pub import: Vec<(SetPath, StorePath)>,
    /// Replace a manifest that this directory was not brought over from
    #[arg(long)]
    force: bool,
}

fn parse_import(text: &str) -> anyhow::Result<(SetPath, StorePath)> {
    let (path, manifest) =
        text.split_once('=').context("give PATH=MANIFEST, such as vendor/zlib=/sets/zlib")?;
    Ok((SetPath::parse(path.trim_end_matches('/'))?, OsString::from(manifest).into()))
}

pub async fn run(root: &Node, printer: Printer, args: Args) -> anyhow::Result<()> {
    let (id, files, stored) = publish(root, &args)
        .await
        .with_context(|| format!("cannot publish {} as {}", args.dir, args.manifest))?;
    let report = serde_json::json!({ "id": id, "files": files, "new_versions": stored });
    printer.show(&report, |_| {
        vec![format!("published {id}: {files} file(s), of which {stored} are new versions")]
    })
}

/// The manifest that is to be replaced, if there is one.
async fn predecessor(work: &Work, args: &Args) -> anyhow::Result<Manifest> {
    if args.manifest.find(&work.root, Follow::Nothing).await.is_err() {
        return Ok(Manifest::default());
    }
    let old = Manifest::read(&work.root, &args.manifest).await?;
    ensure!(
        args.force || old.id == work.state.manifest,
        "this directory has not seen {}, which is there now; bring that over first, or give --force",
        old.id
    );
    Ok(old)
}

/// Has the set's folder hold the folder of each import.
async fn import(
    work: &Work,
    args: &Args,
    folder: &StorePath,
) -> anyhow::Result<BTreeMap<SetPath, (String, Vec<u8>)>> {
    let mut imports = work.state.imports.clone();
    for (path, manifest) in &args.import {
        imports.insert(
            path.clone(),
            (
                Manifest::read(&work.root, manifest).await?.id,
                manifest::folder(manifest)?.to_bytes(),
            ),
        );
    }
    for (id, source) in imports.values_mut() {
        let own = folder.join(id.as_bytes());
        if own.find(&work.root, Follow::Nothing).await.is_err() {
            let target = StorePath::from(OsString::from_vec(source.clone()))
                .find(&work.root, Follow::All)
                .await?
                .path;
            control::ask(
                &work.root,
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

async fn publish(root: &Node, args: &Args) -> anyhow::Result<(String, usize, usize)> {
    let folder = manifest::folder(&args.manifest)?;
    let top = args.dir.find(root, Follow::All).await?.path;
    ensure!(
        !args.manifest.is_within(&args.dir) && !args.manifest.is_within(&top),
        "a set cannot have its manifest inside it"
    );
    check_present(&folder)?;
    let is_new = folder.find(root, Follow::All).await.is_err();
    if is_new {
        control::mkdir(root, std::slice::from_ref(&folder), true).await?;
        control::ask(
            root,
            &Command::Class { path: folder.to_bytes(), class: Some(Class::Immutable) },
        )
        .await?;
    }
    let published = fill(root, args, &folder).await;
    if is_new && published.is_err() {
        // It stays if another publish has put something in it.
        let (parent, name) = folder.find_parent(root).await?;
        let _ = parent.node.unlink(name, granta_wire::REMOVE_DIRECTORY).await;
    }
    published
}

/// Stores the versions and the manifest, in one transaction.
async fn fill(
    root: &Node,
    args: &Args,
    folder: &StorePath,
) -> anyhow::Result<(String, usize, usize)> {
    let work = Work::begin(root, &args.dir, false).await?;
    let (old, imports) = (predecessor(&work, args).await?, import(&work, args, folder).await?);
    let id = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S-%9f").to_string();
    let mut new = Manifest { id: id.clone(), members: BTreeMap::new() };
    let (mut state, mut pairs, mut strays) =
        (State { manifest: id.clone(), imports, ..State::default() }, Vec::new(), Vec::new());
    for (path, local) in &work.found {
        let is_imported = state.imports.keys().any(|top| path.is_within(top));
        let member = match *local {
            Local::Directory { mode } => {
                state.directories.insert(path.clone());
                state.modes.insert(path.clone(), mode);
                Member::Directory { mode }
            }
            Local::File(signature) => {
                let known = work
                    .state
                    .files
                    .get(path)
                    .filter(|(_, own)| *own == signature)
                    .map(|(version, _)| version);
                let is_stored = |version: &&String| {
                    is_imported
                        || old.members.get(path)
                            == Some(&Member::File { version: (*version).clone() })
                };
                let version = known.filter(is_stored).cloned().unwrap_or_else(|| {
                    let version = format!("{id}-{}", pairs.len());
                    pairs.push([path.to_bytes(), folder.join(version.as_bytes()).to_bytes()]);
                    strays.extend(is_imported.then_some(path));
                    version
                });
                state.files.insert(path.clone(), (version.clone(), signature));
                Member::File { version }
            }
        };
        new.members.extend((!is_imported).then(|| (path.clone(), member)));
    }
    ensure!(
        strays.is_empty(),
        "these are changed, but lie in an imported set: {}; publish them there",
        some_of(&strays)
    );
    for (path, (id, _)) in &state.imports {
        new.members.insert(path.clone(), Member::Import { id: id.clone() });
        let above = std::iter::successors(Some(path.split().0), |above| Some(above.split().0))
            .take(path.depth());
        above.for_each(|above| {
            _ = new.members.entry(above).or_insert(Member::Directory { mode: 0o755 })
        });
    }
    let stored = work.attach(pairs).await?.len();

    let (versions, name) = (folder.find(&work.root, Follow::All).await?.node, format!("{id}.set"));
    save(&versions, name.as_bytes(), new.to_text().as_bytes()).await?;
    let (parent, last) = args.manifest.find_parent(&work.root).await?;
    if !old.id.is_empty() {
        parent.node.unlink(last, 0).await?;
    }
    parent.node.link(last, &versions.walk(&name).await?).await?;
    work.commit(state, Vec::new()).await?;
    Ok((
        id,
        new.members.values().filter(|member| matches!(member, Member::File { .. })).count(),
        stored,
    ))
}
