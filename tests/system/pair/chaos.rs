//! Kills, freezes and cuts off each party, in a seeded order, while clients work, and checks what they
//! were told.
//!
//! `GRANTA_PAIR_SEED` sets the seed. With `GRANTA_PAIR_TAKEOVERS`, the faults are repeated until there
//! have been that many takeovers. Each takeover's times are printed, for `tests/takeovers`.

use super::{clients::Workload, *};
use nix::sched::{CloneFlags, unshare};
use std::{
    sync::{Barrier, atomic::Ordering::SeqCst},
    thread::{self, sleep},
    time::{Duration, Instant},
};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Kill,
    Freeze,
    /// Nothing passes between it and any other host.
    Isolate,
    /// What it sends is lost.
    Mute,
    /// What is sent to it is lost.
    Deafen,
}

const HARMS: [Harm; 5] = [Harm::Kill, Harm::Freeze, Harm::Isolate, Harm::Mute, Harm::Deafen];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Active(Harm),
    /// The active server still reaches the mounts, and nothing else.
    ActiveWithMounts(Harm),
    /// The active server fails together with one node of etcd.
    ActiveAndEtcdNode(Harm),
    Standby(Harm),
    /// The two servers are cut off only from each other.
    Between(Harm),
    EtcdNode(Harm),
    AllEtcd(Harm),
    Mount(Harm),
    /// The standby fails, the active server goes on and then dies, and the standby is the first back.
    StandbyThenActive(Harm),
    /// The active server is started again at once.
    Restart,
    KillBoth,
    Switch,
}

impl Fault {
    fn causes_takeover(self) -> bool {
        matches!(self, Self::Active(_) | Self::ActiveWithMounts(_) | Self::ActiveAndEtcdNode(_))
    }
}

/// Every way for the active server to fail, and for each other party some that the seed picks.
fn round(rng: &mut fastrand::Rng) -> Vec<Fault> {
    let (cuts, any) = (&HARMS[2..], &HARMS[..]);
    let mut faults = Vec::from_iter(HARMS.map(Fault::Active));
    let picked = [
        (Fault::ActiveWithMounts as fn(Harm) -> Fault, cuts),
        (Fault::ActiveAndEtcdNode, any),
        (Fault::Standby, &HARMS[..2]),
        (Fault::Standby, cuts),
        (Fault::Between, cuts),
        (Fault::EtcdNode, &HARMS[..2]),
        (Fault::EtcdNode, cuts),
        (Fault::AllEtcd, any),
        (Fault::Mount, &HARMS[1..2]),
        (Fault::Mount, cuts),
        (Fault::StandbyThenActive, any),
    ];
    faults.extend(picked.map(|(fault, harms)| fault(*rng.choice(harms).unwrap())));
    faults.extend([Fault::Restart, Fault::KillBoth, Fault::Switch]);
    rng.shuffle(&mut faults);
    faults
}

struct World<'a> {
    pair: &'a mut Pair,
    mounts: &'a [Mount; 2],
    workload: &'a Workload,
    rng: fastrand::Rng,
    /// The hosts whose processes are to be started or thawed.
    harmed: Vec<(usize, Harm)>,
    is_sabotaged: bool,
}

