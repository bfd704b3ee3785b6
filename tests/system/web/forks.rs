//! The view of forks.

use super::{browser::*, page::*};
use crate::harness::*;
use serde_json::json;

#[test]
fn a_fork_with_awkward_names_is_read_and_merged() {
    need_browser!();
    let server = Server::new();
    let fork = b"/<i>box\n'%41\xfe";
    shell_with(
        &server,
        fork,
        r#"granta mkdir origin; printf 'one\n-- two\nthree\n' | granta put - origin/edited
        echo bye | granta put - origin/gone; granta fork origin "$name"; granta delete "$name/gone"
        printf 'one\n++ <b>two</b>\nthree\n' | granta put - "$name/edited""#,
    );
    for (number, (name, _)) in AWKWARD.iter().enumerate() {
        let path = [&fork[..], name].join(&b'/');
        shell_with(&server, &path, &format!(r#"echo {number} | granta put - "$name""#));
    }
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "forks");
    browser.shows("h1", &[r"/<i>box\x0a'%41\xfe"]);
    browser.says(".verdict", "11 changes, and no conflicts");
    browser.shows(".removed td:last-child", &["-- two", "bye"]);
    let shown = Vec::from_iter(
        browser
            .texts(".change .path")
            .into_iter()
            .zip(browser.texts(".hunks tr:last-child td:last-child")),
    );
    for (number, (_, name)) in AWKWARD.iter().enumerate() {
        assert!(shown.contains(&(name.to_string(), number.to_string())), "{name}: {shown:?}");
    }
    browser.says(".added", "++ <b>two</b>");
    browser.shows("main img, main b, main i", &[]);

    browser.click(".verdict button", "Merge");
    browser.click("dialog button", "Merge");
    browser.says(".toast", "Merged 11 changes into /origin");
    browser.says(".changes", "No changes");
    assert_eq!(server.text("origin/edited"), "one\n++ <b>two</b>\nthree\n");
    assert_eq!(server.names("origin").len(), 10);
    for (number, (name, _)) in AWKWARD.iter().enumerate() {
        assert_eq!(
            shell_with(&server, name, r#"granta cat "/origin/$name""#),
            format!("{number}\n")
        );
    }
    browser.finish();
}

#[test]
fn a_conflict_is_shown_and_settled_only_on_request() {
    need_browser!();
    let server = Server::new();
    server.shell(
        "granta mkdir origin; echo base | granta put - origin/f
        for box in a b; do granta fork origin $box; echo $box | tee text | granta put - $box/f; granta put text $box/$box; done",
    );
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "forks/a");
    // The origin changes while the question is on the screen.
    browser.click(".verdict button", "Merge");
    browser.says("dialog", "Merge this fork?");
    server.put("origin/f", b"origin\n");
    browser.click("dialog button", "Merge");
    browser.says("dialog", "Nothing was merged");
    browser.click("dialog button", "Close");
    browser.says(".conflicts", "fchanged on both sides");

    browser.click(".verdict button", "Merge, prefer fork");
    browser.click("dialog button", "Cancel");
    browser.click(".verdict button", "Merge, prefer origin");
    browser.click("dialog button", "Merge");
    browser.says(".changes", "No changes");
    assert_eq!([server.text("origin/f"), server.text("origin/a")], ["origin\n", "a\n"]);

    browser.click(".forks strong", "/b");
    browser.shows("h1", &["/b"]);
    browser.click(".verdict button", "Merge, prefer fork");
    browser.click("dialog button", "Merge");
    browser.says(".changes", "No changes");
    assert_eq!(server.text("origin/f"), "b\n");
    browser.finish();
}

#[test]
fn of_two_forks_that_print_alike_only_the_chosen_one_is_discarded() {
    need_browser!();
    let server = Server::new();
    server.granta(&["mkdir", "origin"]);
    for (name, mark) in [(&br"z\xff"[..], "text"), (b"z\xff", "byte")] {
        shell_with(
            &server,
            name,
            &format!(r#"granta fork origin "$name"; echo | granta put - "$name/{mark}""#),
        );
    }
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "forks/z%FF");
    browser.shows(".change .path", &["byte"]);
    browser.click(".review button", "Discard");
    browser.click("dialog button", "Cancel");
    assert_eq!(server.names("/").len(), 3);
    browser.click(".review button", "Discard");
    browser.click("dialog button", "Discard");
    browser.shows(".change .path", &["text"]);
    assert_eq!((server.names("/").len(), server.names(r"z\xff")), (2, vec!["text".into()]));
    browser.finish();
}

#[test]
fn what_has_taken_a_forks_place_is_not_discarded() {
    let server = Server::new();
    server.shell("granta mkdir origin; granta fork origin box");
    let page = Page::serve(&server, &[]);
    let shown = json!({ "path": "/box", "made": page.get("forks").json()[0]["made"] });
    for replace in ["granta mkdir box", "granta fork origin box"] {
        server.shell(&format!("granta delete box; {replace}"));
        for route in ["discard", "merge"] {
            assert!(page.post(route, &shown).text().contains("no longer the fork"), "{replace}");
        }
        assert_eq!(server.names("/"), ["box", "origin"]);
    }
}

#[test]
fn a_huge_diff_is_cut_short_and_hides_no_small_change() {
    let server = Server::new();
    server.shell(
        r"granta mkdir origin; granta fork origin box; mkdir -p new/many; cd new; seq 500000 >a-long
        head -c 5000000 /dev/zero | tr '\0' x >b-wide; printf '\0' >c-binary; echo small >d-small
        touch many/{1..1500}; granta put . /box",
    );
    let reply = Page::serve(&server, &[]).get("diff?path=/box");
    assert!(reply.body.len() < MIB);
    let diff = reply.json();
    let [long, wide, binary, small] = [0, 1, 2, 3].map(|row| &diff["changes"][row]["patch"]);
    assert_eq!((&long["added"], &long["cut"]), (&json!(500_000), &json!(true)));
    assert!(wide["lines"][1].as_str().unwrap().ends_with("x…"));
    assert_eq!((&binary["binary"], &small["lines"][1]), (&json!(true), &json!("+small")));
    assert_eq!(diff["omitted"], 505);
}
