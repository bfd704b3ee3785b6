//! `put` and `get`. Files are copied many at a time, and a large one many chunks at a time.
//!
//! A file that exists is replaced only once its successor is whole. Directories are merged.

mod get;
mod put;
mod stream;

pub use get::get;
pub use put::{is_tree, put, set_mode};
pub use stream::check_replaceable;

use crate::print::{Printer, warn};
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream::iter};
use granta_client::Node;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use std::{
    cell::{Cell, RefCell},
    io::Write,
};

/// The mode bits that let a directory's owner fill it.
pub const OWNER: u32 = 0o700;
const FILES_IN_FLIGHT: usize = 16;
const CHUNKS_IN_FLIGHT: usize = 4;

/// Shows on a terminal how far a copy has got, and on anything else nothing.
struct Progress {
    bar: ProgressBar,
    entries: Cell<u64>,
    left_out: RefCell<Vec<String>>,
}

#[derive(Serialize)]
struct Summary {
    entries: u64,
    bytes: u64,
    left_out: Vec<String>,
}

impl Progress {
    fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template(
            "{spinner} {binary_bytes} in {msg} entries, {binary_bytes_per_sec}",
        )?;
        let bar = ProgressBar::new_spinner().with_style(style).with_message("0");
        Ok(Self { bar, entries: Cell::new(0), left_out: RefCell::default() })
    }

    fn count_entry(&self) {
        self.entries.set(self.entries.get() + 1);
        self.bar.set_message(self.entries.get().to_string());
    }

    fn finish(self, printer: Printer) -> anyhow::Result<()> {
        self.bar.finish();
        let summary = Summary {
            entries: self.entries.get(),
            bytes: self.bar.position(),
            left_out: self.left_out.take(),
        };
        for path in &summary.left_out {
            warn(format_args!(
                "left out the tree behind {path}, which is a stub; `granta get` of that path copies it"
            ));
        }
        printer.show(&summary, |_| Vec::new())
    }
}

/// The first `size` bytes of an open file, in order, with their offsets.
pub fn chunks(file: &Node, size: u64) -> impl Stream<Item = granta_client::Result<(u64, Bytes)>> {
    let read = move |offset: u64| async move {
        Ok((
            offset,
            file.read_fully(offset, (size - offset).min(file.io_bytes() as u64) as usize).await?,
        ))
    };
    iter((0..size).step_by(file.io_bytes())).map(read).buffered(CHUNKS_IN_FLIGHT)
}

/// Writes all of an open file that has `size` bytes, and says how many there were.
pub async fn pour(file: &Node, size: u64, out: &mut impl Write) -> anyhow::Result<u64> {
    let mut poured = 0;
    // A control file has no size, and is read until it ends.
    if size == 0 {
        let bytes = file.read_fully(0, usize::MAX).await?;
        out.write_all(&bytes)?;
        poured = bytes.len() as u64;
    }
    let mut chunks = std::pin::pin!(chunks(file, size));
    while let Some((_, bytes)) = chunks.try_next().await? {
        out.write_all(&bytes)?;
        poured += bytes.len() as u64;
    }
    anyhow::ensure!(poured >= size, "the file shrank while it was read");
    out.flush()?;
    Ok(poured)
}

/// A name beside the destination under which a replacement is prepared.
fn draft_name() -> Vec<u8> {
    static DRAFTS: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    let nanos = jiff::Timestamp::now().as_nanosecond();
    format!(
        ".granta-part-{nanos:x}-{}-{}",
        std::process::id(),
        DRAFTS.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
    )
    .into()
}

/// As for `tar`, owners are kept only by root.
fn keeps_owners() -> bool {
    rustix::process::geteuid().is_root()
}
