//! The former names of released items, kept so that programs which use them still compile.

use crate::process::report_exit;
use std::process::ExitCode;

/// The former name of [`report_exit`].
#[deprecated(note = "use `report_exit`")]
pub fn conclude(program: &str, outcome: anyhow::Result<()>) -> ExitCode {
    report_exit(program, outcome)
}
