//! Compressing file data after it has been written, without the store's lock.
//!
//! A write never compresses. Its pages go to plain blocks, and are stored again as units once they
//! have stopped changing. So data that is overwritten often, or soon deleted, costs nothing.
//!
//! - `rounds`: finding the regions of files to work on, in the background or on request.
//! - `region`: compressing the extents of one region.
//! - `expand`: storing what is left of a partly overwritten unit in plain blocks again.

pub(crate) mod expand;
pub(crate) mod region;
pub(crate) mod rounds;
