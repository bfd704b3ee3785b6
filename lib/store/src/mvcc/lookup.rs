//! Reading records in a step's view.
//!
//! A view's value for a key is the first of these that exists:
//!
//! - the draft's own value, if the view is a draft;
//! - the present value, which in a fork may be inherited, if it was born by the view's instant;
//! - the past value that was alive at that instant.
//!
//! Only the records of objects have versions. All others are read from the present in every view.
//! What a transaction reads is noted here, so that its commit can check for conflicts.

use crate::base::encoding::decode;
use crate::base::error::{Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::Instant;
use crate::base::would_block::{WaitFor, WouldBlock};
use crate::format::key::{self, Key, PREFIX_BYTES, object_of};
use crate::format::past::{Past, PastState};
use crate::format::record::{birth_of, payload};
use crate::mvcc::cursor::Cursor;
use crate::mvcc::draft_records;
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use borsh::BorshDeserialize;
use std::ops::ControlFlow;

impl Step<'_> {
    /// A record's value, without its birth.
    pub(crate) fn get_bytes(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        self.record(key)?.map(payload).transpose()
    }

    /// A record's value, decoded.
    pub(crate) fn get<T: BorshDeserialize>(&mut self, key: &Key) -> Result<Option<T>> {
        self.get_bytes(key)?.map(decode).transpose()
    }

    /// Visits the records from `from` on that belong to the same object and field. Values come
    /// with their births.
    pub(crate) fn scan(
        &mut self,
        from: &Key,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.scan_records(from, PREFIX_BYTES, visit)
    }

    /// Applies `read` to the first `most` records from `from` on, among those that begin with the
    /// first `shared` bytes of `from`, and returns the results. `most` must be at least 1.
    pub(crate) fn gather<T>(
        &mut self,
        from: &Key,
        shared: usize,
        most: usize,
        mut read: impl FnMut(&[u8], &[u8]) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut found = Vec::new();
        self.scan_records(from, shared, |key, value| {
            found.push(read(key, value)?);
            Ok(if found.len() < most { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
        })?;
        Ok(found)
    }

    /// The value, with its birth, that the catalog holds under exactly this key, whatever the view.
    pub(crate) fn raw_get(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.catalog().get(key)
    }

    /// How many bytes of records the catalog's leaf for `key` has.
    pub(crate) fn leaf_bytes(&self, key: &[u8]) -> Result<usize> {
        self.state().tree().leaf_bytes(key)
    }

    /// Like [`Self::scan_records`], but over the catalog's own keys, whatever the view.
    pub(crate) fn raw_scan(
        &mut self,
        from: &[u8],
        shared: usize,
        visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.catalog().scan(from, shared, visit)
    }

    /// Visits the past records of the keys from `from` on that begin with its first `shared` bytes,
    /// whatever the view. The records of one key come in the order of their deaths.
    pub(crate) fn scan_past(
        &mut self,
        from: &[u8],
        shared: usize,
        visit: impl FnMut(Past) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.catalog().scan_past(from, shared, visit)
    }

    /// Like [`Self::scan_past`], for the records that were alive at `at`, up to any key `end`. The
    /// others cost next to nothing.
    pub(crate) fn scan_past_at(
        &mut self,
        start: (&[u8], usize),
        end: Option<&[u8]>,
        at: Instant,
        visit: impl FnMut(Past) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.catalog().scan_past_at(start, end, at, visit)
    }

    /// Of the values that `key` has had, the first that was replaced after `at`.
    pub(crate) fn past_outliving(&mut self, key: &[u8], at: Instant) -> Result<Option<Past>> {
        self.catalog().past_outliving(key, at)
    }

    /// A record's value, with its birth. In a transaction, this notes the read.
    pub(crate) fn record(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        if let Some(id) = self.draft().filter(|_| key.is_versioned()) {
            self.tables.write()?.drafts.note_read(id, key)?;
        }
        self.await_holder(key)?;
        self.peek(key)
    }

    /// Makes the step wait if `key` is of an object that is delegated to another client, whose
    /// latest changes to it may not have arrived.
    fn await_holder(&self, key: &Key) -> Result<()> {
        let delegations = &self.tables.delegations;
        if let Some(client) = self.client.filter(|_| !delegations.by_holder.is_empty())
            && self.resolved.at.is_none()
            && key.is_versioned()
            && let Some(holder) = delegations.holder(object_of(key)?)
            && holder != client
        {
            return Err(WouldBlock::new(WaitFor::Recall(Some(holder))).into());
        }
        Ok(())
    }

    /// Like [`Self::record`], but the read is not noted, so it cannot make a transaction conflict.
    pub(crate) fn peek(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        if let Some(draft_key) = self.draft().map(|id| draft_records::key(id, key))
            && self.raw_get(&draft_key)?.is_some()
        {
            return Ok(self.raw_get(&draft_key)?.filter(|value| !value.is_empty()));
        }
        self.await_applied(key, key.len())?;
        let Some(at) = self.resolved.at.filter(|_| key.is_versioned()) else {
            return self.present_value(key);
        };
        match self.raw_get(key)?.map(birth_of).transpose()? {
            Some(birth) if birth <= at => return self.raw_get(key),
            None if self.fork_of_key(key).is_some_and(|fork| fork.born <= at) => {
                self.inherited_value = self.inherited(key)?;
                if self.inherited_value.is_some() {
                    return Ok(self.inherited_value.as_deref());
                }
            }
            _ => {}
        }
        match self.past_outliving(key, at)?.filter(|past| past.birth <= at) {
            Some(past) if past.state == PastState::Erased => Err(Refusal::Gone.into()),
            // Borrow the value from the catalog, and skip the byte that holds its `PastState`.
            Some(past) => Ok(self.raw_get(&past.record_key())?.and_then(|value| value.get(1..))),
            None => Ok(None),
        }
    }

    /// Visits, in order, the records from `from` on that begin with its first `shared` bytes.
    pub(crate) fn scan_records(
        &mut self,
        from: &Key,
        shared: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        self.await_holder(from)?;
        if shared >= PREFIX_BYTES {
            self.await_applied(from, shared)?;
        }
        let may_inherit = shared >= PREFIX_BYTES && key::is_forked(from);
        if (self.resolved.view == View::Present && !may_inherit) || !from.is_versioned() {
            return self.raw_scan(from, shared, visit);
        }
        if let Some(id) = self.draft() {
            self.tables.write()?.drafts.note_read(id, &from[..PREFIX_BYTES])?;
        }

        let (mut cursor, mut from) = (Cursor::new(self, self.resolved, from, shared), from.clone());
        while let Some((key, value)) = cursor.first(self, &from)? {
            if visit(key, value)?.is_break() {
                break;
            }
            from = key.clone().successor();
        }
        Ok(())
    }

    /// The value, with its birth, that a key has in the present, whatever the view. It may be
    /// inherited.
    pub(crate) fn present_value(&mut self, key: &Key) -> Result<Option<&[u8]>> {
        if !key::is_forked(key) || self.raw_get(key)?.is_some() {
            return self.raw_get(key);
        }
        self.inherited_value = self.inherited(key)?;
        Ok(self.inherited_value.as_deref())
    }

    /// Makes the step wait if the large commit has yet to apply a record that it is about to use:
    /// one whose key begins with the first `shared` bytes of `key`.
    pub(crate) fn await_applied(&mut self, key: &Key, shared: usize) -> Result<()> {
        let Some((id, at)) = self.tables.drafts.large_instant() else { return Ok(()) };
        let is_earlier = self.resolved.at.is_some_and(|view| view < at);
        if is_earlier
            || self.effects.is_large_commit
            || !key.is_versioned()
            || Sabotage::HalfCommit.is_on()
        {
            return Ok(());
        }
        if draft_records::needed_for(self, id, &key[..shared], 1)?.is_empty() {
            return Ok(());
        }
        Err(WouldBlock::new(WaitFor::Apply(key[..shared].into())).into())
    }
}
