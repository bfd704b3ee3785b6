//! What Granta's programs share: default paths, logs, signals and the metrics endpoint.
//!
//! Every log line and every error leaves through here, with capabilities hidden.

pub mod metrics;
pub mod paths;
pub mod socket;

use anyhow::Context;
use granta_wire::capability::{Capability, redact};
use std::{
    io::{self, IsTerminal, Write},
    path::Path,
    process::ExitCode,
};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Standard error. The logger gives it each event in one piece.
struct Redacted;

impl Write for Redacted {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        io::stderr()
            .write_all(redact(&String::from_utf8_lossy(event)).as_bytes())
            .map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Parses the command line, or exits with help or a usage error.
pub fn arguments<T: clap::Parser>() -> T {
    T::try_parse().unwrap_or_else(|error| {
        let message = error.to_string();
        if redact(&message) == message {
            error.exit();
        }
        eprint!("{}", redact(&message));
        std::process::exit(error.exit_code())
    })
}

/// Reads the file that `--cap-file` names.
pub fn read_capability(path: &Path) -> anyhow::Result<Capability> {
    let context = || format!("cannot read a capability from {}", path.display());
    let mut text = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| io::copy(&mut io::Read::take(file, 4096), &mut text))
        .with_context(context)?;
    Capability::parse(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text).trim_ascii())
        .with_context(context)
}

/// Logs to stderr. `GRANTA_LOG` sets the level, which is `info` by default.
pub fn start_logging() {
    let filter = EnvFilter::try_from_env("GRANTA_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    logger
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(|| Redacted)
        .log_internal_errors(false)
        .init();
}

/// Prints a program's failure with its causes, and gives its exit status.
pub fn conclude(program: &str, outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{program}: {}", redact(&format!("{error:#}")));
    ExitCode::FAILURE
}

/// SIGTERM and SIGINT, which are caught from the moment that this is made.
pub struct Termination([Signal; 2]);

impl Termination {
    pub fn catch() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn requested(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}
