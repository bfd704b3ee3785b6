//! The language of `.granta/ctl`, the file through which a client gives the server commands.
//!
//! A command is one line of words. As in Plan 9, single quotes enclose a word that has spaces or
//! line ends in it, and within them `''` is one quote. [`join_words`] builds such a line and
//! [`split_words`] reads one. After writing a command, a client reads the answer from the same
//! open file. It is a JSON object, with an `error` field if the command failed.
//!
//! [`Command`] and [`Outcome`](crate::report::Outcome) describe the commands of version 0.1.0, and
//! cannot grow. For a later command, build the line with [`join_words`], and deserialize the
//! answer into a type of its own.

mod command;
mod error;
mod values;
mod words;

pub use command::{Command, Ending, Target};
pub use error::{BadCommand, COMMAND_BYTES_MAX};
pub use values::{
    Class, Keep, Limit, Terms, Which, months_warning, parse_duration, parse_lifetime, parse_size,
};
pub use words::{join_words, split_words};

pub(crate) use error::bad;

/// The name under which every directory has its control files.
pub const DIRECTORY: &[u8] = b".granta";
