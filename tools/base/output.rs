//! Prints results, warnings and errors: as text for people, or with `--json` as JSON for scripts.
//!
//! Invariants:
//! - Results go to standard output; warnings and errors go to standard error.
//! - A capability is a secret, so any that appears in a warning or an error is hidden.

use granta_wire::capability::redact;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use std::{
    fmt::Display,
    io::{self, Write},
    sync::OnceLock,
    time::Duration,
};

/// The format that the command line asked for. It is global so that [`warn`] and [`error`] can be
/// called from anywhere.
static PRINTER: OnceLock<Printer> = OnceLock::new();

/// Prints a command's result in the format that the user chose.
#[derive(Clone, Copy)]
pub(crate) struct Printer {
    json: bool,
}

impl Printer {
    /// Chooses JSON or text for the whole process. Only the first call has any effect.
    pub(crate) fn init(json: bool) -> Self {
        *PRINTER.get_or_init(|| Self { json })
    }

    pub(crate) fn is_json(self) -> bool {
        self.json
    }

    /// Prints `value` as JSON, or else the lines that `text` makes of it.
    pub(crate) fn show<T: Serialize>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> Vec<String>,
    ) -> anyhow::Result<()> {
        let lines =
            if self.json { vec![serde_json::to_string_pretty(value)?] } else { text(value) };
        let mut out = io::BufWriter::new(io::stdout().lock());
        match lines.iter().try_for_each(|line| writeln!(out, "{line}")).and_then(|()| out.flush()) {
            // The reader, such as `head`, has closed the pipe. That is not an error, and the
            // command must go on: `granta check | head` still has to exit with 1 for a damaged
            // image.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }

    /// Reports the success of a command that has no result to show: prints `what` with `--json`,
    /// and nothing without it.
    pub(crate) fn confirm(self, what: &serde_json::Value) -> anyhow::Result<()> {
        self.show(what, |_| Vec::new())
    }
}

/// Prints a warning, which does not make the command fail.
pub(crate) fn warn(message: impl Display) {
    write_diagnostic("warning", &message);
}

/// Prints why the command failed.
pub(crate) fn error(message: impl Display) {
    write_diagnostic("error", &message);
}

/// Writes one line to standard error: `granta: MESSAGE`, or with `--json` an object such as
/// `{"warning": "MESSAGE"}`, whose key is `kind`.
fn write_diagnostic(kind: &str, message: &dyn Display) {
    let message = redact(&message.to_string());
    let line = match PRINTER.get() {
        Some(Printer { json: true }) => serde_json::json!({ kind: message }).to_string(),
        _ => format!("granta: {message}"),
    };
    // If standard error is closed, there is nowhere to report that.
    let _ = writeln!(io::stderr(), "{line}");
}

/// Awaits `work`. If that takes a while, a terminal shows that `doing` is going on.
pub(crate) async fn with_spinner<T>(doing: &'static str, work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    if let Ok(outcome) = tokio::time::timeout(Duration::from_secs(1), &mut work).await {
        return outcome;
    }
    let style = ProgressStyle::with_template("{spinner} {msg} ({elapsed})")
        .unwrap_or_else(|_| ProgressStyle::default_spinner());
    let bar = ProgressBar::new_spinner()
        .with_style(style)
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    work.await
}
