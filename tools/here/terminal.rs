//! Whether a person has typed this command.

use nix::unistd::{getpgid, getpgrp, getppid, getsid, tcgetpgrp};
use std::io::{self, IsTerminal};

/// A script that is started from a terminal inherits it, so having one is not enough.
pub fn is_typed() -> bool {
    let is_controlled = tcgetpgrp(io::stdin()).or_else(|_| tcgetpgrp(io::stderr())).is_ok();
    if is_controlled { !is_in_a_script() } else { io::stdin().is_terminal() }
}

/// An interactive shell, which leads its session, gives each command a process group. A script shares
/// its own with its commands.
fn is_in_a_script() -> bool {
    getpgid(Some(getppid())) == Ok(getpgrp()) && getsid(None) != Ok(getpgrp())
}
