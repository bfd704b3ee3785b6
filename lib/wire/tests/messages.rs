//! The rules for type numbers, and the bytes of Granta's own messages, which no other
//! implementation of 9P can be compared with.

use granta_wire::{
    Dialect, Fid, Tag,
    extension::Notice,
    message::{Reply, Request},
};
use std::collections::BTreeSet;

fn frame(kind: u8, fields: &[u8]) -> Vec<u8> {
    [&[7 + fields.len() as u8, 0, 0, 0, kind, 1, 0], fields].concat()
}

/// Checks that both enums of a name encode a message as the given frame, and decode it again.
macro_rules! assert_bytes {
    ($set:ident::$name:ident $fields:tt, $kind:expr, $bytes:expr) => {{
        let (expected, mut current, mut frozen) = (frame($kind, &$bytes), Vec::new(), Vec::new());
        $set::$name $fields.encode(Tag(1), &mut current);
        granta_wire::$set::$name $fields.encode(Tag(1), &mut frozen);
        assert_eq!((&current, &frozen), (&expected, &expected));
        assert_eq!($set::decode(&expected), Ok((Tag(1), $set::$name $fields)));
        assert_eq!(
            granta_wire::$set::decode(&expected),
            Ok((Tag(1), granta_wire::$set::$name $fields))
        );
    }};
}

#[test]
fn extensions_have_the_bytes_of_the_first_release() {
    let (fid, key, stamp) = (Fid(2), [9; 16], 0x0303_0303_0303_0303);
    assert_bytes!(Request::Begin { fid, key }, 150, [&[2, 0, 0, 0], &key[..]].concat());
    assert_bytes!(Request::Resume { key }, 152, key);
    assert_bytes!(Request::End {}, 154, []);
    assert_bytes!(Request::Await { key }, 156, key);
    assert_bytes!(Request::Stamp { stamp, is_quiet: 1 }, 158, [3, 3, 3, 3, 3, 3, 3, 3, 1]);
    assert_bytes!(
        Request::Look { fid, newfid: Fid(4), uid: 5, name: b"a" },
        160,
        [2, 0, 0, 0, 4, 0, 0, 0, 5, 0, 0, 0, 1, 0, b'a']
    );
    assert_bytes!(Request::Claim { fid, mode: 1 }, 162, [2, 0, 0, 0, 1]);

    assert_bytes!(
        Reply::Begin { stamp, uid: 5, server: key },
        151,
        [&[3; 8][..], &[5, 0, 0, 0], &key].concat()
    );
    assert_bytes!(Reply::Resume { stamp }, 153, [3; 8]);
    assert_bytes!(Reply::End {}, 155, []);
    assert_bytes!(
        Reply::Await { is_total: 0, notices: vec![Notice { object: stamp, name: 0 }] },
        157,
        [&[0, 1, 0][..], &[3; 8], &[0; 8]].concat()
    );
    assert_bytes!(Reply::Stamp {}, 159, []);
    assert_bytes!(Reply::Claim {}, 163, []);
}

#[test]
fn the_frozen_enums_have_not_grown() {
    assert_eq!((granta_wire::Request::KINDS.len(), granta_wire::Reply::KINDS.len()), (39, 40));
}

#[test]
fn type_numbers_are_unique_and_each_extension_has_its_reply() {
    let all = || Request::KINDS.iter().chain(Reply::KINDS).map(|(kind, _)| kind);
    assert_eq!(BTreeSet::from_iter(all()).len(), all().count());
    for &(kind, name) in Request::KINDS.iter().filter(|(kind, _)| *kind >= 150) {
        assert!(kind % 2 == 0 && Reply::KINDS.contains(&(kind + 1, name)), "{name}");
    }
    let end = Request::End {};
    assert!(end.is_extension() && end.dialect() == Some(Dialect::Linux));
}
