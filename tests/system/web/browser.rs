//! Drives headless Chromium through the few WebDriver commands that the tests need.
//!
//! The page draws itself again whenever it likes, so every step waits until it can be done.

use super::{http, page::Page};
use crate::harness::*;
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::{Value, json};
use std::{os::unix::process::CommandExt, path::PathBuf};
use tempfile::TempDir;

pub(super) const BACKSPACE: &str = "\u{e003}";
pub(super) const TAB: &str = "\u{e004}";
pub(super) const ENTER: &str = "\u{e007}";
pub(super) const ESCAPE: &str = "\u{e00c}";
pub(super) const END: &str = "\u{e010}";
pub(super) const HOME: &str = "\u{e011}";
pub(super) const UP: &str = "\u{e013}";
pub(super) const DOWN: &str = "\u{e015}";

macro_rules! need_browser {
    () => {
        need!(have("chromium") && have("chromedriver"), "chromium and chromedriver");
    };
}
pub(super) use need_browser;

pub(super) struct Browser {
    address: String,
    session: String,
    /// The process group of the driver and of all that it starts.
    group: Pid,
    _driver: Process,
    folder: TempDir,
}

impl Browser {
    /// Opens the page at `place`, which is what follows `#`.
    pub(super) fn open(page: &Page, place: &str) -> Self {
        let folder = TempDir::new().unwrap();
        // The driver picks a port that is free for IPv6, and exits if that is taken for IPv4.
        let script = "echo group=$$ >&2; for try in $(seq 20); do chromedriver --port=0 >&2; done";
        let mut start = command("sh", ["-c", script]);
        for name in ["HOME", "TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"] {
            start.env(name, folder.path());
        }
        let mut driver = Process::spawn(start.process_group(0), folder.path().join("log"));
        let group = Pid::from_raw(driver.logged("group=").parse().unwrap()).unwrap();
        let port = driver.logged("successfully on port ");
        let address = format!("127.0.0.1:{}", port.trim_end_matches('.'));
        let mut browser = Self { address, session: String::new(), group, _driver: driver, folder };

        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-dev-shm-usage",
            "--no-first-run",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--no-proxy-server",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1280,900",
        ];
        args.extend(is_root().then_some("--no-sandbox"));
        let options = json!({
            "binary": succeed(&mut command("sh", ["-c", "command -v chromium"])).trim(),
            "args": args,
            "prefs": { "download.default_directory": browser.downloads() },
        });
        let wanted =
            json!({ "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "SEVERE" } });
        let session = browser.call("", json!({ "capabilities": { "alwaysMatch": wanted } })).json();
        browser.session = format!("/{}", session["value"]["sessionId"].as_str().unwrap());
        browser.visit(&format!("{}#{place}", page.url));
        browser
    }

    fn call(&self, command: &str, body: Value) -> http::Reply {
        let request = format!("POST /session{}{command}", self.session);
        http::send(&self.address, &request, &["Host: 127.0.0.1"], &body.to_string())
    }

    pub(super) fn downloads(&self) -> PathBuf {
        self.folder.path().join("downloads")
    }

    pub(super) fn visit(&self, url: &str) {
        self.call("/url", json!({ "url": url })).json();
    }

    /// Runs the body of a function in the page, and gives what it returns.
    #[track_caller]
    pub(super) fn run(&self, script: &str, args: &[&str]) -> Value {
        self.call("/execute/sync", json!({ "script": script, "args": args })).json()["value"].take()
    }

    /// The text of each element that matches a CSS selector.
    pub(super) fn texts(&self, selector: &str) -> Vec<String> {
        let script = "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)";
        serde_json::from_value(self.run(script, &[selector])).unwrap()
    }

    /// Waits until the elements that match have exactly these texts.
    #[track_caller]
    pub(super) fn shows(&self, selector: &str, texts: &[&str]) {
        eventually(&format!("{selector} shows {texts:?}"), || self.texts(selector) == texts);
    }

    /// Waits until an element that matches has `words` in it.
    #[track_caller]
    pub(super) fn says(&self, selector: &str, words: &str) {
        eventually(&format!("{selector} says {words}"), || {
            self.texts(selector).iter().any(|text| text.contains(words))
        });
    }

    /// Clicks with the mouse on the first element that matches, and has exactly this text.
    #[track_caller]
    pub(super) fn click(&self, selector: &str, text: &str) {
        let find = "return [...document.querySelectorAll(arguments[0])]
            .find(e => e.textContent === arguments[1] && !e.closest('[inert], [aria-busy]'))";
        eventually(&format!("{selector} with {text:?} can be clicked"), || {
            let found = self.run(find, &[selector, text]);
            let id = found.as_object().and_then(|element| element.values().next()?.as_str());
            id.is_some_and(|id| self.call(&format!("/element/{id}/click"), json!({})).status == 200)
        });
    }

    /// Presses each key in turn, wherever the focus is.
    pub(super) fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|way| json!({ "type": way, "value": key })));
        let keyboard = json!({ "type": "key", "id": "keys", "actions": Vec::from_iter(strokes) });
        self.call("/actions", json!({ "actions": [keyboard] })).json();
    }

    /// Checks that no stored script has run, and that the page has neither thrown an error nor tried
    /// anything that its policy forbids.
    #[track_caller]
    pub(super) fn finish(self) {
        assert_eq!(self.run("return localStorage.ran", &[]), Value::Null, "a stored script ran");
        let log = self.call("/se/log", json!({ "type": "browser" })).json();
        let errors = log["value"].as_array().unwrap().iter();
        let errors = Vec::from_iter(errors.filter(|entry| entry["source"] != "network"));
        assert!(errors.is_empty(), "{errors:?}");
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() && !self.session.is_empty() {
            let script = json!({ "script": "return document.body.innerText", "args": [] });
            eprintln!("--- the page\n{}", self.call("/execute/sync", script).text());
        }
        let _ = kill_process_group(self.group, Signal::KILL);
    }
}
