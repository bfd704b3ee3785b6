//! `granta web`.
