//! The commands that open an image themselves.

use crate::print::{Printer, size, warn};
use anyhow::{Context, ensure};
use granta_store::{
    Access, BLOCK_BYTES, Disk, FileDisk, Gid, OpenError, Options, Uid, mirror,
    object::{Kind, Template},
};
use rustix::process::{getegid, geteuid};
use serde::Serialize;
use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

#[derive(Serialize)]
struct Verdict {
    sound: bool,
    objects: u64,
    data_bytes: u64,
    problem_count: u64,
    problems: Vec<String>,
    mended: Vec<String>,
    lost: Vec<String>,
}

pub fn check(
    printer: Printer,
    image: PathBuf,
    mirrors: Vec<PathBuf>,
    repair: bool,
) -> anyhow::Result<()> {
    let access = if repair { Access::Write } else { Access::Read };
    let open = |path: &PathBuf| Ok(Arc::new(FileDisk::open(path, access)?) as Arc<dyn Disk>);
    let mut named = BTreeSet::new();
    for path in [&image].into_iter().chain(&mirrors) {
        ensure!(named.insert(mirror::canonical(path)), "{} is named twice", path.display());
    }
    let disks =
        [&image].into_iter().chain(&mirrors).map(open).collect::<Result<Vec<_>, OpenError>>()?;
    let roster = mirror::roster(disks.clone())?;
    for stale in &roster.stale {
        let words = format!("{stale} is stale, and was left out; fsd brings it up to date");
        ensure!(stale != disks[0].name(), "{words}. Check it alone, or name the newer one first");
        warn(words);
    }
    let mut report = granta_store::check::run(disks.clone(), Options::default())?;
    if !report.is_sound() && roster.absent > 0 {
        warn(format_args!(
            "{} has {} mirror(s) that may hold good copies; give each with --mirror, since a repair without one makes it stale",
            image.display(),
            roster.absent
        ));
    }
    let mut repaired = granta_store::repair::Report::default();
    if repair && !report.is_sound() {
        repaired = granta_store::repair::run(disks.clone(), Options::default())
            .context("the repair failed")?;
        report = granta_store::check::run(disks, Options::default())?;
    }
    let verdict = Verdict {
        sound: report.is_sound(),
        objects: report.objects,
        data_bytes: report.data_blocks.saturating_mul(BLOCK_BYTES),
        problem_count: report.problem_count,
        problems: report.problems,
        mended: repaired.mended,
        lost: repaired.lost,
    };
    printer.show(&verdict, |verdict| {
        let lists =
            [("mended", &verdict.mended), ("lost", &verdict.lost), ("problem", &verdict.problems)];
        let lines = lists
            .into_iter()
            .flat_map(|(label, list)| list.iter().map(move |line| format!("{label}: {line}")));
        let summary = format!(
            "{} is sound: {} objects, {} of data",
            image.display(),
            verdict.objects,
            size(verdict.data_bytes)
        );
        lines.chain(verdict.sound.then_some(summary)).collect()
    })?;
    let remedy = if repair {
        "restore or delete the damaged files"
    } else {
        "copy it, then run this again with --repair"
    };
    ensure!(
        verdict.sound,
        "{} has {} problem(s); {remedy}",
        image.display(),
        verdict.problem_count
    );
    Ok(())
}

pub fn format(device: &Path, size_bytes: Option<u64>, force: bool) -> anyhow::Result<()> {
    let disk = FileDisk::open(device, Access::Write)?;
    let present = disk.size_bytes()?;
    ensure!(
        force || present == 0 || granta_store::is_blank(&disk),
        "{} is not blank; --force destroys what it holds",
        device.display()
    );
    let root = Template::new(Kind::Index, 0o755, Uid(geteuid().as_raw()), Gid(getegid().as_raw()));
    Ok(granta_store::format(
        Arc::new(disk),
        size_bytes.unwrap_or(present),
        &root,
        Options::default(),
    )?)
}
