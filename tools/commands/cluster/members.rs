//! `granta cluster`.

use crate::{
    base::output::Printer,
    client::{ctl, status},
    session::{command::ServerCommand, operands::Operand},
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    control::Command,
    report::{self, Member},
};

/// Show the servers in the cluster and their health, or remove one
///
/// Each line gives a member's name, id, address and state. "no lease": it is not registered in etcd
/// at present. "in doubt": it is waiting to learn whether a transaction across several members was
/// committed. "collector": its gcd collects garbage for the cluster.
#[derive(clap::Args)]
pub(crate) struct Cluster {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the members and their health (the default)
    #[command(alias = "list")]
    Show,
    /// Remove a member that is permanently gone, so that its name can be used again
    ///
    /// Links to its directories stop working, and you should delete them. Whatever it linked to on
    /// other members is kept.
    Forget {
        /// The member's name
        name: String,
    },
}

impl ServerCommand for Cluster {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        if let Some(Action::Forget { name }) = self.action {
            let forgotten =
                ctl::call(root, &Command::ClusterForget { name: name.clone().into() }).await;
            forgotten.with_context(|| format!("cannot forget {name}"))?;
        }
        printer.show(&status::read_cluster(root).await?, lines)
    }
}

/// One line for each member, then the error from etcd if it cannot be reached.
fn lines(cluster: &report::Cluster) -> Vec<String> {
    let width = |of: fn(&Member) -> &String| {
        cluster.members.iter().map(|member| of(member).len()).max().unwrap_or(0)
    };
    let (names, addresses) = (width(|member| &member.name), width(|member| &member.address));
    let line = |member: &Member| {
        let notes = [
            (member.reachable, "up"),
            (!member.reachable, "UNREACHABLE"),
            (member.registered == Some(false), "no lease"),
            (member.in_doubt, "in doubt"),
            (cluster.collector.as_ref() == Some(&member.name), "collector"),
            (member.local, "this server"),
        ];
        let notes =
            Vec::from_iter(notes.into_iter().filter_map(|(applies, note)| applies.then_some(note)));
        format!(
            "{:names$}  {}  {:addresses$}  {}",
            member.name,
            member.id,
            member.address,
            notes.join(", ")
        )
    };
    cluster.members.iter().map(line).chain(cluster.etcd_error.clone()).collect()
}
