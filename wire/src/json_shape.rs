//! Measures a JSON document without parsing it, so that it can be refused or charged for before anything is built.

/// The counts that decide how much memory and stack a JSON document takes once it is parsed.
#[derive(Default, Clone, Copy)]
pub struct Shape {
    /// The number of values inside arrays and objects. An empty array or object is counted as if it held one.
    pub values: usize,
    /// How many of the values have a name.
    pub members: usize,
    /// The deepest level of nesting.
    pub(crate) depth: usize,
}

impl Shape {
    /// Measures the text in one pass, by counting the punctuation outside its strings. It need not be valid JSON.
    pub fn of(text: &str) -> Self {
        let mut shape = Self::default();
        let mut depth = 0usize;
        let mut rest = text.as_bytes();

        while let Some(byte) = rest.first() {
            let mut token_bytes = 1;
            match byte {
                b'{' | b'[' => {
                    depth += 1;
                    shape.depth = shape.depth.max(depth);
                    shape.values += 1;
                }
                b'}' | b']' => depth = depth.saturating_sub(1),
                b',' => shape.values += 1,
                b':' => shape.members += 1,
                b'"' => token_bytes = string_length(rest),
                _ => {}
            }
            rest = &rest[token_bytes..];
        }
        shape
    }
}

/// Returns the length of the JSON string that `bytes` start with, quotes included.
///
/// A string that never ends takes all the bytes.
pub(crate) fn string_length(bytes: &[u8]) -> usize {
    let mut position = 1;
    while let Some(rest) = bytes.get(position..)
        && let Some(offset) = memchr::memchr2(b'"', b'\\', rest)
    {
        if rest[offset] == b'"' {
            return position + offset + 1;
        }
        // Pass over the backslash and the character that it escapes.
        position += offset + 2;
    }
    bytes.len()
}
