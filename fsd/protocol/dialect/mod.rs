//! The messages that only one dialect has, translated onto the name space: [`linux`] for 9P2000.L,
//! [`plain`] for 9P2000, and [`extension`] for what Granta's own mount adds.

pub(crate) mod extension;
pub(crate) mod linux;
pub(crate) mod plain;
