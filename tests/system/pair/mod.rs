//! An active server and its standby, with a real etcd, each on a host of its own.

mod chaos;
mod clients;
mod failures;
mod history;
mod joining;
mod members;
mod network;
mod replicas;
mod switching;

use crate::harness::*;
use network::Network;
use rustix::process::Signal;
use serde_json::Value;
use std::{fs, path::PathBuf, process::Command};
use tempfile::TempDir;

/// The hosts: the pair's two servers, two for mounts, one for another member, and then etcd's.
const MOUNTS: [usize; 2] = [2, 3];
const OTHER: usize = 4;
const ETCD: usize = 5;

macro_rules! need_hosts {
    () => {
        need!(have("etcd") && have("ip"), "etcd and ip");
        need!(is_root() && std::path::Path::new("/dev/fuse").exists(), "root and FUSE");
    };
}
use need_hosts;

/// Runs this test again in a process of its own, unless this is that process. Returns whether it has.
///
/// A new process closes the files that it inherits, and a close on a mount can wait for its server. So
/// files that are open while a server is down would hold up the programs that other tests start.
fn has_run_alone() -> bool {
    const MARK: &str = "GRANTA_TEST_IS_ALONE";
    if std::env::var_os(MARK).is_some() {
        return false;
    }
    let mut test = Command::new(std::env::current_exe().unwrap());
    test.args(["--exact", "--nocapture", std::thread::current().name().unwrap()]).env(MARK, "1");
    assert!(succeed(&mut test).contains("1 passed"));
    true
}

struct Pair {
    servers: [Server; 2],
    etcd: Vec<Option<Process>>,
    network: Network,
    /// It has etcd's data, and the capabilities `standby` and `all`.
    folder: TempDir,
}

/// It is unmounted when this is dropped.
struct Mount {
    process: Process,
    _unmount: Cleanup,
    dir: PathBuf,
}

impl Pair {
    /// The first server is running, and the second has yet to be started.
    fn lone(etcd_nodes: usize, adjust: impl Fn(usize, &mut Server)) -> Self {
        let (network, folder) = (Network::new(ETCD + etcd_nodes), TempDir::new().unwrap());
        let servers = [0, 1].map(|_| Server::stopped(&[]));
        let etcd = (0..etcd_nodes).map(|_| None).collect();
        let mut pair = Self { servers, etcd, network, folder };
        (0..etcd_nodes).for_each(|node| pair.start_etcd(node));
        for side in [0, 1] {
            pair.servers[side].args = pair.flags(side, "a");
            adjust(side, &mut pair.servers[side]);
        }
        let capability = pair.capability("standby");
        pair.servers[1].args.extend(["--standby".into(), "--cap-file".into(), capability]);
        pair.start(0);
        eventually("it is registered", || {
            pair.servers[0].json(&["cluster"])["members"][0]["registered"] == true
        });
        for (name, rights) in [("standby", "s"), ("all", "rwgh")] {
            pair.servers[0].grant("/", rights, &["--out", &pair.capability(name)]);
        }
        pair
    }

    fn with(etcd_nodes: usize, adjust: impl Fn(usize, &mut Server)) -> Self {
        let mut pair = Self::lone(etcd_nodes, adjust);
        pair.start(1);
        assert_eq!(pair.await_health(), 0);
        pair
    }

    fn new() -> Self {
        Self::with(1, |_, _| ())
    }

    /// The flags of a member on a host.
    fn flags(&self, host: usize, name: &str) -> Vec<String> {
        let etcd = self.network.hosts[ETCD..].iter().map(|host| format!("http://{}:2379", host.ip));
        let (etcd, address) = (Vec::from_iter(etcd).join(","), self.address(host));
        ["image", "--size", "256M", "--listen", &address, "--cluster", &etcd, "--name", name]
            .map(String::from)
            .into()
    }

