//! `granta map`: draws how full and how fragmented each part of the image is.
//!
//! The server divides an image into equal regions, called cylinders, and reports on each.

use crate::{
    base::{
        output::Printer,
        text::{counted, size},
    },
    client::{ctl, status::sum_cylinders},
    session::{command::ServerCommand, operands::Operand},
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{control::Command, report::Cylinder};

const COLUMNS: usize = 32;
/// If an image has more cylinders than fit, each cell stands for several.
const ROWS_MAX: usize = 32;
const BARS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Draw how full and how fragmented each part of the image is
///
/// The image is divided into equal regions, called cylinders. The left chart shows how much of each
/// is in use. The right chart shows how much of each is free but in small pieces, which `granta
/// compact` can merge.
#[derive(clap::Args)]
pub(crate) struct Map;

impl ServerCommand for Map {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let cylinders = ctl::call_for_lines(root, &Command::Map)
            .await
            .context("cannot read the map of the image")?;
        printer.show(&cylinders, |cylinders| draw(cylinders))
    }
}

/// The bar for the fraction `part / whole`, rounded up so that only zero shows as empty.
fn bar(part: u64, whole: u64) -> char {
    BARS[(part.saturating_mul(8).div_ceil(whole.max(1)) as usize).min(8)]
}

fn draw(cylinders: &[Cylinder]) -> Vec<String> {
    let per_cell = cylinders.len().div_ceil(COLUMNS * ROWS_MAX).max(1);
    let cells = Vec::from_iter(cylinders.chunks(per_cell).map(sum_cylinders));
    let mut lines = vec![format!(
        "{:>8}  {:<COLUMNS$}  Free, but in pieces under 512 KiB",
        "Cylinder", "In use"
    )];
    for (row, cells) in cells.chunks(COLUMNS).enumerate() {
        let used = String::from_iter(
            cells.iter().map(|cell| bar(cell.bytes.saturating_sub(cell.free_bytes), cell.bytes)),
        );
        let scattered =
            String::from_iter(cells.iter().map(|cell| bar(cell.scattered_bytes, cell.bytes)));
        lines.push(format!("{:>8}  {used:<COLUMNS$}  {scattered}", row * COLUMNS * per_cell));
    }
    let Cylinder { bytes, free_bytes, scattered_bytes } = sum_cylinders(cylinders);
    let (cell, share) = (
        size(cells.last_chunk::<2>().map_or(bytes, |[whole, _]| whole.bytes)),
        100 * scattered_bytes / free_bytes.max(1),
    );
    let advice = if share >= 25 && free_bytes > bytes / 20 {
        " Run `granta compact` to defragment it."
    } else {
        ""
    };
    lines.extend([
        String::new(),
        format!(
            "Each cell is {} ({cell}): · is none of it, ▁ up to an eighth, █ nearly all.",
            counted(per_cell, "cylinder")
        ),
        format!(
            "{} of {} is in use, including history.",
            size(bytes.saturating_sub(free_bytes)),
            size(bytes)
        ),
        format!("{share}% of the free space is in small pieces.{advice}"),
    ]);
    lines
}
