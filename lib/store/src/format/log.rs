//! The log: a ring of blocks that holds the changes since the last checkpoint.
//!
//! Each commit appends one group: a header and its records, padded to whole blocks. A seal is a
//! header with no records.
//!
//! Invariants:
//! - A group or a seal is written only after the barrier for the group before it has completed. So
//!   a valid header proves that every earlier position was durable. By that, recovery tells a group
//!   that was damaged later from one that a crash left unfinished. The seal exists to give this
//!   proof for the last group.
//! - The head never overwrites the tail, which is the first group after the last checkpoint.

use crate::base::block::{BLOCK_SIZE, Page, digest};
use crate::base::encoding::{decode, encode, take};
use crate::base::error::{Damage, Result};
use crate::base::units::{BlockNo, LogPosition, Run};
use crate::device::volume::{Caching, Replica, Volume};
use crate::format::cylinder_map::Intention;
use crate::format::totals::{Saving, Totals};
use borsh::{BorshDeserialize, BorshSerialize};
use std::io;

/// Room for a header and, in its last eight bytes, the header's checksum.
const HEADER_BYTES: usize = 176;
/// How many blocks are read at once when the whole ring is searched for headers.
const SEARCH_BLOCKS: u32 = 64;

/// A place in the log. A group belongs there only if its header repeats all three fields, so a
/// stale group from an earlier lap of the ring, or from before a restart, is never replayed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct LogCursor {
    /// Changes each time that the store is opened for writing.
    pub epoch: u64,
    pub position: LogPosition,
    /// The checksum of the previous group's header.
    previous: u64,
}

impl LogCursor {
    /// Whether the position is small enough to be real, so that adding to it cannot overflow.
    pub(super) fn is_valid(self) -> bool {
        self.position.0 < 1 << 62
    }
}

/// The start of a group, or the whole of a seal.
#[derive(BorshSerialize, BorshDeserialize)]
struct Header {
    /// Where the group belongs.
    at: LogCursor,
    records_bytes: u32,
    records_sum: u64,
    /// The totals after the group's changes. `None` in a seal.
    totals: Option<Totals>,
    saving: Saving,
}

/// One change in a group.
pub(crate) enum LogRecord<'a> {
    /// Sets a catalog record.
    Put { key: &'a [u8], value: &'a [u8] },
    /// Removes a catalog record.
    Delete { key: &'a [u8] },
    /// Allocates, frees or relabels blocks.
    Intend(Intention),
    /// File data that is kept in the log until a checkpoint writes it to `block`. A small commit
    /// then needs only one write.
    Carry { block: BlockNo, data: &'a [u8] },
}

impl<'a> LogRecord<'a> {
    /// Appends the record to `out`. The tags 1 to 4 are part of the format.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Put { key, value } => encode(&(1u8, key, value), out),
            Self::Delete { key } => encode(&(2u8, key), out),
            Self::Intend(intention) => encode(&(3u8, intention), out),
            Self::Carry { block, data } => encode(&(4u8, block, data), out),
        }
    }

    /// Decodes a record from the front of `bytes`, and advances past it.
    fn take(bytes: &mut &'a [u8]) -> Result<Self> {
        const MALFORMED: Damage = Damage::Malformed("a log record does not decode");
        let slice = |bytes: &mut &'a [u8]| -> Result<&'a [u8]> {
            let len = take::<u32>(bytes)? as usize;
            Ok(bytes.split_off(..len).filter(|_| len <= BLOCK_SIZE).ok_or(MALFORMED)?)
        };
        Ok(match take::<u8>(bytes)? {
            1 => Self::Put { key: slice(bytes)?, value: slice(bytes)? },
            2 => Self::Delete { key: slice(bytes)? },
            3 => Self::Intend(take(bytes)?),
            4 => Self::Carry { block: take(bytes)?, data: slice(bytes)? },
            _ => return Err(MALFORMED.into()),
        })
    }
}

