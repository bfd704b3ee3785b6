//! The clock that times leases.
//!
//! `Instant` stops while this machine is suspended, but other machines' clocks keep running. A laptop
//! that timed its lease with `Instant` would wake up trusting a lease that had long expired.

use rustix::time::{ClockId, clock_gettime};
use std::{ops::Add, time::Duration};

/// The time since boot, including time spent suspended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Uptime(Duration);

impl Uptime {
    /// The present.
    pub fn now() -> Self {
        let time = clock_gettime(ClockId::Boottime);
        Self(Duration::new(time.tv_sec.cast_unsigned(), time.tv_nsec as u32))
    }

    /// How long it is from now until then.
    pub fn remaining(self) -> Duration {
        self.0.saturating_sub(Self::now().0)
    }

    /// How long it has been since then.
    pub fn elapsed(self) -> Duration {
        Self::now().0.saturating_sub(self.0)
    }

    /// The nanoseconds since boot, for keeping in an atomic number.
    pub fn as_nanos(self) -> u64 {
        self.0.as_nanos() as u64
    }
}

impl Add<Duration> for Uptime {
    type Output = Self;

    fn add(self, more: Duration) -> Self {
        Self(self.0 + more)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::process::Command;

    /// The test reruns itself in a time namespace that imitates a machine suspended for years.
    #[test]
    fn suspend_counts() {
        const SLEPT: Duration = Duration::from_secs(1_000_000_000);
        if std::env::var_os("HAS_SLEPT").is_some() {
            return assert!(Uptime::now() >= Uptime(SLEPT));
        }
        let after_sleep = || {
            let mut unshare = Command::new("unshare");
            unshare.args(["--time", "--fork", "--boottime", &SLEPT.as_secs().to_string()]);
            unshare
        };
        if !after_sleep().arg("true").status().is_ok_and(|status| status.success()) {
            return eprintln!("SKIPPED: it needs root and time namespaces");
        }
        let mut again = after_sleep();
        again.arg(std::env::current_exe().unwrap()).arg("suspend_counts").env("HAS_SLEPT", "1");
        assert!(again.status().unwrap().success());
    }
}
