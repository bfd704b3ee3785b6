//! Hosts in network namespaces of the test's own, around a router that can drop packets silently.
//!
//! Only file descriptors and the test's processes hold the namespaces, so none outlives the test.

use crate::harness::*;
use nix::sched::{CloneFlags, setns, unshare};
use std::{fs::File, os::fd::AsRawFd, thread};

pub(super) struct Host {
    namespace: File,
    pub ip: String,
}

impl Host {
    fn new(ip: String) -> Self {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            File::open("/proc/thread-self/ns/net").unwrap()
        };
        Self { namespace: thread::spawn(make).join().unwrap(), ip }
    }

    /// Runs `work` on a thread in this host. The processes that it starts are in the host too.
    pub(super) fn within<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let entered = || {
            setns(&self.namespace, CloneFlags::CLONE_NEWNET).unwrap();
            work()
        };
        let joined = thread::scope(|scope| scope.spawn(entered).join());
        joined.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub(super) fn shell(&self, script: &str) {
        self.within(|| succeed(&mut command("sh", ["-ec", script])));
    }
}

pub(super) struct Network {
    router: Host,
    pub hosts: Vec<Host>,
}

impl Network {
    pub(super) fn new(count: usize) -> Self {
        let router = Host::new(String::new());
        router.shell("echo 1 >/proc/sys/net/ipv4/ip_forward");
        let hosts = Vec::from_iter((0..count).map(|n| {
            let host = Host::new(format!("10.77.{n}.2"));
            let path = format!("/proc/{}/fd/{}", std::process::id(), host.namespace.as_raw_fd());
            // With a reverse path filter, a cut in one direction would work in both.
            router.shell(&format!(
                "ip link add h{n} type veth peer name eth netns {path}
                 echo 0 | tee /proc/sys/net/ipv4/conf/all/rp_filter >/proc/sys/net/ipv4/conf/h{n}/rp_filter
                 ip address add 10.77.{n}.1/24 dev h{n}; ip link set h{n} up"
            ));
            host.shell(&format!(
                "ip link set lo up; ip address add 10.77.{n}.2/24 dev eth; ip link set eth up
                 ip route add default via 10.77.{n}.1"
            ));
            host
        }));
        Self { router, hosts }
    }

    /// Drops what each first host sends to each second one, from one moment on.
    pub(super) fn cut(&self, ways: impl IntoIterator<Item = (usize, usize)>) {
        let rules = String::from_iter(ways.into_iter().map(|(from, to)| {
            let (from, to) = (&self.hosts[from].ip, &self.hosts[to].ip);
            format!("rule add from {from} to {to} priority 100 blackhole\n")
        }));
        self.router.shell(&format!("ip -batch - <<END\n{rules}END"));
    }

    pub(super) fn heal(&self) {
        self.router.shell("ip rule flush priority 100");
    }
}
