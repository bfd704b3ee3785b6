//! Output, for people or for scripts.

pub use granta_store::index::printable as escape;
use serde::Serialize;
use std::io::{self, Write};

#[derive(Clone, Copy)]
pub struct Printer {
    pub json: bool,
}

impl Printer {
    /// Prints `value` as JSON, or else the lines that `text` makes of it.
    pub fn show<T: Serialize>(
        self,
        value: &T,
        text: impl FnOnce(&T) -> Vec<String>,
    ) -> anyhow::Result<()> {
        let lines =
            if self.json { vec![serde_json::to_string_pretty(value)?] } else { text(value) };
        let mut out = io::BufWriter::new(io::stdout().lock());
        lines.iter().try_for_each(|line| writeln!(out, "{line}"))?;
        Ok(out.flush()?)
    }
}

pub fn size(bytes: u64) -> String {
    indicatif::BinaryBytes(bytes).to_string()
}
