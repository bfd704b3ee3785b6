//! The language of `.granta/ctl`.
//!
//! A command is one line of words. As in Plan 9, single quotes enclose a word that has spaces or
//! line ends in it, and within them `''` is one quote.

/// The name under which every directory has its control files.
pub const DIRECTORY: &[u8] = b".granta";
/// The longest command, which bounds what a fid buffers.
pub const COMMAND_BYTES_MAX: usize = 16 << 10;

type Word = Vec<u8>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Command {
    Preserve {
        target: Word,
        path: Word,
    },
    Delete {
        path: Word,
    },
    Rehome {
        path: Word,
    },
    /// `None` inherits.
    Paranoia {
        path: Word,
        factor: Option<u8>,
    },
    /// A rate of 0 is no limit.
    Scrub {
        bytes_per_second: Option<u64>,
    },
    Grow {
        size_bytes: u64,
    },
    MirrorAdd {
        image: Word,
    },
    MirrorRemove {
        image: Word,
    },
    MirrorSync {
        image: Word,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadCommand {
    #[error("a quote is not closed")]
    OpenQuote,
    #[error("a command has at most {COMMAND_BYTES_MAX} bytes")]
    TooLong,
    #[error("write one command at a time")]
    SeveralLines,
    #[error("{0:?} is not {1}")]
    BadValue(String, &'static str),
    #[error("usage: {0}")]
    Usage(&'static str),
    #[error(
        "{0:?} is not a command; try preserve, delete, rehome, paranoia, scrub, grow or mirror"
    )]
    Unknown(String),
}

const USAGES: [&str; 7] = [
    "preserve TARGET PATH",
    "delete PATH",
    "rehome PATH",
    "paranoia PATH FACTOR|inherit",
    "scrub [BYTES_PER_SECOND]",
    "grow SIZE",
    "mirror add|remove|sync IMAGE",
];

fn words(text: &[u8]) -> Result<Vec<Word>, BadCommand> {
    if text.len() > COMMAND_BYTES_MAX {
        return Err(BadCommand::TooLong);
    }
    let mut bytes =
        text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text).trim_ascii().iter().copied().peekable();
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

/// Reads a size such as `4G`, `4GiB` or `512m`. The units are powers of 1024.
pub fn parse_size(text: &str) -> Result<u64, BadCommand> {
    let size = parse_size::Config::new().with_binary().parse_size(text);
    size.map_err(|_| BadCommand::BadValue(text.into(), "a size such as 512M or 4GiB"))
}

impl Command {
    /// Reads one command. A blank line is `None`.
    pub fn parse(text: &[u8]) -> Result<Option<Self>, BadCommand> {
        let words = words(text)?;
        let words: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
        let text = |word: &[u8]| String::from_utf8_lossy(word).into_owned();
        Ok(Some(match words[..] {
            [] => return Ok(None),
            [b"preserve", target, path] => {
                Self::Preserve { target: target.into(), path: path.into() }
            }
            [b"delete", path] => Self::Delete { path: path.into() },
            [b"rehome", path] => Self::Rehome { path: path.into() },
            [b"paranoia", path, b"inherit"] => Self::Paranoia { path: path.into(), factor: None },
            [b"paranoia", path, factor] => {
                let factor = text(factor)
                    .parse()
                    .map_err(|_| BadCommand::BadValue(text(factor), "a number of replicas"))?;
                Self::Paranoia { path: path.into(), factor: Some(factor) }
            }
            [b"scrub"] => Self::Scrub { bytes_per_second: None },
            [b"scrub", rate] => Self::Scrub { bytes_per_second: Some(parse_size(&text(rate))?) },
            [b"grow", size] => Self::Grow { size_bytes: parse_size(&text(size))? },
            [b"mirror", b"add", image] => Self::MirrorAdd { image: image.into() },
            [b"mirror", b"remove", image] => Self::MirrorRemove { image: image.into() },
            [b"mirror", b"sync", image] => Self::MirrorSync { image: image.into() },
            [verb, ..] => {
                let usage = USAGES
                    .into_iter()
                    .find(|usage| usage.split(' ').next().map(str::as_bytes) == Some(verb));
                return Err(usage.map_or(BadCommand::Unknown(text(verb)), BadCommand::Usage));
            }
        }))
    }

    /// The line that [`Self::parse`] reads as this command.
    pub fn to_line(&self) -> Vec<u8> {
        let number = |number: u64| number.to_string().into_bytes();
        let (verb, arguments) = match self.clone() {
            Self::Preserve { target, path } => ("preserve", vec![target, path]),
            Self::Delete { path } => ("delete", vec![path]),
            Self::Rehome { path } => ("rehome", vec![path]),
            Self::Paranoia { path, factor } => {
                ("paranoia", vec![path, factor.map_or(b"inherit".into(), |f| number(f.into()))])
            }
            Self::Scrub { bytes_per_second } => {
                ("scrub", bytes_per_second.map(number).into_iter().collect())
            }
            Self::Grow { size_bytes } => ("grow", vec![number(size_bytes)]),
            Self::MirrorAdd { image } => ("mirror add", vec![image]),
            Self::MirrorRemove { image } => ("mirror remove", vec![image]),
            Self::MirrorSync { image } => ("mirror sync", vec![image]),
        };
        let mut line = verb.as_bytes().to_vec();
        for word in arguments {
            line.push(b' ');
            if !word.is_empty()
                && !word.iter().any(|byte| *byte == b'\'' || byte.is_ascii_whitespace())
            {
                line.extend(word);
            } else {
                line.extend(
                    [
                        &b"'"[..],
                        &word.split(|&byte| byte == b'\'').collect::<Vec<_>>().join(&b"''"[..]),
                        b"'",
                    ]
                    .concat(),
                );
            }
        }
        line.push(b'\n');
        line
    }
}
