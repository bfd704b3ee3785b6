//! The frame around a superblock, or around the header that an encrypted disk has in its place.
//!
//! A labelled block is a [`Label`], its contents, and a checksum of both in its last 8 bytes. Every
//! release can read the label, and so can refuse a newer format by name.

use crate::base::block::{BLOCK_SIZE, Page, digest};
use crate::base::encoding::take;
use crate::base::error::OpenError;
use crate::base::units::{BlockNo, ReplicaId};
use crate::device::disk::Disk;
use borsh::{BorshDeserialize, BorshSerialize};
use std::io::IoSliceMut;

const MAGIC: [u8; 8] = *b"GRANTA9P";
/// The newest format version. Version 2 adds [eras](crate::history::calendar), forks, settings in
/// drafts, compression, encryption and pairs.
pub(crate) const FORMAT_VERSION: u32 = 2;
/// How a header begins. A superblock has the image's random id there.
pub(super) const ENCRYPTED: [u8; 16] = *b"GRANTA ENCRYPTED";
/// The part of a block that its checksum covers.
const BODY_BYTES: usize = BLOCK_SIZE - 8;

/// What follows the magic number.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub(super) struct Label {
    pub version: u32,
    /// The block that the copy was written for. A copy that is found anywhere else is ignored.
    pub place: BlockNo,
    /// It is 0 in a header.
    pub replica: ReplicaId,
}

impl Label {
    /// A block with this label and `contents`.
    pub(super) fn frame(self, contents: &impl BorshSerialize) -> Page {
        let mut page = Page::encoding(&(MAGIC, self, contents));
        let (body, sum) = page.bytes_mut().split_at_mut(BODY_BYTES);
        sum.copy_from_slice(&digest(0, body).to_le_bytes());
        page
    }

    /// Reads a label and the contents after it. Returns `None` if there is no valid copy at `place`.
    /// The only error is a format that is too new.
    pub(super) fn read(
        disk: &dyn Disk,
        place: BlockNo,
    ) -> Result<Option<(Self, Vec<u8>)>, OpenError> {
        let mut page = [0; BLOCK_SIZE];
        let read = disk.read(place.offset_bytes(), &mut [IoSliceMut::new(&mut page)]);
        let (mut body, sum) = page.split_at(BODY_BYTES);
        if read.is_err() || sum != digest(0, body).to_le_bytes() {
            return Ok(None);
        }
        match take(&mut body) {
            Ok((MAGIC, Self { version, .. })) if version > FORMAT_VERSION => {
                let name = disk.name().into();
                Err(OpenError::NewerFormat { name, found: version, known: FORMAT_VERSION })
            }
            Ok((MAGIC, label)) if label.place == place => Ok(Some((label, body.to_vec()))),
            _ => Ok(None),
        }
    }
}
