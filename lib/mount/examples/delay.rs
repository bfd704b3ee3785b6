//! A TCP relay that delays everything by a fixed time in each direction. `bench/workstation` puts
//! it between a mount and its server. Usage: `delay LISTEN_PORT SERVER_PORT MICROSECONDS`.

use std::{
    io::{self, Read, Write},
    net::{Ipv4Addr, Shutdown, TcpListener, TcpStream},
    num::NonZero,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// Starts two threads that copy from one stream to the other. Bytes in transit do not hold up later
/// ones, so the delay does not limit the bandwidth.
fn copy_later(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    let (sender, in_transit) = mpsc::sync_channel(256);
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 18];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            let _ = sender.send((Instant::now() + delay, buffer[..len].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in in_transit {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            let _ = to.write_all(&bytes);
        }
        to.shutdown(Shutdown::Both)
    });
}

fn main() -> io::Result<()> {
    let numbers = Vec::from_iter(std::env::args().filter_map(|word| word.parse::<u16>().ok()));
    let [listen, server, micros] = numbers[..] else {
        return Err(io::Error::other("usage: delay LISTEN_PORT SERVER_PORT MICROSECONDS"));
    };
    // By default, the kernel may lengthen each sleep by 50 µs.
    rustix::thread::set_current_timer_slack(NonZero::new(1))?;
    let delay = Duration::from_micros(micros.into());
    for client in TcpListener::bind((Ipv4Addr::LOCALHOST, listen))?.incoming() {
        let (client, server) = (client?, TcpStream::connect((Ipv4Addr::LOCALHOST, server))?);
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        copy_later(client.try_clone()?, server.try_clone()?, delay);
        copy_later(server, client, delay);
    }
    Ok(())
}
