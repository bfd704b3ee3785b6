//! The intention log: a ring of blocks that holds the changes since the last checkpoint.
//!
//! A group is a header and its records, padded to whole blocks. It is written only after the
//! barrier for the group before it has completed. So any valid header proves that every earlier
//! position was once durable, and a seal (a header with no records) proves it for the last group.

use crate::base::block::{BLOCK_SIZE, digest};
use crate::base::encoding::{decode, encode, take};
use crate::base::error::{Damage, Result};
use crate::base::units::{BlockNo, LogPosition, Run};
use crate::device::volume::{Caching, Replica, Volume};
use crate::format::cylinder_map::Intention;
use crate::format::totals::Totals;
use borsh::{BorshDeserialize, BorshSerialize};
use std::io;

/// Room for a header and, in its last eight bytes, the header's checksum.
const HEADER_BYTES: usize = 176;
const SEARCH_BLOCKS: u32 = 64;

/// A place in the log, and what a group must show to belong there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct LogCursor {
    /// Changes at every start, so that nothing left by an earlier run is replayed.
    pub epoch: u64,
    pub position: LogPosition,
    /// The checksum of the previous group's header.
    previous: u64,
}

impl LogCursor {
    pub(crate) fn is_valid(self) -> bool {
        self.position.0 < 1 << 62
    }
}

#[derive(BorshSerialize, BorshDeserialize)]
struct Header {
    at: LogCursor,
    records_bytes: u32,
    records_sum: u64,
    /// `None` in a seal.
    totals: Option<Totals>,
}

pub(crate) enum LogRecord<'a> {
    Put {
        key: &'a [u8],
        value: &'a [u8],
    },
    Delete {
        key: &'a [u8],
    },
    Intend(Intention),
    /// Data that rides in the log until a checkpoint writes it to its block.
    Carry {
        block: BlockNo,
        data: &'a [u8],
    },
}

impl<'a> LogRecord<'a> {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Put { key, value } => encode(&(1u8, key, value), out),
            Self::Delete { key } => encode(&(2u8, key), out),
            Self::Intend(intention) => encode(&(3u8, intention), out),
            Self::Carry { block, data } => encode(&(4u8, block, data), out),
        }
    }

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
    pub totals: Totals,
    /// Where the next group belongs.
    pub next: LogCursor,
    bytes: Vec<u8>,
}

impl LogGroup {
    pub(crate) fn records(&self) -> Result<Vec<LogRecord<'_>>> {
        let (mut bytes, mut records) = (&self.bytes[HEADER_BYTES..], Vec::new());
        while !bytes.is_empty() {
            records.push(LogRecord::take(&mut bytes)?);
        }
        Ok(records)
    }
}

pub(crate) struct Log {
    ring: Run,
    seed: u64,
    /// Where the next group goes.
    pub head: LogCursor,
    sealed: bool,
}

impl Log {
    pub(crate) fn new(ring: Run, seed: u64, head: LogCursor) -> Self {
        Self { ring, seed, head, sealed: true }
    }

    pub(crate) fn blocks_for(records_bytes: usize) -> u64 {
        (HEADER_BYTES + records_bytes).div_ceil(BLOCK_SIZE) as u64
    }

    /// Whether a group and its seal fit without overwriting what lies after `tail`.
    pub(crate) fn has_room(&self, tail: LogPosition, records_bytes: usize) -> bool {
        self.head.position.0 - tail.0 + Self::blocks_for(records_bytes) < self.ring.len.into()
    }

    /// Writes a group. The caller completes a barrier before it writes another, or a seal.
    pub(crate) fn append(
        &mut self,
        volume: &Volume,
        totals: Totals,
        records: &[u8],
    ) -> io::Result<()> {
        self.head = self.write(volume, Some(totals), records)?;
        self.sealed = false;
        Ok(())
    }

    /// Records that the last group's barrier completed. The next group overwrites the seal.
    pub(crate) fn seal(&mut self, volume: &Volume) -> io::Result<()> {
        if !std::mem::replace(&mut self.sealed, true) {
            self.write(volume, None, &[])?;
            volume.barrier()?;
        }
        Ok(())
    }

    /// The blocks that hold no group since `tail`. The seal is among them, and must be written again.
    pub(crate) fn spent_runs(&mut self, tail: LogPosition) -> impl Iterator<Item = Run> + use<> {
        self.sealed = false;
        self.runs(
            self.head.position,
            u64::from(self.ring.len).saturating_sub(self.head.position.0 - tail.0),
        )
    }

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
            totals,
        };
        let blocks = Self::blocks_for(records.len());
        let mut bytes = Vec::with_capacity(blocks as usize * BLOCK_SIZE);
        encode(&header, &mut bytes);
        bytes.resize(HEADER_BYTES - 8, 0);
        let previous = digest(self.seed, &bytes);
        bytes.extend(previous.to_le_bytes());
        bytes.extend_from_slice(records);
        bytes.resize(blocks as usize * BLOCK_SIZE, 0);
        let mut rest = &bytes[..];
        for run in self.runs(self.head.position, blocks) {
            let part;
            (part, rest) = rest.split_at(run.len as usize * BLOCK_SIZE);
            volume.write(run.start, [part].into_iter(), Caching::None)?;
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

    fn header(&self, block: &[u8]) -> Option<(Header, u64)> {
        let (body, sum) = block[..HEADER_BYTES].split_at(HEADER_BYTES - 8);
        let expected = digest(self.seed, body);
        (sum == expected.to_le_bytes()).then(|| decode(body).ok()).flatten().zip(Some(expected))
    }

    /// Reads the group at the head, from any replica that holds it whole.
    pub(crate) fn read(&self, volume: &Volume) -> Option<LogGroup> {
        volume.current().iter().find_map(|replica| self.read_from(replica))
    }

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
        let totals = header.totals?;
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

    /// The furthest position before which everything is known to have been durable.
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
