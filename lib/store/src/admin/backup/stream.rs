//! The format of a dump.
//!
//! ```text
//! "GRANTDMP" version[4], and then for each record: length[4] Borsh XXH3[8]
//! ```
//!
//! Each checksum is seeded with the one before, so a record that is lost or out of place is
//! noticed.

use crate::admin::backup::backup_error::BackupError;
use crate::base::block::digest;
use crate::base::encoding::encode;
use crate::base::error::Result;
use crate::base::object_path::printable;
use crate::base::units::Instant;
use crate::format::attr::{Class, Device, Kind, Meta};
use crate::objects::settings::Setting;
use borsh::{BorshDeserialize, BorshSerialize};

const MAGIC: &[u8; 8] = b"GRANTDMP";
const RECORD_BYTES_MAX: usize = 1 << 20;

/// The version of a dump's format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// The first format, which every release can load.
    #[default]
    V1 = 1,
    /// Adds the settings of directories, and recognises the base of an incremental dump by its
    /// contents too.
    V2 = 2,
}

impl Format {
    /// The newest format that this program knows.
    pub const LATEST: Self = Self::V2;

    /// The format that has this version number, if it is known.
    pub fn numbered(version: u32) -> Option<Self> {
        [Self::V1, Self::V2].into_iter().find(|format| *format as u32 == version)
    }

    /// The seed of the first checksum. It differs between versions, so that a damaged version
    /// number is noticed.
    fn seed(self) -> u64 {
        self as u64 - 1
    }
}

/// What a dump calls an object. The top is 0, the base's objects follow in the order of its census,
/// and then each `Make` record takes the next number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Number(pub u64);

/// What an incremental dump is to be loaded over.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Base {
    /// The name of the base's snapshot, for messages.
    pub snapshot: Vec<u8>,
    /// The digest of the base's census.
    pub digest: u64,
}

/// One record of a dump. The order of the variants is part of the format, so a new one goes last.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) enum Record {
    /// The first record. `at` is the time of the state that was dumped.
    Begin { at: Instant, base: Option<Base> },
    /// Makes an object, and an edge to it.
    Make { index: Number, name: Vec<u8>, is_home: bool, kind: Kind, device: Option<Device> },
    /// Makes another edge to an object that exists.
    Link { index: Number, name: Vec<u8>, is_home: bool, target: Number },
    /// Removes an edge that the base has.
    Unlink { index: Number, name: Vec<u8> },
    /// Sets the size of a file.
    Truncate { file: Number, size: u64 },
    /// Writes bytes to a file.
    Write { file: Number, offset: u64, bytes: Vec<u8> },
    /// Sets an extended attribute, or with no value removes it.
    Xattr { object: Number, name: Vec<u8>, value: Option<Vec<u8>> },
    /// Sets an object's attributes. It follows all changes to the contents, which would alter the
    /// times.
    Attributes { object: Number, meta: Meta, class: Class },
    /// Tells of an edge that the dump does not hold, such as one that was made from a capability.
    LeftOut { path: String },
    /// Ends a dump that could not be completed.
    Failure { cause: String },
    /// Ends a complete dump.
    End,
    /// Gives an index a setting. It precedes the index's entries. Even an incremental dump has
    /// every setting.
    Setting { index: Number, setting: Setting },
}

/// Turns records into a stream.
#[derive(Default)]
pub(crate) struct Encoder {
    pub format: Format,
    /// The checksum of the last record. `None` before the first.
    sum: Option<u64>,
}

impl Encoder {
    pub(crate) fn put(&mut self, record: &Record, out: &mut Vec<u8>) {
        if self.sum.is_none() {
            encode(&(MAGIC, self.format as u32), out);
        }
        let start = out.len();
        encode(&(0u32, record), out);
        let len = (out.len() - start - 4) as u32;
        out[start..][..4].copy_from_slice(&len.to_le_bytes());
        let seed = self.sum.unwrap_or(self.format.seed());
        let sum = *self.sum.insert(digest(seed, &out[start..]));
        encode(&sum, out);
    }
}

/// What a dump held.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// The time of the state that was dumped.
    pub at: Instant,
    /// For an incremental dump, the name of the snapshot that is its base.
    pub since: Option<String>,
    /// The objects that are new or changed.
    pub objects: u64,
    /// How much file data it carried.
    pub data_bytes: u64,
    /// The paths of the edges that it could not hold, such as those made from capabilities.
    pub left_out: Vec<String>,
}