/// A group read back from the log.
pub(crate) struct LogGroup {
    /// The totals after the group's changes.
    pub totals: Totals,
    /// Where the next group belongs.
    pub next: LogCursor,
    /// The header and the records, without the padding.
    bytes: Vec<u8>,
}

impl LogGroup {
    /// Decodes the records, in the order that the changes were made.
    pub(crate) fn records(&self) -> Result<Vec<LogRecord<'_>>> {
        let (mut bytes, mut records) = (&self.bytes[HEADER_BYTES..], Vec::new());
        while !bytes.is_empty() {
            records.push(LogRecord::take(&mut bytes)?);
        }
        Ok(records)
    }
}

/// Reads and writes the ring. It does not know where the tail is; callers pass that in.
pub(crate) struct Log {
    /// The blocks of the image that the log takes.
    ring: Run,
    /// Seeds the checksums. Clients never learn it, so file data cannot pass for a group.
    seed: u64,
    /// Where the next group is written or, during recovery, read.
    pub head: LogCursor,
    /// False while the last group still needs a seal after it.
    sealed: bool,
}

impl Log {
    pub(crate) fn new(ring: Run, seed: u64, head: LogCursor) -> Self {
        Self { ring, seed, head, sealed: true }
    }

    /// The blocks that a group takes, with its header.
    pub(super) fn blocks_for(records_bytes: usize) -> u64 {
        (HEADER_BYTES + records_bytes).div_ceil(BLOCK_SIZE) as u64
    }

    /// Whether a group and its seal fit without overwriting what lies after `tail`.
    pub(crate) fn has_room(&self, tail: LogPosition, records_bytes: usize) -> bool {
        self.head.position.0 - tail.0 + Self::blocks_for(records_bytes) < self.ring.len.into()
    }

    /// Writes a group and advances the head. The caller must have checked [`Self::has_room`], and
    /// must complete a barrier before it writes another group or a seal.
    pub(crate) fn append(
        &mut self,
        volume: &Volume,
        totals: Totals,
        records: &[u8],
    ) -> io::Result<()> {
        debug_assert!(
            Self::blocks_for(records.len()) < self.ring.len.into(),
            "a group overflows the log"
        );
        self.head = self.write(volume, Some(totals), records)?;
        self.sealed = false;
        Ok(())
    }

    /// Writes a seal, unless there is one, to record that the last group's barrier completed. The
    /// head does not move, so the next group overwrites the seal.
    pub(crate) fn seal(&mut self, volume: &Volume) -> io::Result<()> {
        if !std::mem::replace(&mut self.sealed, true) {
            self.write(volume, None, &[])?;
            volume.barrier()?;
        }
        Ok(())
    }

    /// The part of the ring that recovery does not need, for a caller that will wipe it: from the
    /// head around to `tail`. The seal is in that part, so the log is marked as needing a new one.
    pub(crate) fn unneeded_runs(&mut self, tail: LogPosition) -> impl Iterator<Item = Run> + use<> {
        self.sealed = false;
        self.runs(
            self.head.position,
            u64::from(self.ring.len).saturating_sub(self.head.position.0 - tail.0),
        )
    }

    /// Writes a group, or a seal if `totals` is `None`, at the head. Returns the place after it.
    fn write(
        &self,
        volume: &Volume,
        totals: Option<Totals>,
        records: &[u8],
    ) -> io::Result<LogCursor> {
        let header = Header {
            at: self.head,
            records_bytes: records.len() as u32,
            records_sum: digest(self.seed, records),
            saving: totals.as_ref().map(Saving::of).unwrap_or_default(),
            totals,
        };
        let blocks = Self::blocks_for(records.len());
        let mut first = Page::encoding(&header);
        let (head, body) = first.bytes_mut().split_at_mut(HEADER_BYTES);
        let previous = digest(self.seed, &head[..HEADER_BYTES - 8]);
        head[HEADER_BYTES - 8..].copy_from_slice(&previous.to_le_bytes());
        let (start, rest) = records.split_at(records.len().min(body.len()));
        body[..start.len()].copy_from_slice(start);
        let mut pages = [first].into_iter().chain(rest.chunks(BLOCK_SIZE).map(Page::holding));
        for run in self.runs(self.head.position, blocks) {
            let part: Vec<_> = pages.by_ref().take(run.len as usize).collect();
            volume.write(run.start, part.iter().map(|page| &**page), Caching::None)?;
        }
        let position = LogPosition(self.head.position.0 + blocks);
        Ok(LogCursor { position, previous, ..self.head })
    }

