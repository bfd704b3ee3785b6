//! Draws the bar chart in `docs/reference/performance.md`: fsd's speed over diod's, on a
//! logarithmic axis.

use crate::compare::Row;
use anyhow::Result;
use std::fmt::Write;

/// Where the axis starts, in pixels. The workloads' names are to the left of it.
const LEFT: f64 = 170.0;
/// The pixels between one ratio and twice that ratio.
const DOUBLING_WIDTH: f64 = 85.0;

/// Where a ratio is on the axis, which runs from 0.5 to 64.
fn x(ratio: f64) -> f64 {
    LEFT + DOUBLING_WIDTH * (ratio.clamp(0.5, 64.0).log2() + 1.0)
}

/// Writes the chart as SVG in Cargo's temporary directory, and prints its path.
pub(crate) fn save(rows: &[Row]) -> Result<()> {
    let bottom = 44 + 24 * rows.len();
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="820" height="{}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="{LEFT}" y="24" font-weight="bold">fsd's speed as a multiple of diod's, on one CPU</text>
"#,
        bottom + 30
    );
    for ratio in [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0] {
        let (x, shade) = (x(ratio), if ratio == 1.0 { "black" } else { "gainsboro" });
        writeln!(svg, r#"<path d="M{x} 38V{bottom}" stroke="{shade}"/>"#)?;
        writeln!(svg, r#"<text x="{x}" y="{}" text-anchor="middle">{ratio}×</text>"#, bottom + 18)?;
    }
    for (y, row) in (44..).step_by(24).zip(rows) {
        let (ratio, text) = (row.ratio(), y + 13);
        let (from, to) = (x(ratio.min(1.0)), x(ratio.max(1.0)));
        let fill = if ratio < 1.0 { "firebrick" } else { "steelblue" };
        writeln!(
            svg,
            r#"<text x="{}" y="{text}" text-anchor="end">{}</text>"#,
            LEFT - 10.0,
            row.workload.name()
        )?;
        writeln!(
            svg,
            r#"<rect x="{from:.0}" y="{y}" width="{:.0}" height="17" fill="{fill}"/>"#,
            to - from
        )?;
        writeln!(svg, r#"<text x="{:.0}" y="{text}">{ratio:.1}</text>"#, to + 6.0)?;
    }
    let path = concat!(env!("CARGO_TARGET_TMPDIR"), "/performance.svg");
    std::fs::write(path, svg + "</svg>\n")?;
    println!("\nThe chart is in {path}");
    Ok(())
}