    fn capability(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    fn address(&self, host: usize) -> String {
        format!("{}:5640", self.network.hosts[host].ip)
    }

    fn both(&self) -> String {
        format!("{},{}", self.address(0), self.address(1))
    }

    fn start(&mut self, side: usize) {
        self.network.hosts[side].within(|| self.servers[side].start());
    }

    fn start_etcd(&mut self, node: usize) {
        let hosts = &self.network.hosts[ETCD..];
        let all = hosts.iter().enumerate().map(|(n, host)| format!("e{n}=http://{}:2380", host.ip));
        let (all, ip) = (Vec::from_iter(all).join(","), &hosts[node].ip);
        let flags = format!(
            "--name e{node} --data-dir e{node} --initial-cluster {all} --enable-grpc-gateway=false \
             --listen-peer-urls http://{ip}:2380 --initial-advertise-peer-urls http://{ip}:2380 \
             --listen-client-urls http://{ip}:2379 --advertise-client-urls http://{ip}:2379 --pre-vote"
        );
        let mut etcd = command("etcd", flags.split(' '));
        let log = self.folder.path().join(format!("e{node}.log"));
        etcd.current_dir(self.folder.path());
        self.etcd[node] = Some(hosts[node].within(|| Process::spawn(&mut etcd, log).quiet()));
    }

    fn signal_etcd(&self, signal: Signal) {
        self.etcd.iter().flatten().for_each(|node| node.send(signal));
    }

    /// What a server says of the pair. It is null if the server does not answer.
    fn status(&self, side: usize) -> Value {
        let output = self.servers[side].command(GRANTA, &["--json", "status"]).output().unwrap();
        serde_json::from_slice::<Value>(&output.stdout).unwrap_or_default()["pair"].take()
    }

    fn await_status(&self, side: usize, field: &str, value: impl Into<Value>) {
        let value = value.into();
        eventually(&format!("{field} is {value} on server {side}"), || {
            self.status(side)[field] == value
        });
    }

    fn await_log(&mut self, side: usize, words: &str) {
        eventually(words, || self.servers[side].process().log().contains(words));
    }

    /// Waits until both servers say that the standby is current, and returns the active one.
    fn await_health(&self) -> usize {
        let mut active = None;
        eventually("the standby is current", || {
            let both = [self.status(0), self.status(1)];
            active = both.iter().position(|it| it["role"] == "active");
            active.is_some()
                && both[0]["epoch"] == both[1]["epoch"]
                && both.iter().all(|it| it["current"] == true && it["connected"] == true)
        });
        active.unwrap()
    }

    fn page(&mut self, side: usize, path: &str) -> (u16, String) {
        let address = self.servers[side].process().logged("metrics=");
        self.network.hosts[side].within(|| get(&address, path))
    }

    fn metric(&mut self, side: usize, name: &str) -> f64 {
        self.network.hosts[side].within(|| self.servers[side].metric(name))
    }

    /// A `granta` that is given both addresses. It must be run within a host.
    fn remote(&self, args: &[&str]) -> Command {
        let mut granta =
            command(GRANTA, ["--server", &self.both(), "--cap-file", &self.capability("all")]);
        granta.args(args).current_dir(self.folder.path());
        granta
    }

    /// Runs that on the first mount's host.
    fn granta(&self, args: &[&str]) -> String {
        self.network.hosts[MOUNTS[0]].within(|| succeed(&mut self.remote(args)))
    }

    fn mount(&self, number: usize) -> Mount {
        let name = format!("m{number}");
        let (dir, log) =
            (self.folder.path().join(&name), self.folder.path().join(format!("{name}.log")));
        let mut mount = self.remote(&["mount", &name, "--foreground", "--cache-size", "0"]);
        let process = self.network.hosts[MOUNTS[number]].within(|| Process::spawn(&mut mount, log));
        Mount::of(process, dir)
    }

    /// Stops the standby and then the active server, and checks both images.
    fn stop_and_check(&mut self) {
        let active = self.await_health();
        for side in [1 - active, active] {
            self.servers[side].stop();
            let key = self.servers[side].args.iter().skip_while(|arg| *arg != "--key-file").take(2);
            let args = ["check", "image"].into_iter().chain(key.map(String::as_str));
            self.servers[side].granta(&Vec::from_iter(args));
        }
    }

    /// Starts a server that must refuse to run.
    #[track_caller]
    fn refused_start(&self, side: usize, code: i32, args: &[String], cause: &str) {
        let mut fsd = self.servers[side].command(FSD, &["--socket", "socket"]);
        self.network.hosts[side].within(|| fail(fsd.args(args), code, cause));
    }

    /// How many bytes a host has received.
    fn received_bytes(&self, host: usize) -> usize {
        let table =
            self.network.hosts[host].within(|| fs::read_to_string("/proc/thread-self/net/dev"));
        table
            .unwrap()
            .split_once("eth:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }
}

impl Mount {
    fn of(process: Process, dir: PathBuf) -> Self {
        eventually("it is mounted", || dir.join(".granta").exists());
        Self {
            process,
            _unmount: Cleanup(command("umount", ["-lq".as_ref(), dir.as_os_str()])),
            dir,
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }
}

/// Both directions between one host and some others.
fn both_ways(host: usize, others: impl IntoIterator<Item = usize>) -> Vec<(usize, usize)> {
    let others = others.into_iter().filter(|other| *other != host);
    others.flat_map(|other| [(host, other), (other, host)]).collect()
}