/// What the decoder expects next: the magic number, the `Begin` record, any other record, or
/// nothing.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Magic,
    First,
    Rest,
    Ended,
}

/// Takes a stream in pieces of any size, and checks its records.
#[derive(Default)]
pub struct Decoder {
    bytes: Vec<u8>,
    /// How many of `bytes` have been decoded.
    used: usize,
    /// How many bytes of the whole stream have been decoded.
    offset: u64,
    /// The checksum of the last record, which seeds that of the next.
    sum: u64,
    stage: Stage,
    pub(super) format: Format,
    summary: Summary,
}

impl Decoder {
    /// Adds the next piece of the stream.
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.used));
        self.bytes.extend_from_slice(bytes);
    }

    /// Adds the next piece of the stream, and checks the records that it completes without loading
    /// them.
    pub fn verify(&mut self, bytes: &[u8]) -> Result<(), BackupError> {
        self.push(bytes);
        while self.next()?.is_some() {}
        Ok(())
    }

    /// What the dump held. This fails unless its last record has been seen.
    pub fn finish(&self) -> Result<Summary, BackupError> {
        match self.stage {
            Stage::Ended => Ok(self.summary.clone()),
            _ => Err(BackupError::Truncated(self.offset + (self.bytes.len() - self.used) as u64)),
        }
    }

    /// The error for a bad record at the present offset.
    pub(super) fn damage(&self) -> BackupError {
        BackupError::Damaged(self.offset)
    }

    fn advance(&mut self, len: usize, stage: Stage) {
        (self.used, self.offset, self.stage) = (self.used + len, self.offset + len as u64, stage);
    }

    /// The next record, or `None` if more of the stream is needed first.
    pub(super) fn next(&mut self) -> Result<Option<Record>, BackupError> {
        if self.stage == Stage::Magic {
            if !self.bytes.iter().zip(MAGIC).all(|(found, wanted)| found == wanted) {
                return Err(BackupError::NotADump);
            }
            match self
                .bytes
                .get(MAGIC.len()..)
                .and_then(<[u8]>::first_chunk)
                .map(|version| u32::from_le_bytes(*version))
            {
                None => return Ok(None),
                Some(0) => return Err(self.damage()),
                Some(version) => {
                    self.format = Format::numbered(version).ok_or(BackupError::Newer(version))?;
                    self.sum = self.format.seed();
                    self.advance(MAGIC.len() + 4, Stage::First);
                }
            }
        }
        let rest = &self.bytes[self.used..];
        if self.stage == Stage::Ended && !rest.is_empty() {
            return Err(BackupError::Trailing(self.offset));
        }
        let Some(len) = rest.first_chunk().map(|len| u32::from_le_bytes(*len) as usize) else {
            return Ok(None);
        };
        if len > RECORD_BYTES_MAX {
            return Err(self.damage());
        }
        let Some((frame, sum)) = rest.get(..4 + len + 8).and_then(<[u8]>::split_last_chunk) else {
            return Ok(None);
        };
        let sum = u64::from_le_bytes(*sum);
        let record = (digest(self.sum, frame) == sum).then(|| borsh::from_slice(&frame[4..]).ok());
        let record = record.flatten().ok_or(self.damage())?;
        match (&record, self.stage) {
            (Record::Failure { cause }, _) => {
                return Err(BackupError::Failed(printable(cause.as_bytes())));
            }
            (Record::Begin { at, base }, Stage::First) => {
                self.summary.at = *at;
                self.summary.since = base.as_ref().map(|base| printable(&base.snapshot));
            }
            (Record::Begin { .. }, _) | (_, Stage::First) => return Err(self.damage()),
            (Record::Setting { .. }, _) if self.format == Format::V1 => return Err(self.damage()),
            (Record::Attributes { .. }, _) => self.summary.objects += 1,
            (Record::Write { bytes, .. }, _) => self.summary.data_bytes += bytes.len() as u64,
            (Record::LeftOut { path }, _) => self.summary.left_out.push(printable(path.as_bytes())),
            _ => {}
        }
        self.sum = sum;
        self.advance(
            4 + len + 8,
            if let Record::End = record { Stage::Ended } else { Stage::Rest },
        );
        Ok(Some(record))
    }
}
