//! The view of files and their past.

use super::{browser::*, http, page::*};
use crate::harness::*;
use futures_util::{StreamExt, TryStreamExt, stream};
use std::{fs, io::Read};

const NAMES: &str = ".row .name";
const DELETED: &str = ".row.deleted .name";
const SELECTED: &str = ".row[aria-selected=true] .name";
const PREVIEW: &str = ".preview pre";

#[test]
fn a_file_in_a_deleted_tree_is_found_and_restored() {
    need_browser!();
    let server = Server::new();
    server.shell(
        "granta mkdir -p work/old/deep; echo other | granta put - work/old/other
        for text in draft final; do echo $text | granta put - 'work/old/deep/Plan [*].txt'; done
        echo decoy | granta put - 'work/old/deep/Plan x.txt'; granta delete work/old",
    );
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "files/work");
    browser.shows(DELETED, &["old"]);
    browser.click(".crumbs a", "Files");
    browser.shows(NAMES, &["work"]);
    browser.press("/plan [*");
    browser.shows(NAMES, &["work/old/deep/Plan [*].txt"]);
    browser.click(DELETED, "work/old/deep/Plan [*].txt");
    browser.shows(PREVIEW, &["final\n"]);
    browser.click(".details button", "Restore");
    browser.says(".toast", "Restored /work/old/deep/Plan [*].txt");
    browser.shows(".row:not(.deleted) .name", &["Plan [*].txt"]);
    assert_eq!(server.text("work/old/deep/Plan [*].txt"), "final\n");
    assert_eq!(server.names("work/old"), ["deep"]);

    // What another client does appears by itself.
    server.shell("granta delete 'work/old/deep/Plan [*].txt'");
    browser.says(DELETED, "Plan [*].txt");
    browser.finish();
}

#[test]
fn awkward_names_are_shown_as_text_and_restored_exactly() {
    need_browser!();
    let server = Server::new();
    let top = b"<b>\n%2F#?\xfe";
    shell_with(&server, top, r#"granta mkdir "/$name""#);
    let path = |name: &[u8]| [b"/", &top[..], b"/", name].concat();
    for (number, (name, _)) in AWKWARD.iter().enumerate() {
        let script = format!(r#"echo {number} | granta put - "$name"; granta delete "$name""#);
        shell_with(&server, &path(name), &script);
    }
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "");
    browser.click(NAMES, r"<b>\x0a%2F#?\xfe");
    browser.says(".directory footer", "9 deleted");
    for (number, (name, shown)) in AWKWARD.iter().enumerate() {
        let content = format!("{number}\n");
        browser.click(DELETED, shown);
        browser.shows(PREVIEW, &[&content]);
        browser.click(".details button", "Restore");
        browser.says(".directory footer", &format!("{} entr", number + 1));
        assert_eq!(shell_with(&server, &path(name), r#"granta cat "$name""#), content);
    }
    // The address alone leads back to the same file.
    browser.run("location.reload()", &[]);
    browser.shows(PREVIEW, &["8\n"]);
    browser.shows("main img, main b", &[]);
    browser.finish();
}

#[test]
fn stored_html_and_svg_never_run() {
    need_browser!();
    let server = Server::new();
    let script = "<script>localStorage.ran = 1</script>";
    let html = format!("<!doctype html>{script}<img src=x onerror='localStorage.ran = 1'>");
    let svg =
        format!("<svg xmlns='http://www.w3.org/2000/svg' width='7' height='7'>{script}</svg>");
    let files = [("a.html", &html), ("b.svg", &svg)];
    files.iter().for_each(|(name, text)| server.put(name, text.as_bytes()));
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "");
    for (name, text) in files {
        browser.click(NAMES, name);
        browser.shows(".details h2", &[name]);
        if *text == html {
            browser.shows(PREVIEW, &[text]);
        } else {
            let width = "return document.querySelector('.preview img').naturalWidth";
            eventually("the image is shown", || browser.run(width, &[]) == 7);
        }
        // This is what "Open in a new tab" does.
        let link = browser.run("return document.querySelector('[download]').href", &[]);
        browser.visit(link.as_str().unwrap());
        assert!(browser.run("return localStorage.ran", &[]).is_null(), "{name} ran");
        eventually("it is downloaded", || {
            fs::read_to_string(browser.downloads().join(name)).is_ok_and(|saved| saved == *text)
        });
    }
    browser.finish();
}

#[test]
fn the_keyboard_alone_goes_back_in_time_and_restores() {
    need_browser!();
    let server = Server::new();
    server.shell("granta mkdir a b; echo one | granta put - b/f");
    let before = now();
    server.shell("echo two | granta put - b/f; echo later | granta put - b/g");
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "");
    browser.shows(NAMES, &["a", "b"]);
    browser.press(&[DOWN, DOWN, ENTER].concat());
    browser.shows(NAMES, &["f", "g"]);
    browser.press(&[END, UP].concat());
    browser.shows(PREVIEW, &["two\n"]);

    // The first stop of the slider is the oldest state of all.
    browser.says(".axis", "now");
    browser.press("[");
    browser.says(".timeline", "As it was at");
    browser.run("document.querySelector('[type=range]').focus()", &[]);
    browser.press(HOME);
    eventually("g is not yet there", || !browser.texts(NAMES).contains(&"g".into()));
    browser.press(END);
    browser.shows(NAMES, &["f", "g"]);

    browser.visit(&format!("{}#files/b?at={before}&select=f", page.url));
    browser.shows(NAMES, &["f"]);
    browser.shows(PREVIEW, &["one\n"]);
    for refusal in [ENTER, ESCAPE] {
        browser.press("r");
        browser.says("dialog", "Restore this version?");
        browser.press(refusal);
        browser.shows("dialog", &[]);
        assert_eq!(server.text("b/f"), "two\n");
    }
    browser.press("r");
    browser.says("dialog", "Restore this version?");
    browser.press(&[TAB, ENTER].concat());
    browser.shows(NAMES, &["f", "g"]);
    assert_eq!(server.text("b/f"), "one\n");
    browser.press(BACKSPACE);
    browser.shows(SELECTED, &["b"]);
    browser.finish();
}

#[test]
fn an_old_version_is_previewed_and_a_refusal_has_the_servers_words() {
    need_browser!();
    let server = Server::new();
    server.shell(
        "granta mkdir old; yes | head -c 100000 | granta put - old/f || true
        echo small | granta put - old/f; granta quota old --bytes 50K",
    );
    // The older version is found although its directory had another name then.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let root = runtime.block_on(server.root());
    runtime.block_on(root.rename(b"old", &root, b"new")).unwrap();
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "files/new?select=f");
    browser.shows(PREVIEW, &["small\n"]);
    browser.click(".versions .size", "97.7 KiB");
    browser.says(".preview", "only the start");
    browser.click(".details button", "Restore this version");
    browser.click("dialog button", "Restore");
    browser.says("dialog", "quota exceeded");
    assert_eq!(server.text("new/f"), "small\n");
    browser.finish();
}

