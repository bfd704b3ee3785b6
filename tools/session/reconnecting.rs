//! A connection for a command that runs for days, and so must outlive a restart of the server.
//!
//! Invariant: it holds no fid. A fid on a capability's directory would keep that tree alive after
//! it has been deleted.

use super::{
    connection::Session,
    endpoint::{Endpoint, GlobalOptions, Workdir},
};
use granta_client::{Connection, Node};
use tokio::sync::Mutex;

pub(crate) struct Reconnecting {
    endpoint: Endpoint,
    connection: Mutex<Connection>,
}

impl Reconnecting {
    /// Chooses the server and the capability as any command does, and fails if they do not work.
    pub(crate) async fn open(options: &GlobalOptions) -> anyhow::Result<Self> {
        let workdir = Workdir::current();
        let endpoint = workdir.endpoint(options)?;
        let Session { endpoint, root, .. } = Session::connect(workdir, endpoint).await?;
        Ok(Self { endpoint, connection: Mutex::new(root.connection().clone()) })
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// A new handle on the root. If the connection has been lost, this makes another first.
    pub(crate) async fn root(&self) -> granta_client::Result<Node> {
        let Endpoint { server, capability, .. } = &self.endpoint;
        let connection = {
            let mut connection = self.connection.lock().await;
            if connection.is_closed() {
                let fingerprint = capability.map(|capability| capability.claim.server);
                *connection = Connection::open(server, fingerprint).await?;
            }
            connection.clone()
        };
        let aname = capability.map(|capability| capability.reveal()).unwrap_or_default();
        Node::attach(&connection, aname.as_bytes(), rustix::process::geteuid().as_raw()).await
    }
}
