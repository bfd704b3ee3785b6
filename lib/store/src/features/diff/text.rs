//! Comparing and merging text, by lines.

use similar::{Algorithm, DiffOp, DiffTag};
use std::io::Write;
use std::ops::Range;
use std::time::{Duration, Instant};

/// After this long, a comparison settles for differences that are right but not the fewest.
const PATIENCE: Duration = Duration::from_secs(2);
/// How many unchanged lines a hunk has on each side.
const CONTEXT_LINES: usize = 3;

/// Whether bytes are text, as `diff` and `git` judge that.
pub(crate) fn is_text(bytes: &[u8]) -> bool {
    !bytes.contains(&0)
}

fn lines(text: &[u8]) -> Vec<&[u8]> {
    text.split_inclusive(|&byte| byte == b'\n').collect()
}

fn compare(old: &[&[u8]], new: &[&[u8]]) -> Vec<DiffOp> {
    similar::capture_diff_slices_deadline(
        Algorithm::Myers,
        old,
        new,
        Some(Instant::now() + PATIENCE),
    )
}

/// Appends the hunks of a unified diff.
pub(crate) fn write_hunks(old: &[u8], new: &[u8], out: &mut Vec<u8>) {
    let (old, new) = (lines(old), lines(new));
    // How many lines of each text come before the next hunk.
    let (mut done_old, mut added) = (0, 0isize);
    for hunk in similar::group_diff_ops(compare(&old, &new), CONTEXT_LINES) {
        let count = |range: fn(&DiffOp) -> Range<usize>| {
            hunk.iter().map(|op| range(op).len()).sum::<usize>()
        };
        let (old_len, new_len) = (count(DiffOp::old_range), count(DiffOp::new_range));
        let start = hunk
            .iter()
            .map(DiffOp::old_range)
            .find(|range| !range.is_empty())
            .map_or(done_old, |range| range.start);
        // An empty range is named by the line before it.
        let [from, to] = [(start, old_len), (start.saturating_add_signed(added), new_len)]
            .map(|(start, len)| start + usize::from(len > 0));
        let _ = writeln!(out, "@@ -{from},{old_len} +{to},{new_len} @@");
        (done_old, added) =
            (start + old_len, added + new_len.cast_signed() - old_len.cast_signed());
        for (tag, before, after) in hunk.iter().map(DiffOp::as_tag_tuple) {
            let is_equal = tag == DiffTag::Equal;
            let before = old[before].iter().map(|line| (if is_equal { b' ' } else { b'-' }, line));
            for (sign, line) in
                before.chain(new[after].iter().filter(|_| !is_equal).map(|line| (b'+', line)))
            {
                out.push(sign);
                out.extend_from_slice(line);
                if !line.ends_with(b"\n") {
                    out.extend_from_slice(b"\n\\ No newline at end of file\n");
                }
            }
        }
    }
}

/// Each stretch of `base` that `text` has changed, in order, with what it has there instead.
fn edits(base: &[&[u8]], text: &[u8]) -> Vec<(Range<usize>, Vec<u8>)> {
    let (text, mut edits, mut at) = (lines(text), Vec::<(Range<usize>, Vec<u8>)>::new(), 0);
    for (tag, before, after) in compare(base, &text).iter().map(DiffOp::as_tag_tuple) {
        let range = at..at + before.len();
        at = range.end;
        match edits.last_mut() {
            _ if tag == DiffTag::Equal => {}
            Some((last, bytes)) if last.end == range.start => {
                last.end = range.end;
                bytes.extend(text[after].concat());
            }
            _ => edits.push((range, text[after].concat())),
        }
    }
    edits
}

/// `base` with the changes of both `one` and `other`. `None` if they change the same line, or
/// insert at the same place, in different ways.
pub(crate) fn merge(base: &[u8], one: &[u8], other: &[u8]) -> Option<Vec<u8>> {
    let base = lines(base);
    let mut edits = [edits(&base, one), edits(&base, other)].concat();
    edits.sort_by_key(|(range, _)| (range.start, range.end));
    edits.dedup();
    let (mut merged, mut last) = (Vec::new(), None::<Range<usize>>);
    for (range, bytes) in edits {
        let done = last.as_ref().map_or(0, |last| last.end);
        if range.start < done || last.as_ref() == Some(&range) {
            return None;
        }
        merged.extend(base[done..range.start].concat());
        // One side has ended the text without a newline, and the other has added to it.
        if merged.last().is_some_and(|&byte| byte != b'\n') && !bytes.is_empty() {
            return None;
        }
        merged.extend(bytes);
        last = Some(range);
    }
    merged.extend(base[last.map_or(0, |last| last.end)..].concat());
    Some(merged)
}

#[cfg(test)]
mod tests {
    use super::merge;

    #[test]
    fn edits_merge_unless_they_overlap() {
        let merged = |one: &str, other: &str| {
            let [there, back] = [(one, other), (other, one)]
                .map(|(a, b)| merge(b"a\nb\nc\n", a.as_bytes(), b.as_bytes()));
            assert_eq!(there, back);
            there.map(|text| String::from_utf8(text).unwrap())
        };
        assert_eq!(merged("A\nb\nc\n", "a\nB\nc\n").unwrap(), "A\nB\nc\n");
        assert_eq!(merged("b\nc\n", "a\nb\nc\nd\n").unwrap(), "b\nc\nd\n");
        assert_eq!(merged("A\nb\nc\n", "A\nb\nC").unwrap(), "A\nb\nC");
        assert_eq!(merged("A\nb\nc\n", "X\nb\nc\n"), None);
        assert_eq!(merged("a\nb\nc\nd\n", "a\nb\nc\ne\n"), None);
        assert_eq!(merged("a\n", "a\nb\nx\nc\n"), None);
        assert_eq!(merged("a\nb\nC", "a\nb\nc\nd\n"), None);
    }
}
