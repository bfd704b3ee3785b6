//! `granta undelete`.

use crate::{
    base::{
        output::{Printer, warn, with_spinner},
        text::counted,
    },
    client::{
        ctl,
        line::Line,
        path::{StorePath, resolve_existing_part},
    },
    session::{
        command::ServerCommand,
        operands::{Kind, Need, Operand},
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::past::{Deletions, Undeleted};

/// Bring back a deleted file or directory tree
///
/// A tree comes back as it was before its deletion began, except for scratch files, which have no
/// history. Missing parent directories are made again. Nothing is overwritten: if the name is in
/// use, give another with --to.
#[derive(clap::Args)]
pub(crate) struct Undelete {
    /// The path that it had; `granta deleted` lists those
    path: StorePath,
    /// Give it this path instead, which must not exist
    #[arg(long, value_name = "PATH")]
    to: Option<StorePath>,
}

impl ServerCommand for Undelete {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        let to = self.to.iter_mut().map(|to| (to, Need::New(Kind::Any)));
        [(&mut self.path, Need::PastOrPresent)].into_iter().chain(to).collect()
    }

    fn changed_paths(&self) -> &[StorePath] {
        std::slice::from_ref(self.to.as_ref().unwrap_or(&self.path))
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let Self { path, to } = self;
        let to_text = to.as_ref().map(|to| format!(" to {to}")).unwrap_or_default();
        let undeleted = async {
            let mut paths = vec![resolve_existing_part(root, &path).await?];
            if let Some(to) = &to {
                let (parent, name) = to.find_parent(root).await?;
                paths.push(parent.path.join(name).to_bytes());
            }
            let report = ctl::call_and_sync(root, &Line::<Undeleted>::new(paths.clone())).await?;
            anyhow::Ok((report, paths.swap_remove(0)))
        };
        let (report, walked) = with_spinner("undeleting", undeleted)
            .await
            .with_context(|| format!("cannot undelete {path}{to_text}"))?;
        printer.show(&report, |report| {
            vec![format!("undeleted {path}{to_text} as it was at {}", report.instant)]
        })?;
        if report.directory && to.is_none() {
            // A delete that paused for long counts as several, so the user may want these too.
            let earlier = ctl::call(root, &Line::<Deletions>::new([walked])).await;
            if let count @ 1.. = earlier.map_or(0, |earlier| earlier.deleted.len()) {
                let names = counted(count, "name");
                warn(format_args!(
                    "left out {names} that had been deleted earlier; see `granta deleted {path}`"
                ));
            }
        }
        Ok(())
    }
}
