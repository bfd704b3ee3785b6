//! `granta web`, over plain HTTP and through headless Chromium.

mod access;
mod browser;
mod files;
mod forks;
mod http;
mod page;
mod server;
