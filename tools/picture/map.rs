//! `granta map`: how full each cylinder is, and how broken up its free space.

use crate::{
    control,
    print::{Printer, size},
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{control::Command, report::Cylinder};

const COLUMNS: usize = 32;
const ROWS_MAX: usize = 32;
const BARS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

fn sum(cylinders: &[Cylinder]) -> Cylinder {
    let total = |field: fn(&Cylinder) -> u64| cylinders.iter().map(field).sum();
    Cylinder {
        bytes: total(|one| one.bytes),
        free_bytes: total(|one| one.free_bytes),
        scattered_bytes: total(|one| one.scattered_bytes),
    }
}

fn bar(part: u64, whole: u64) -> char {
    BARS[(part.saturating_mul(8).div_ceil(whole.max(1)) as usize).min(8)]
}

fn draw(cylinders: &[Cylinder]) -> Vec<String> {
    let each = cylinders.len().div_ceil(COLUMNS * ROWS_MAX).max(1);
    let cells = Vec::from_iter(cylinders.chunks(each).map(sum));
    let mut lines =
        vec![format!("{:>8}  {:<COLUMNS$}  Free, but in runs under 512 KiB", "Cylinder", "In use")];
    for (row, cells) in cells.chunks(COLUMNS).enumerate() {
        let used = String::from_iter(
            cells.iter().map(|cell| bar(cell.bytes.saturating_sub(cell.free_bytes), cell.bytes)),
        );
        let scattered =
            String::from_iter(cells.iter().map(|cell| bar(cell.scattered_bytes, cell.bytes)));
        lines.push(format!("{:>8}  {used:<COLUMNS$}  {scattered}", row * COLUMNS * each));
    }
    let Cylinder { bytes, free_bytes, scattered_bytes } = sum(cylinders);
    let (cell, share) = (
        size(cells.last_chunk::<2>().map_or(bytes, |[whole, _]| whole.bytes)),
        100 * scattered_bytes / free_bytes.max(1),
    );
    let advice =
        if share >= 25 && free_bytes > bytes / 20 { " `granta compact` gathers it." } else { "" };
    lines.extend([
        String::new(),
        format!("A cell is {each} cylinder(s), or {cell}: · none of it, ▁ up to an eighth, █ nearly all."),
        format!("{} of {} is in use, history included.", size(bytes.saturating_sub(free_bytes)), size(bytes)),
        format!("{share}% of the free space is in short runs.{advice}"),
    ]);
    lines
}

pub async fn run(root: &Node, printer: Printer) -> anyhow::Result<()> {
    let cylinders = control::lines(root, &Command::Map).await.context("cannot read the map")?;
    printer.show(&cylinders, |cylinders| draw(cylinders))
}
