//! `fsd`, the file server. Its layers, from the bottom up, each of which imports only from those
//! below:
//!
//! 1. `base`: faults, limits, users, and what is known of one client.
//! 2. `services`: the state that all connections share, such as grants, locks and mounts.
//! 3. `namespace`: places, handles, and every rule about names, permissions and attributes.
//! 4. `control`: the commands that are written to `.granta/ctl`.
//! 5. `protocol`: sessions, and the 9P dialects that they speak.
//! 6. `cluster`: all that involves other members. The layers below reach it through one trait.
//! 7. `pair`: a standby, and taking over. The layers below reach it through one trait too.
//! 8. `net`: listeners and connections.
//! 9. `app`: flags, the image, metrics, starting and stopping.

mod app;
mod base;
mod cluster;
mod control;
mod namespace;
mod net;
mod pair;
mod protocol;
mod services;

fn main() -> std::process::ExitCode {
    app::startup::main()
}
