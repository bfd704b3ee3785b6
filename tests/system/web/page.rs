//! Runs `granta web`, and has the names that are hard for it.

use super::http::{self, Reply};
use crate::harness::*;
use serde_json::Value;
use std::{
    ffi::OsStr,
    fs::{self, File},
    os::unix::ffi::OsStrExt,
};
use tempfile::TempDir;

/// Each name, and the text that it is shown as. The last two are shown alike.
pub(super) const AWKWARD: [(&[u8], &str); 9] = [
    (b"<img src=x onerror=localStorage.ran=1>", "<img src=x onerror=localStorage.ran=1>"),
    (b"it's \"quoted\" &amp;", "it's \"quoted\" &amp;"),
    (b"two\nlines", r"two\x0alines"),
    (b"100%41 #a?at=b&c+d", "100%41 #a?at=b&c+d"),
    (b"--rf [*]", "--rf [*]"),
    ("txt.\u{202e}exe".as_bytes(), r"txt.\xe2\x80\xaeexe"),
    ("naïve 日本 🙂".as_bytes(), "naïve 日本 🙂"),
    (br"z\xff", r"z\xff"),
    (b"z\xff", r"z\xff"),
];

/// Runs a script with a name of any bytes in `$name`.
pub(super) fn shell_with(server: &Server, name: &[u8], script: &str) -> String {
    let mut shell = server.command("bash", &["-euo", "pipefail", "-c"]);
    shell.arg(format!("granta() {{ {GRANTA} \"$@\"; }}; {script}"));
    succeed(shell.env("name", OsStr::from_bytes(name)))
}

pub(super) struct Page {
    pub process: Process,
    pub url: String,
    /// The host and the port.
    pub address: String,
    pub token: String,
    _folder: TempDir,
}

impl Page {
    pub(super) fn serve(server: &Server, args: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let out = folder.path().join("out");
        let mut command = server.command(GRANTA, &["web"]);
        command.args(args).stdout(File::create(&out).unwrap());
        let process = Process::spawn(&mut command, folder.path().join("log"));
        let printed = || fs::read_to_string(&out).unwrap();
        eventually("the address is printed", || {
            assert_eq!(process.log(), "");
            printed().ends_with('\n')
        });
        let url: String = match args.contains(&"--json") {
            true => {
                serde_json::from_str::<Value>(&printed()).unwrap()["url"].as_str().unwrap().into()
            }
            false => printed().trim_end().into(),
        };
        let (address, token) = url.strip_prefix("http://").unwrap().split_once("/?token=").unwrap();
        Self { process, address: address.into(), token: token.into(), url, _folder: folder }
    }

    /// The target of a request for a route such as `list?path=/`, with the token.
    pub(super) fn target(&self, route: &str) -> String {
        let (route, query) = route.split_once('?').unwrap_or((route, ""));
        format!("/api/{route}?token={}&{query}", self.token)
    }

    fn send(&self, method: &str, route: &str, json: &str) -> Reply {
        let request = format!("{method} {}", self.target(route));
        http::send(&self.address, &request, &[&format!("Host: {}", self.address)], json)
    }

    pub(super) fn get(&self, route: &str) -> Reply {
        self.send("GET", route, "")
    }

    pub(super) fn post(&self, route: &str, body: &Value) -> Reply {
        self.send("POST", route, &body.to_string())
    }
}
