//! Connects a command to its server.

use super::{
    directory_id,
    endpoint::{ChosenBy, Endpoint, Workdir},
};
use anyhow::{Context, bail};
use granta_client::Node;
use granta_wire::Errno;

/// A connection to a server, with what is needed to relate local paths to paths on it.
pub(crate) struct Session {
    pub(super) workdir: Workdir,
    pub(super) endpoint: Endpoint,
    /// The root of the store or, with a capability, the directory that it grants.
    pub(super) root: Node,
}

impl Session {
    pub(super) async fn connect(workdir: Workdir, endpoint: Endpoint) -> anyhow::Result<Self> {
        let Endpoint { server, capability, chosen_by } = &endpoint;
        let aname = capability.map(|capability| capability.reveal()).unwrap_or_default();
        let attached = match Node::connect(server, aname.as_bytes()).await {
            Err(error) if capability.is_none() && error.errno() == Some(Errno::ACCESS) => {
                bail!(
                    "{server} needs a capability (an access token from `granta grant`); pass one \
                     with --cap-file"
                )
            }
            Err(error)
                if *chosen_by == ChosenBy::Mount && error.errno() == Some(Errno::KEYREVOKED) =>
            {
                Err(anyhow::Error::from(error).context(
                    "the mount's capability was revoked, or is a one-use ticket that the mount \
                     has already used",
                ))
            }
            attached => attached.map_err(anyhow::Error::from),
        };
        let Some(point) = workdir.mount_point().filter(|_| *chosen_by != ChosenBy::Options) else {
            return Ok(Self { root: attached?, workdir, endpoint });
        };
        let failure = || {
            let point = point.display();
            format!(
                "cannot reach the server of the mount at {point} (use --server and --cap-file to \
                 choose a server)"
            )
        };
        let root = attached.with_context(failure)?;
        if *chosen_by == ChosenBy::Guess && directory_id::is_other_server(point, &root).await {
            bail!(
                "{}: the mount does not say which server it uses, and it is not the default, \
                 {server}",
                failure()
            );
        }
        Ok(Self { workdir, endpoint, root })
    }
}
