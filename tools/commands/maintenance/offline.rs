//! `granta check` and `granta format`, which open an image directly instead of going through a
//! server.

use crate::base::{
    output::{Printer, warn},
    text::{counted, size},
};
use anyhow::{Context, ensure};
use granta_store::{
    Access, BLOCK_BYTES, Disk, FileDisk, Gid, OpenError, Options, Uid, mirror,
    object::{Kind, Template},
};
use granta_wire::control::parse_size;
use rustix::process::{getegid, geteuid};
use serde::Serialize;
use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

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
    /// The image file or block device
    image: PathBuf,
    /// Repair what can be repaired, and list what is lost; make a copy of the image first
    #[arg(long)]
    repair: bool,
    /// A mirror of the image, to check with it and to take good copies from; may be repeated
    #[arg(long, value_name = "IMAGE")]
    mirror: Vec<PathBuf>,
}

impl Check {
    pub(crate) fn run(self, printer: Printer) -> anyhow::Result<()> {
        let Self { image, repair, mirror: mirrors } = self;
        let access = if repair { Access::Write } else { Access::Read };
        let open = |path: &PathBuf| Ok(Arc::new(FileDisk::open(path, access)?) as Arc<dyn Disk>);
        let mut named = BTreeSet::new();
        for path in [&image].into_iter().chain(&mirrors) {
            ensure!(
                named.insert(mirror::canonical(path)),
                "{} is named twice; give each replica once",
                path.display()
            );
        }
        let disks = [&image]
            .into_iter()
            .chain(&mirrors)
            .map(open)
            .collect::<Result<Vec<_>, OpenError>>()?;
        let roster = mirror::roster(disks.clone())?;
        for stale in &roster.stale {
            let message = format!(
                "{stale} is stale (older than another replica), so it was not checked; fsd will \
                 bring it up to date"
            );
            ensure!(
                stale != disks[0].name(),
                "{message}. Check it alone, or give the newer replica first"
            );
            warn(message);
        }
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
}

impl Format {
    pub(crate) fn run(self, printer: Printer) -> anyhow::Result<()> {
        let Self { device, size, force } = self;
        let disk = FileDisk::open(&device, Access::Write)?;
        let device_bytes = disk.size_bytes()?;
        ensure!(
            force || device_bytes == 0 || granta_store::is_blank(&disk),
            "{} is not blank; pass --force to erase everything on it",
            device.display()
        );
        let root =
            Template::new(Kind::Index, 0o755, Uid(geteuid().as_raw()), Gid(getegid().as_raw()));
        granta_store::format(
            Arc::new(disk),
            size.unwrap_or(device_bytes),
            &root,
            Options::default(),
        )?;
        printer.confirm(&serde_json::json!({ "image": device.to_string_lossy() }))
    }
}
