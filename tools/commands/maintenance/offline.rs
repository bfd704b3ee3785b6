//! `granta check` and `granta format`, which open an image directly instead of going through a
//! server.

use super::replicas::Replicas;
use crate::base::{
    output::{Printer, warn},
    text::{counted, size},
};
use anyhow::{Context, ensure};
use granta_store::{
    Access, BLOCK_BYTES, Disk, FileDisk, Gid, Options, Uid,
    encryption::{self, Key},
    object::{Kind, Template},
};
use granta_wire::control::parse_size;
use rustix::process::{getegid, geteuid};
use serde::Serialize;
use std::{path::PathBuf, sync::Arc};

/// The result of `check`. The field names are those that `--json` prints.
#[derive(Serialize)]
struct CheckReport {
    sound: bool,
    objects: u64,
    data_bytes: u64,
    problem_count: u64,
    problems: Vec<String>,
    mended: Vec<String>,
    lost: Vec<String>,
}

/// Check an image for damage, and optionally repair it; its server must be stopped
///
/// This verifies the image's structure and all its checksums, and exits with 0 only if it finds no
/// problem. To check a running server, use `granta scrub`.
#[derive(clap::Args)]
pub(crate) struct Check {
    #[command(flatten)]
    replicas: Replicas,
    /// Repair what can be repaired, and list what is lost; make a copy of the image first
    #[arg(long)]
    repair: bool,
}

impl Check {
    pub(crate) fn run(self, printer: Printer) -> anyhow::Result<()> {
        let (repair, image) = (self.repair, &self.replicas.image);
        let access = if repair { Access::Write } else { Access::Read };
        let (disks, roster) = self.replicas.open(access, "checked")?;
        let mut report = granta_store::check::run(disks.clone(), Options::default())?;
        if !report.is_sound() && roster.absent > 0 {
            warn(format_args!(
                "{} has {} that may hold good copies; pass every mirror with --mirror, because \
                 one that is left out of a repair becomes out of date",
                image.display(),
                counted(roster.absent, "mirror")
            ));
        }
        let mut repaired = granta_store::repair::Report::default();
        if repair && !report.is_sound() {
            repaired = granta_store::repair::run(disks.clone(), Options::default())
                .context("the repair failed")?;
            report = granta_store::check::run(disks, Options::default())?;
        }
        let result = CheckReport {
            sound: report.is_sound(),
            objects: report.objects,
            data_bytes: report.data_blocks.saturating_mul(BLOCK_BYTES),
            problem_count: report.problem_count,
            problems: report.problems,
            mended: repaired.mended,
            lost: repaired.lost,
        };
        printer.show(&result, |result| {
            let lists = [
                ("repaired", &result.mended),
                ("lost", &result.lost),
                ("problem", &result.problems),
            ];
            let lines = lists
                .into_iter()
                .flat_map(|(label, list)| list.iter().map(move |line| format!("{label}: {line}")));
            let summary = format!(
                "{} is sound: {}, {} in data blocks (small files need none)",
                image.display(),
                counted(result.objects, "object"),
                size(result.data_bytes)
            );
            lines.chain(result.sound.then_some(summary)).collect()
        })?;
        let remedy = if repair {
            "restore or delete the damaged files"
        } else {
            "make a copy of the image, then run this again with --repair"
        };
        ensure!(
            result.sound,
            "{} has {}; {remedy}",
            image.display(),
            counted(result.problem_count, "problem")
        );
        Ok(())
    }
}

/// Create an empty store on a block device
///
/// An ordinary image file needs no formatting: fsd creates it when it first starts.
#[derive(clap::Args)]
pub(crate) struct Format {
    /// The block device
    device: PathBuf,
    /// How much of the device to use [default: all of it]
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// Format the device even if it is not blank, destroying what it holds
    #[arg(long)]
    force: bool,
    /// Encrypt the store with this key: a file with a passphrase, or at least 32 random bytes
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Format {
    pub(crate) fn run(self, printer: Printer) -> anyhow::Result<()> {
        let Self { device, size, force, key_file } = self;
        let key = key_file.as_deref().map(Key::read).transpose()?;
        let disk = FileDisk::open(&device, Access::Write)?;
        let device_bytes = disk.size_bytes()?;
        ensure!(
            force || device_bytes == 0 || granta_store::is_blank(&disk),
            "{} is not blank; pass --force to erase everything on it",
            device.display()
        );
        let root =
            Template::new(Kind::Index, 0o755, Uid(geteuid().as_raw()), Gid(getegid().as_raw()));
        let size = size.unwrap_or(device_bytes);
        let disk = encryption::encrypt(Arc::new(disk), size, key.as_ref())?;
        granta_store::format(disk, size, &root, Options::default())?;
        printer.confirm(&serde_json::json!({ "image": device.to_string_lossy() }))
    }
}
