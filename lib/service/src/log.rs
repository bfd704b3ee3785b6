//! The log: one line for each event, on standard error, whatever the event's values hold.

use granta_wire::capability::redact;
use std::io::{self, Write};
use tracing::{Level, subscriber::set_global_default};
use tracing_subscriber::{field::MakeExt, fmt::format::debug_fn};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
}

#[derive(clap::Args)]
pub struct Logging {
    /// error, warn, info or debug
    #[arg(long, env = "GRANTA_LOG", value_name = "LEVEL", default_value = "info")]
    log: Level,
    /// How log lines are written
    #[arg(long, env = "GRANTA_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,
}

/// The logger gives it each event in one piece.
struct Line;

impl Write for Line {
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
    pub fn start(&self) {
        let logger =
            tracing_subscriber::fmt().with_max_level(self.log).with_target(false).with_ansi(false);
        let logger = logger.with_writer(|| Line).log_internal_errors(false);
        // A value that could pass for more fields is quoted.
        let fields = debug_fn(|out, field, value| match format!("{value:?}") {
            text if field.name() == "message" => out.write_str(&text),
            text if text.contains([' ', '=', '"']) && !is_quoted(&text) => {
                write!(out, "{field}={text:?}")
            }
            text => write!(out, "{field}={text}"),
        });
        // Unlike `init`, this leaves out what other crates say through `log`.
        let _ = match self.log_format {
            Format::Text => set_global_default(logger.fmt_fields(fields.delimited(" ")).finish()),
            Format::Json => set_global_default(logger.json().flatten_event(true).finish()),
        };
    }
}

fn is_quoted(text: &str) -> bool {
    serde_json::from_str::<String>(text).is_ok()
}
