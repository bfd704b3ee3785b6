//! `cluster` and `move`.

use crate::{
    control::{ask, send},
    path::{Follow, StorePath},
    print::Printer,
};
use anyhow::Context;
use granta_client::Node;
use granta_wire::{
    Errno,
    control::Command,
    report::{Cluster, Member},
};

#[derive(clap::Subcommand)]
pub enum Action {
    /// List the members, and their health (the default)
    #[command(alias = "list")]
    Show,
    /// Strike off a member that has gone for good. Edges to it lead nowhere, and what it held is kept
    Forget { name: String },
}

async fn survey(root: &Node) -> anyhow::Result<Cluster> {
    ask(root, &Command::Cluster).await?.cluster.context("the server named no members")
}

fn lines(cluster: &Cluster) -> Vec<String> {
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
            Vec::from_iter(notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)));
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

pub async fn run(root: &Node, printer: Printer, action: Option<Action>) -> anyhow::Result<()> {
    if let Some(Action::Forget { name }) = action {
        let forgotten = ask(root, &Command::ClusterForget { name: name.clone().into() }).await;
        forgotten.with_context(|| format!("cannot forget {name}"))?;
    }
    printer.show(&survey(root).await?, lines)
}

pub async fn move_tree(root: &Node, path: &StorePath, server: String) -> anyhow::Result<()> {
    let command = Command::Move {
        path: path.find(root, Follow::All).await?.path.to_bytes(),
        server: server.clone().into(),
    };
    send(root, &command).await.map(drop).with_context(|| format!("cannot move {path} to {server}"))
}

/// An errno has no room for the name of the member that is missing, so this asks for it.
pub async fn name_the_missing(root: &Node, error: anyhow::Error) -> anyhow::Error {
    if !error.chain().any(|cause| {
        cause.downcast_ref().and_then(granta_client::Error::errno) == Some(Errno::HOSTDOWN)
    }) {
        return error;
    }
    let missing = match survey(root).await {
        Ok(Cluster { members, etcd_error, .. }) => {
            let down = members.into_iter().filter(|member| !member.reachable);
            Vec::from_iter(down.map(|member| format!("{} is down", member.name)).chain(etcd_error))
        }
        Err(cause) => vec![cause.to_string()],
    };
    if missing.is_empty() { error } else { anyhow::anyhow!("{error:#} ({})", missing.join("; ")) }
}