impl World<'_> {
    fn process(&mut self, host: usize) -> &Process {
        match host {
            0 | 1 => self.pair.servers[host].process(),
            ETCD.. => self.pair.etcd[host - ETCD].as_ref().unwrap(),
            _ => &self.mounts[host - MOUNTS[0]].process,
        }
    }

    /// A cut parts the host from `others`.
    fn harm_among(&mut self, host: usize, harm: Harm, others: Vec<usize>) {
        let ways = both_ways(host, others).into_iter();
        match (harm, host) {
            (Harm::Kill, 0 | 1) => self.pair.servers[host].kill(),
            (Harm::Kill, _) => self.pair.etcd[host - ETCD] = None,
            (Harm::Freeze, _) => self.process(host).send(Signal::STOP),
            (Harm::Isolate, _) => self.pair.network.cut(ways),
            (Harm::Mute, _) => self.pair.network.cut(ways.filter(|(from, _)| *from == host)),
            (Harm::Deafen, _) => self.pair.network.cut(ways.filter(|(_, to)| *to == host)),
        }
        self.harmed.push((host, harm));
    }

    /// A cut parts the host from all that have not been harmed yet.
    fn harm(&mut self, host: usize, harm: Harm) {
        let others = (0..ETCD + 3).filter(|other| self.harmed.iter().all(|(own, _)| own != other));
        self.harm_among(host, harm, others.collect());
    }

    fn heal(&mut self) {
        self.pair.network.heal();
        for (host, harm) in std::mem::take(&mut self.harmed) {
            match (harm, host) {
                (Harm::Kill, 0 | 1) => self.pair.start(host),
                (Harm::Kill, _) => self.pair.start_etcd(host - ETCD),
                (Harm::Freeze, _) => self.process(host).send(Signal::CONT),
                _ => {}
            }
        }
    }

    /// Waits until programs of these kinds have had something acknowledged on both mounts, and returns
    /// when that was.
    fn await_progress(&self, kinds: &[&str], since: Instant) -> Instant {
        let progress = || self.workload.history.progress(&Workload::keys(kinds), since);
        eventually(&format!("both mounts have {kinds:?}"), || {
            progress().is_some() || self.is_caught()
        });
        progress().unwrap_or(since)
    }

    /// Whether a deliberate bug has shown itself. After that, anything may happen.
    fn is_caught(&self) -> bool {
        self.is_sabotaged && !self.workload.history.faults().is_empty()
    }

    /// Waits until a server has acknowledged a sync, and returns when that was.
    fn await_service(&self, side: usize) -> Instant {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let address = self.pair.servers[side].address();
        eventually("the standby serves", || {
            runtime.block_on(self.workload.write_directly(&address)).is_ok()
        });
        Instant::now()
    }

    fn inflict(&mut self, fault: Fault) {
        let active = self.pair.await_health();
        // Both images must have every block.
        assert_eq!(self.pair.servers[active].json(&["scrub", "--rate", "0"])["repaired"], 0);
        self.await_progress(&["written", "log", "renamed", "locker", "committed"], Instant::now());
        sleep(Duration::from_millis(self.rng.u64(..300)));
        let (standby, etcd, began) = (1 - active, ETCD + self.rng.usize(..3), Instant::now());
        match fault {
            Fault::Active(harm) => self.harm(active, harm),
            Fault::ActiveWithMounts(harm) => {
                self.harm_among(active, harm, [standby].into_iter().chain(ETCD..ETCD + 3).collect())
            }
            Fault::ActiveAndEtcdNode(harm) => {
                [active, etcd].into_iter().for_each(|host| self.harm(host, harm))
            }
            Fault::Standby(harm) | Fault::StandbyThenActive(harm) => self.harm(standby, harm),
            Fault::Between(harm) => self.harm_among(active, harm, vec![standby]),
            Fault::EtcdNode(harm) => self.harm(etcd, harm),
            Fault::AllEtcd(harm) => (ETCD..ETCD + 3).for_each(|host| self.harm(host, harm)),
            Fault::Mount(harm) => {
                let host = *self.rng.choice(&MOUNTS).unwrap();
                self.harm(host, harm)
            }
            Fault::Restart => self.harm(active, Harm::Kill),
            Fault::KillBoth => {
                [active, standby].into_iter().for_each(|side| self.harm(side, Harm::Kill))
            }
            Fault::Switch => {
                drop(self.pair.servers[active].granta(&["cluster", "switch", "--force"]))
            }
        }
        match fault {
            _ if fault.causes_takeover() => {
                let serves = self.await_service(standby);
                let synced = self.await_progress(&["written"], serves - Duration::from_millis(100));
                let [serves, synced] = [serves, synced].map(|at| (at - began).as_millis());
                println!("takeover {fault:?} {serves} {synced}");
            }
            Fault::Restart | Fault::KillBoth | Fault::Switch => {}
            // Long enough for its lease to run out.
            Fault::Mount(_) => sleep(Duration::from_millis(self.rng.u64(500..4500))),
            _ => {
                // Long enough for the standby to suspect the active server.
                sleep(Duration::from_millis(self.rng.u64(2200..3000)));
                self.await_progress(&["written"], Instant::now());
            }
        }
        if let Fault::StandbyThenActive(_) = fault {
            self.pair.servers[active].kill();
            self.heal();
            sleep(Duration::from_secs(3));
            assert!(self.is_sabotaged || self.pair.status(standby)["role"] == "standby");
            self.pair.start(active);
        }
        self.heal();
    }
}