    /// The one or two runs that hold `blocks` blocks from `position`.
    fn runs(&self, position: LogPosition, blocks: u64) -> impl Iterator<Item = Run> + use<> {
        let offset = position.0 % u64::from(self.ring.len);
        let before_wrap = blocks.min(u64::from(self.ring.len) - offset);
        let first = Run { start: self.ring.start.plus(offset), len: before_wrap as u32 };
        let second = Run { start: self.ring.start, len: (blocks - before_wrap) as u32 };
        [first, second].into_iter().filter(|run| run.len > 0)
    }

    /// Decodes the header at the start of a block, with its checksum. Returns `None` if there is no
    /// valid one.
    fn header(&self, block: &[u8]) -> Option<(Header, u64)> {
        let (body, sum) = block[..HEADER_BYTES].split_at(HEADER_BYTES - 8);
        let expected = digest(self.seed, body);
        (sum == expected.to_le_bytes()).then(|| decode(body).ok()).flatten().zip(Some(expected))
    }

    /// Reads the group at the head, from any replica that holds it whole.
    pub(crate) fn read(&self, volume: &Volume) -> Option<LogGroup> {
        volume.current().iter().find_map(|replica| self.read_from(replica))
    }

    /// Reads the group at the head from one replica. Returns `None` if what is there is a seal, is
    /// stale, or fails a checksum.
    fn read_from(&self, replica: &Replica) -> Option<LogGroup> {
        let read = |blocks| {
            let pages = self.runs(self.head.position, blocks).flat_map(|run| replica.read(run));
            let mut bytes = Vec::new();
            for page in pages {
                bytes.extend_from_slice(&page?);
            }
            Some(bytes)
        };
        let (header, previous) = self.header(&read(1)?)?;
        let blocks = Self::blocks_for(header.records_bytes as usize);
        let totals = header.saving.added_to(header.totals?);
        if header.at != self.head || blocks >= self.ring.len.into() {
            return None;
        }
        let mut bytes = read(blocks)?;
        bytes.truncate(HEADER_BYTES + header.records_bytes as usize);
        let position = LogPosition(self.head.position.0 + blocks);
        let next = LogCursor { position, previous, ..self.head };
        let whole = digest(self.seed, &bytes[HEADER_BYTES..]) == header.records_sum;
        whole.then_some(LogGroup { totals, next, bytes })
    }

    /// Searches the whole ring for the furthest header of this epoch, and returns its position. All
    /// groups before that were durable, so a replay that stops earlier has met damage.
    pub(crate) fn last_barrier(&self, volume: &Volume) -> LogPosition {
        let mut furthest = self.head.position;
        for replica in volume.current() {
            for offset in (0..self.ring.len).step_by(SEARCH_BLOCKS as usize) {
                let len = SEARCH_BLOCKS.min(self.ring.len - offset);
                let pages = replica.read(Run { start: self.ring.start.plus(offset.into()), len });
                let headers = pages.iter().flatten().filter_map(|page| self.header(page));
                let ours = headers.filter(|(header, _)| header.at.epoch == self.head.epoch);
                furthest = ours.fold(furthest, |most, (header, _)| most.max(header.at.position));
            }
        }
        furthest
    }
}
