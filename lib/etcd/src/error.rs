//! The ways in which a call to etcd fails.

use std::{fmt, iter::successors};
use tonic::{Code, Status};

/// Why a call failed. It is displayed as its root cause, such as "Connection refused", because the
/// errors that wrap the cause say little more than "transport error".
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The endpoint is not a URL, or its scheme contradicts the options.
    Endpoint(String),
    /// A certificate or key cannot be used, or the host has no trusted authorities.
    Tls(tonic::transport::Error),
    /// etcd could not be reached, or answered with an error.
    Call(Status),
}

impl Error {
    /// Whether etcd turned the request down without acting on it. Wrong or missing credentials end
    /// this way: etcd reports both as an invalid argument.
    pub fn is_refusal(&self) -> bool {
        let refusals = [Code::InvalidArgument, Code::PermissionDenied, Code::Unauthenticated];
        matches!(self, Self::Call(status) if refusals.contains(&status.code()))
    }

    /// Whether a password was sent to an etcd that has authentication turned off.
    pub fn is_auth_disabled(&self) -> bool {
        matches!(self, Self::Call(status) if status.message() == "etcdserver: authentication is not enabled")
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (message, source) = match self {
            Self::Endpoint(message) => (message.as_str(), None),
            Self::Tls(error) => ("TLS cannot be set up", std::error::Error::source(error)),
            Self::Call(status) => (status.message(), std::error::Error::source(status)),
        };
        match successors(source, |cause| cause.source()).last() {
            Some(cause) => write!(out, "{cause}"),
            None => out.write_str(message),
        }
    }
}

impl std::error::Error for Error {}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Call(status)
    }
}
