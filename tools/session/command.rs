//! [`ServerCommand`], which most subcommands implement, and the steps that run one.

use super::{
    connection::Session,
    endpoint::{GlobalOptions, Workdir},
    operands::Operand,
};
use crate::{
    base::output::Printer,
    client::{path::StorePath, status},
};
use anyhow::anyhow;
use granta_client::Node;
use granta_wire::{Errno, report::Cluster};

/// A subcommand that does its work over one connection to a running server. The implementing type
/// holds the subcommand's arguments.
pub(crate) trait ServerCommand {
    /// Every argument that is a path in the store. Before `run`, each is replaced with the path
    /// from the store's root that it means. One that is left out here would ignore the working
    /// directory.
    fn operands(&mut self) -> Vec<Operand<'_>>;

    /// The paths at which the command changes files or names. Under `granta run`, the user is
    /// warned if one bypasses the transaction.
    fn changed_paths(&self) -> &[StorePath] {
        &[]
    }

    /// Checks the arguments that are local paths against the mounts of the store; see the `overlap`
    /// module.
    async fn check_local_paths(&self, _session: &Session) -> anyhow::Result<()> {
        Ok(())
    }

    /// Does the work. Any change must be on disk before this returns. With `--json`, a command that
    /// has no result still prints one, through [`Printer::confirm`].
    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()>;
}

/// Chooses the server, connects to it, resolves the command's paths and runs the command.
pub(crate) async fn execute(
    mut command: impl ServerCommand,
    options: &GlobalOptions,
) -> anyhow::Result<()> {
    let workdir = Workdir::current();
    let endpoint = workdir.endpoint(options)?;
    let session = Session::connect(workdir, endpoint).await?;
    session.resolve_operands(command.operands()).await?;
    command.check_local_paths(&session).await?;
    for path in command.changed_paths() {
        session.warn_if_outside_transaction(path).await;
    }
    match command.run(&session.root, options.printer).await {
        Err(error) => Err(name_unreachable_members(&session.root, error).await),
        Ok(()) => Ok(()),
    }
}

/// If `error` is EHOSTDOWN, adds the names of the cluster's members that are down. A 9P error is
/// only a number, so this takes a second request.
async fn name_unreachable_members(root: &Node, error: anyhow::Error) -> anyhow::Error {
    if !error.chain().any(|cause| {
        cause.downcast_ref().and_then(granta_client::Error::errno) == Some(Errno::HOSTDOWN)
    }) {
        return error;
    }
    let causes = match status::read_cluster(root).await {
        Ok(Cluster { members, etcd_error, .. }) => {
            let down = members.into_iter().filter(|member| !member.reachable);
            Vec::from_iter(down.map(|member| format!("{} is down", member.name)).chain(etcd_error))
        }
        Err(cause) => vec![cause.to_string()],
    };
    if causes.is_empty() { error } else { anyhow!("{error:#} ({})", causes.join("; ")) }
}
