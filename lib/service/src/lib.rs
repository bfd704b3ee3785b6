//! What Granta's programs share: default paths, logs, signals and the metrics endpoint.

pub mod metrics;
pub mod paths;

use std::{io::IsTerminal, process::ExitCode};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing_subscriber::EnvFilter;

/// Logs to stderr. `GRANTA_LOG` sets the level, which is `info` by default.
pub fn start_logging() {
    let filter = EnvFilter::try_from_env("GRANTA_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_target(false);
    logger
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        .log_internal_errors(false)
        .init();
}

/// Prints a program's failure with its causes, and gives its exit status.
pub fn conclude(program: &str, outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{program}: {error:#}");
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
