//! The commands that change the store, most of them through `.granta/ctl`. Each returns only once
//! its change is durable.

use crate::{
    inspect,
    path::{Follow, StorePath},
    print::{Printer, size, warn},
};
use anyhow::{Context, anyhow, ensure};
use clap::Subcommand;
use granta_client::Node;
use granta_wire::{
    Errno,
    capability::Capability,
    control::{Command, DIRECTORY, Target},
    open_flag,
    report::{Lock, Outcome, ReplicaState},
};
use rustix::fs::FileType;
use std::{
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::PathBuf,
};

/// IMAGE is a path on the server's machine.
#[derive(Subcommand)]
pub enum Mirror {
    /// List the replicas (the default)
    #[command(alias = "list")]
    Show,
    /// Make a replica, or take back a stale one, and fill it
    Add { image: PathBuf },
    /// Stop using a replica
    Remove { image: PathBuf },
    /// Bring a failed replica up to date; with no IMAGE, all of them
    Sync { image: Option<PathBuf> },
}

/// A paranoia factor, or `None` to inherit one.
#[derive(Clone, Copy)]
pub struct Factor(pub Option<u8>);

/// What `preserve` makes an edge to.
#[derive(Clone)]
pub enum Preserved {
    Path(StorePath),
    /// The text of one, which may be mistyped.
    Capability(OsString),
}

impl From<OsString> for Preserved {
    fn from(text: OsString) -> Self {
        if Capability::is_meant(text.as_bytes()) {
            Self::Capability(text)
        } else {
            Self::Path(text.into())
        }
    }
}

pub fn parse_factor(text: &str) -> anyhow::Result<Factor> {
    let most = granta_store::mirror::REPLICAS_MAX;
    let number = text.parse().ok().filter(|&factor| usize::from(factor) <= most);
    ensure!(number.is_some() || text == "inherit", "give a number from 0 to {most}, or `inherit`");
    Ok(Factor(number))
}

/// Runs a command, and makes what it changed durable.
pub async fn send(root: &Node, command: &Command) -> anyhow::Result<Outcome> {
    let outcome = ask(root, command).await?;
    root.fsync().await?;
    Ok(outcome)
}

pub async fn ask(root: &Node, command: &Command) -> anyhow::Result<Outcome> {
    let (ctl, written) = give(root, command).await?;
    outcome(&ctl, written).await
}

/// Takes the first name off each of a command's paths, if that is the same in all.
fn descend(command: &mut Command) -> Option<Vec<u8>> {
    let mut firsts = command.paths_mut().into_iter().map(|path| {
        let mut names = path
            .split(|&byte| byte == b'/')
            .filter(|name| !matches!(*name, b"" | b"."))
            .map(<[u8]>::to_vec);
        let first = names.next();
        *path = Vec::from_iter([b".".to_vec()].into_iter().chain(names)).join(&b'/');
        first
    });
    let first = firsts.next()??;
    firsts.all(|other| other.as_ref() == Some(&first)).then_some(first)
}

/// Writes a command to the `ctl` of the root or, if its paths lead to another server, to one there.
async fn give(root: &Node, command: &Command) -> anyhow::Result<(Node, granta_client::Result<()>)> {
    let (mut command, mut directory, mut ctl) = (command.clone(), None::<Node>, open(root).await?);
    let mut written = ctl.write(0, &command.to_line()).await;
    while written.as_ref().is_err_and(|error| error.errno() == Some(Errno::REMOTE))
        && let Some(name) = descend(&mut command)
    {
        let Ok(next) = directory.as_ref().unwrap_or(root).walk(name).await else { break };
        // What is on the way through a `.granta` has no `ctl` of its own.
        if let Ok(nearer) = open(directory.insert(next)).await {
            written = nearer.write(0, &command.to_line()).await;
            ctl = nearer;
        }
    }
    Ok((ctl, written))
}

pub async fn open(root: &Node) -> anyhow::Result<Node> {
    Ok(root.walk([DIRECTORY, b"/ctl"].concat()).await?.open(open_flag::READ_WRITE).await?)
}

pub async fn ask_on(ctl: &Node, command: &Command) -> anyhow::Result<Outcome> {
    outcome(ctl, ctl.write(0, &command.to_line()).await).await
}

