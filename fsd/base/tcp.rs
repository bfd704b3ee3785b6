//! The options of every TCP connection, whether accepted from a client or made to another member.

use rustix::net::sockopt;
use std::{io, time::Duration};
use tokio::net::TcpStream;

/// Turns off Nagle's delay, and turns on keepalives. They detect a client that has vanished within
/// two minutes (60 s idle, then 6 probes 10 s apart), so that its locks are released.
pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    sockopt::set_socket_keepalive(stream, true)?;
    sockopt::set_tcp_keepidle(stream, Duration::from_secs(60))?;
    sockopt::set_tcp_keepintvl(stream, Duration::from_secs(10))?;
    sockopt::set_tcp_keepcnt(stream, 6)?;
    stream.set_nodelay(true)
}
