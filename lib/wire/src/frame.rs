//! Framing: `size[4] type[1] tag[2]`, then the fields.

use crate::{
    codec::{Malformed, Wire},
    id::Tag,
};

pub const HEADER_BYTES: usize = 7;
/// What clients leave for the header of a read or a write.
pub const IO_HEADER_BYTES: u32 = rs9p::IOHDRSZ;
/// Room for any stat record with a full-length name.
pub const MSIZE_MIN: u32 = 1024;
/// A mebibyte of data, and its header.
pub const MSIZE_MAX: u32 = (1 << 20) + 4096;

/// The length of the frame that `bytes` begins with, once enough of it has arrived to tell.
pub fn frame_len(mut bytes: &[u8], msize: u32) -> Result<Option<usize>, Malformed> {
    match u32::take(&mut bytes) {
        Ok(size) if size < HEADER_BYTES as u32 || size > msize => {
            Err(Malformed::BadSize { size, msize })
        }
        size => Ok(size.ok().map(|size| size as usize)),
    }
}

pub(crate) fn put(out: &mut Vec<u8>, kind: u8, tag: Tag, fields: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    0u32.put(out);
    kind.put(out);
    tag.put(out);
    fields(out);
    let size = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&size.to_le_bytes());
}

/// Everything before the data of a reply, to the request of type `request_kind`, that is only
/// `count` bytes of data. It lets a server send the data from where it lies.
pub fn begin_data(request_kind: u8, tag: Tag, count: u32) -> [u8; HEADER_BYTES + 4] {
    let mut head = [0; HEADER_BYTES + 4];
    head[..4].copy_from_slice(&(count + HEADER_BYTES as u32 + 4).to_le_bytes());
    head[4] = request_kind + 1;
    head[5..7].copy_from_slice(&tag.0.to_le_bytes());
    head[7..].copy_from_slice(&count.to_le_bytes());
    head
}
