//! The control commands that are newer than version 0.1.0: a verb, paths, and then options.

use crate::client::ctl::ControlCommand;
use granta_wire::{
    changes::{Changes, Forked, Forks, Merge},
    control::join_words,
    past::{Deletions, Timeline, Undeleted, Usage},
    report::{Compression, Version},
    watch,
};
use serde::de::DeserializeOwned;
use std::marker::PhantomData;

/// A command whose verb is followed by paths and then by options, and whose answer is an `A`.
#[derive(Clone)]
pub(crate) struct Line<A> {
    paths: Vec<Vec<u8>>,
    options: Vec<Vec<u8>>,
    answer: PhantomData<A>,
}

/// The answer to one of these commands.
pub(crate) trait Answer: DeserializeOwned + Default + Clone {
    /// The command's first word.
    const VERB: &str;

    /// Whether it is wanted although the command has failed, because it says why.
    fn explains_failure(&self) -> bool {
        false
    }
}

impl Answer for Forked {
    const VERB: &str = "fork";
}

impl Answer for Forks {
    const VERB: &str = "forks";
}

impl Answer for Changes {
    const VERB: &str = "diff";
}

impl Answer for Deletions {
    const VERB: &str = "deleted";
}

/// The answer to `previous`.
#[derive(Clone, Default, serde::Deserialize)]
#[serde(default)]
pub(crate) struct Versions {
    pub versions: Vec<Version>,
}

impl Answer for Versions {
    const VERB: &str = "previous";
}

impl Answer for Undeleted {
    const VERB: &str = "undelete";
}

impl Answer for Timeline {
    const VERB: &str = "timeline";
}

impl Answer for Usage {
    const VERB: &str = "du";
}

impl Answer for Compression {
    const VERB: &str = "compress";
}

impl Answer for watch::Line {
    const VERB: &str = "watch";
}

impl Answer for Merge {
    const VERB: &str = "merge";

    fn explains_failure(&self) -> bool {
        !self.conflicts.is_empty()
    }
}

impl<A: Answer> Line<A> {
    pub(crate) fn new(paths: impl IntoIterator<Item = Vec<u8>>) -> Self {
        Self { paths: paths.into_iter().collect(), options: Vec::new(), answer: PhantomData }
    }

    /// Adds a word, if `is_wanted`.
    pub(crate) fn flag(mut self, word: &str, is_wanted: bool) -> Self {
        self.options.extend(is_wanted.then(|| word.into()));
        self
    }

    /// Adds `name=value`, if there is a value.
    pub(crate) fn option(mut self, name: &str, value: Option<impl AsRef<[u8]>>) -> Self {
        self.options.extend(value.map(|value| [name.as_bytes(), value.as_ref()].join(&b'=')));
        self
    }
}

impl<A: Answer> ControlCommand for Line<A> {
    type Answer = A;

    fn to_line(&self) -> Vec<u8> {
        join_words(
            [A::VERB.as_bytes()]
                .into_iter()
                .chain(self.paths.iter().chain(&self.options).map(Vec::as_slice)),
        )
    }

    fn paths_mut(&mut self) -> Vec<&mut Vec<u8>> {
        self.paths.iter_mut().collect()
    }

    fn reports_failure(answer: &A) -> bool {
        answer.explains_failure()
    }
}
