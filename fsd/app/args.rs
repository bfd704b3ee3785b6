//! fsd's flags. The doc comments on [`Args`] are the text of `fsd --help`.

use super::role;
use crate::{base::retention, cluster::join};
use anyhow::ensure;
use clap::{Parser, builder::BoolishValueParser};
use granta_service::log::Logging;
use granta_store::{CACHE_BYTES_MIN, compression::Compression, history::RetentionPolicy};
use granta_wire::control::{parse_lifetime, parse_size};
use std::{path::PathBuf, time::Duration};

/// The Granta file server: serves the files in an image over the 9P protocol (9P2000.L and 9P2000).
#[derive(Parser)]
#[command(
    name = "fsd",
    version,
    after_help = "Example:\n  fsd /srv/store.img --size 500G \
                  --mirror /disk2/store.img --metrics 127.0.0.1:9564"
)]
pub(crate) struct Args {
    /// The file or block device that holds the store. A file is made if it does not exist; a device
    /// needs `granta format` first [default: ~/.local/share/granta/store.img]
    #[arg(env = "GRANTA_FSD_IMAGE")]
    pub(super) image: Option<PathBuf>,
    /// The size of a new image. It takes disk space only as it fills [default: 64G]
    #[arg(long, env = "GRANTA_FSD_SIZE", value_parser = parse_size)]
    pub(super) size: Option<u64>,
    /// The Unix socket to listen on [default: $XDG_RUNTIME_DIR/granta/fsd.sock, or for root
    /// /run/granta/fsd.sock]
    #[arg(long, env = "GRANTA_FSD_SOCKET", value_name = "PATH")]
    pub(super) socket: Option<PathBuf>,
    /// Also listen on TCP, with and without TLS. Clients there need a capability, which is an
    /// access token made by `granta grant`
    #[arg(long, env = "GRANTA_FSD_LISTEN", value_name = "HOST:PORT")]
    pub(super) listen: Option<String>,
    /// Ask TCP clients for no capability: everyone who can connect gets the whole store, as any
    /// user they claim to be
    #[arg(long, env = "GRANTA_FSD_NO_AUTH", value_parser = BoolishValueParser::new())]
    pub(super) no_auth: bool,
    /// Refuse TCP clients that do not use TLS
    #[arg(long, env = "GRANTA_FSD_TLS_ONLY", value_parser = BoolishValueParser::new())]
    pub(super) tls_only: bool,
    /// Serve Prometheus metrics at /metrics, and health at /health
    #[arg(long, env = "GRANTA_FSD_METRICS", value_name = "HOST:PORT")]
    pub(super) metrics: Option<String>,
    /// Memory for cached and unwritten blocks
    #[arg(long, env = "GRANTA_FSD_CACHE", value_name = "SIZE")]
    #[arg(default_value = "256M", value_parser = parse_cache)]
    pub(super) cache: u64,
    /// Keep a full copy of the store in this second image, which is made if it does not exist. May
    /// be repeated
    #[arg(long, env = "GRANTA_FSD_MIRROR", value_name = "IMAGE")]
    pub(super) mirror: Vec<PathBuf>,
    /// Compress what is written from now on: zstd, lz4 or off. The image remembers this. `granta
    /// compress` sets it for a directory, and compresses older data [default: as before, or off]
    #[arg(long, env = "GRANTA_FSD_COMPRESS", value_name = "METHOD")]
    pub(super) compress: Option<Compression>,
    /// The key of an encrypted image: a file with a passphrase, or with at least 32 random bytes. A
    /// new image or mirror is encrypted with it. To encrypt an existing image, give it a new --mirror
    /// [default: the systemd credential granta.key, if there is one]
    #[arg(long, env = "GRANTA_FSD_KEY_FILE", value_name = "FILE")]
    pub(super) key_file: Option<PathBuf>,
    /// How much history to keep: `off`, or INTERVAL:AGE pairs. For example, all:1h,1m:1d keeps
    /// every past state for an hour, and one a minute for a day
    #[arg(long, env = "GRANTA_FSD_HISTORY", value_name = "POLICY", value_parser = retention::parse)]
    #[arg(default_value = retention::format(&RetentionPolicy::DEFAULT))]
    pub(super) history: RetentionPolicy,
    /// Abort a transaction that has been open this long
    #[arg(long, env = "GRANTA_FSD_TRANSACTION_LIMIT", value_name = "DURATION")]
    #[arg(default_value = "2h", value_parser = parse_lifetime)]
    pub(super) transaction_limit: Duration,
    #[command(flatten)]
    pub(super) logging: Logging,
    #[command(flatten)]
    pub(super) cluster: join::Args,
    #[command(flatten)]
    pub(super) pair: role::Args,
}

fn parse_cache(text: &str) -> anyhow::Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes >= CACHE_BYTES_MIN, "the cache needs at least {}M", CACHE_BYTES_MIN >> 20);
    Ok(bytes)
}
