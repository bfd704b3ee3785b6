//! Reads the server's patch, which is in the format of `git diff`, and keeps as much as a page can
//! show. One huge file does not use up the room for the others.

use granta_client::Node;
use serde::Serialize;

/// No more of a patch than this is read.
const READ_BYTES_MAX: usize = 64 << 20;
const FILES_MAX: usize = 2000;
const LINES_MAX: usize = 20_000;
const FILE_LINES_MAX: usize = 1000;
const LINE_BYTES_MAX: usize = 1000;

/// One file's part of a patch.
#[derive(Default, Serialize)]
pub(super) struct FilePatch {
    /// The path after the change, or for a deletion before it.
    #[serde(skip)]
    pub path: Vec<u8>,
    /// The hunks. Each line starts with `@`, a space, `+`, `-` or `\`.
    lines: Vec<String>,
    added: u64,
    removed: u64,
    /// Whether there are more lines than those.
    cut: bool,
    /// Whether the server gave no lines, because the file is not text or is too large.
    binary: bool,
    old_mode: Option<String>,
    new_mode: Option<String>,
}

#[derive(Default)]
pub(super) struct Patch {
    pub files: Vec<FilePatch>,
    kept_lines: usize,
    /// Whether the last file's header has ended. After it, `--- x` is a removed line.
    is_in_hunks: bool,
}

/// Takes the first path from `a/x b/x`, or from `"a/x y" "b/x y"`, where odd bytes are `\NNN` in
/// octal. Returns it without its `a/`, and the rest of the text. `/dev/null` gives an empty path.
fn take_path(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let (text, end) = text.strip_prefix(b"\"").map_or((text, b' '), |text| (text, b'"'));
    let (mut word, rest) =
        text.split_at(text.iter().position(|&byte| byte == end).unwrap_or(text.len()));
    let rest = rest.get(1..).unwrap_or_default().trim_ascii_start();
    if word == b"/dev/null" {
        return Some((Vec::new(), rest));
    }
    let mut path = Vec::new();
    word.split_off(..2)?;
    while let Some(&byte) = word.split_off_first() {
        path.push(match byte {
            b'\\' => u8::from_str_radix(str::from_utf8(word.split_off(..3)?).ok()?, 8).ok()?,
            _ => byte,
        });
    }
    Some((path, rest))
}

/// The file that `line` begins, if it begins one.
fn start_of_file(line: &[u8]) -> Option<FilePatch> {
    let binary = line.strip_prefix(b"Binary files ");
    let (old, rest) = take_path(binary.or(line.strip_prefix(b"diff --git "))?)?;
    let (new, _) = take_path(rest.strip_prefix(b"and ").unwrap_or(rest))?;
    let path = if new.is_empty() { old } else { new };
    Some(FilePatch { path, binary: binary.is_some(), ..FilePatch::default() })
}

impl Patch {
    /// Reads a patch from the control file to which `diff PATH patch` has been written.
    pub(super) async fn read(ctl: &Node) -> granta_client::Result<Self> {
        let (mut patch, mut line, mut read) = (Self::default(), Vec::new(), 0);
        while read < READ_BYTES_MAX && patch.files.len() <= FILES_MAX {
            let chunk = ctl.read(0, ctl.io_bytes()).await?;
            if chunk.is_empty() {
                return Ok(patch);
            }
            read += chunk.len();
            for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
                line.extend(piece);
                if line.pop_if(|byte| *byte == b'\n').is_some() {
                    patch.add(&line);
                    line.clear();
                }
            }
        }
        // The last file's counts may be short, so it is left out with those after it.
        patch.files.pop();
        Ok(patch)
    }

    fn add(&mut self, line: &[u8]) {
        if let Some(file) = start_of_file(line) {
            self.is_in_hunks = false;
            return self.files.push(file);
        }
        let Some(file) = self.files.last_mut() else { return };
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        self.is_in_hunks |= line.starts_with(b"@@");
        if !self.is_in_hunks {
            file.old_mode = line.strip_prefix(b"old mode ").map(text).or(file.old_mode.take());
            file.new_mode = line.strip_prefix(b"new mode ").map(text).or(file.new_mode.take());
            return;
        }
        file.added += u64::from(line.starts_with(b"+"));
        file.removed += u64::from(line.starts_with(b"-"));
        file.cut = file.lines.len() == FILE_LINES_MAX || self.kept_lines == LINES_MAX;
        if !file.cut {
            self.kept_lines += 1;
            file.lines.push(match line.split_at_checked(LINE_BYTES_MAX) {
                Some((start, [_, ..])) => text(start) + "…",
                _ => text(line),
            });
        }
    }
}
