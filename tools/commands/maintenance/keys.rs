//! `granta change-key` and `granta replace-secret`, which work on an image whose server is stopped.

use super::replicas::Replicas;
use crate::base::{
    output::{Printer, warn},
    text::counted,
};
use anyhow::{Context, ensure};
use granta_store::{
    Access, Disk, Options,
    encryption::{self, Key},
    mirror::{self, Roster},
    secret,
};
use serde_json::json;
use std::{path::PathBuf, sync::Arc};

/// Refuses to replace `what` unless every current replica has been named.
fn require_all(replicas: &Replicas, roster: &Roster, what: &str) -> anyhow::Result<()> {
    ensure!(
        roster.absent == 0,
        "{} has {} that would keep the old {what}; give every mirror with --mirror, or if one is \
         gone for good, first start fsd once without it",
        replicas.image.display(),
        counted(roster.absent, "mirror")
    );
    Ok(())
}

/// Give an encrypted image another key file; its server must be stopped
///
/// This rewrites only the image's header, so it is quick. Copies of the image that were made before
/// keep the old key. To encrypt an image that is not, see --key-file in `fsd --help`.
#[derive(clap::Args)]
#[command(mut_arg("key_file", |arg| arg.required(true).help("The key that the image has now")))]
pub(crate) struct ChangeKey {
    #[command(flatten)]
    replicas: Replicas,
    /// The new key: a passphrase, or at least 32 random bytes
    #[arg(long, value_name = "FILE")]
    new_key_file: PathBuf,
}

impl ChangeKey {
    pub(crate) fn run(self, printer: Printer) -> anyhow::Result<()> {
        let Self { replicas, new_key_file } = self;
        let (old, new) = (replicas.key()?.context("give --key-file")?, Key::read(&new_key_file)?);
        let disks = replicas.open_raw(Access::Write)?;
        let unlock = |disk: &Arc<dyn Disk>| {
            encryption::unlock(disk.clone(), Some(&old))
                .or_else(|_| encryption::unlock(disk.clone(), Some(&new)))
        };
        let roster = mirror::roster(disks.iter().map(unlock).collect::<Result<_, _>>()?)?;
        require_all(&replicas, &roster, "key")?;
        encryption::change_key(&disks, &old, &new)?;
        let names = Vec::from_iter(disks.iter().map(|disk| disk.name().to_owned()));
        printer.show(&json!({ "images": names }), |_| {
            let line = |name| format!("{name} now opens with {}", new_key_file.display());
            names.iter().map(line).collect()
        })
    }
}

/// End every capability, by replacing the image's secret; its server must be stopped
///
/// Do this if an unencrypted copy of the image may have been taken, since the secret in it can make
/// capabilities. It revokes all grants, and removes the names that were made from them.
#[derive(clap::Args)]
pub(crate) struct ReplaceSecret {
    #[command(flatten)]
    replicas: Replicas,
}

impl ReplaceSecret {
    pub(crate) fn run(self, printer: Printer) -> anyhow::Result<()> {
        let (disks, roster) = self.replicas.open(Access::Write, "changed")?;
        require_all(&self.replicas, &roster, "secret")?;
        let secret::Report { grants, keeps_identity, .. } =
            secret::replace(disks, Options::default())?;
        if keeps_identity {
            warn(
                "the server keeps its identity, because a cluster knows it by that; the old secret \
                 can still be used to pose as this server",
            );
        }
        printer.show(&json!({ "ended_grants": grants, "keeps_identity": keeps_identity }), |_| {
            vec![format!("the secret has been replaced, and {} ended", counted(grants, "grant"))]
        })
    }
}
