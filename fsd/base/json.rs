//! Formats the JSON of control files, so that all of them look alike.

/// A value as indented JSON, with a line end.
pub(crate) fn json(value: &impl serde::Serialize) -> Vec<u8> {
    let mut text = serde_json::to_vec_pretty(value).unwrap_or_default();
    text.push(b'\n');
    text
}
