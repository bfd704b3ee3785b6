//! Every command on wrong input. Each must fail, name a cause and change nothing.

use crate::harness::*;

/// A store with the directory `/d`, the file `/d/f`, the set `/set` and the snapshot `s`.
fn furnished() -> Server {
    let server = Server::new();
    server.shell(
        "mkdir tree; echo x | tee tree/f >file; granta put tree /d; granta publish /d /set
        granta dump /d --out dump; granta snapshot create s",
    );
    server
}

fn contents(server: &Server) -> String {
    server.shell(
        "granta ls -l /; granta ls -l /d; granta grants; granta snapshot; granta quota /; ls -A",
    )
}

/// Runs each line with `@` standing for `path`.
fn refuse_all(server: &Server, lines: &[&str], path: &str, cause: &str) {
    let before = contents(server);
    for line in lines {
        let words = Vec::from_iter(line.split(' ').map(|word| word.replace('@', path)));
        server.refused(&Vec::from_iter(words.iter().map(String::as_str)), cause);
    }
    assert_eq!(contents(server), before);
}

const ON_WHAT_EXISTS: [&str; 28] = [
    "ls @",
    "cat @",
    "stat @",
    "get @ out",
    "get @ -",
    "preserve @ /new",
    "delete @",
    "rehome @",
    "why @",
    "log @",
    "restore @ --at s",
    "clone @ /new",
    "clone @ /new --at s",
    "class @",
    "class @ scratch",
    "keep @",
    "keep @ 2",
    "purge @",
    "grant @ --rights r --out cap",
    "grants @",
    "quota @",
    "quota @ --bytes 1M",
    "locks --break @",
    "publish @ /new",
    "bringover @ /new",
    "graph @",
    "dump @ --out out",
    "paranoia @ 1",
];

const ON_WHAT_IS_MADE: [&str; 8] = [
    "mkdir @",
    "put file @",
    "put tree @",
    "preserve /d @",
    "clone /d @",
    "publish /d @",
    "bringover /set @",
    "load dump @",
];

#[test]
fn a_missing_name_is_an_error() {
    let server = furnished();
    refuse_all(&server, &ON_WHAT_EXISTS, "/d/typo", "typo");
    refuse_all(&server, &ON_WHAT_EXISTS, "/typo/f", "typo");
    refuse_all(&server, &ON_WHAT_IS_MADE, "/set/new", "Not a directory");
    refuse_all(&server, &["mkdir -p @"], "/set/new/deeper", "Not a directory");
    let others = [
        "snapshot delete @",
        "restore /d --at @",
        "clone /d /new --at @",
        "dump --since @ --out out",
        "dump --snapshot @ --out out",
        "put @ /new",
        "load @ /new",
        "verify @",
        "check @",
        "format @",
        "mirror remove @",
        "mirror sync @",
        "run @ -- true",
        "--cap-file @ ls",
        "--server @ ls",
    ];
    refuse_all(&server, &others, "typo", "typo");
    refuse_all(&server, &["revoke @"], "12345", "revoke");
}

#[test]
fn an_empty_path_is_not_the_root() {
    let server = furnished();
    refuse_all(&server, &[&ON_WHAT_EXISTS[..], &ON_WHAT_IS_MADE].concat(), "", "is empty");
}

#[test]
fn a_slash_at_the_end_means_a_directory() {
    let server = furnished();
    refuse_all(
        &server,
        &[&ON_WHAT_EXISTS[..], &ON_WHAT_IS_MADE].concat(),
        "/d/f/",
        "Not a directory",
    );
    let files = ["put file @", "put - @", "clone /d/f @", "preserve /d/f @", "publish /d @"];
    refuse_all(&server, &files, "/d/new/", "No such directory");
    server.shell("granta put tree/ /one/; granta clone /one/ /two/; granta mkdir /three/; granta delete /one/");
    assert_eq!(server.text("/two/f"), "x\n");
}

#[test]
fn a_reader_that_has_gone_hides_no_failure() {
    let mut server = furnished();
    let data = noise(MIB, 1);
    server.put("big", &data);
    server.stop();
    server.corrupt("image", &data[..64]);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    fail(server.command(GRANTA, &["check", "image"]).stdout(writer), 1, "problem");
}

#[test]
fn a_setting_that_does_less_than_it_seems_to_says_so() {
    let server = furnished();
    let said = server.shell(
        "exec 2>&1; ln -s d link; granta put link /link; granta keep /link 5
        granta mkdir /d/sub; granta quota /d --bytes 1M; granta quota /d/sub --objects 9
        ! granta grant /d --rights r >/dev/full",
    );
    for words in ["/link is a symlink", "above /d/sub does not limit it", "`granta revoke"] {
        assert_eq!(said.matches(words).count(), 1, "{said}");
    }
}
