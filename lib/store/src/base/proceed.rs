//! TODO

/// Is called between the steps of a long job. It may sleep, and ends the job by returning false.
pub type Proceed<'a> = &'a mut dyn FnMut() -> bool;
