//! `granta scrub`.

use crate::{
    base::{
        output::Printer,
        text::{counted, size},
    },
    client::ctl,
    session::{command::ServerCommand, operands::Operand},
};
use anyhow::{Context, ensure};
use granta_client::Node;
use granta_wire::control::{Command, parse_size};

/// Verify every block's checksum while the server runs, and repair damage
///
/// A damaged block is rewritten from a good copy, such as a mirror's. If there is none, the file is
/// listed and the command fails.
#[derive(clap::Args)]
pub(crate) struct Scrub {
    /// How many bytes to verify each second; 0 means no limit [default: 100M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    rate: Option<u64>,
}

impl ServerCommand for Scrub {
    fn operands(&mut self) -> Vec<Operand<'_>> {
        Vec::new()
    }

    async fn run(self, root: &Node, printer: Printer) -> anyhow::Result<()> {
        let scrub = ctl::call_and_sync(root, &Command::Scrub { bytes_per_second: self.rate })
            .await
            .context("cannot scrub")?
            .scrub
            .unwrap_or_default();
        printer.show(&scrub, |scrub| {
            let summary = format!(
                "{} verified, {} made, {} lost",
                size(scrub.checked_bytes),
                counted(scrub.repaired, "repair"),
                counted(scrub.lost_blocks, "block")
            );
            scrub.losses.iter().cloned().chain([summary]).collect()
        })?;
        ensure!(
            scrub.lost_blocks == 0,
            "some blocks have no good copy; restore or delete the files listed above. If a \
             catalog node (metadata) is listed, stop fsd, copy the image, and run `granta check \
             --repair`"
        );
        Ok(())
    }
}
