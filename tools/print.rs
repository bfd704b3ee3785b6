//! Output, for people or for scripts.

pub use granta_store::index::printable as escape;
use granta_wire::capability::redact;
use serde::Serialize;
use std::{
    fmt::Display,
    io::{self, Write},
    sync::OnceLock,
};

/// The printer that the command line asked for. Standard error follows it.
static CHOSEN: OnceLock<Printer> = OnceLock::new();

#[derive(Clone, Copy)]
pub struct Printer {
    pub json: bool,
}

impl Printer {
    /// Sets the form of all this process's output. The first call counts.
    pub fn choose(json: bool) -> Self {
        *CHOSEN.get_or_init(|| Self { json })
    }

    /// Prints `value` as JSON, or else the lines that `text` makes of it.
    pub fn show<T: Serialize>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> Vec<String>,
    ) -> anyhow::Result<()> {
        let lines =
            if self.json { vec![serde_json::to_string_pretty(value)?] } else { text(value) };
        let mut out = io::BufWriter::new(io::stdout().lock());
        match lines.iter().try_for_each(|line| writeln!(out, "{line}")).and_then(|()| out.flush()) {
            // The reader has seen enough. The command goes on to its own verdict.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            written => Ok(written?),
        }
    }

    /// Tells a script that a command has been carried out. People are told nothing.
    pub fn done(self, what: &serde_json::Value) -> anyhow::Result<()> {
        self.show(what, |_| Vec::new())
    }
}

/// Tells the user something that is no failure.
pub fn warn(message: impl Display) {
    tell("warning", &message);
}

/// Tells the user why the command failed.
pub fn error(message: impl Display) {
    tell("error", &message);
}

/// Writes one line to standard error: text, or with `--json` an object with the one field `kind`.
fn tell(kind: &str, message: &dyn Display) {
    let message = redact(&message.to_string());
    let line = match CHOSEN.get() {
        Some(Printer { json: true }) => serde_json::json!({ kind: message }).to_string(),
        _ => format!("granta: {message}"),
    };
    // The terminal may have gone, and then there is nobody to tell.
    let _ = writeln!(io::stderr(), "{line}");
}

pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}
