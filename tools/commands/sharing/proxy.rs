//! `granta proxy`.

use crate::{
    client::relay::relay,
    session::endpoint::{Endpoint, GlobalOptions, Workdir},
};
use anyhow::Context;
use granta_service::{Termination, log::Logging, socket::PrivateSocket};
use std::{path::PathBuf, time::Duration};

/// Serve one capability on a Unix socket, for a container, a virtual machine or a client without TLS
///
/// The proxy listens on a Unix socket that only you and root can use. It forwards each connection
/// to --server, with the capability in --cap-file. So its clients reach only what that grants, and
/// never see the secret. Over TCP it uses TLS. Given both servers of a pair, it takes each connection
/// to the one that is active.
#[derive(clap::Args)]
pub(crate) struct Proxy {
    /// The path of the Unix socket to create
    socket: PathBuf,
    #[command(flatten)]
    logging: Logging,
}

impl Proxy {
    pub(crate) async fn run(self, options: &GlobalOptions) -> anyhow::Result<()> {
        let Endpoint { server, capability, .. } = Workdir::current().endpoint(options)?;
        self.logging.start();
        let capability = capability.context(
            "the proxy needs a capability, which says what its clients may reach; make one with \
             `granta grant`, and pass it with --cap-file",
        )?;
        let mut termination = Termination::catch()?;
        // Connect once now, so that a wrong address or server key is reported at startup. This does
        // not attach, so a one-use capability is not used up.
        server.dial(Some(capability.claim.server)).await?;
        let socket = PrivateSocket::bind(self.socket).await?;
        tracing::info!(%server, socket = %socket.path.display(), "listening");
        loop {
            let accepted = tokio::select! {
                accepted = socket.accept() => accepted,
                () = termination.requested() => return Ok(()),
            };
            let Ok(client) =
                accepted.inspect_err(|error| tracing::warn!(%error, "cannot accept a connection"))
            else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let server = server.clone();
            tokio::spawn(async move {
                let relayed = async {
                    relay(
                        client,
                        server.dial(Some(capability.claim.server)).await?,
                        Some(capability),
                    )
                    .await
                };
                if let Err(error) = relayed.await {
                    tracing::warn!("a connection ended: {error:#}");
                }
            });
        }
    }
}
