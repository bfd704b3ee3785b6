//! How long the server lets a request for a lock wait.

use crate::{harness::*, raw::*};
use granta_wire::{
    lock as locking,
    message::{Reply, Request},
    open_flag,
};

const BLOCKED: Answer = Ok(Reply::Lock { status: locking::BLOCKED });

impl Raw {
    /// Receives the reply to a blocking lock, and asks again while that is "blocked", as v9fs does.
    pub(crate) fn await_lock(&mut self, tag: u16, request: &Request<'_>) -> (u16, Answer) {
        loop {
            match self.receive() {
                answer if answer == (tag, BLOCKED) => self.send(&[(tag, request.clone())]),
                answer => return answer,
            }
        }
    }
}

#[test]
fn a_blocking_lock_is_answered_while_its_holder_stays() {
    let server = Server::new();
    server.put("f", b"");
    let [(mut holder, held), (mut waiter, wanted)] = [(); 2].map(|()| {
        let mut raw = Raw::linux(&server, 0);
        let fid = raw.open("f", open_flag::WRITE).unwrap();
        (raw, lock(fid, locking::WRITE, locking::FLAG_BLOCK, 0, 0))
    });
    holder.ok(held);
    assert_eq!(waiter.call(wanted.clone()), BLOCKED);
    waiter.send(&[(5, wanted.clone())]);
    drop(holder);
    assert_eq!(waiter.await_lock(5, &wanted), (5, Ok(Reply::Lock { status: locking::SUCCESS })));
}
