//! The log, which goes to standard error as text or JSON.
//!
//! Invariants:
//! - Each event is exactly one line. Control characters are escaped, so a client cannot forge a log
//!   line with a file name that has a newline in it.
//! - Capabilities are hidden.

use granta_wire::capability::redact;
use std::io::{self, Write};
use tracing::{Level, subscriber::set_global_default};
use tracing_subscriber::{field::MakeExt, fmt::format::debug_fn};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

/// The logging flags, to flatten into a program's arguments.
#[derive(clap::Args)]
pub struct Logging {
    /// The least severe messages to log: error, warn, info or debug
    #[arg(long, env = "GRANTA_LOG", value_name = "LEVEL", default_value = "info")]
    log: Level,
    /// Write the log to standard error as plain text, or as one JSON object per line
    #[arg(long, env = "GRANTA_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

/// Writes each event to standard error as one safe line. It relies on `tracing_subscriber` passing
/// a whole event to each call of `write`.
struct LineWriter;

impl Write for LineWriter {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let mut line = String::new();
        for character in redact(String::from_utf8_lossy(event).trim_end_matches('\n')).chars() {
            match character {
                '\0'..'\x20' | '\x7f'..='\u{9f}' | '\u{2028}' | '\u{2029}' => {
                    line.push_str(&format!("\\u{:04x}", u32::from(character)))
                }
                _ => line.push(character),
            }
        }
        io::stderr().write_all((line + "\n").as_bytes()).map(|()| event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Logging {
    /// Installs the logger for the whole process. If there already is one, that stays.
    pub fn start(&self) {
        let logger =
            tracing_subscriber::fmt().with_max_level(self.log).with_target(false).with_ansi(false);
        let logger = logger.with_writer(|| LineWriter).log_internal_errors(false);
        // Quote a value such as `a uid=0`, which a reader would otherwise take for two fields.
        let fields = debug_fn(|out, field, value| match format!("{value:?}") {
            text if field.name() == "message" => out.write_str(&text),
            text if text.contains([' ', '=', '"']) && !is_quoted(&text) => {
                write!(out, "{field}={text:?}")
            }
            text => write!(out, "{field}={text}"),
        });
        // `init` would also pass on what dependencies write through the `log` crate. This does not.
        let _ = match self.log_format {
            Format::Text => set_global_default(logger.fmt_fields(fields.delimited(" ")).finish()),
            Format::Json => set_global_default(logger.json().flatten_event(true).finish()),
        };
    }
}

/// Whether `text` is one complete quoted string, as `Debug` prints a `str`.
fn is_quoted(text: &str) -> bool {
    serde_json::from_str::<String>(text).is_ok()
}