#[tokio::test]
async fn a_directory_of_100_000_entries_is_scrolled_and_filtered() {
    need_browser!();
    let server = Server::with(&["image", "--size", "1G"]);
    let root = &server.root().await;
    let made = stream::iter(0..100_000)
        .map(|n| async move { root.mknod(format!("file-{n}").as_bytes(), 0o100_644, 0).await });
    made.buffer_unordered(256).try_collect::<()>().await.unwrap();
    server.put("file-99999", b"the last");
    let page = Page::serve(&server, &[]);
    let browser = Browser::open(&page, "");
    browser.says(".directory footer", "100,000 entries");
    browser.press(END);
    browser.shows(SELECTED, &["file-99999"]);
    browser.shows(".row[aria-selected=true] .size", &["8 B"]);
    browser.shows(PREVIEW, &["the last"]);
    assert!(browser.texts(".row").len() < 100);
    browser.run(
        "const list = document.querySelector('.list'); list.scrollTop = list.scrollHeight / 2",
        &[],
    );
    browser.says(NAMES, "file-50001");
    browser.press("/e-54321");
    browser.shows(NAMES, &["file-54321"]);
    browser.finish();
}

#[test]
fn a_download_streams_and_nothing_stays_open() {
    let server = Server::new();
    server.shell("granta mkdir d; granta grant d --rights r --out cap; truncate -s 1T huge; granta put huge d/huge");
    let data = noise(5 * MIB + 1, 1);
    server.put("d/data", &data);
    let page = Page::serve(&server, &["--cap-file", "cap"]);
    assert!(page.get("download?path=/data").body == data);
    assert_eq!(page.get("preview?path=/huge").json()["content"]["type"], "binary");

    let start = |route| {
        http::start(&page.address, &format!("GET {}", page.target(route)), &["Host: localhost"], "")
    };
    let taken = std::io::copy(
        &mut start("download?path=/huge").take(256 * MIB as u64),
        &mut std::io::sink(),
    );
    assert_eq!(taken.unwrap(), 256 * MIB as u64);
    assert!(page.process.peak_memory_bytes() < 128 * MIB);

    // A browser also hangs up in the middle of a request, as when a tab is closed.
    for micros in 0..300 {
        let _request = start("preview?path=/data");
        std::thread::sleep(std::time::Duration::from_micros(micros * 5));
    }
    server.granta(&["delete", "d"]);
    eventually("the tree is freed", || server.status("objects") == 1);
}
