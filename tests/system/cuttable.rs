//! A relay in front of a server's socket, whose connections can be cut.

use std::{
    io::{Read, Write},
    net::Shutdown,
    os::unix::net::{UnixListener, UnixStream},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread,
};

#[derive(Default)]
pub(crate) struct Cuttable {
    /// One in this many pieces is dropped, and its connection cut. 0 is none.
    pub odds: AtomicU32,
    pub cuts: AtomicU32,
    /// Nothing passes meanwhile, and nobody is told.
    pub is_silent: AtomicBool,
    /// Every connection is cut meanwhile, at its next piece.
    pub is_closed: AtomicBool,
}

impl Cuttable {
    pub(crate) fn start(socket: PathBuf, server: PathBuf) -> Arc<Self> {
        let (relay, listener) = (Arc::<Self>::default(), UnixListener::bind(socket).unwrap());
        let own = relay.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = UnixStream::connect(&server) else { continue };
                for (from, to) in [(&client, &server), (&server, &client)] {
                    let (own, from, to) =
                        (own.clone(), from.try_clone().unwrap(), to.try_clone().unwrap());
                    thread::spawn(move || own.pass(from, to));
                }
            }
        });
        relay
    }

    fn pass(&self, mut from: UnixStream, mut to: UnixStream) {
        let mut bytes = vec![0; 1 << 16];
        while let Ok(len @ 1..) = from.read(&mut bytes) {
            let odds = self.odds.load(Relaxed);
            if self.is_closed.load(Relaxed) {
                break;
            } else if odds > 0 && fastrand::u32(..odds) == 0 {
                // Part of a message may get through.
                let _ = to.write_all(&bytes[..fastrand::usize(..=len)]);
                self.cuts.fetch_add(1, Relaxed);
                break;
            } else if !self.is_silent.load(Relaxed) && to.write_all(&bytes[..len]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    }
}
