//! [`FrameVec`]: a growable array of bytes that lives in a frame whenever it fits in one.

use crate::base::frames::{BLOCK_SIZE, Frame};
use std::ops::{Deref, DerefMut};

#[derive(Clone)]
pub(crate) struct FrameVec(Place);

#[derive(Clone)]
enum Place {
    Frame {
        frame: Frame,
        len: usize,
    },
    /// It has more than a block.
    Heap(Vec<u8>),
}

impl FrameVec {
    pub(crate) fn holding(bytes: &[u8]) -> Self {
        if bytes.len() > BLOCK_SIZE {
            return Self(Place::Heap(bytes.to_vec()));
        }
        let mut frame = Frame::recycled();
        frame[..bytes.len()].copy_from_slice(bytes);
        Self(Place::Frame { frame, len: bytes.len() })
    }

    /// Changes the length. The caller must overwrite any bytes that this adds, which may be anything.
    pub(crate) fn set_len(&mut self, new: usize) {
        match &mut self.0 {
            Place::Frame { len, .. } if new <= BLOCK_SIZE => *len = new,
            Place::Frame { frame, len } => {
                let mut bytes = Vec::with_capacity(new);
                bytes.extend_from_slice(&frame[..*len]);
                bytes.resize(new, 0);
                self.0 = Place::Heap(bytes);
            }
            Place::Heap(bytes) if new <= BLOCK_SIZE => *self = Self::holding(&bytes[..new]),
            Place::Heap(bytes) => bytes.resize(new, 0),
        }
    }
}

impl Deref for FrameVec {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Place::Frame { frame, len } => &frame[..*len],
            Place::Heap(bytes) => bytes,
        }
    }
}

impl DerefMut for FrameVec {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Place::Frame { frame, len } => &mut frame[..*len],
            Place::Heap(bytes) => bytes,
        }
    }
}
