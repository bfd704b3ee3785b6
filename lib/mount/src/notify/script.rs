//! [`Script`]: what the kernel is told while it carries out one echo.
//!
//! To raise a deletion, the kernel must first find the name, and to raise a creation it must not. So
//! the lookups of an echo get the answers that were true before the change.
//!
//! Invariants: a name from a script is never cached, so no other program can use it. And an echo
//! succeeds only if the kernel has asked for all its names, so it never unlinks a real one.

use crate::base::ino::Ino;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// What a scripted name leads to.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    Nothing,
    /// An inode that exists only for this call. The watchers of its directory hear of it.
    Phantom {
        is_directory: bool,
    },
    /// An inode that the kernel has, so that its own watchers hear too. It is shown with one more
    /// link if the call is to remove one.
    Real {
        ino: Ino,
        loses_link: bool,
    },
}

struct Cue {
    parent: Ino,
    name: Vec<u8>,
    part: Part,
    was_asked: bool,
}

/// The script of the echo in progress.
#[derive(Default)]
pub(crate) struct Script {
    /// The id of the thread that makes echoes, or 0 if there is none.
    thread: AtomicU32,
    cues: Mutex<Vec<Cue>>,
}

impl Script {
    pub(super) fn set_thread(&self, thread: u32) {
        self.thread.store(thread, Relaxed);
    }

    /// Whether a request of this thread is part of an echo.
    pub(crate) fn is_for(&self, thread: u32) -> bool {
        thread != 0 && thread == self.thread.load(Relaxed)
    }

    /// Begins an echo, in which each name in a directory leads to its part.
    pub(super) fn set<'a>(&self, cues: impl IntoIterator<Item = (Ino, &'a [u8], Part)>) {
        let cue = |(parent, name, part): (Ino, &[u8], Part)| Cue {
            parent,
            name: name.into(),
            part,
            was_asked: false,
        };
        *self.cues.lock() = cues.into_iter().map(cue).collect();
    }

    /// What a name leads to. `None` if the script does not say, and it is to be looked up in earnest.
    pub(crate) fn ask(&self, parent: Ino, name: &[u8]) -> Option<Part> {
        let mut cues = self.cues.lock();
        let cue = cues.iter_mut().find(|cue| cue.parent == parent && cue.name == name)?;
        cue.was_asked = true;
        Some(cue.part)
    }

    /// Whether the echo in progress needs the kernel to ask about this name. Until it has ended, no
    /// other program's lookup of the name may be cached.
    pub(crate) fn has(&self, parent: Ino, name: &[u8]) -> bool {
        self.thread.load(Relaxed) != 0
            && self.cues.lock().iter().any(|cue| cue.parent == parent && cue.name == name)
    }

    /// Whether the kernel has looked this name up, and got the script's answer.
    pub(crate) fn was_asked(&self, parent: Ino, name: &[u8]) -> bool {
        self.cues.lock().iter().any(|cue| cue.was_asked && cue.parent == parent && cue.name == name)
    }
}
