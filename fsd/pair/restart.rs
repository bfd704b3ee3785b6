//! An active server becomes the standby by starting afresh, in the same process and with the same
//! flags. Like a crash, that loses nothing durable, and nothing that it had in memory can outlive it.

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
/// One more `NAME=VALUE` for the environment.
static VARIABLE: OnceLock<OsString> = OnceLock::new();
static IS_CANCELLED: AtomicBool = AtomicBool::new(false);

/// Call it at start. Once the program's file has been replaced, the kernel no longer gives its path.
pub(crate) fn prepare() {
    PROGRAM.get_or_init(|| env::current_exe().ok());
}

/// Has a variable set after any restart. There is room for one.
pub(crate) fn pass_on(name: &str, value: &str) {
    VARIABLE.get_or_init(|| format!("{name}={value}").into());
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
    let variables = Vec::from_iter(variables.chain(VARIABLE.get().cloned()).map(text));
    for program in PROGRAM.get().into_iter().flatten().chain([&"/proc/self/exe".into()]) {
        // `Command::exec` would first stop ignoring SIGPIPE, which another thread could then die of.
        let Err(error) = nix::unistd::execve(&text(program.into()), &args, &variables);
        tracing::error!(%error, program = %program.display(), "cannot restart");
    }
    std::process::exit(1)
}
