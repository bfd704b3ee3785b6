//! `granta`, the command-line tool for using and administering a store.
//!
//! Its layers, from the bottom up. Each imports only from those before it.
//!
//! 1. `base`: output, and this machine's files, mounts and terminal.
//! 2. `client`: paths, control commands and reports, over a connection to a server.
//! 3. `session`: which server a command goes to, and what its paths mean.
//! 4. `commands`: the subcommands, by family. Its header says how to add one.
//! 5. `app`: the command line, help and the exit status.

mod app;
mod base;
mod client;
mod commands;
mod session;

// One thread is enough for a client, and `granta run` cannot enter a user namespace with more.
#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    app::start::main().await
}
