//! What Granta's programs share: settings, default paths, logs, signals and the metrics endpoint.
//!
//! Every log line and every error leaves through here, with capabilities hidden.

pub mod log;
mod manual;
pub mod metrics;
pub mod paths;
mod settings;
pub mod socket;

pub use settings::{Invocation, arguments, arguments_of, exit_on_misuse, invocation, misuse};

use anyhow::{Context, bail};
use granta_wire::capability::{Capability, redact};
use std::{fs::File, future::poll_fn, io::Read, path::Path, process::ExitCode, task::Poll};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// Reads a small file that a person has saved, in UTF-8 or, if it is marked so, UTF-16.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    const BYTES_MAX: u64 = 1 << 20;
    let mut bytes = Vec::new();
    if File::open(path)?.take(BYTES_MAX).read_to_end(&mut bytes)? as u64 == BYTES_MAX {
        bail!("it is too large");
    }
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
    };
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => wide(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] => wide(u16::from_be_bytes)?,
        _ => match (
            str::from_utf8(&bytes).map_err(|error| error.valid_up_to()),
            bytes.iter().position(|&byte| byte == 0),
        ) {
            (Ok(text), None) => text.into(),
            (Err(place), _) | (_, Some(place)) => {
                bail!("line {} is not UTF-8; save the file as UTF-8", line_at(&bytes, place))
            }
        },
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn line_at(text: &[u8], place: usize) -> usize {
    text[..place].split(|&byte| byte == b'\n').count()
}

/// Reads the file that `--cap-file` names.
pub fn read_capability(path: &Path) -> anyhow::Result<Capability> {
    let read = read_text(path).and_then(|text| Ok(Capability::parse(text.trim().as_bytes())?));
    read.with_context(|| format!("cannot read a capability from {}", path.display()))
}

/// Tells systemd, if that has started the program, that it is serving.
pub fn announce_ready() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%error, "cannot notify the service manager");
    }
}

/// Prints a program's failure with its causes, and gives its exit status.
pub fn conclude(program: &str, outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{program}: {}", redact(&format!("{error:#}")));
    ExitCode::FAILURE
}

/// The signals that ask a program to end, which are caught from the moment that this is made.
pub struct Termination(Vec<Signal>);

impl Termination {
    /// Catches SIGTERM and SIGINT.
    pub fn catch() -> std::io::Result<Self> {
        Ok(Self(vec![signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// Also catches SIGHUP, which a closing terminal sends, unless `nohup` has had it ignored.
    pub fn catch_with_hangup() -> std::io::Result<Self> {
        let mut termination = Self::catch()?;
        if !ignores_hangup() {
            termination.0.push(signal(SignalKind::hangup())?);
        }
        Ok(termination)
    }

    pub async fn requested(&mut self) {
        poll_fn(|cx| {
            let has_come = self.0.iter_mut().any(|signal| signal.poll_recv(cx).is_ready());
            if has_come { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

fn ignores_hangup() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    // SIGHUP is signal 1, and so the lowest bit.
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & 1 == 1)
}
