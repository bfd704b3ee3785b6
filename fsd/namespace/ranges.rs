//! Ranges of files.
