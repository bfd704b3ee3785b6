//! `granta preserve`, `granta delete` and `granta rehome`: each changes one directory entry.

use crate::{
    base::output::Printer,
    client::{
        ctl,
        path::{Follow, StorePath},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    capability::Capability,
    control::{Command, Target},
};
use serde_json::json;
use std::{ffi::OsString, os::unix::ffi::OsStrExt};

/// Give a file or directory another name, which keeps it alive
///
/// For a file this makes a hard link. For a directory, or for a capability, it makes a stub: an
/// entry that looks like a symlink, but keeps its target and everything in it alive even if all
/// other names are deleted.
#[derive(clap::Args)]
pub(crate) struct Preserve {
    /// The existing file or directory, or a capability for one
    target: PreserveTarget,
    /// The new name
    path: StorePath,
}

/// What `preserve` makes a new name for.
#[derive(Clone)]
enum PreserveTarget {
    Path(StorePath),
    /// Text that starts like a capability. It is parsed later, so that a mistyped one is reported
    /// as a bad capability and not as a missing file.
    Capability(OsString),
}

impl From<OsString> for PreserveTarget {
    fn from(text: OsString) -> Self {
        if Capability::looks_like(text.as_bytes()) {
            Self::Capability(text)
        } else {
            Self::Path(text.into())
        }
    }
}

impl ServerCommand for Preserve {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        match &mut self.target {
            PreserveTarget::Path(target) => vec![
                (target, Need::Existing(Kind::Any)),
                (&mut self.path, Need::New(Kind::SameAsPrevious)),
            ],
            PreserveTarget::Capability(_) => vec![(&mut self.path, Need::New(Kind::Any))],
        }
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (name, target) = match self.target {
            PreserveTarget::Capability(text) => {
                ("the capability".into(), Target::Capability(Capability::parse(text.as_bytes())?))
            }
            PreserveTarget::Path(target) => (
                target.to_string(),
                Target::Path(target.find(root, Follow::Stubs).await?.path.to_bytes()),
            ),
        };
        edit_entry(root, &format!("preserve {name} as"), &self.path, |path| Command::Preserve {
            target,
            path,
        })
        .await?;
        printer.confirm(&json!({ "path": self.path.to_string() }))
    }
}

/// Delete a file, or a directory with everything in it
///
/// This removes one name and returns at once, however large the tree. Anything that has another
/// name lives on. History keeps what was deleted for a time, so `granta restore` can undo this.
#[derive(clap::Args)]
pub(crate) struct Delete {
    /// The name to remove; a symlink is not followed
    path: StorePath,
}

impl ServerCommand for Delete {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Entry(Kind::Any))]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        edit_entry(root, "delete", &self.path, |path| Command::Delete { path }).await?;
        printer.confirm(&json!({ "path": self.path.to_string() }))
    }
}

/// Choose which of a directory's names is the real directory
///
/// A directory with several names appears as a directory under only one, its home. The others are
/// stubs, which look like symlinks. This makes the stub PATH the home; the old home, if any,
/// becomes a stub.
#[derive(clap::Args)]
pub(crate) struct Rehome {
    /// A stub, as made by `granta preserve`
    path: StorePath,
}

impl ServerCommand for Rehome {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Entry(Kind::Directory))]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        edit_entry(root, "rehome", &self.path, |path| Command::Rehome { path }).await?;
        printer.confirm(&json!({ "path": self.path.to_string() }))
    }
}

/// Runs a command on the directory entry at `path`, without following it if it is a link. A failure
/// is reported as "cannot VERB PATH".
async fn edit_entry(
    root: &Node,
    verb: &str,
    path: &StorePath,
    command: impl FnOnce(Vec<u8>) -> Command,
) -> anyhow::Result<()> {
    let (parent, name) = path.find_parent(root).await?;
    let sent = ctl::call_and_sync(root, &command(parent.path.join(name).to_bytes())).await;
    sent.map(drop).with_context(|| format!("cannot {verb} {path}"))
}
