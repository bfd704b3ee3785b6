//! What must hold for any bytes that a client sends. Each function says whether they were valid.

use granta_wire::{Reply, Request, collector::Query, control::Command};

pub fn frame(bytes: &[u8]) -> bool {
    let mut again = Vec::new();
    if let Ok(query) = Query::decode(bytes) {
        assert_eq!(query.encode(), bytes);
    }
    if let Ok((tag, request)) = Request::decode(bytes) {
        request.encode(tag, &mut again);
        assert_eq!(Request::decode(&again), Ok((tag, request)));
    } else if let Ok((tag, reply)) = Reply::decode(bytes) {
        reply.encode(tag, &mut again);
        assert_eq!(Reply::decode(&again), Ok((tag, reply)));
    }
    assert!(again.len() <= bytes.len());
    !again.is_empty()
}

pub fn command(text: &[u8]) -> bool {
    let Ok(Some(command)) = Command::parse(text) else { return false };
    assert_eq!(Command::parse(&command.to_line()), Ok(Some(command)));
    true
}
