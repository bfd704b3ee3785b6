//! Searching the catalog for past records: the values that keys had before they were replaced.

use crate::base::error::Result;
use crate::base::units::Instant;
use crate::btree::search::Search;
use crate::format::key::{Key, Space};
use crate::format::past::Past;
use std::ops::ControlFlow;

impl Search<'_> {
    /// The oldest past value of `key` that was replaced after `at`. That is the value which `at`
    /// sees, provided that it was born by then; the caller checks that.
    pub(crate) fn past_outliving(&mut self, key: &[u8], at: Instant) -> Result<Option<Past>> {
        let (from, mut found) = (Past::key_for(key, at).successor(), None);
        self.scan(&from, key.len() + 1, |key, value| {
            found = Some(Past::from_record(key, value)?);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found.filter(|past| *past.key == *key))
    }

    /// Like [`Self::scan`], but visits the past records of those keys. `from` is a key of the space
    /// `Object`.
    pub(crate) fn scan_past(
        &mut self,
        from: &[u8],
        shared: usize,
        visit: impl FnMut(Past) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.scan(&Key::moved(from, Space::Past), shared, decoding(from, shared, visit))
    }

    /// Like [`Self::scan_past`], for the records that were alive at `at`, up to any key `end`.
    pub(crate) fn scan_past_at(
        &mut self,
        (from, shared): (&[u8], usize),
        end: Option<&[u8]>,
        at: Instant,
        visit: impl FnMut(Past) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let (start, end) =
            (Key::moved(from, Space::Past), end.map(|end| Key::moved(end, Space::Past)));
        self.scan_alive((&start, shared), end.as_deref(), at, decoding(from, shared, visit))
    }
}

/// Makes a visitor of catalog records out of one of past records.
fn decoding(
    from: &[u8],
    shared: usize,
    mut visit: impl FnMut(Past) -> Result<ControlFlow<()>>,
) -> impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>> {
    move |key, value| {
        let past = Past::from_record(key, value)?;
        // The death at the end of a past key can make a shorter key seem to match, so test the key
        // itself.
        let belongs = *past.key >= *from && past.key.starts_with(&from[..shared]);
        if belongs { visit(past) } else { Ok(ControlFlow::Continue(())) }
    }
}
