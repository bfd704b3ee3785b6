//! `granta keep`.

use super::paths::symlink_note;
use crate::{
    base::output::{Printer, warn},
    client::{
        ctl,
        path::{StorePath, resolve_existing_part},
    },
    session::{
        command::ServerCommand,
        operands::{Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::control::{self, Class, Command};
use serde_json::json;

/// Show or set how many versions of a file are always kept
///
/// History is normally thinned out as it ages, or when space runs short. This protects the last N
/// versions of a file. Set on a directory, it applies to every file below it.
#[derive(clap::Args)]
pub(crate) struct Keep {
    /// A file or directory in the store
    path: StorePath,
    /// A number up to 1000, or `inherit` to follow the parent directory; omit it to show the
    /// setting
    #[arg(value_name = "N", value_parser = control::Keep::parse)]
    count: Option<control::Keep>,
}

impl ServerCommand for Keep {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        vec![(&mut self.path, Need::PastOrPresent)]
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let (path, count) = (&self.path, self.count);
        let command = Command::Keep { path: resolve_existing_part(root, path).await?, count };
        if let Some(control::Keep(count)) = count {
            ctl::call_and_sync(root, &command)
                .await
                .with_context(|| format!("cannot set how many versions of {path} to keep"))?;
            symlink_note(root, path).await.iter().for_each(warn);
            let class =
                ctl::call(root, &Command::Class { path: path.to_bytes(), class: None }).await;
            if class.is_ok_and(|outcome| outcome.class == Some(Class::Scratch)) {
                warn(format_args!(
                    "{path} has the class scratch, so it has no versions to keep; `granta class` \
                     changes that"
                ));
            }
            return printer.confirm(&json!({ "path": path.to_string(), "keep": count }));
        }
        let keep = ctl::call(root, &command)
            .await
            .with_context(|| path.to_string())?
            .keep
            .unwrap_or_default();
        printer.show(&json!({ "keep": keep }), |_| vec![keep.to_string()])
    }
}
