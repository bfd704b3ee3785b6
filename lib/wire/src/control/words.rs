//! Splits a line into words, and quotes words to make a line.
//!
//! Invariants: `split_words(&join_words(words))` gives `words` back, unless the line is too long.

use super::error::{BadCommand, COMMAND_BYTES_MAX};

/// Some editors put this byte order mark at the start of a file.
const BOM: &[u8] = b"\xef\xbb\xbf";

pub(super) type Word = Vec<u8>;

/// Splits one line into its words, and removes their quotes. A blank line has no words.
///
/// White space around the line is ignored, and so is a leading byte order mark.
pub fn split_words(line: &[u8]) -> Result<Vec<Vec<u8>>, BadCommand> {
    if line.len() > COMMAND_BYTES_MAX {
        return Err(BadCommand::TooLong);
    }
    let mut bytes = line.strip_prefix(BOM).unwrap_or(line).trim_ascii().iter().copied().peekable();
    let (mut words, mut word, mut quoted) = (Vec::new(), None::<Word>, false);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\'' if quoted && bytes.next_if_eq(&b'\'').is_some() => {
                word.get_or_insert_default().push(byte)
            }
            b'\'' => (quoted, _) = (!quoted, word.get_or_insert_default()),
            b'\n' if !quoted => return Err(BadCommand::SeveralLines),
            _ if !quoted && byte.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    if quoted { Err(BadCommand::OpenQuote) } else { Ok(words) }
}

/// Makes a line of `words`, with its line end. A word may hold any bytes, and is quoted if need be.
///
/// ```
/// use granta_wire::control::{join_words, split_words};
///
/// let line = join_words(["delete", "Tom's notes"]);
/// assert_eq!(line, b"delete 'Tom''s notes'\n");
/// assert_eq!(split_words(&line).unwrap(), [&b"delete"[..], b"Tom's notes"]);
/// ```
pub fn join_words(words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut line = Vec::new();
    for word in words {
        let (word, is_first) = (word.as_ref(), line.is_empty());
        let needs_quotes = word.is_empty()
            || word.iter().any(|byte| *byte == b'\'' || byte.is_ascii_whitespace())
            || (is_first && word.starts_with(BOM));
        line.extend((!is_first).then_some(b' '));
        line.extend(needs_quotes.then_some(b'\''));
        for &byte in word {
            line.extend((byte == b'\'').then_some(byte));
            line.push(byte);
        }
        line.extend(needs_quotes.then_some(b'\''));
    }
    line.push(b'\n');
    line
}

/// A word as text. Bytes that are not UTF-8 are replaced.
pub(super) fn text(word: &[u8]) -> String {
    String::from_utf8_lossy(word).into_owned()
}
