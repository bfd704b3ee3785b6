//! A client for the few calls of etcd's v3 gRPC API that Granta makes: reads, conditional writes,
//! leases and authentication.
//!
//! The `etcd-client` crate runs `protoc` in its build script, and someone who runs `cargo install`
//! may not have that program. This crate declares its messages in Rust, and has no build script.
//!
//! A [`Client`] talks to one etcd node and waits as long as that node takes. Timeouts and failover
//! are left to the caller.

mod client;
mod error;
mod messages;

pub use client::{Client, ConnectOptions};
pub use error::Error;
pub use messages::{Compare, KeyValue, TxnOp};
pub use tonic::transport::{Certificate, ClientTlsConfig as TlsOptions, Identity};
