//! The default locations of Granta's files. They follow the XDG base directory specification.

use anyhow::Context;
use std::{env, path::PathBuf};

/// The directory that an environment variable names. XDG says to ignore a relative path.
fn env_directory(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// The socket that fsd listens on, and that clients connect to, when they are given no other.
pub fn default_socket() -> PathBuf {
    let uid = rustix::process::geteuid();
    let folder = match env_directory("XDG_RUNTIME_DIR") {
        Some(runtime) => runtime.join("granta"),
        None if uid.is_root() => "/run/granta".into(),
        None => format!("/tmp/granta-{}", uid.as_raw()).into(),
    };
    folder.join("fsd.sock")
}

/// The image that fsd serves when it is given no other.
pub fn default_image() -> anyhow::Result<PathBuf> {
    let data =
        env_directory("XDG_DATA_HOME").or_else(|| Some(env::home_dir()?.join(".local/share")));
    Ok(data
        .context("there is no home directory to keep the default image in; give the path of an image file")?
        .join("granta/store.img"))
}

/// The settings file to read, if it exists, when `--config` names no other. `None` if the user has
/// no home directory.
pub fn default_settings() -> Option<PathBuf> {
    let folder = match env_directory("XDG_CONFIG_HOME") {
        Some(folder) => folder,
        None if rustix::process::geteuid().is_root() => "/etc".into(),
        None => env::home_dir()?.join(".config"),
    };
    Some(folder.join("granta/granta.toml"))
}

/// The directory where `granta mount` keeps its cached files and its log.
pub fn default_cache() -> anyhow::Result<PathBuf> {
    let cache = env_directory("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    Ok(cache
        .context("there is no home directory to keep the cache in; give --cache-dir")?
        .join("granta"))
}
