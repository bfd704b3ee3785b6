//! The program whose request the current thread is serving.
//!
//! The caller is kept in a thread-local variable. So any wait, however deep in the mount, can find
//! out whose signals should interrupt it.
//!
//! Invariants:
//! - Once one wait of a request has been interrupted, [`check_interrupted`] fails for the rest of
//!   that request. Otherwise a later part could reach the server ahead of the part that was skipped.

use crate::base::error::Result;
use fuser::RequestId;
use granta_wire::Errno;
use std::{cell::Cell, fs, sync::LazyLock, time::Instant};

/// A user id on this machine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct User(pub(crate) u32);

impl User {
    pub(crate) const ROOT: Self = Self(0);

    /// The user that this process runs as, and so the one who mounted.
    pub(crate) fn mount_owner() -> Self {
        static OWNER: LazyLock<u32> = LazyLock::new(|| rustix::process::geteuid().as_raw());
        Self(*OWNER)
    }
}

/// One request from the kernel, and who caused it.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) request: RequestId,
    pub(crate) user: User,
    pub(crate) group: u32,
    /// The id of the thread that made the system call.
    pub(crate) thread: u32,
    pub(crate) received_at: Instant,
}

#[derive(Clone, Copy)]
enum Context {
    /// Background work, or a part of a request that must finish.
    Uninterruptible,
    Interruptible(Caller),
    Interrupted,
}

thread_local! {
    static CONTEXT: Cell<Context> = const { Cell::new(Context::Uninterruptible) };
}

fn with_context<T>(context: Context, work: impl FnOnce() -> T) -> T {
    let outer = CONTEXT.replace(context);
    let result = work();
    CONTEXT.set(outer);
    result
}

/// Runs `work` so that a signal to the caller can interrupt its waits.
pub(crate) fn on_behalf_of<T>(caller: Caller, work: impl FnOnce() -> T) -> T {
    with_context(Context::Interruptible(caller), work)
}

/// Runs `work` so that no signal interrupts it, even in a request that is already interrupted.
pub(crate) fn uninterruptible<T>(work: impl FnOnce() -> T) -> T {
    with_context(Context::Uninterruptible, work)
}

/// The caller being served. It is `None` in uninterruptible work, and after an interruption.
pub(super) fn current() -> Option<Caller> {
    if let Context::Interruptible(caller) = CONTEXT.get() { Some(caller) } else { None }
}

/// The thread id of the [`current`] caller.
pub(crate) fn current_thread() -> Option<u32> {
    current().map(|caller| caller.thread)
}

/// The group of the [`current`] caller, or else that of this process.
pub(crate) fn current_group() -> u32 {
    current().map_or_else(|| rustix::process::getegid().as_raw(), |caller| caller.group)
}

/// The text of a thread's `status` file, if `/proc` shows the thread.
pub(super) fn thread_status(thread: u32) -> Option<String> {
    let status = fs::read(format!("/proc/{thread}/status")).ok()?;
    Some(String::from_utf8_lossy(&status).into_owned())
}

/// Whether the [`current`] caller is root or has a group, as it must to keep a setgid bit. The kernel
/// tells us only its first group, so the others count only if `/proc` shows the thread.
pub(crate) fn is_in_group(gid: u32) -> bool {
    let has_as_other = |Caller { thread, user, .. }| {
        let status = thread_status(thread).unwrap_or_default();
        let lists = |field, id: u32| {
            let ids = status.lines().find_map(|line| line.strip_prefix(field));
            ids.is_some_and(|ids| ids.split_whitespace().any(|own| own.parse() == Ok(id)))
        };
        // If `/proc` is that of another PID namespace, this may be another user's process.
        lists("Uid:", user.0) && lists("Groups:", gid)
    };
    current().is_some_and(|it| it.user == User::ROOT || it.group == gid || has_as_other(it))
}

/// Makes [`check_interrupted`] fail for the rest of the current request.
pub(super) fn set_interrupted() {
    debug_assert!(current().is_some(), "uninterruptible work was interrupted");
    CONTEXT.set(Context::Interrupted);
}

/// Fails with EINTR if a wait of the current request has been interrupted.
pub(crate) fn check_interrupted() -> Result<()> {
    if let Context::Interrupted = CONTEXT.get() { Err(Errno::INTR) } else { Ok(()) }
}
