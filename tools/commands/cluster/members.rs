//! `granta cluster`.

use super::pair;
use crate::{
    base::output::Printer,
    client::{ctl, status},
    session::{
        command::{ServerCommand, execute},
        endpoint::GlobalOptions,
        operands::Operand,
    },
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    control::Command,
    report::{self, Member},
};

/// Show the servers in the cluster and their health, remove one, or switch to a standby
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
    /// Make the standby the active server, and this one its standby
    ///
    /// Nothing is lost. `granta mount` carries on, with its open files and its locks, if it was given
    /// both addresses. Other clients must connect again.
    Switch {
        /// Do not wait for open transactions, or for locks that cannot be handed over; end them
        #[arg(long)]
        force: bool,
    },
    /// Make a standby take over from a server that is gone; run it on the standby's Unix socket
    ///
    /// A current standby does this by itself. One that is not current refuses, and says what would be
    /// lost.
    Takeover {
        /// Take over although changes are lost
        #[arg(long)]
        force: bool,
    },
}

impl Cluster {
    pub(crate) async fn dispatch(self, options: &GlobalOptions) -> anyhow::Result<()> {
        match self.action {
            Some(Action::Switch { force }) => pair::switch(force, options).await,
            Some(Action::Takeover { force }) => pair::take_over(force, options).await,
            _ => execute(self, options).await,
        }
    }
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
