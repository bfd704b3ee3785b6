//! Seeded runs of the properties that `fuzz/` explores at length.

#[path = "../../../fuzz/properties/wire.rs"]
pub mod properties;

use fastrand::Rng;
use granta_wire::{
    control::{Command, Target},
    message::{Reply, Request},
};

#[test]
fn any_frame_is_refused_or_survives_a_round_trip() {
    let (mut rng, mut decoded) = (Rng::with_seed(1), std::collections::BTreeSet::new());
    for _ in 0..500_000 {
        let kind =
            rng.choice(Request::KINDS.iter().chain(Reply::KINDS).collect::<Vec<_>>()).unwrap().0;
        let len = rng.usize(..64);
        let body = std::iter::repeat_with(|| {
            if rng.u32(..6) > 0 { 0 } else { [1, 2, 47, 255][rng.usize(..4)] }
        });
        let frame: Vec<u8> = [0, 0, 0, 0, kind].into_iter().chain(body.take(len)).collect();
        decoded.extend(properties::frame(&frame).then_some(kind));
    }
    assert!(decoded.len() > 55, "only {} kinds of message were ever valid", decoded.len());
}

#[test]
fn any_command_is_refused_or_survives_a_round_trip() {
    let words = [
        "preserve ",
        "delete ",
        "mirror add ",
        "grow ",
        "scrub",
        "paranoia ",
        "'",
        "''",
        " ",
        "\n",
        "a",
        "\u{feff}",
        "4",
        "G",
        "1e99",
        "grant a rw ",
        "quota a ",
        "revoke ",
        "expires=4",
        "s ",
        "uid=",
        "bytes=",
        "none",
        "ticket",
        "granta1_",
        &"A".repeat(68),
    ];
    let mut rng = Rng::with_seed(1);
    let lines = std::iter::repeat_with(|| {
        (0..rng.usize(..7)).map(|_| words[rng.usize(..words.len())]).collect::<String>()
    });
    assert!(lines.take(200_000).filter(|line| properties::command(line.as_bytes())).count() > 5000);
}

#[test]
fn commands_read_the_same_however_an_editor_saved_them() {
    let expected =
        Ok(Some(Command::Preserve { target: Target::Path(b"it's a".into()), path: b"b".into() }));
    for text in [
        "preserve 'it''s a' b",
        "\u{feff}preserve 'it''s a' b\r\n",
        "\n  preserve\t'it''s a'  b \n\n",
    ] {
        assert_eq!(Command::parse(text.as_bytes()), expected);
    }
    for (text, cause) in [
        ("delete", "usage: delete PATH"),
        ("delete 'a", "quote"),
        ("delete a\ndelete b", "one command"),
        ("rm a", "not a command"),
        ("grow 0.184467440737095516159", "a size"),
    ] {
        assert!(Command::parse(text.as_bytes()).unwrap_err().to_string().contains(cause));
    }
}
