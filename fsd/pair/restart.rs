//! An active server becomes the standby by starting afresh, in the same process and with the same
//! flags. Like a crash, that loses nothing durable, and nothing that it had in memory can outlive it.

use parking_lot::Mutex;
use std::{
    env,
    ffi::{CString, OsStr, OsString},
    os::unix::ffi::OsStringExt,
    path::PathBuf,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

/// Where the program was at start. After an upgrade, the new one is there.
static PROGRAM: OnceLock<Option<PathBuf>> = OnceLock::new();
/// More `NAME=VALUE` for the environment.
static VARIABLES: Mutex<Vec<OsString>> = Mutex::new(Vec::new());
static IS_CANCELLED: AtomicBool = AtomicBool::new(false);

/// Call it at start. Once the program's file has been replaced, the kernel no longer gives its path.
pub(crate) fn prepare() {
    PROGRAM.get_or_init(|| env::current_exe().ok());
}

/// Has [`recall`] give this value after a restart, unless it has one already.
pub(crate) fn remember(name: &str, value: impl std::fmt::Display) {
    if recall(name).is_none() {
        VARIABLES.lock().push(format!("GRANTA_KEPT_{name}={value}").into());
    }
}

/// What was remembered before a restart.
pub(crate) fn recall(name: &str) -> Option<String> {
    env::var(format!("GRANTA_KEPT_{name}")).ok()
}

/// Makes any later restart an exit, because fsd has been told to stop.
pub(super) fn cancel() {
    IS_CANCELLED.store(true, Relaxed);
}

pub(crate) fn as_standby(reason: &str) -> ! {
    if IS_CANCELLED.load(Relaxed) {
        tracing::error!(reason, "stopping; the last changes that were not synced may be lost");
        std::process::exit(1);
    }
    tracing::warn!(reason, "restarting, to become the standby");
    let text = |word: OsString| CString::new(word.into_vec()).unwrap_or_default();
    let args = Vec::from_iter(env::args_os().map(text));
    let variables = env::vars_os().map(|(name, value)| [name, value].join(OsStr::new("=")));
    let variables = Vec::from_iter(variables.chain(VARIABLES.lock().clone()).map(text));
    for program in PROGRAM.get().into_iter().flatten().chain([&"/proc/self/exe".into()]) {
        // `Command::exec` would first stop ignoring SIGPIPE, which another thread could then die of.
        let Err(error) = nix::unistd::execve(&text(program.into()), &args, &variables);
        tracing::error!(%error, program = %program.display(), "cannot restart");
    }
    std::process::exit(1)
}
