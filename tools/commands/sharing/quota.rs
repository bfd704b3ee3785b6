//! `granta quota`.

use crate::{
    base::{
        output::{Printer, warn},
        text::size,
    },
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
    control::{Command, DIRECTORY, Limit},
    report,
};

/// Show or set the limits on a directory tree's size and number of files
///
/// With no flags, this shows the current usage and limits. Quotas do not nest: a subdirectory with
/// its own quota does not count towards the one above it.
#[derive(clap::Args)]
pub(crate) struct Quota {
    /// A directory in the store
    path: StorePath,
    /// The most space that the tree may use, such as 20G, or `none` for no limit
    #[arg(long, value_name = "SIZE", value_parser = Limit::bytes)]
    bytes: Option<Limit>,
    /// The most files and directories that the tree may hold, such as 10k, or `none` for no limit
    #[arg(long, value_name = "NUMBER", value_parser = Limit::objects)]
    objects: Option<Limit>,
}

impl ServerCommand for Quota {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::Existing(Kind::Directory))]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let Self { path, bytes, objects } = self;
        let found = path.find(root, Follow::All).await?;
        if bytes.or(objects).is_some() {
            let sent = ctl::call_and_sync(
                root,
                &Command::Quota { path: found.path.to_bytes(), bytes, objects },
            )
            .await;
            sent.with_context(|| format!("cannot set the quota of {path}"))?;
            if is_parent_limited(root, &found.path).await {
                warn(format_args!(
                    "quotas do not nest: now that it has its own, the quota above {path} does \
                     not limit it"
                ));
            }
        }
        let text = found
            .node
            .read_file([DIRECTORY, b"/quota"].concat())
            .await
            .with_context(|| path.to_string())?;
        printer.show(&serde_json::from_slice::<report::Quota>(&text)?, |quota| {
            let Some((bytes, objects)) = quota.bytes.zip(quota.objects) else {
                return vec!["no quota".into()];
            };
            let of = |limit: Option<String>| {
                limit.map_or(", no limit".into(), |limit| format!(" of {limit}"))
            };
            vec![
                format!("bytes:   {}{}", size(bytes), of(quota.limit_bytes.map(size))),
                format!(
                    "objects: {objects}{}",
                    of(quota.limit_objects.map(|limit| limit.to_string()))
                ),
            ]
        })
    }
}

/// Whether the parent directory of `path` is under a quota that has at least one limit.
async fn is_parent_limited(root: &Node, path: &StorePath) -> bool {
    let Some((parent, _)) = path.split() else { return false };
    let text = root.read_file(parent.join(DIRECTORY).join(b"quota").to_bytes()).await;
    let quota = text.ok().and_then(|text| serde_json::from_slice::<report::Quota>(&text).ok());
    quota.is_some_and(|quota| quota.limit_bytes.or(quota.limit_objects).is_some())
}
