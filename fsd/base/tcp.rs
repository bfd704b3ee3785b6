//! The options of every TCP connection, whether accepted from a client or made to another member.

use rustix::net::sockopt;
use std::{io, time::Duration};
use tokio::net::TcpStream;

/// Keepalives find a client that has vanished within two minutes, and so release its locks.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, Duration::from_secs(60))?;
    sockopt::set_tcp_keepintvl(stream, Duration::from_secs(10))?;
    sockopt::set_tcp_keepcnt(stream, 6)?;
    stream.set_nodelay(true)
}
