//! Searching the catalog for past records: the values that keys had before they were replaced.

use crate::base::error::Result;
use crate::base::units::Instant;
use crate::btree::tree::Tree;
use crate::format::key::{Key, Space};
use crate::format::past::Past;
use std::ops::ControlFlow;

impl Tree {
    /// Of the values that `key` has had, the first that was replaced after `at`.
    pub(crate) fn past_outliving(&mut self, key: &[u8], at: Instant) -> Result<Option<Past>> {
        let (from, mut found) = (Past::key_for(key, at).successor(), None);
        self.scan(&from, key.len() + 1, |key, value| {
            found = Some(Past::from_record(key, value)?);
            Ok(ControlFlow::Break(()))
        })?;
        Ok(found.filter(|past| *past.key == *key))
    }

    /// Visits the past of the keys from `from` on that begin with its first `shared` bytes.
    pub(crate) fn scan_past(
        &mut self,
        from: &[u8],
        shared: usize,
        mut visit: impl FnMut(Past) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.scan(&Key::moved(from, Space::Past), shared, |key, value| {
            let past = Past::from_record(key, value)?;
            let belongs = *past.key >= *from && past.key.starts_with(&from[..shared]);
            if belongs { visit(past) } else { Ok(ControlFlow::Continue(())) }
        })
    }
}
