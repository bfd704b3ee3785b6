//! Where things are when no flag says.

use anyhow::Context;
use std::{env, path::PathBuf};

fn directory(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// The socket that a bare `fsd` listens on.
pub fn default_socket() -> PathBuf {
    let uid = rustix::process::geteuid();
    let folder = match directory("XDG_RUNTIME_DIR") {
        Some(runtime) => runtime.join("granta"),
        None if uid.is_root() => "/run/granta".into(),
        None => format!("/tmp/granta-{}", uid.as_raw()).into(),
    };
    folder.join("fsd.sock")
}

/// The image that a bare `fsd` serves.
pub fn default_image() -> anyhow::Result<PathBuf> {
    let data = directory("XDG_DATA_HOME").or_else(|| Some(env::home_dir()?.join(".local/share")));
    Ok(data
        .context("there is no home directory for the default image; name an image")?
        .join("granta/store.img"))
}

/// The settings file that is read if it exists.
pub fn default_settings() -> Option<PathBuf> {
    let folder = match directory("XDG_CONFIG_HOME") {
        Some(folder) => folder,
        None if rustix::process::geteuid().is_root() => "/etc".into(),
        None => env::home_dir()?.join(".config"),
    };
    Some(folder.join("granta/granta.toml"))
}

/// Where a mount keeps its files and its log.
pub fn default_cache() -> anyhow::Result<PathBuf> {
    let cache = directory("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(cache.context("there is no home directory for the cache; give --cache-dir")?.join("granta"))
}
