//! Transactions, through `.granta/txn/`.

use crate::{harness::*, raw::*};
use futures_util::{StreamExt, TryStreamExt, stream};
use granta_client::{Node, Result};
use granta_wire::{Errno, message::Request, open_flag};
use serde_json::Value;
use std::time::Duration;

impl Raw {
    /// Opens a transaction in the root, and returns the path of its private root.
    pub(crate) fn begin(&mut self, name: &str) -> String {
        let dfid = self.walk(".granta/txn");
        self.ok(Request::Mkdir { dfid, name: name.as_bytes(), mode: 0o755, gid: 0 });
        format!(".granta/txn/{name}/root")
    }

    /// Gives the report that follows the word, whether or not that is refused.
    pub(crate) fn end(&mut self, name: &str, word: &str) -> Value {
        let fid = self.open(&format!(".granta/txn/{name}/ctl"), open_flag::READ_WRITE).unwrap();
        let is_done = self.write(fid, 0, word.as_bytes()).is_ok();
        let report: Value = serde_json::from_slice(self.read(fid, 0, 8000)).unwrap();
        assert_eq!(is_done, report["error"].is_null());
        report
    }
}

/// An open `new`, and the private root.
async fn begin(directory: &Node) -> Result<(Node, Node)> {
    let ctl = directory.walk(".granta/txn/new").await?.open(open_flag::READ_WRITE).await?;
    let name = ctl.read(0, 100).await?;
    Ok((ctl, directory.walk([b".granta/txn/", name.trim_ascii(), b"/root"].concat()).await?))
}

#[test]
fn a_commit_appears_at_once_and_is_durable() {
    let mut server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    for name in ["changed", "gone", "bystander"] {
        raw.save(name, "old").unwrap();
    }
    let root = raw.begin("t");
    for name in ["changed", "made"] {
        raw.save(&format!("{root}/{name}"), "new").unwrap();
    }
    raw.command(&root, "delete gone").unwrap();
    raw.save("bystander", "moved on").unwrap();
    raw.save("newcomer", "").unwrap();
    assert_eq!(raw.load(&format!("{root}/changed")), Ok("new".into()));
    assert_eq!(server.text("changed") + &server.text("gone"), "oldold");
    assert!(Raw::linux(&server, 1000).try_walk(&root).is_err());
    let (inside, before) = (raw.walk(&root), now());
    assert_eq!(
        raw.call(Request::Renameat {
            old_dfid: inside,
            old_name: b"made",
            new_dfid: ROOT,
            new_name: b"out"
        }),
        refusal(Errno::XDEV)
    );
    assert!(raw.end("t", "comit")["error"].as_str().unwrap().contains("commit|abort"));
    assert_eq!(raw.end("t", "commit\n")["state"], "committed");
    assert_eq!(
        raw.call(Request::Mkdir { dfid: inside, name: b"late", mode: 0, gid: 0 }),
        refusal(Errno::STALE)
    );
    server.crash_and_restart();
    assert_eq!(server.names("/"), ["bystander", "changed", "made", "newcomer"]);
    assert_eq!(server.text("changed") + &server.text("bystander"), "newmoved on");
    assert_eq!(
        server.names(&format!(".granta/at/{before}")),
        ["bystander", "changed", "gone", "newcomer"]
    );
    server.stop_and_check();
}

#[test]
fn whatever_was_read_conflicts_is_named_and_nothing_changes() {
    let mut server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    raw.mkdir("d", 0o755);
    raw.save("d/f", "old").unwrap();
    type Deed = fn(&Server, &mut Raw, &str);
    let deeds: [(Deed, &str); 4] = [
        (|_, raw, root| assert!(raw.load(&format!("{root}/d/f")).is_ok()), "d/f"),
        (|_, raw, root| raw.save(&format!("{root}/d/f"), "mine").unwrap(), "d/f"),
        (|_, raw, root| assert!(raw.try_walk(&format!("{root}/d/absent")).is_err()), "d/absent"),
        (|server, _, root| drop(server.names(&format!("{root}/d"))), "d/phantom"),
    ];
    for (deed, path) in deeds {
        let root = raw.begin("t");
        deed(&server, &mut raw, &root);
        raw.save(&format!("{root}/result"), "").unwrap();
        raw.save(path, "theirs").unwrap();
        let report = raw.end("t", "commit");
        assert_eq!((&report["state"], &report["conflict"]), (&"aborted".into(), &path.into()));
        assert_eq!((server.names("/"), server.text(path)), (vec!["d".into()], "theirs".into()));
    }
    assert_eq!(server.metric("granta_transaction_conflicts_total"), 4.0);
    server.stop_and_check();
}

