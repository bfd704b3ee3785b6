//! `granta cluster switch` and `granta cluster takeover`, which change a pair's active server.

use crate::{
    base::output::{Printer, warn},
    client::{
        ctl::{self, ControlCommand},
        status,
    },
    session::{
        command::{ServerCommand, execute},
        endpoint::GlobalOptions,
        operands::Operand,
        pair,
    },
};
use anyhow::{Context, anyhow, bail};
use granta_client::{Error, Node};
use granta_wire::{
    pair::{FORCE, Role, Status, TAKE_OVER},
    report::Outcome,
};
use serde::Serialize;
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How long the new server has to start serving.
const PATIENCE: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(20);

/// What `--json` prints.
#[derive(Serialize)]
struct Changed {
    /// The address of the server that is now active.
    active: String,
    /// What a forced takeover has lost, in words.
    #[serde(skip_serializing_if = "Option::is_none")]
    lost: Option<String>,
}

#[derive(Clone)]
struct Switch {
    is_forced: bool,
}

impl ControlCommand for Switch {
    type Answer = Outcome;

    fn to_line(&self) -> Vec<u8> {
        if self.is_forced { b"cluster switch force".into() } else { b"cluster switch".into() }
    }

    fn paths_mut(&mut self) -> Vec<&mut Vec<u8>> {
        Vec::new()
    }
}

impl ServerCommand for Switch {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, _: Printer) -> anyhow::Result<()> {
        match ctl::call(root, &self).await {
            // A server that has handed over answers nothing more.
            Err(error) if matches!(error.downcast_ref(), Some(Error::Disconnected)) => Ok(()),
            answered => answered.map(drop),
        }
    }
}

pub(super) async fn switch(is_forced: bool, options: &GlobalOptions) -> anyhow::Result<()> {
    let before = pair::read_status(options)
        .await?
        .context("this server has no standby; start one on another machine with `fsd --standby`")?;
    if before.role == Role::Standby {
        bail!("this server is the standby; run that on the active one, at {}", before.active);
    }
    execute(Switch { is_forced }, options).await.context("cannot switch")?;
    // The old server is let in as the standby only once the new one serves.
    let after = wait_until(options, |pair| {
        pair.epoch > before.epoch && (pair.role == Role::Active || pair.connected)
    });
    let active = after.await?.active;
    if active != before.standby {
        bail!("the standby did not take over, and {active} is still active; see the standby's log");
    }
    show(options, Changed { active, lost: None })
}

pub(super) async fn take_over(is_forced: bool, options: &GlobalOptions) -> anyhow::Result<()> {
    let standby = pair::inactive(options).await?.context("this server is active already")?;
    let answer = standby.command(if is_forced { FORCE } else { TAKE_OVER }).await?;
    let lost = answer.map_err(|cause| anyhow!("this server cannot take over: {cause}"))?;
    let lost = Some(lost).filter(|lost| !lost.is_empty());
    if let Some(lost) = &lost {
        warn(format_args!(
            "{lost}. The other server's image is overwritten when its fsd next runs, so copy it first \
             if you need those changes"
        ));
    }
    let active = wait_until(options, |pair| pair.role == Role::Active).await?.active;
    show(options, Changed { active, lost })
}

fn show(options: &GlobalOptions, changed: Changed) -> anyhow::Result<()> {
    options.printer.show(&changed, |it| vec![format!("the active server is now {}", it.active)])
}

/// Asks the chosen server for the pair's status, until that `is_wanted`.
async fn wait_until(
    options: &GlobalOptions,
    is_wanted: impl Fn(&Status) -> bool,
) -> anyhow::Result<Status> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match pair::read_status(options).await {
            Ok(Some(pair)) if is_wanted(&pair) => return Ok(pair),
            _ if Instant::now() < deadline => sleep(POLL).await,
            seen => {
                let seen = seen?.map(|pair| status::pair_summary(&pair)).unwrap_or_default();
                bail!("the new server is not seen to serve; this one says: {seen}")
            }
        }
    }
}
