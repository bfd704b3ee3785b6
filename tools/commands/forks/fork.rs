//! `granta fork`.

use crate::{
    base::{local_file::create_secret, output::Printer, text::parse_user},
    client::{
        ctl,
        line::Line,
        path::{Follow, StorePath, resolve_directory},
        time,
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    capability::Rights,
    changes::Forked,
    control::{Limit, parse_lifetime},
};
use serde_json::json;
use std::{
    ffi::OsString, fs, io::Write, os::unix::ffi::OsStringExt, path::PathBuf, time::Duration,
};

/// Make a writable copy of a directory at once, to compare and merge later
///
/// The fork takes space only for what is changed in it. `granta diff` shows that, `granta merge`
/// applies it to the origin, and `granta delete` discards the fork.
#[derive(clap::Args)]
pub(crate) struct Fork {
    /// The directory to copy, which becomes the fork's origin
    from: StorePath,
    /// The path of the fork, which must not exist
    path: StorePath,
    /// Copy FROM as it was then: a time such as 'yesterday 9:00', an age such as 10m, or a
    /// snapshot's name
    #[arg(long, value_name = "WHEN")]
    at: Option<OsString>,
    /// The most space that changes in the fork may take, such as 2G
    #[arg(long, visible_alias = "bytes", value_name = "SIZE", value_parser = Limit::bytes)]
    quota: Option<Limit>,
    /// The most files and directories that may be made or written in the fork, such as 10k
    #[arg(long, value_name = "NUMBER", value_parser = Limit::objects)]
    objects: Option<Limit>,
    /// Write a capability for the fork alone to this new file, readable only by you; with -, print
    /// it
    #[arg(long, visible_alias = "cap-out", value_name = "FILE")]
    out: Option<PathBuf>,
    /// The capability's rights, as for `granta grant`
    #[arg(long, default_value = "rw", requires = "out")]
    rights: Rights,
    /// Make the capability expire after this long, such as 2h
    #[arg(long, value_name = "DURATION", value_parser = parse_lifetime, requires = "out")]
    expires: Option<Duration>,
    /// Make everyone who uses the capability act as this user, given by name or number
    #[arg(long, value_name = "USER", value_parser = parse_user, requires = "out")]
    uid: Option<u32>,
}

impl ServerCommand for Fork {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        let source =
            if self.at.is_some() { Need::PastOrPresent } else { Need::Existing(Kind::Directory) };
        vec![(&mut self.from, source), (&mut self.path, Need::New(Kind::Directory))]
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(&self.path)
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (from, path) = (&self.from, &self.path);
        // Create the file first, so that a bad path does not leave a fork that nobody can use.
        let out = self.out.as_deref().filter(|out| out.as_os_str() != "-");
        let file = out.map(create_secret).transpose()?;
        let forked = self.send(root).await.inspect_err(|_| drop(out.map(fs::remove_file)));
        let Forked { instant, mut capability, grant, .. } =
            forked.with_context(|| format!("cannot fork {from} as {path}"))?;
        if let Some(mut file) = file {
            let written = writeln!(file, "{}", capability.take().unwrap_or_default())
                .and_then(|()| file.sync_all());
            written.with_context(|| format!("{path} was made, but its capability could not be written; delete it, and try again"))?;
        }
        let report = json!({ "from": from.to_string(), "path": path.to_string(), "instant": instant, "capability": capability, "grant": grant });
        printer.show(&report, |_| Vec::from_iter(capability))
    }
}

impl Fork {
    async fn send(&self, root: &Node) -> anyhow::Result<Forked> {
        let (from, at) = match self.at.clone() {
            Some(at) => (
                resolve_directory(root, &self.from).await?,
                Some(time::snapshot_or_time(root, at.into_vec()).await?),
            ),
            None => (self.from.find(root, Follow::All).await?.path.to_bytes(), None),
        };
        let (parent, name) = self.path.find_parent(root).await?;
        let limit = |limit: Option<Limit>| {
            limit.map(|limit| limit.0.map_or("none".into(), |most| most.to_string()))
        };
        let line = Line::new([from, parent.path.join(name).to_bytes()])
            .option("at", at)
            .option("bytes", limit(self.quota))
            .option("objects", limit(self.objects))
            .option("grant", self.out.as_ref().map(|_| self.rights.to_string()))
            .option("expires", self.expires.map(|lifetime| format!("{}ms", lifetime.as_millis())))
            .option("uid", self.uid.map(|uid| uid.to_string()));
        ctl::call(root, &line).await
    }
}
