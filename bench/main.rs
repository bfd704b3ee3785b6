//! The benchmark: `cargo bench --bench speed [-- PART...]`. It prints the tables of
//! `docs/reference/performance.md`, which describes the method. By default it runs `pinned`,
//! `unpinned`, `bullet` and `cold`.
//!
//! - `pinned`, `unpinned`: fsd against diod, another 9P server, on one CPU and on all.
//! - `disk`: what the disk alone takes to make data durable.
//! - `default-cache`: the same for a large file, which that cache cannot hold.
//! - `cores`, `lock`: the store on two threads, and how much of the time it is locked.
//! - `floods`, `reclaim`: how much another client, or freeing a large tree, slows a client down.
//! - `bullet`: reading, creating and deleting whole files of several sizes.
//! - `cold`: reading a file that is in no cache.
//! - `tenant`, `history`, `cluster`: the cost of a capability and a quota, of history, of a
//!   cluster.
//! - `standby`: what a standby costs, and how long a switch to it takes.
//! - `compression`, `incompressible`, `encryption`: what they save and cost.
//! - `forks`, `commits`: what a fork costs, and how long others wait for a large commit.
//! - `past`, `watch`: reading and searching history after churn, and watching a tree.
//! - `scale`, `ageing`: a store of ten million files, and a fragmented store.
//!
//! In the environment, `DIOD` names the diod to use, `BASELINE` another fsd for `history` to
//! compare with or for `floods` and `reclaim` to measure, and `TMPDIR` the disk to measure on.

mod at_rest;
mod chart;
mod cluster;
mod compare;
mod cores;
mod disk;
mod floods;
mod floor;
mod forks;
mod past;
mod samples;
mod scale;
mod servers;
mod standby;

use anyhow::{Result, bail};
use servers::on_one_cpu;

fn main() -> Result<()> {
    let mut parts: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    if parts.is_empty() {
        parts = ["pinned", "unpinned", "bullet", "cold"].map(String::from).into();
    }
    for part in parts {
        match part.as_str() {
            // Not a part: this is how the benchmark starts itself as the floor server.
            "floor" => floor::serve()?,
            "pinned" => on_one_cpu(|| chart::save(&compare::table("One CPU")?))?,
            "unpinned" => drop(compare::table("Unpinned")?),
            "disk" => on_one_cpu(disk::table)?,
            "default-cache" => on_one_cpu(compare::default_cache)?,
            "cores" => cores::threads()?,
            "lock" => on_one_cpu(cores::lock_shares)?,
            "floods" => floods::table()?,
            "reclaim" => scale::reclaiming()?,
            "bullet" => on_one_cpu(compare::bullet)?,
            "cold" => compare::cold()?,
            "tenant" => on_one_cpu(compare::tenant)?,
            "history" => on_one_cpu(compare::history)?,
            "cluster" => on_one_cpu(cluster::run)?,
            "standby" => standby::run()?,
            "compression" => on_one_cpu(at_rest::compression)?,
            "incompressible" => on_one_cpu(at_rest::incompressible)?,
            "encryption" => on_one_cpu(at_rest::encryption)?,
            "forks" => forks::costs()?,
            "commits" => forks::waits()?,
            "past" => on_one_cpu(|| past::churned().and_then(|()| past::searches()))?,
            "watch" => past::watching()?,
            "scale" => scale::growth()?,
            "ageing" => scale::ageing()?,
            other => {
                bail!(
                    "{other} is not one of pinned, unpinned, disk, default-cache, cores, lock, floods, reclaim, bullet, cold, tenant, history, cluster, standby, compression, incompressible, encryption, forks, commits, past, watch, scale and ageing"
                )
            }
        }
    }
    Ok(())
}
