//! The commands that draw the store. Every name reaches them already escaped.

pub mod graph;
pub mod map;
pub mod top;

/// The rows and columns of the terminal, if the output is one.
fn window() -> Option<(usize, usize)> {
    let size = rustix::termios::tcgetwinsize(std::io::stdout()).ok()?;
    Some(if size.ws_row == 0 { (24, 80) } else { (size.ws_row.into(), size.ws_col.into()) })
}
