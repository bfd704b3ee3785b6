//! A text that describes a tree, and a tree that has one of everything.

use crate::{harness::*, raw::*};
use granta_wire::{message::Request, open_flag};
use std::collections::BTreeMap;

impl Server {
    /// One line for each name. Objects are numbered as they are met, so that shared ones show.
    pub(crate) fn manifest(&self, top: &str) -> String {
        let (mut raw, mut numbers, mut text) =
            (Raw::linux(self, 0), BTreeMap::new(), String::new());
        let mut pending = vec![(String::new(), top.to_owned(), false)];
        while let Some((name, path, is_stub)) = pending.pop() {
            let (row, next) = (self.json(&["stat", &path]), numbers.len());
            let number = *numbers.entry(row["inode"].as_u64().unwrap()).or_insert(next);
            text += &format!("{name}: #{number}{}", if is_stub { " stub" } else { "" });
            if number == next {
                for field in
                    ["type", "mode", "uid", "gid", "size", "allocated_bytes", "mtime", "target"]
                {
                    text += &format!(" {}", row[field]);
                }
                let fid = raw.walk(&path);
                text += &format!(
                    " {} {}",
                    raw.stat(fid).rdev,
                    if row["target"].is_null() {
                        self.json(&["class", &path])["class"].clone()
                    } else {
                        "normal".into()
                    }
                );
                for xattr in String::from_utf8(raw.get_xattr(&path, "").unwrap())
                    .unwrap()
                    .split_terminator('\0')
                {
                    text += &format!(" {xattr}={}", digest(&raw.get_xattr(&path, xattr).unwrap()));
                }
                if row["type"] == "file" {
                    text += &format!(" {}", digest(&self.cat(&path)));
                } else if row["type"] == "directory" {
                    for entry in self.json(&["ls", &path]).as_array().unwrap() {
                        let (own, is_stub) =
                            (entry["name"].as_str().unwrap(), entry["type"] == "stub");
                        let way = if is_stub { ".granta/via/" } else { "" };
                        pending.push((
                            format!("{name}/{own}"),
                            format!("{path}/{way}{own}"),
                            is_stub,
                        ));
                    }
                }
            }
            text.push('\n');
        }
        text
    }

    /// The keep of a path and, for a directory, its paranoia factor and its account.
    pub(crate) fn settings(&self, path: &str) -> String {
        let is_directory = self.json(&["stat", path])["type"] == "directory";
        let verbs = &["keep", "paranoia", "quota"][..if is_directory { 3 } else { 1 }];
        String::from_iter(verbs.iter().map(|verb| self.json(&[verb, path]).to_string()))
    }

    /// Makes the directory `t`.
    pub(crate) fn furnish(&self) {
        self.shell(
            "mkdir -p t/d t/shared t/lost/in; echo small >t/small; seq 150000 >t/large; ln t/large t/d/hard
            truncate -s 20M t/sparse; echo end >>t/sparse; ln -s large t/link; mkfifo t/fifo; echo alone >t/lost/in/f
            chmod 4751 t/small; touch -d '1950-01-01 01:02:03.456789 UTC' t/d; granta put t t
            granta preserve t t/d/up; granta preserve t/shared t/d/shared
            granta preserve t/lost t/homeless; granta delete t/lost
            for class in special immutable scratch; do
                granta mkdir t/$class; granta class t/$class $class; granta put t/small t/$class/f
            done",
        );
        let mut raw = Raw::linux(self, 0);
        let dfid = raw.walk("t");
        raw.ok(Request::Mknod { dfid, name: b"device", mode: 0o20600, major: 1, minor: 3, gid: 7 });
        raw.set_xattr("t/small", "user.long", "value ".repeat(900).as_bytes(), 0).unwrap();
        let entry = |tag: u16, id: u32| {
            [&tag.to_le_bytes()[..], &5u16.to_le_bytes(), &id.to_le_bytes()].concat()
        };
        let acl = [
            2u32.to_le_bytes().into(),
            entry(1, !0),
            entry(2, 1000),
            entry(4, !0),
            entry(16, !0),
            entry(32, !0),
        ]
        .concat();
        raw.set_xattr("t/d", "system.posix_acl_default", &acl, 0).unwrap();
        let fid = raw.open("t/sparse", open_flag::WRITE).unwrap();
        raw.write(fid, 5 << 20, b"middle").unwrap();
        raw.ok(Request::Clunk { fid });
    }
}

fn digest(bytes: &[u8]) -> String {
    String::from_iter(
        ring::digest::digest(&ring::digest::SHA256, bytes).as_ref()[..8]
            .iter()
            .map(|byte| format!("{byte:02x}")),
    )
}
