//! The server's families of commands, against the frozen parser in `granta_wire`.

use crate::{harness::Server, raw::*};
use granta_wire::{
    Errno, Fid,
    control::{BadCommand, Command, join_words, split_words},
    open_flag,
};
use serde_json::Value;

const VERBS: &str = "preserve delete rehome grant grants revoke quota paranoia instant snapshot log
    restore clone class keep purge dump load graph map activity locks unlock attach cluster move
    scrub compact grow mirror";

/// Good and bad arguments of every kind that a command takes.
const ARGUMENTS: &str = "d 2 4M inherit local create delete list forget add remove sync rw c ticket
    scratch uid=7 expires=1h bytes=none objects=x snapshot=s since=s granta1_short";

/// Writes a line, and returns how the write ended and the `error` of the answer.
fn ask(raw: &mut Raw, ctl: Fid, line: &[u8]) -> (Answer, String) {
    let written = raw.write(ctl, 0, line);
    let answer: Value = serde_json::from_slice(raw.read(ctl, 0, 8000)).unwrap();
    (written, answer["error"].as_str().unwrap_or_default().into())
}

/// Each verb with up to two arguments in every order, and with a sample of longer lists.
fn lines() -> Vec<Vec<u8>> {
    let arguments = Vec::from_iter(ARGUMENTS.split_whitespace());
    let (mut lines, mut rng) = (Vec::new(), fastrand::Rng::with_seed(1));
    for verb in VERBS.split_whitespace() {
        lines.push(join_words([verb]));
        for &first in &arguments {
            lines.push(join_words([verb, first]));
            lines.extend(arguments.iter().map(|&second| join_words([verb, first, second])));
        }
        for count in [3, 4].repeat(100) {
            let sample = (0..count).map(|_| arguments[rng.usize(..arguments.len())]);
            lines.push(join_words([verb].into_iter().chain(sample)));
        }
    }
    let rare = [
        "snapshot local create s",
        "snapshot local delete s",
        "grant d rw expires=1h uid=7 ticket",
        "grant d rw uid=7 uid=7",
        "quota d bytes=1M objects=10k",
        "dump d since=s snapshot=s",
        "delete 'd",
        "delete d\ndelete d",
    ];
    lines.extend(rare.map(Vec::from));
    lines
}

#[test]
fn the_server_and_the_released_parser_accept_the_same_lines() {
    let server = Server::new();
    // In a transaction, and for a user who owns nothing, no command has an effect or takes long.
    let mut raw = Raw::linux(&server, 54321);
    let new = raw.open(".granta/txn/new", open_flag::READ).unwrap();
    let name = str::from_utf8(raw.read(new, 0, 100)).unwrap().trim();
    let path = format!(".granta/txn/{name}/root/.granta/ctl");
    let ctl = raw.open(&path, open_flag::READ_WRITE).unwrap();
    for line in lines() {
        let (written, error) = ask(&mut raw, ctl, &line);
        let shown = line.escape_ascii();
        match Command::parse(&line) {
            Err(bad) => {
                // The server's usage also has the form that the released parser lacks.
                let expected =
                    bad.to_string().replace("[forget NAME]", "[forget NAME | switch [force]]");
                assert_eq!((written, error), (refusal(Errno::INVAL), expected), "{shown}")
            }
            Ok(command) => {
                assert_ne!(written, refusal(Errno::INVAL), "{shown}: {error}");
                let canonical = ask(&mut raw, ctl, &command.unwrap().to_line());
                assert_eq!(error, canonical.1, "{shown}");
            }
        }
    }
}

/// What the server says of a line that is no command. It lists the verbs.
pub(crate) fn unknown_command_error() -> String {
    let server = Server::new();
    let mut raw = Raw::linux(&server, 0);
    let ctl = raw.open(".granta/ctl", open_flag::READ_WRITE).unwrap();
    let (written, error) = ask(&mut raw, ctl, b"rm d");
    assert_eq!(written, refusal(Errno::INVAL));
    error
}

#[test]
fn an_unknown_command_lists_every_released_verb() {
    let error = unknown_command_error();
    let words = Vec::from_iter(error.split([' ', ',']));
    let released = BadCommand::Unknown("rm".into()).to_string();
    assert!(released.split([' ', ',']).all(|word| words.contains(&word)), "{error}");
}

#[test]
fn any_words_survive_joining_and_splitting() {
    let pieces: [&[u8]; 8] = [b"a", b"'", b" ", b"\n", b"\t", b"\xef\xbb\xbf", b"\xff", b"\0"];
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let words = Vec::from_iter((0..rng.usize(..4)).map(|_| {
            Vec::from_iter((0..rng.usize(..4)).map(|_| pieces[rng.usize(..pieces.len())])).concat()
        }));
        assert_eq!(split_words(&join_words(&words)), Ok(words));
    }
}
