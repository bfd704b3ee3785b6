//! Framing. Each 9P message travels as one frame: `size[4] type[1] tag[2]`, and then its fields.
//! The size counts the whole frame, itself included. `msize` is the largest size that a connection
//! allows.

use crate::{
    codec::{Malformed, Wire},
    id::Tag,
};

/// The length of a frame's size, type and tag, and so of the smallest frame.
pub const HEADER_BYTES: usize = 7;
/// The room to leave for the header of a read or write. The most data in one is `msize` less this.
pub const IO_HEADER_BYTES: u32 = rs9p::IOHDRSZ;
/// The smallest `msize` that Granta accepts. It holds any file's attributes with a full-length
/// name.
pub const MSIZE_MIN: u32 = 1024;
/// The largest `msize` that Granta agrees to: 1 MiB of data, and a page for its header.
pub const MSIZE_MAX: u32 = (1 << 20) + 4096;

/// The length of the frame that `bytes` begins with, or `None` if its size field has yet to arrive.
/// The rest of the frame need not have arrived.
pub fn frame_len(mut bytes: &[u8], msize: u32) -> Result<Option<usize>, Malformed> {
    match u32::take(&mut bytes) {
        Ok(size) if size < HEADER_BYTES as u32 || size > msize => {
            Err(Malformed::BadSize { size, msize })
        }
        size => Ok(size.ok().map(|size| size as usize)),
    }
}

/// Appends one frame, whose body `fields` writes.
pub(crate) fn put(out: &mut Vec<u8>, kind: u8, tag: Tag, fields: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    0u32.put(out);
    kind.put(out);
    tag.put(out);
    fields(out);
    let size = (out.len() - start) as u32;
    out[start..start + 4].copy_from_slice(&size.to_le_bytes());
}

/// The start of an Rread or Rreaddir that carries `count` bytes. A server sends this and then the
/// data straight from its cache, without copying it into a frame. `request_kind` is the type number
/// of the request being answered.
pub fn begin_data(request_kind: u8, tag: Tag, count: u32) -> [u8; HEADER_BYTES + 4] {
    let mut head = [0; HEADER_BYTES + 4];
    head[..4].copy_from_slice(&(count + HEADER_BYTES as u32 + 4).to_le_bytes());
    head[4] = request_kind + 1;
    head[5..7].copy_from_slice(&tag.0.to_le_bytes());
    head[7..].copy_from_slice(&count.to_le_bytes());
    head
}
