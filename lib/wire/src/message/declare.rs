//! The macros that turn a table of messages into enums, with their encoders and decoders.
//!
//! A row is `Name = type number, { fields }`. The fields go on the wire in the order written.

/// Declares two enums of the given name. The one in the calling module has all the rows. The one in
/// its submodule `frozen` lacks the `added` rows, so that exhaustive matches on it keep compiling.
macro_rules! messages {
    (
        $(#[$doc:meta])*
        enum $set:ident;
        frozen { $($frozen:tt)* }
        added { $($added:tt)* }
    ) => {
        $crate::message::declare::message_enum! {
            $(#[$doc])*
            #[non_exhaustive]
            $set { $($frozen)* $($added)* }
        }

        pub(crate) mod frozen {
            use super::*;

            $crate::message::declare::message_enum! {
                $(#[$doc])*
                ///
                /// This enum is frozen with the messages of version 0.1.0. The one in
                /// [`message`](crate::message) also has those added since.
                $set { $($frozen)* }
            }
        }
    };
}
pub(super) use messages;

/// Declares one enum, with a variant for each row.
macro_rules! message_enum {
    (
        $(#[$attribute:meta])*
        $set:ident {$(
            $(#[$doc:meta])*
            $name:ident = $kind:expr, { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }
        )*}
    ) => {
        $(#[$attribute])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub enum $set<'a> {
            $($(#[$doc])* $name { $($(#[$field_doc])* $field: $type),* }),*
        }

        impl<'a> $set<'a> {
            /// The type number and the name of each message.
            pub const KINDS: &'static [(u8, &'static str)] =
                &[$(($kind as u8, stringify!($name))),*];

            /// The type number that this message has on the wire.
            pub fn kind(&self) -> u8 {
                match self {
                    $(Self::$name { .. } => $kind as u8),*
                }
            }

            /// Appends the message to `out` as one frame.
            pub fn encode(&self, tag: $crate::id::Tag, out: &mut Vec<u8>) {
                use $crate::codec::Wire;
                $crate::frame::put(out, self.kind(), tag, |out| match self {
                    $(Self::$name { $($field),* } => { $($field.put(out);)* })*
                });
            }

            /// Decodes exactly one frame, whose names and data the message then borrows. The size
            /// field is not checked: use [`frame_len`](crate::frame_len) to find the frame's end.
            pub fn decode(
                mut frame: &'a [u8],
            ) -> Result<($crate::id::Tag, Self), $crate::codec::Malformed> {
                use $crate::codec::{Malformed, Wire};
                let bytes = &mut frame;
                let (_size, kind, tag) = (u32::take(bytes)?, u8::take(bytes)?, Wire::take(bytes)?);
                let message = match kind {
                    $(kind if kind == $kind as u8 => Self::$name { $($field: Wire::take(bytes)?),* },)*
                    kind => return Err(Malformed::UnknownType(kind)),
                };
                if bytes.is_empty() { Ok((tag, message)) } else { Err(Malformed::Trailing) }
            }
        }
    };
}
pub(super) use message_enum;

#[cfg(test)]
#[expect(unreachable_pub, reason = "the macro declares public enums")]
mod tests {
    use crate::{
        codec::{Malformed, Name},
        id::Tag,
    };

    messages! {
        enum Example;
        frozen { Old = 150, { name: Name<'a>, } }
        added { New = 152, { count: u16, } }
    }

    #[test]
    fn an_added_message_leaves_the_frozen_enum_alone() {
        let (mut new, mut old) = (Vec::new(), Vec::new());
        Example::New { count: 3 }.encode(Tag(1), &mut new);
        assert_eq!(new, [9, 0, 0, 0, 152, 1, 0, 3, 0]);
        assert_eq!(Example::decode(&new), Ok((Tag(1), Example::New { count: 3 })));
        assert_eq!(frozen::Example::decode(&new), Err(Malformed::UnknownType(152)));

        frozen::Example::Old { name: b"a" }.encode(Tag(1), &mut old);
        assert_eq!(Example::decode(&old), Ok((Tag(1), Example::Old { name: b"a" })));
        assert_eq!(Example::KINDS, [(150, "Old"), (152, "New")]);
        assert_eq!(frozen::Example::KINDS, [(150, "Old")]);
    }
}
