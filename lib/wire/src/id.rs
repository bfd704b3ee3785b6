//! The numbers that a client chooses to identify its requests and its files.

use crate::codec::{Malformed, Wire};

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($inner:ty) = $none:expr;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub $inner);

        impl $name {
            /// The reserved value that means "none": 9P's NOTAG or NOFID.
            pub const NONE: Self = Self($none);
        }

        impl Wire<'_> for $name {
            fn put(&self, out: &mut Vec<u8>) {
                self.0.put(out);
            }

            fn take(bytes: &mut &[u8]) -> Result<Self, Malformed> {
                Wire::take(bytes).map(Self)
            }
        }
    )*};
}

ids! {
    /// Pairs a reply with its request, so that many requests can be in flight on one connection.
    Tag(u16) = rs9p::NOTAG;
    /// A client's handle on a file, like a file descriptor, except that the client picks the number
    /// and the file need not be open.
    Fid(u32) = rs9p::NOFID;
}
