//! `granta clone`.

use crate::{
    base::output::Printer,
    client::{
        ctl,
        path::{Follow, StorePath},
        time,
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::control::{Command, DIRECTORY};
use rustix::fs::FileType;
use serde_json::json;
use std::{ffi::OsString, os::unix::ffi::OsStringExt};

/// Make a writable copy of a file or directory tree, without copying its data
///
/// The copy shares disk blocks with the original until either is changed.
#[derive(clap::Args)]
pub(crate) struct CloneTree {
    /// The file or directory in the store to copy
    from: StorePath,
    /// The path of the copy, which must not exist
    path: StorePath,
    /// Copy FROM as it was then: a time such as 'yesterday 9:00', an age such as 10m, or a
    /// snapshot's name
    #[arg(long, value_name = "WHEN")]
    at: Option<OsString>,
}

impl ServerCommand for CloneTree {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        let source =
            if self.at.is_some() { Need::PastOrPresent } else { Need::Existing(Kind::Any) };
        vec![(&mut self.from, source), (&mut self.path, Need::New(Kind::SameAsPrevious))]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (from, path, at) = (&self.from, &self.path, self.at);
        let cloned = async {
            let past = |view: &[u8], at: &[u8]| {
                StorePath::default().join(DIRECTORY).join(view).join(at).join_path(from)
            };
            let source = match at.map(OsString::into_vec) {
                Some(at) if time::is_snapshot(root, &at).await? => past(b"snap", &at),
                Some(at) => version_at(root, from, &at).await.unwrap_or_else(|| past(b"at", &at)),
                None => from.clone(),
            };
            let from = source.find(root, Follow::Stubs).await?.path.to_bytes();
            let (parent, name) = path.find_parent(root).await?;
            ctl::call_and_sync(
                root,
                &Command::Clone { from, path: parent.path.join(name).to_bytes() },
            )
            .await
        };
        cloned.await.with_context(|| format!("cannot clone {from} as {path}"))?;
        printer.confirm(&json!({ "from": from.to_string(), "path": path.to_string() }))
    }
}

/// The path, under `.granta/versions`, of the version of a file that began at exactly `time`. A
/// keep can hold such a version after its instant has been thinned out, and `.granta/at` would then
/// give an older one.
async fn version_at(root: &Node, path: &StorePath, time: &[u8]) -> Option<StorePath> {
    let ((parent, name), time) = (path.split()?, time::for_server(time));
    let version = parent.join(DIRECTORY).join(b"versions").join(name).join(&time);
    let found = version.find(root, Follow::Nothing).await.ok()?;
    (found.attr.file_type() != FileType::Directory).then_some(version)
}