/// Reads what came of a write.
pub async fn outcome(ctl: &Node, written: granta_client::Result<()>) -> anyhow::Result<Outcome> {
    let outcome: Outcome =
        serde_json::from_slice(&ctl.read_fully(0, usize::MAX).await?).unwrap_or_default();
    match (written, outcome.error.clone()) {
        (_, Some(cause)) => Err(anyhow!(cause)),
        (Err(error), None) if outcome.scrub.is_none() => Err(error.into()),
        _ => Ok(outcome),
    }
}

/// Gives a command that a stream follows, and returns the open `ctl`.
pub async fn stream(root: &Node, command: &Command) -> anyhow::Result<Node> {
    let (ctl, written) = give(root, command).await?;
    if let Err(error) = written {
        outcome(&ctl, Err(error)).await?;
    }
    Ok(ctl)
}

/// Gives a command that is answered with JSON, one value on each line.
pub async fn lines<T: serde::de::DeserializeOwned>(
    root: &Node,
    command: &Command,
) -> anyhow::Result<Vec<T>> {
    let text = stream(root, command).await?.read_fully(0, usize::MAX).await?;
    Ok(serde_json::Deserializer::from_slice(&text).into_iter().collect::<Result<_, _>>()?)
}

pub async fn mkdir(root: &Node, paths: &[StorePath], parents: bool) -> anyhow::Result<()> {
    let is_directory = async |path: &StorePath| {
        path.find(root, Follow::All)
            .await
            .is_ok_and(|found| found.attr.file_type() == FileType::Directory)
    };
    let mut missing = Vec::new();
    for path in paths.iter().rev() {
        missing.push(path.clone());
        while parents && let Some((parent, _)) = missing.last().and_then(StorePath::split) {
            missing.push(parent);
        }
    }
    let is_above_another = |path: &StorePath| {
        parents && paths.iter().any(|other| other.below(path).is_some_and(|rest| !rest.is_empty()))
    };
    let umask = rustix::process::umask(rustix::fs::Mode::empty());
    for path in missing.iter().rev() {
        if !(parents && is_directory(path).await) {
            let (parent, name) = path.find_parent(root).await?;
            match parent.node.mkdir(name, 0o777 & !umask.bits()).await {
                Err(error)
                    if parents
                        && error.errno() == Some(Errno::EXIST)
                        && is_directory(path).await => {}
                // What is below it will say that it is not a directory.
                Err(error) if error.errno() == Some(Errno::EXIST) && is_above_another(path) => {}
                made => made.with_context(|| format!("cannot make {path}"))?,
            }
        }
    }
    Ok(root.fsync().await?)
}

/// Runs a command on the edge at `path`.
pub async fn edit(
    root: &Node,
    verb: &str,
    path: &StorePath,
    command: impl FnOnce(Vec<u8>) -> Command,
) -> anyhow::Result<()> {
    let (parent, name) = path.find_parent(root).await?;
    let sent = send(root, &command(parent.path.join(name).to_bytes())).await;
    sent.map(drop).with_context(|| format!("cannot {verb} {path}"))
}

pub async fn preserve(root: &Node, target: Preserved, path: &StorePath) -> anyhow::Result<()> {
    let (name, target) = match target {
        Preserved::Capability(text) => {
            ("the capability".into(), Target::Capability(Capability::parse(text.as_bytes())?))
        }
        Preserved::Path(target) => (
            target.to_string(),
            Target::Path(target.find(root, Follow::Stubs).await?.path.to_bytes()),
        ),
    };
    edit(root, &format!("preserve {name} as"), path, |path| Command::Preserve { target, path })
        .await
}

pub async fn paranoia(
    root: &Node,
    printer: Printer,
    path: &StorePath,
    factor: Option<Factor>,
) -> anyhow::Result<()> {
    let found = path.find(root, Follow::All).await?;
    if let Some(Factor(factor)) = factor {
        let sent = send(root, &Command::Paranoia { path: found.path.to_bytes(), factor }).await;
        sent.with_context(|| format!("cannot set the paranoia factor of {path}"))?;
        // A capability for less than the whole store does not show the status.
        let replicas = inspect::read_status(root).await.map_or(usize::MAX, |status| {
            status.replicas.iter().filter(|replica| replica.state == ReplicaState::Current).count()
        });
        if factor.is_some_and(|factor| usize::from(factor) > replicas) {
            warn(format_args!(
                "there are only {replicas} current replica(s), so closes below {path} will report an error"
            ));
        }
        return Ok(());
    }
    let text = found
        .node
        .read_file([DIRECTORY, b"/paranoia"].concat())
        .await
        .with_context(|| path.to_string())?;
    let factor: u8 = serde_json::from_slice(&text)?;
    printer.show(&serde_json::json!({ "paranoia": factor }), |_| vec![factor.to_string()])
}

