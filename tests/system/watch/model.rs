//! Random changes, followed by a watcher that lags, reconnects and outlives restarts of the server.
//! The lines alone must be enough to keep a copy of the tree up to date.

use crate::harness::*;
use fastrand::Rng;
use granta_client::Node;
use granta_wire::{
    REMOVE_DIRECTORY,
    changes::ChangeKind,
    open_flag,
    watch::{Event, Line},
};
use rustix::fs::FileType;
use std::collections::BTreeMap;

/// The contents of each path. A directory has none.
type Tree = BTreeMap<String, Option<Vec<u8>>>;
/// What the watcher's copy has for a file that it has been told to read again.
const STALE: &[u8] = b"stale";

async fn read_tree(top: &Node) -> Tree {
    let (mut tree, mut pending) = (Tree::new(), vec![String::new()]);
    while let Some(above) = pending.pop() {
        for entry in top.walk(&above).await.unwrap().list().await.unwrap() {
            let path = format!("{above}{}", str::from_utf8(&entry.name).unwrap());
            let is_directory = entry.file_type == FileType::Directory;
            pending.extend(is_directory.then(|| format!("{path}/")));
            let contents =
                if is_directory { None } else { Some(top.read_file(&path).await.unwrap().into()) };
            tree.insert(path, contents);
        }
    }
    tree
}

/// Tries one change, which may well be refused.
async fn change(top: &Node, rng: &mut Rng) -> granta_client::Result<()> {
    let place = async |rng: &mut Rng| {
        let above =
            String::from_iter((0..rng.u8(..3)).map(|_| format!("{}/", rng.char('a'..='c'))));
        let name = rng.char('a'..='e').to_string();
        Ok::<_, granta_client::Error>((top.walk(&above).await?, format!("{above}{name}"), name))
    };
    let ((directory, path, name), (other, other_path, other_name)) =
        (place(rng).await?, place(rng).await?);
    match rng.u8(..20) {
        0..5 => directory.mkdir(name.as_bytes(), 0o755).await,
        5..10 => write_file(&directory, &name, &noise(rng.usize(8..5000), rng.u64(..))).await,
        10..14 => directory.rename(name.as_bytes(), &other, other_name.as_bytes()).await,
        14 => other.link(other_name.as_bytes(), &top.walk(path).await?).await,
        15 => directory.unlink(name.as_bytes(), 0).await,
        16 => directory.unlink(name.as_bytes(), REMOVE_DIRECTORY).await,
        17 => {
            control(top, &format!("{} {path}", rng.choice(["delete", "undelete"]).unwrap())).await
        }
        18 => control(top, &format!("clone {path} {other_path}")).await,
        _ => control(top, &format!("restore {path} earlier")).await,
    }
}

/// Applies some events one by one.
fn apply(copy: &mut Tree, events: &[Event]) {
    let take = |copy: &mut Tree, path: &str| {
        let below =
            copy.extract_if(.., |other, _| other == path || other.starts_with(&format!("{path}/")));
        Vec::from_iter(below.map(|(other, contents)| (other[path.len()..].to_owned(), contents)))
    };
    for event in events {
        let path = &event.path.path;
        let moved = event.from.as_ref().map(|from| take(copy, from));
        assert!(
            path.rsplit_once('/').is_none_or(|(above, _)| copy.get(above) == Some(&None)),
            "{path} has no directory: {events:#?}"
        );
        if let Some(moved) = moved {
            assert!(!moved.is_empty(), "nothing to move to {path}: {events:#?}");
            take(copy, path);
            copy.extend(moved.into_iter().map(|(rest, it)| (format!("{path}{rest}"), it)));
        } else if event.kind == ChangeKind::Deleted {
            assert!(!take(copy, path).is_empty(), "{path} is not in the copy: {events:#?}");
        } else if path != "." {
            let was_there =
                copy.insert(path.clone(), (!event.directory).then(|| STALE.into())).is_some();
            assert_eq!(was_there, event.kind == ChangeKind::Modified, "{path}: {events:#?}");
        }
    }
}

async fn watch(top: &Node, cursor: &Option<String>) -> Node {
    let ctl = top.walk(".granta/ctl").await.unwrap().open(open_flag::READ_WRITE).await.unwrap();
    let since = cursor.as_ref().map(|cursor| format!("since={cursor}")).unwrap_or_default();
    ctl.write(0, format!("watch . json {since}").as_bytes()).await.unwrap();
    ctl
}

/// The lines up to the addition of `last`.
async fn read_until(ctl: &Node, last: &str) -> Vec<Line> {
    let mut text = String::new();
    while !(text.contains(&format!("\"{last}\"")) && text.ends_with('\n')) {
        text += str::from_utf8(&ctl.read(0, 1 << 16).await.unwrap()).unwrap();
        assert!(!text.contains("\"error\""), "{text}");
    }
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_lines_keep_a_copy_up_to_date() {
    let seeds = std::env::var("GRANTA_WATCH_SEEDS").map_or(3, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let (mut server, mut rng) = (Server::new(), Rng::with_seed(seed));
        server.granta(&["mkdir", "w"]);
        let (mut copy, mut cursor) = (Tree::new(), None);
        for round in 0..25 {
            let (top, last) = (server.root().await.walk("w").await.unwrap(), format!("end{round}"));
            let ctl = watch(&top, &cursor).await;
            if round % 4 == 1 {
                let _ = control(&top, "snapshot delete earlier").await;
                control(&top, "snapshot create earlier").await.unwrap();
            }
            for _ in 0..rng.u32(..300) {
                let _ = change(&top, &mut rng).await;
            }
            top.mkdir(last.as_bytes(), 0o755).await.unwrap();
            let (mut lines, tree) = (read_until(&ctl, &last).await, read_tree(&top).await);
            lines.retain(|line| line.event.is_some());
            let is_together = |a: &Line, b: &Line| {
                a.event.as_ref().unwrap().time == b.event.as_ref().unwrap().time
            };
            // Forget some of the lines, and get them again from the cursor before them.
            let kept = rng.usize(1..=lines.chunk_by(is_together).count());
            let kept = lines.chunk_by(is_together).take(kept).flatten().count();
            if kept < lines.len() {
                lines.truncate(kept);
                if rng.u8(..3) > 0 {
                    server.stop();
                    server.start();
                }
                let top = server.root().await.walk("w").await.unwrap();
                let rest = read_until(&watch(&top, &lines[kept - 1].cursor).await, &last).await;
                lines.extend(rest.into_iter().filter(|line| line.event.is_some()));
            }
            for group in lines.chunk_by(is_together) {
                apply(&mut copy, &Vec::from_iter(group.iter().flat_map(|line| line.event.clone())));
            }
            let mut paths = copy.keys().chain(tree.keys());
            let wrong = paths.find(|path| copy.contains_key(*path) != tree.contains_key(*path));
            let told = || {
                lines
                    .iter()
                    .flat_map(|line| &line.event)
                    .map(|it| format!("{} {}\n", it.time, it.to_change()))
            };
            assert_eq!(wrong, None, "seed {seed}, round {round}:\n{}", String::from_iter(told()));
            for (path, contents) in &copy {
                assert!(
                    contents.as_deref() == Some(STALE) || *contents == tree[path],
                    "seed {seed}, round {round}: {path}"
                );
            }
            (copy, cursor) = (tree, lines.pop().unwrap().cursor);
        }
    }
}