#[test]
fn one_that_is_aborted_abandoned_killed_or_too_old_leaves_nothing() {
    let mut server = Server::with(&["image", "--size", "64M", "--transaction-limit", "5s"]);
    let free = server.status("free_bytes");
    let endings: [fn(&mut Server, Raw); 4] = [
        |_, mut raw| assert_eq!(raw.end("t", "abort")["state"], "aborted"),
        |_, raw| drop(raw),
        |server, _raw| server.crash_and_restart(),
        |server, mut raw| {
            eventually("it is too old", || server.status("transactions") == 0);
            assert!(
                raw.end("t", "commit")["error"].as_str().unwrap().contains("--transaction-limit")
            );
        },
    ];
    for ending in endings {
        let mut raw = Raw::linux(&server, 0);
        let root = raw.begin("t");
        server.put(&format!("{root}/big"), &noise(8 * MIB, 1));
        raw.ok(Request::Fsync { fid: ROOT, datasync: Some(0) });
        assert!(server.status("free_bytes") + (7 << 20) < free);
        ending(&mut server, raw);
        eventually("it is freed", || {
            server.status("objects") == 1 && server.status("free_bytes") + (1 << 20) > free
        });
        assert!(server.names("/").is_empty());
    }
    server.stop_and_check();
}

#[tokio::test]
async fn a_quota_and_a_read_only_capability_hold_inside() {
    let mut server = Server::listening();
    server.granta(&["quota", "/", "--bytes", "3M"]);
    let root = server.root().await;
    let (one, other) = (begin(&root).await.unwrap(), begin(&root).await.unwrap());
    write_file(&one.1, "a", &noise(2 * MIB, 1)).await.unwrap();
    let refused = write_file(&other.1, "b", &noise(2 * MIB, 1)).await;
    assert_eq!(refused.unwrap_err().errno(), Some(Errno::DQUOT));
    one.0.write(0, b"commit").await.unwrap();
    assert!(server.json(&["quota", "/"])["bytes"].as_u64().unwrap() >= 2 << 20);
    let capability = server.grant("/", "r", &[]);
    assert_eq!(
        Raw::tenant(&mut server, &capability).open(".granta/txn/new", open_flag::READ),
        failure(Errno::ROFS)
    );
    server.stop_and_check();
}

#[tokio::test]
async fn a_hundred_thousand_files_and_more_data_than_the_cache_fit() {
    const FILES: usize = 100_000;
    let mut server = Server::with(&["image", "--size", "2G", "--cache", "32M"]);
    let (ctl, root) = begin(&server.root().await).await.unwrap();
    let big = noise(100 * MIB, 1);
    write_file(&root, "big", &big).await.unwrap();
    let make =
        async |number: usize| write_file(&root, &number.to_string(), &number.to_le_bytes()).await;
    stream::iter(0..FILES).map(make).buffer_unordered(64).try_collect::<()>().await.unwrap();
    assert!(server.names("/").is_empty());
    ctl.write(0, b"commit").await.unwrap();
    assert!(server.process().peak_memory_bytes() < 132 * MIB);
    server.crash_and_restart();
    assert_eq!(server.names("/").len(), FILES + 1);
    assert!(server.cat("big") == big && server.cat("99999") == 99_999_usize.to_le_bytes());
    server.stop_and_check();
}

const ACCOUNTS: u32 = 6;
const TOTAL: i64 = 6000;

async fn balance(view: &Node, account: u32) -> Result<i64> {
    let text = view.read_file(account.to_string()).await?;
    Ok(str::from_utf8(&text).unwrap().trim().parse().unwrap())
}

/// Some balances are small files, and some have blocks.
async fn set_balance(view: &Node, account: u32, balance: i64) -> Result<()> {
    let width = if balance % 2 == 0 { 0 } else { 9000 };
    write_file(view, &account.to_string(), format!("{balance:width$}").as_bytes()).await
}

async fn audit(view: &Node) -> Result<()> {
    let mut sum = 0;
    for account in 0..ACCOUNTS {
        sum += balance(view, account).await?;
    }
    assert_eq!(sum, TOTAL);
    Ok(())
}

/// Makes transfers until the server dies. Each leaves a receipt, whose name is noted once it is
/// committed.
async fn teller(root: Node, receipts: &mut Vec<String>) -> Result<()> {
    loop {
        let (ctl, view) = begin(&root).await?;
        let (amount, receipt) = (fastrand::i64(1..100), format!("r{}", fastrand::u64(..)));
        for change in [-amount, amount] {
            let account = fastrand::u32(..ACCOUNTS);
            set_balance(&view, account, balance(&view, account).await? + change).await?;
        }
        write_file(&view, &receipt, b"").await?;
        match ctl.write(0, b"commit").await {
            Err(error) if error.errno() == Some(Errno::BUSY) => {}
            outcome => outcome.map(|()| receipts.push(receipt))?,
        }
    }
}

