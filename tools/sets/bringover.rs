//! `granta bringover`.

use super::{
    manifest::{self, Manifest, Member, SetPath},
    some_of,
    work::{IN_FLIGHT, Local, State, Work},
};
use crate::{
    control,
    copy::{OWNER, set_mode},
    path::{Follow, StorePath},
    print::Printer,
};
use anyhow::{Context, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use granta_client::Node;
use granta_wire::{REMOVE_DIRECTORY, control::Command};
use serde::Serialize;

#[derive(clap::Args)]
pub struct Args {
    /// A manifest, or an earlier one as MANIFEST.versions/ID.set
    pub manifest: StorePath,
    /// A directory in the store; made if it does not exist
    pub dir: StorePath,
    /// Replace local changes that are in the way. They remain in history, unless they are scratch
    #[arg(long)]
    force: bool,
}

#[derive(Default, Serialize)]
struct Report {
    id: String,
    attached: usize,
    removed: usize,
    /// Changed here, and not in the set.
    kept: Vec<SetPath>,
}

pub async fn run(root: &Node, printer: Printer, args: Args) -> anyhow::Result<()> {
    let report = bring_over(root, &args)
        .await
        .with_context(|| format!("cannot bring {} over to {}", args.manifest, args.dir))?;
    printer.show(&report, |Report { id, attached, removed, kept }| {
        let kept = kept.iter().map(|path| format!("kept your changes to {path}"));
        kept.chain([format!("brought over {id}: {attached} file(s) attached, {removed} removed")])
            .collect()
    })
}

async fn make_directories(work: &Work, mut wanted: Vec<(&SetPath, u32)>) -> anyhow::Result<()> {
    wanted.sort_by_key(|(path, _)| path.depth());
    let make = async |&(path, mode): &(&SetPath, u32)| {
        let (parent, name) = path.split();
        let made = async {
            work.top.walk(parent.to_bytes()).await?.mkdir(&name.to_bytes(), mode | OWNER).await
        };
        made.await.with_context(|| path.to_string())
    };
    for level in wanted.chunk_by(|a, b| a.0.depth() == b.0.depth()) {
        stream::iter(level).map(make).buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
    }
    Ok(())
}

async fn bring_over(root: &Node, args: &Args) -> anyhow::Result<Report> {
    // These are immutable, and are read outside the transaction so that a publish is no conflict.
    let manifest = Manifest::read(root, &args.manifest).await?;
    let folder = match args.manifest.split() {
        Some((parent, name)) if name == format!("{}.set", manifest.id).as_bytes() => parent,
        _ => manifest::folder(&args.manifest)?,
    };
    let folder = folder.find(root, Follow::All).await?.path;
    let wanted = manifest.flatten(root, &folder).await?;
    let work = Work::begin(root, &args.dir, true).await?;
    let (mut state, mut report) = (
        State { manifest: manifest.id.clone(), ..State::default() },
        Report { id: manifest.id, ..Report::default() },
    );
    for (path, member) in manifest.members {
        if let Member::Import { id } = member {
            state.imports.insert(path, (id.clone(), folder.join(id.as_bytes()).to_bytes()));
        }
    }

    let (mut doomed, mut conflicts, mut modes) = (Vec::<&SetPath>::new(), Vec::new(), Vec::new());
    for (path, local) in &work.found {
        let known = work.state.files.get(path);
        let is_changed = known.is_none_or(|(_, signature)| *local != Local::File(*signature));
        match (local, wanted.get(path).map(|(member, _)| member), known) {
            (Local::Directory { mode: own }, Some(Member::Directory { mode }), _) => {
                let (own, new) = (own | OWNER, mode | OWNER);
                let old = work.state.modes.get(path).map_or(new, |old| old | OWNER);
                if new != old && new != own {
                    conflicts.extend((own != old).then_some(path));
                    modes.push((path, new));
                }
            }
            (Local::Directory { .. }, None, _) | (_, None, None) => {}
            (Local::File(_), Some(Member::File { version }), Some(known))
                if *version == known.0 =>
            {
                state.files.insert(path.clone(), known.clone());
                report.kept.extend(is_changed.then(|| path.clone()));
            }
            (Local::Directory { .. }, ..) => {
                let is_own = |(below, local): (&SetPath, &Local)| {
                    matches!(local, Local::File(_))
                        && below.is_within(path)
                        && !work.state.files.contains_key(below)
                };
                conflicts.extend(work.found.iter().any(is_own).then_some(path));
                doomed.push(path);
            }
            _ => {
                conflicts.extend(is_changed.then_some(path));
                doomed.push(path);
            }
        }
    }
    ensure!(
        args.force || conflicts.is_empty(),
        "it would replace local changes to {}; nothing was done, and --force would do it",
        some_of(&conflicts)
    );

    let ctl = control::open(&work.top).await?;
    for path in doomed.iter().rev() {
        control::ask_on(&ctl, &Command::Delete { path: path.to_bytes() })
            .await
            .with_context(|| path.to_string())?;
    }
    for path in work.state.directories.iter().rev().filter(|path| !wanted.contains_key(path)) {
        let (parent, name) = path.split();
        // It stays if the user has files in it.
        let _ = async {
            work.top.walk(parent.to_bytes()).await?.unlink(&name.to_bytes(), REMOVE_DIRECTORY).await
        }
        .await;
    }
    let (mut directories, mut files) = (Vec::new(), Vec::new());
    for (path, (member, folder)) in &wanted {
        match member {
            Member::File { version } if !state.files.contains_key(path) => {
                files.push((path, version, folder.join(version.as_bytes())))
            }
            Member::Directory { mode } => {
                state.directories.insert(path.clone());
                state.modes.insert(path.clone(), *mode);
                directories.extend(
                    (!matches!(work.found.get(path), Some(Local::Directory { .. })))
                        .then_some((path, *mode)),
                );
            }
            _ => {}
        }
    }
    for (path, mode) in modes {
        let set = async { set_mode(&work.top.walk(path.to_bytes()).await?, mode).await };
        set.await.with_context(|| path.to_string())?;
    }
    make_directories(&work, directories).await?;
    let signatures = work
        .attach(
            files.iter().map(|(path, _, source)| [source.to_bytes(), path.to_bytes()]).collect(),
        )
        .await?;
    (report.attached, report.removed) =
        (files.len(), doomed.iter().filter(|path| !wanted.contains_key(path)).count());
    let made = Vec::from_iter(files.iter().map(|(path, ..)| (*path).clone()));
    state.files.extend(
        files
            .into_iter()
            .zip(signatures)
            .map(|((path, version, _), signature)| (path.clone(), (version.clone(), signature))),
    );
    work.commit(state, made).await.map(|()| report)
}
