//! How the mount's operations fail.

use granta_wire::Errno;

/// A failure is the errno that the calling program will get from its system call.
pub(crate) type Result<T> = std::result::Result<T, Errno>;
