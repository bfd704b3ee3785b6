//! A path in the present or in the past, and how to look it up.

use super::key::Key;
use crate::client::{
    ctl,
    path::{Follow, Found, StorePath},
};
use anyhow::Context;
use granta_client::{Error, Node};
use granta_wire::{
    Errno,
    control::{Command, DIRECTORY},
};
use serde::Deserialize;

/// A time in RFC 3339. The page sends no other form, so none can be taken for a snapshot's name.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Time(String);

impl TryFrom<String> for Time {
    type Error = jiff::Error;

    fn try_from(text: String) -> Result<Self, jiff::Error> {
        Ok(Self(format!("{:.9}", text.parse::<jiff::Timestamp>()?)))
    }
}

impl AsRef<[u8]> for Time {
    fn as_ref(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

#[derive(Deserialize)]
pub(super) struct Place {
    pub path: Key,
    /// `None` is the present.
    pub at: Option<Time>,
}

impl Place {
    /// Looks the place up. If it is a stub, this gives the directory that it leads to.
    pub(super) async fn find(&self, root: &Node) -> anyhow::Result<Found> {
        let path = self.path.to_path();
        let Some(at) = &self.at else {
            return path.resolve(root, Follow::Stubs).await.with_context(|| path.to_string());
        };
        let found = find_past(root, &path, at).await;
        if found.is_err() {
            // If the time itself is the trouble, this command has the words for it.
            ctl::call(root, &Command::Instant { when: at.as_ref().into() }).await?;
        }
        found.with_context(|| path.to_string())
    }
}

/// Finds what `path` named at a time. If it named nothing, a directory on it may have been renamed
/// since, so this also tries the past of each directory that is on it now, as `restore` does.
async fn find_past(root: &Node, path: &StorePath, at: &Time) -> Result<Found, Error> {
    let past = [DIRECTORY, b"/at/", at.as_ref()].concat();
    let mut names = path.below(&StorePath::default()).unwrap_or_default();
    let mut directory = root.walk("").await?;
    loop {
        let rest = StorePath::from_iter(names.to_vec());
        let found = async { rest.resolve(&directory.walk(&past).await?, Follow::Stubs).await };
        match (found.await, names.split_first()) {
            (Err(Error::Refused(Errno::NOENT)), Some((name, below))) => {
                (directory, names) = (directory.walk(name).await?, below)
            }
            (found, _) => return found,
        }
    }
}
