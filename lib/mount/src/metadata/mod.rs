//! The inode table joined to the session: it answers from the cache where that is valid, asks the
//! server where it is not, and applies the server's notices.

pub(crate) mod inodes;
pub(crate) mod lookup;
pub(crate) mod notices;
pub(crate) mod user_fid;
