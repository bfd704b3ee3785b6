//! Consistent sets, after Cedar's DF files: `publish` and `bringover`. Each is one transaction.

mod bringover;
mod manifest;
mod publish;
mod work;

pub use bringover::{Args as BringoverArgs, run as bringover};
pub use publish::{Args as PublishArgs, run as publish};

/// Names the first few paths.
fn some_of(paths: &[&manifest::SetPath]) -> String {
    const NAMED_MAX: usize = 10;
    let named = Vec::from_iter(paths.iter().take(NAMED_MAX).map(ToString::to_string)).join(", ");
    if paths.len() > NAMED_MAX {
        format!("{named} and {} more", paths.len() - NAMED_MAX)
    } else {
        named
    }
}
