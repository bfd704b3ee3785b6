//! Decides whether this fsd may serve its image at once, and if it is one of a pair, waits for its turn.
//!
//! Invariant: the image of a pair is opened for service only with etcd's consent, or with `--alone`.

use super::image::Image;
use crate::{
    cluster::join::JoinPlan,
    pair::{
        follower::Replicas,
        record::Registry,
        restart,
        standby::{Board, Standby},
        takeover::Won,
    },
};
use anyhow::{Context, bail, ensure};
use clap::builder::BoolishValueParser;
use granta_store::{
    Options, Store,
    standby::{self, Description},
};
use granta_wire::capability::{Capability, Rights};
use parking_lot::Mutex;
use std::{path::PathBuf, sync::Arc, thread};
use tokio::sync::oneshot;

#[derive(clap::Args)]
#[command(next_help_heading = "Standby")]
#[group(id = "pair")]
pub(crate) struct Args {
    /// Be a mirror of the member --name on this machine, and take over if its server fails. The image
    /// is made if it does not exist. Afterwards both servers keep their flags, whichever is active
    #[arg(long, env = "GRANTA_FSD_STANDBY", value_parser = BoolishValueParser::new())]
    standby: bool,
    /// The capability with which a standby first joins; make it on the active server, with `granta grant
    /// / --rights s`
    #[arg(long, env = "GRANTA_FSD_CAP_FILE", value_name = "FILE")]
    cap_file: Option<PathBuf>,
    /// Serve the image of a pair without etcd. It leaves the pair for good. Make sure that the other
    /// server never starts again
    #[arg(long)]
    alone: bool,
}

impl Args {
    /// What is wrong with this combination of flags, if anything.
    pub(super) fn usage_error(&self, has_cluster: bool) -> Option<&'static str> {
        let faults = [
            (self.standby && !has_cluster, "--standby needs --cluster, --name and --listen"),
            (self.cap_file.is_some() && !self.standby, "--cap-file is only for --standby"),
            (self.alone && has_cluster, "--alone cannot be used with --cluster"),
        ];
        faults.into_iter().find_map(|(holds, words)| holds.then_some(words))
    }

    /// A standby that has an image needs no capability, so the file may be gone, or be a pipe that is empty.
    fn capability(&self, has_image: bool) -> anyhow::Result<Option<Capability>> {
        let read = self.cap_file.as_deref().map(granta_service::read_capability).transpose();
        let capability = if has_image { read.unwrap_or_default() } else { read? };
        ensure!(
            capability.is_none_or(|capability| capability.claim.rights == Rights::STANDBY),
            "the capability in --cap-file is not a standby's; make one with `granta grant / --rights s`"
        );
        Ok(capability)
    }
}

/// A store that this server may serve.
pub(super) struct Opened {
    pub store: Store,
    /// Present in a cluster.
    pub registry: Option<Registry>,
    /// Present if the image is one of a pair.
    pub won: Option<Won>,
}

/// How to come by the store.
pub(super) enum Start {
    Now(Box<Opened>),
    /// It comes when this server's turn does. Until then the server is a standby.
    Later(oneshot::Receiver<anyhow::Result<Opened>>),
}

/// Opens the store, or starts to follow the pair's active server.
pub(super) async fn start(
    args: &Args,
    mut image: Image,
    plan: Option<&JoinPlan>,
    (size_bytes, options): (Option<u64>, Options),
    board: &Arc<Board>,
) -> anyhow::Result<Start> {
    let description = image.describe()?;
    let is_paired = description.is_some_and(|image| image.epoch > 0);
    let Some(plan) = plan else {
        if is_paired && !args.alone {
            bail!(
                "this image is one of a pair, and only etcd knows whether it is the newer; start fsd \
                 with --cluster and --name as before. If etcd and the other server are gone for \
                 good, give --alone"
            );
        }
        let store = image.open(size_bytes, options)?;
        if is_paired {
            standby::set_epoch(&store, 0)?;
            tracing::warn!("the image has left its pair; never start the other server again");
        }
        return Ok(Start::Now(Opened { store, registry: None, won: None }.into()));
    };
    let registry = Registry::new(&plan.etcd, &plan.name)?;
    let is_known = args.standby || is_paired;
    let (has_turns, registry) =
        tokio::task::spawn_blocking(move || (is_known || registry.has_standby(), registry)).await?;
    if !has_turns {
        let store = image.open(size_bytes, options)?;
        return Ok(Start::Now(Opened { store, registry: Some(registry), won: None }.into()));
    }
    let capability = args.capability(description.is_some())?;
    let (image, board, address) =
        (Arc::new(Mutex::new(image)), board.clone(), plan.address.clone());
    let wait = move || {
        let turn =
            Standby::new(&registry, image.clone(), &board, address, capability).wait_for_turn()?;
        let store =
            image.lock().open(size_bytes, options).context("cannot become the active server")?;
        match turn.claim(&registry, Description::of(&store).generation) {
            Some(won) => Ok(Opened { store, registry: Some(registry), won: Some(won) }),
            None => restart::as_standby("the other server has claimed the active role first"),
        }
    };
    let (sender, receiver) = oneshot::channel();
    thread::Builder::new().name("standby".into()).spawn(move || drop(sender.send(wait())))?;
    Ok(Start::Later(receiver))
}
