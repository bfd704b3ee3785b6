//! The chart of `docs/performance.md`.

use crate::compare::Row;
use anyhow::Result;
use std::fmt::Write;

const LEFT: f64 = 170.0;
/// The width of a doubling.
const OCTAVE: f64 = 85.0;

fn x(ratio: f64) -> f64 {
    LEFT + OCTAVE * (ratio.clamp(0.5, 64.0).log2() + 1.0)
}

pub fn save(rows: &[Row]) -> Result<()> {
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
