//! fsd's flags.

use crate::{base::retention, cluster::join};
use anyhow::ensure;
use clap::{Parser, builder::BoolishValueParser};
use granta_service::log::Logging;
use granta_store::{CACHE_BYTES_MIN, history::RetentionPolicy};
use granta_wire::control::{parse_lifetime, parse_size};
use std::{path::PathBuf, time::Duration};

/// Serves a Granta image over 9P2000.L and 9P2000.
#[derive(Parser)]
#[command(
    name = "fsd",
    version,
    after_help = "Example:\n  fsd /srv/store.img --size 500G --mirror /disk2/store.img --metrics 127.0.0.1:9564"
)]
pub(crate) struct Args {
    /// The image: a file, which is made if it does not exist, or a formatted block device
    /// [default: ~/.local/share/granta/store.img]
    #[arg(env = "GRANTA_FSD_IMAGE")]
    pub(super) image: Option<PathBuf>,
    /// The size of a new image. It takes space from the host only as it fills [default: 64G]
    #[arg(long, env = "GRANTA_FSD_SIZE", value_parser = parse_size)]
    pub(super) size: Option<u64>,
    /// The Unix socket to listen on [default: granta/fsd.sock in $XDG_RUNTIME_DIR, or for root /run]
    #[arg(long, env = "GRANTA_FSD_SOCKET", value_name = "PATH")]
    pub(super) socket: Option<PathBuf>,
    /// Also listen on TCP, with and without TLS. Every attach there needs a capability
    #[arg(long, env = "GRANTA_FSD_LISTEN", value_name = "HOST:PORT")]
    pub(super) listen: Option<String>,
    /// Give everyone who can connect the whole store, as any user they claim to be
    #[arg(long, env = "GRANTA_FSD_NO_AUTH", value_parser = BoolishValueParser::new())]
    pub(super) no_auth: bool,
    /// Refuse TCP clients that do not use TLS
    #[arg(long, env = "GRANTA_FSD_TLS_ONLY", value_parser = BoolishValueParser::new())]
    pub(super) tls_only: bool,
    /// Serve Prometheus metrics at /metrics, and health at /health
    #[arg(long, env = "GRANTA_FSD_METRICS", value_name = "HOST:PORT")]
    pub(super) metrics: Option<String>,
    /// Memory for cached and unwritten blocks
    #[arg(long, env = "GRANTA_FSD_CACHE", value_name = "SIZE", default_value = "256M", value_parser = parse_cache)]
    pub(super) cache: u64,
    /// Keep a full replica here, made if it does not exist; may be repeated
    #[arg(long, env = "GRANTA_FSD_MIRROR", value_name = "IMAGE")]
    pub(super) mirror: Vec<PathBuf>,
    /// How history thins: `off`, or GRAIN:AGE pairs, each keeping one instant in every GRAIN up to that AGE
    #[arg(long, env = "GRANTA_FSD_HISTORY", value_name = "LADDER", default_value = retention::format(&RetentionPolicy::DEFAULT), value_parser = retention::parse)]
    pub(super) history: RetentionPolicy,
    /// Abort a transaction that has been open this long
    #[arg(long, env = "GRANTA_FSD_TRANSACTION_LIMIT", value_name = "DURATION", default_value = "2h", value_parser = parse_lifetime)]
    pub(super) transaction_limit: Duration,
    #[command(flatten)]
    pub(super) logging: Logging,
    #[command(flatten)]
    pub(super) cluster: join::Args,
}

fn parse_cache(text: &str) -> anyhow::Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes >= CACHE_BYTES_MIN, "the cache needs at least {}M", CACHE_BYTES_MIN >> 20);
    Ok(bytes)
}