async fn auditor(root: Node, times: &mut Vec<String>) -> Result<()> {
    loop {
        audit(&begin(&root).await?.1).await?;
        times.push(now());
        audit(&root.walk(".granta/at/now").await?).await?;
    }
}

#[tokio::test]
async fn concurrent_transfers_keep_their_sum_in_every_view_through_kills() {
    let mut server = Server::with(&["image", "--size", "256M", "--cache", "4M"]);
    for account in 0..ACCOUNTS {
        set_balance(&server.root().await, account, TOTAL / i64::from(ACCOUNTS)).await.unwrap();
    }
    server.granta(&["snapshot", "create"]);
    let ([mut a, mut b, mut c, mut times], mut conflicts) = (<[Vec<String>; 4]>::default(), 0.0);
    for kill in 0.. {
        let roots =
            [server.root().await, server.root().await, server.root().await, server.root().await];
        let [first, second, third, fourth] = roots;
        let killer = async {
            tokio::time::sleep(Duration::from_millis(fastrand::u64(50..300))).await;
            conflicts += server.metric("granta_transaction_conflicts_total");
            server.kill();
        };
        let ends = tokio::join!(
            teller(first, &mut a),
            teller(second, &mut b),
            teller(third, &mut c),
            auditor(fourth, &mut times),
            killer
        );
        for end in [ends.0, ends.1, ends.2, ends.3] {
            assert_eq!(end.unwrap_err().errno(), None);
        }
        server.start();
        audit(&server.root().await).await.unwrap();
        server.granta(&["snapshot", "create"]);
        if kill >= 20 && a.len() + b.len() + c.len() > 300 && conflicts > 0.0 {
            break;
        }
    }
    let (root, names) = (server.root().await, server.names("/"));
    assert!([a, b, c].concat().iter().all(|receipt| names.contains(receipt)));
    let snapshots = server.names(".granta/snap").into_iter().map(|name| format!("snap/{name}"));
    for view in snapshots.chain(times.iter().map(|time| format!("at/{time}"))) {
        audit(&root.walk(format!(".granta/{view}")).await.unwrap()).await.unwrap();
    }
    server.stop_and_check();
}

#[test]
fn a_transaction_in_which_a_write_has_failed_cannot_commit() {
    let mut server = Server::new();
    server.granta(&["quota", "/", "--bytes", "16k"]);
    let mut raw = Raw::linux(&server, 0);
    raw.save("f", "old").unwrap();
    let root = raw.begin("t");
    let fid = raw.open(&format!("{root}/f"), open_flag::WRITE | open_flag::TRUNC).unwrap();
    assert_eq!(raw.write(fid, 0, &[1; 50_000]), refusal(Errno::DQUOT));
    raw.ok(Request::Clunk { fid });
    let report = raw.end("t", "commit");
    assert_eq!(report["error"], "a write to f failed: Disk quota exceeded");
    assert_eq!((&report["state"], &*server.text("f")), (&"aborted".into(), "old"));

    // A refused command or name is no write.
    let root = raw.begin("u");
    assert!(raw.command(&root, "delete absent").is_err());
    assert!(raw.create(&format!("{root}/{}", "n".repeat(300)), 0o644).is_err());
    raw.save(&format!("{root}/f"), "new").unwrap();
    assert_eq!(raw.end("u", "commit")["state"], "committed");
    server.stop_and_check();
}

#[test]
fn nor_can_a_special_or_immutable_file_appear_after_one() {
    let mut server = Server::new();
    server.put("f", b"old");
    server.shell("granta class f special; granta class / immutable; granta quota / --bytes 16k");
    let mut raw = Raw::linux(&server, 0);
    let old = raw.open("f", open_flag::WRITE | open_flag::TRUNC).unwrap();
    for fid in [old, raw.create("new", 0o644).unwrap()] {
        raw.write(fid, 0, b"part").unwrap();
        assert_eq!(raw.write(fid, 4, &[1; 50_000]), refusal(Errno::DQUOT));
        assert_eq!(raw.call(Request::Fsync { fid, datasync: Some(0) }), refusal(Errno::DQUOT));
        assert_eq!(raw.call(Request::Clunk { fid }), refusal(Errno::DQUOT));
    }
    assert_eq!((server.names("/"), server.text("f")), (vec!["f".into()], "old".into()));
    ["f", "new"].into_iter().for_each(|name| raw.save(name, "whole").unwrap());
    server.stop_and_check();
}
