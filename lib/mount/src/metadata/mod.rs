//! The inode table joined to the session: it answers from the cache where that is valid, asks the
//! server where it is not, applies the server's notices, and defers changes to what is delegated.

pub(crate) mod deferral;
pub(crate) mod inodes;
pub(crate) mod lookup;
pub(crate) mod notices;
pub(crate) mod predictions;
pub(crate) mod user_fid;
