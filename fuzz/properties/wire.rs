//! What must hold for any bytes that a client sends. The fuzzers and the seeded tests in `lib/wire`
//! share these checks. Each returns whether the bytes were valid, and panics if a property fails.

use granta_wire::{
    Malformed,
    collector::Query,
    control::Command,
    message::{Reply, Request},
};

/// Whatever decodes must survive a round trip, and must not grow on the way.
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
    frozen_enums_agree(bytes, &again);
    !again.is_empty()
}

/// Unless a message is newer than they are, the frozen enums must turn `bytes` into the same frame
/// as the current ones did. `expected` is empty if those refused it.
fn frozen_enums_agree(bytes: &[u8], expected: &[u8]) {
    let mut again = Vec::new();
    match (granta_wire::Request::decode(bytes), granta_wire::Reply::decode(bytes)) {
        (Ok((tag, request)), _) => request.encode(tag, &mut again),
        (_, Ok((tag, reply))) => reply.encode(tag, &mut again),
        (Err(Malformed::UnknownType(_)), Err(Malformed::UnknownType(_))) => return,
        _ => {}
    }
    assert_eq!(again, expected);
}

/// A control command that parses must be written as a line that parses to the same command.
pub fn command(text: &[u8]) -> bool {
    let Ok(Some(command)) = Command::parse(text) else { return false };
    assert_eq!(Command::parse(&command.to_line()), Ok(Some(command)));
    true
}
