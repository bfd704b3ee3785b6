//! A program's dealings with whatever started it: readiness, signals and its exit status.

use granta_wire::capability::redact;
use std::{future::poll_fn, process::ExitCode, task::Poll};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Tells systemd that the program is ready to serve. It does nothing unless systemd started it.
pub fn announce_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%error, "cannot notify the service manager");
    }
}

/// Turns a program's outcome into its exit status. A failure is first printed to standard error,
/// after the name `program`, with its causes and with any capability hidden.
pub fn report_exit(program: &str, outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{program}: {}", redact(&format!("{error:#}")));
    ExitCode::FAILURE
}

/// Catches the signals that ask a program to end, so that it can shut down cleanly. They are caught
/// from the moment that this is created, so none is missed before [`Self::requested`] is called.
pub struct Termination(Vec<Signal>);

impl Termination {
    /// Catches SIGTERM and SIGINT.
    pub fn catch() -> std::io::Result<Self> {
        Ok(Self(vec![signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// Also catches SIGHUP, which a closing terminal sends. If SIGHUP is already ignored, as it is
    /// under `nohup`, it stays ignored.
    pub fn catch_with_hangup() -> std::io::Result<Self> {
        let mut termination = Self::catch()?;
        if !ignores_hangup() {
            termination.0.push(signal(SignalKind::hangup())?);
        }
        Ok(termination)
    }

    /// Waits for one of the signals.
    pub async fn requested(&mut self) {
        poll_fn(|cx| {
            let has_come = self.0.iter_mut().any(|signal| signal.poll_recv(cx).is_ready());
            if has_come { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

/// Whether this process ignores SIGHUP. It reads `/proc`, because `sigaction` needs unsafe code.
fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    // SIGHUP is signal 1, and so the lowest bit.
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & 1 == 1)
}
