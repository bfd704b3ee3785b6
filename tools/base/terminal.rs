//! What can be learnt about the user's terminal.

use nix::unistd::{getpgid, getpgrp, getppid, getsid, tcgetpgrp};
use std::io::{self, IsTerminal};

/// Whether a person typed this command at a shell prompt. Having a terminal does not prove that,
/// because a script that was started from a terminal inherits it.
pub(crate) fn is_interactive() -> bool {
    let has_controlling_terminal =
        tcgetpgrp(io::stdin()).or_else(|_| tcgetpgrp(io::stderr())).is_ok();
    if has_controlling_terminal { !is_in_a_script() } else { io::stdin().is_terminal() }
}

/// Whether our parent looks like a script. An interactive shell puts each command in a new process
/// group, while a script runs its commands in its own. A parent whose group leads the session is
/// taken for the login shell, and not for a script.
fn is_in_a_script() -> bool {
    getpgid(Some(getppid())) == Ok(getpgrp()) && getsid(None) != Ok(getpgrp())
}

/// The terminal's rows and columns, or `None` if standard output is not a terminal.
pub(crate) fn window_size() -> Option<(usize, usize)> {
    let size = rustix::termios::tcgetwinsize(std::io::stdout()).ok()?;
    Some(if size.ws_row == 0 { (24, 80) } else { (size.ws_row.into(), size.ws_col.into()) })
}
