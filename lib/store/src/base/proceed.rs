//! The callback by which a caller paces or cancels a long job.

/// A callback that a long job calls between its steps. It may sleep to slow the job down, and
/// returns false to stop the job.
pub type Proceed<'a> = &'a mut dyn FnMut() -> bool;