pub async fn grow(root: &Node, size_bytes: u64) -> anyhow::Result<()> {
    send(root, &Command::Grow { size_bytes }).await.map(drop).context("cannot grow the image")
}

pub async fn compact(root: &Node, printer: Printer) -> anyhow::Result<()> {
    let moved = send(root, &Command::Compact)
        .await
        .context("cannot compact")?
        .moved_bytes
        .unwrap_or_default();
    printer.show(&serde_json::json!({ "moved_bytes": moved }), |_| {
        vec![format!("{} moved", size(moved))]
    })
}

pub async fn scrub(
    root: &Node,
    printer: Printer,
    bytes_per_second: Option<u64>,
) -> anyhow::Result<()> {
    let scrub = send(root, &Command::Scrub { bytes_per_second })
        .await
        .context("cannot scrub")?
        .scrub
        .unwrap_or_default();
    printer.show(&scrub, |scrub| {
        let summary = format!(
            "{} verified, {} repaired, {} block(s) lost",
            size(scrub.checked_bytes),
            scrub.repaired,
            scrub.lost_blocks
        );
        scrub.losses.iter().cloned().chain([summary]).collect()
    })?;
    ensure!(
        scrub.lost_blocks == 0,
        "some blocks have no good copy; restore or delete the files above, and for a catalog node run `granta check --repair`"
    );
    Ok(())
}

pub async fn mirror(root: &Node, printer: Printer, action: Option<Mirror>) -> anyhow::Result<()> {
    let absolute =
        |image: PathBuf| std::path::absolute(image).map(|path| path.into_os_string().into_vec());
    let commands = match action {
        None | Some(Mirror::Show) => vec![],
        Some(Mirror::Add { image }) => vec![Command::MirrorAdd { image: absolute(image)? }],
        Some(Mirror::Remove { image }) => vec![Command::MirrorRemove { image: absolute(image)? }],
        Some(Mirror::Sync { image: Some(image) }) => {
            vec![Command::MirrorSync { image: absolute(image)? }]
        }
        Some(Mirror::Sync { image: None }) => {
            let stale = inspect::read_status(root)
                .await?
                .replicas
                .into_iter()
                .filter(|replica| replica.state != ReplicaState::Current);
            stale.map(|replica| Command::MirrorSync { image: replica.image.into() }).collect()
        }
    };
    // One replica that stays away must not keep the others from being refreshed.
    let mut failures = Vec::new();
    for command in commands {
        match send(root, &command).await.map(|outcome| outcome.scrub.unwrap_or_default()) {
            Ok(scrub) if scrub.lost_blocks == 0 => {}
            Ok(scrub) => failures.push(format!(
                "some blocks have no good copy to give: {}",
                scrub.losses.join("; ")
            )),
            Err(error) => failures.push(format!("{error:#}")),
        }
    }
    ensure!(failures.is_empty(), "{}", failures.join("; "));
    let full = inspect::read_full_status(root).await?;
    inspect::missing_line(&full).into_iter().for_each(warn);
    printer.show(&full.status.replicas, |_| inspect::replica_lines(&full.status).collect())
}

pub async fn locks(root: &Node, printer: Printer, broken: Option<StorePath>) -> anyhow::Result<()> {
    if let Some(path) = broken {
        let command = Command::Unlock { path: path.find(root, Follow::All).await?.path.to_bytes() };
        return ask(root, &command)
            .await
            .map(drop)
            .with_context(|| format!("cannot unlock {path}"));
    }
    let line = |lock: &Lock| {
        let last = lock.last.map_or("the end".into(), |last| last.to_string());
        let extent = lock.process.map_or("enforced".into(), |process| {
            format!("process {process}, bytes {} to {last}", lock.start)
        });
        format!("{:<7} {}  {} ({extent})", lock.mode, lock.path, lock.peer)
    };
    let locks = ask(root, &Command::Locks)
        .await
        .context("cannot list the locks")?
        .locks
        .unwrap_or_default();
    printer.show(&locks, |locks| locks.iter().map(line).collect())
}
