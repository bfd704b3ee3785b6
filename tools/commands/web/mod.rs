//! `granta web`: an HTTP server on loopback that is also an ordinary client of fsd.
//!
//! | File | Has |
//! |---|---|
//! | `guard` | The token, and the checks and headers that every request passes through |
//! | `routes` | Every URL |
//! | `assets` | The files in `page/`, which the browser runs as they are |
//! | `exchange`, `key`, `place` | What handlers share: the connection, errors, exact paths, and lookups |
//! | `files`, `content`, `history`, `forks`, `graph`, `server` | The handlers |
//! | `patch` | Reads the patch of a fork, within limits |

mod assets;
mod content;
mod exchange;
mod files;
mod forks;
mod graph;
mod guard;
mod history;
mod key;
mod patch;
mod place;
mod routes;
mod server;

use crate::session::{endpoint::GlobalOptions, reconnecting::Reconnecting};
use anyhow::Context;
use granta_service::Termination;
use guard::Token;
use serde_json::json;
use std::net::SocketAddr;
use tokio::net::TcpListener;

/// Serve a page for browsing files and their past, reviewing forks, and watching the server
///
/// It prints the page's address, and runs until Ctrl-C. The address has a secret token in it.
/// Whoever has that, and can connect to this machine's loopback, has your rights in the store.
#[derive(clap::Args)]
pub(crate) struct Web {
    /// The loopback address to listen on. Port 0 picks a free port
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0", value_parser = parse_listen)]
    listen: SocketAddr,
}

fn parse_listen(text: &str) -> anyhow::Result<SocketAddr> {
    let (host, port) =
        text.rsplit_once(':').context("give a host and a port, such as 127.0.0.1:5680")?;
    let port = port.parse().ok().context("a port is a number from 0 to 65535")?;
    let address = guard::loopback(host).map(|address| SocketAddr::new(address, port));
    address.with_context(|| {
        let port = if port == 0 { 5680 } else { port };
        format!(
            "the page is served only on loopback, because it has no TLS; to use it from another \
             machine, listen on 127.0.0.1:{port} and run `ssh -L {port}:127.0.0.1:{port} THIS-HOST` \
             there"
        )
    })
}

impl Web {
    pub(crate) async fn run(self, options: &GlobalOptions) -> anyhow::Result<()> {
        let link = Reconnecting::open(options).await?;
        let listener = TcpListener::bind(self.listen).await.with_context(|| {
            format!("cannot listen on {} (--listen chooses another address)", self.listen)
        })?;
        let (token, mut termination) = (Token::new()?, Termination::catch()?);
        let url = format!("http://{}/?token={}", listener.local_addr()?, token.reveal());
        options.printer.show(&json!({ "url": url }), |_| vec![url.clone()])?;
        // Each change is one atomic command, so a request that is cut off leaves nothing half done.
        tokio::select! {
            served = axum::serve(listener, routes::router(link, token)) => Ok(served?),
            () = termination.requested() => Ok(()),
        }
    }
}
