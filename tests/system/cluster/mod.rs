//! Three servers and a real etcd.

mod collecting;
mod direct;
mod edges;
mod endings;
mod failures;
mod faults;
mod fixture;
mod lease;
mod members;
mod moving;
mod past;
mod purging;
mod release;
mod rights;
mod searching;
mod transactions;

use crate::{harness::*, raw::Raw};
use rustix::process::Signal;
use std::{
    fs,
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
};
use tempfile::TempDir;

const NAMES: [&str; 3] = ["a", "b", "c"];

macro_rules! need_etcd {
    () => {
        need!(have("etcd"), "etcd");
        need!(cfg!(debug_assertions), "a debug build");
    };
}
use need_etcd;

/// A port that stays the same through its server's restarts, and can be cut.
struct Relay {
    address: String,
    target: Mutex<String>,
    /// Nothing passes meanwhile, and nobody is told.
    is_cut: AtomicBool,
}

impl Relay {
    fn start() -> Arc<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let relay = Arc::new(Self { address, target: Mutex::default(), is_cut: false.into() });
        let own = relay.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(own.target.lock().unwrap().clone()) else {
                    continue;
                };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (own, from, to) =
                        (own.clone(), from.try_clone().unwrap(), to.try_clone().unwrap());
                    thread::spawn(move || own.pass(from, to));
                }
            }
        });
        relay
    }

    fn pass(&self, mut from: TcpStream, mut to: TcpStream) {
        let (mut bytes, _) = (vec![0; 1 << 16], to.set_nodelay(true));
        while let Ok(len @ 1..) = from.read(&mut bytes) {
            while self.is_cut.load(Relaxed) {
                thread::sleep(std::time::Duration::from_millis(20));
            }
            if to.write_all(&bytes[..len]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }
}

struct Etcd {
    process: Option<Process>,
    folder: TempDir,
}

impl Etcd {
    fn stopped() -> Self {
        Self { process: None, folder: TempDir::new().unwrap() }
    }

    /// Returns its address.
    fn start(&mut self, scheme: &str, flags: &[&str]) -> String {
        let fixed = "--data-dir data --listen-peer-urls unix://peer:0 --heartbeat-interval 50 --election-timeout 250 --bcrypt-cost 4 --enable-grpc-gateway=false";
        let (mut etcd, url) =
            (command("etcd", fixed.split(' ')), format!("{scheme}://127.0.0.1:0"));
        etcd.args(["--listen-client-urls", &url, "--advertise-client-urls", &url])
            .args(flags)
            .current_dir(self.folder.path());
        let _ = fs::remove_file(self.folder.path().join("peer:0"));
        let process =
            self.process.insert(Process::spawn(&mut etcd, self.folder.path().join("etcd.log")));
        process.logged(" client requests on ").split(',').next().unwrap().into()
    }
}

/// What can fail: a server by its place, or etcd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Victim {
    Server(usize),
    Etcd,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Harm {
    Kill,
    /// It goes on running, but nobody reaches it, and it does not reach etcd.
    Cut,
    /// It is stopped, and later goes on as if no time had passed.
    Freeze,
}

struct Cluster {
    servers: [Server; 3],
    /// For each server, the way to it, and its way to etcd.
    relays: [[Arc<Relay>; 2]; 3],
    etcd: Etcd,
}

impl Cluster {
    fn new() -> Self {
        Self::with(|_, _| ())
    }

    fn with(adjust: impl Fn(usize, &mut Server)) -> Self {
        let relays = NAMES.map(|_| [Relay::start(), Relay::start()]);
        let servers = std::array::from_fn(|place| {
            let [door, etcd] = &relays[place];
            let flags =
                ["--name", NAMES[place], "--cluster", &etcd.address, "--advertise", &door.address];
            let mut server = Server::stopped(
                &[&["image", "--size", "32M", "--listen", "127.0.0.1:0"][..], &flags].concat(),
            );
            server.env.push(("GRANTA_WAYPOINTS", server.path("").into()));
            adjust(place, &mut server);
            server
        });
        let mut cluster = Self { servers, relays, etcd: Etcd::stopped() };
        cluster.start(Victim::Etcd);
        (0..3).for_each(|place| cluster.start(Victim::Server(place)));
        cluster.await_health();
        cluster
    }

    fn start(&mut self, victim: Victim) {
        if let Victim::Server(place) = victim {
            self.servers[place].start();
            *self.relays[place][0].target.lock().unwrap() =
                self.servers[place].process().logged("address=");
        } else {
            let address = self.etcd.start("http", &[]);
            self.relays
                .iter()
                .for_each(|[_, etcd]| etcd.target.lock().unwrap().clone_from(&address));
        }
    }

    fn set_harm(&mut self, victim: Victim, harm: Harm, is_on: bool) {
        let signal = if is_on { Signal::STOP } else { Signal::CONT };
        match (harm, victim) {
            (Harm::Kill, _) if !is_on => self.start(victim),
            (Harm::Kill, Victim::Server(place)) => self.servers[place].kill(),
            (Harm::Kill, Victim::Etcd) => self.etcd.process = None,
            (Harm::Cut, Victim::Server(place)) => {
                self.relays[place].iter().for_each(|relay| relay.is_cut.store(is_on, Relaxed))
            }
            (Harm::Cut, Victim::Etcd) => {
                self.relays.iter().for_each(|[_, etcd]| etcd.is_cut.store(is_on, Relaxed))
            }
            (Harm::Freeze, Victim::Server(place)) => self.servers[place].process().send(signal),
            (Harm::Freeze, Victim::Etcd) => self.etcd.process.as_ref().unwrap().send(signal),
        }
    }

    /// Until every server has its lease, reaches every other, and is in no doubt.
    fn await_health(&self) {
        eventually("the cluster is well", || {
            self.servers.iter().all(|server| {
                let members = server.json(&["cluster"])["members"].as_array().unwrap().clone();
                members.len() == 3
                    && members.iter().all(|it| {
                        it["registered"] == true
                            && it["reachable"] == true
                            && it["in_doubt"] == false
                    })
            })
        });
    }

    /// Adds an edge at `path` on one server to `target` on another.
    fn link(&self, holder: usize, path: &str, owner: usize, target: &str) {
        self.servers[holder].granta(&[
            "preserve",
            &self.servers[owner].grant(target, "rwh", &[]),
            path,
        ]);
    }

    fn await_objects(&self, counts: [u64; 3]) {
        let (mut last, mut rounds) = ([0; 3], 0);
        eventually("the counts of objects are right", || {
            (last, rounds) =
                (self.servers.each_ref().map(|server| server.status("objects")), rounds + 1);
            assert!(rounds < 1000, "{last:?} objects, not {counts:?}");
            last == counts
        });
    }

    fn stop_and_check(&mut self) {
        self.servers.iter_mut().for_each(Server::stop_and_check);
    }
}

impl Server {
    /// Has the server stop at a step of a protocol, until [`Self::release`].
    fn hold_at(&self, step: &str) {
        let _ = fs::remove_file(self.path(&format!("{step}.reached")));
        fs::write(self.path(step), "").unwrap();
    }

    fn await_step(&self, step: &str) {
        eventually(step, || self.path(&format!("{step}.reached")).exists());
    }

    fn release(&self, step: &str) {
        fs::remove_file(self.path(step)).unwrap();
    }

    fn raw(&self) -> Raw {
        Raw::linux(self, 0)
    }

    /// Runs a program in the background.
    fn spawn(&self, program: &str, args: &[&str]) -> thread::JoinHandle<std::process::Output> {
        let mut command = self.command(program, args);
        thread::spawn(move || command.output().unwrap())
    }
}