/// Returns what the checker has found.
fn run(
    seed: u64,
    sabotage: Option<&'static str>,
    plan: impl FnOnce(&mut fastrand::Rng) -> Vec<Fault>,
) -> Vec<String> {
    let mut pair = Pair::with(3, |_, server| {
        server.env.extend(sabotage.map(|it| ("GRANTA_SABOTAGE", it.into())))
    });
    let (workload, mut rng) = (Workload::default(), fastrand::Rng::with_seed(seed));
    let ready = Barrier::new(3);
    let addresses = pair.servers.each_ref().map(Server::address);
    let roots = [0, 1].map(|number| pair.folder.path().join(format!("m{number}")));
    thread::scope(|scope| {
        // After a panic these go first, which ends the programs that are waiting on them.
        let (mounts, _over) = ([pair.mount(0), pair.mount(1)], Over(&workload));
        Workload::prepare(&roots[0]);
        let (workload, ready, faults) = (&workload, &ready, plan(&mut rng));
        let programs = [0, 1].map(|own| {
            let root = &roots[own];
            scope.spawn(move || {
                // The servers that the test starts must not inherit these programs' files.
                unshare(CloneFlags::CLONE_FILES).unwrap();
                ready.wait();
                workload.run(root, own)
            })
        });
        ready.wait();
        addresses.iter().for_each(|server| drop(scope.spawn(|| workload.read_directly(server))));
        let is_sabotaged = sabotage.is_some();
        let mut world = World {
            pair: &mut pair,
            mounts: &mounts,
            workload,
            rng,
            harmed: Vec::new(),
            is_sabotaged,
        };
        for fault in faults {
            eprintln!("{} seed {seed}: {fault:?}", now());
            world.inflict(fault);
        }
        world.pair.await_health();
        world.await_progress(&["written", "log", "renamed", "locker", "committed"], Instant::now());
        workload.is_over.store(true, SeqCst);
        programs.into_iter().for_each(|program| program.join().unwrap());
    });
    workload.audit(&pair.mount(0).dir);
    let ((acknowledged, reads), errors) = (workload.history.counts(), workload.errors.load(SeqCst));
    println!("history {acknowledged} {reads} {errors}");
    let faults = workload.history.faults();
    assert!(sabotage.is_some() || faults.is_empty(), "seed {seed}: {faults:#?}");
    pair.stop_and_check();
    faults
}

/// Ends the programs when it is dropped.
struct Over<'a>(&'a Workload);

impl Drop for Over<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

fn setting(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().unwrap())
}

#[test]
fn no_sync_is_lost_and_no_read_is_stale() {
    need_hosts!();
    if has_run_alone() {
        return;
    }
    run(setting("GRANTA_PAIR_SEED").unwrap_or(1), None, |rng| {
        let Some(mut left) = setting("GRANTA_PAIR_TAKEOVERS") else { return round(rng) };
        let faults = std::iter::repeat_with(|| round(rng)).flatten();
        let wanted = |fault: &Fault| {
            let is_wanted = left > 0;
            left -= u64::from(is_wanted && fault.causes_takeover());
            is_wanted
        };
        faults.take_while(wanted).collect()
    });
}

/// Runs one fault against servers that have a deliberate bug.
fn assert_caught(sabotage: &'static str, fault: Fault, finding: &str) {
    need_hosts!();
    need!(cfg!(debug_assertions), "a debug build");
    if has_run_alone() {
        return;
    }
    let faults = run(1, Some(sabotage), |_| vec![fault]);
    assert!(faults.iter().any(|fault| fault.starts_with(finding)), "{faults:#?}");
}

#[test]
fn the_checker_catches_a_server_that_outstays_its_lease() {
    assert_caught("endless-lease", Fault::ActiveWithMounts(Harm::Isolate), "stale");
}

#[test]
fn the_checker_catches_a_server_that_goes_on_alone_unrecorded() {
    assert_caught("unrecorded-drop", Fault::Between(Harm::Isolate), "lost");
}

#[test]
fn the_checker_catches_a_standby_that_takes_over_although_behind() {
    assert_caught("stale-takeover", Fault::StandbyThenActive(Harm::Kill), "lost");
}
