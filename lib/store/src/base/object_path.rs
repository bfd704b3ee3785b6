//! Paths and names as text, for messages and reports. Names are arbitrary bytes, so they are
//! escaped.

use crate::base::units::ObjectId;

/// A path to an object, for people to read. It prints as `/a/b` if it starts at the root, and
/// otherwise as `<object 7>/a/b`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectPath {
    /// The object that the path starts from. That is the index that the caller asked for a path
    /// from, if the object can be reached from there.
    pub start: ObjectId,
    /// The names to follow from `start`, in order.
    pub names: Vec<Vec<u8>>,
}

impl std::fmt::Display for ObjectPath {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.start {
            ObjectId::ROOT if self.names.is_empty() => f.write_str("/")?,
            ObjectId::ROOT => {}
            start => write!(f, "<object {start}>")?,
        }
        self.names.iter().try_for_each(|name| write!(f, "/{}", printable(name)))
    }
}

/// A name as text. Control characters and bytes that are not UTF-8 become `\xNN`.
pub fn printable(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        for character in chunk.valid().chars() {
            // The listed characters are escaped too, because they end a line, reorder the text
            // around them, or are not allowed in XML.
            if character.is_control()
                || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
                || matches!(character, '\u{fffe}' | '\u{ffff}')
            {
                text.extend(character.to_string().bytes().map(|byte| format!("\\x{byte:02x}")));
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}
