//! What `put` and `get` share: the progress display, and the names of temporary files.

use crate::base::{
    output::{Printer, warn},
    text::counted,
};
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use std::cell::{Cell, RefCell};

/// How many files of one directory are copied at the same time.
pub(super) const FILES_IN_FLIGHT: usize = 16;

/// Counts what has been copied, and shows it on standard error if that is a terminal.
pub(super) struct Progress {
    bar: ProgressBar,
    entries: Cell<u64>,
    /// The stubs that were copied as symlinks, without the directories that they point to.
    left_out: RefCell<Vec<String>>,
}

/// What `--json` prints at the end of a copy.
#[derive(Serialize)]
struct Summary {
    entries: u64,
    bytes: u64,
    left_out: Vec<String>,
}

impl Progress {
    pub(super) fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template(
            "{spinner} {binary_bytes} in {msg}, {binary_bytes_per_sec}",
        )?;
        let bar = ProgressBar::new_spinner().with_style(style).with_message(counted(0, "entry"));
        Ok(Self { bar, entries: Cell::new(0), left_out: RefCell::default() })
    }

    pub(super) fn count_entry(&self) {
        self.entries.set(self.entries.get() + 1);
        self.bar.set_message(counted(self.entries.get(), "entry"));
    }

    pub(super) fn count_bytes(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    pub(super) fn note_left_out(&self, path: String) {
        self.left_out.borrow_mut().push(path);
    }

    pub(super) fn finish(self, printer: Printer) -> anyhow::Result<()> {
        self.bar.finish();
        let summary = Summary {
            entries: self.entries.get(),
            bytes: self.bar.position(),
            left_out: self.left_out.take(),
        };
        for path in &summary.left_out {
            warn(format_args!(
                "{path} is a link (a stub) to a directory, so the directory's contents were not \
                 copied; to copy them, run `granta get` on that path"
            ));
        }
        printer.show(&summary, |_| Vec::new())
    }
}

/// A unique name for a replacement file while it is being written beside the old one.
pub(super) fn temporary_name() -> Vec<u8> {
    static COUNTER: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    let nanos = jiff::Timestamp::now().as_nanosecond();
    format!(
        ".granta-part-{nanos:x}-{}-{}",
        std::process::id(),
        COUNTER.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
    )
    .into()
}

/// Whether copies keep their owner and group. As with `tar`, they do only when we are root.
pub(super) fn keeps_owners() -> bool {
    rustix::process::geteuid().is_root()
}
