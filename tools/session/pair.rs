//! Reaches a server of a pair that does not serve, and so cannot be attached to.

use super::{
    connection::Session,
    endpoint::{Endpoint, GlobalOptions, Workdir},
};
use crate::client::status;
use anyhow::{Context, anyhow};
use granta_client::Inactive;
use granta_wire::pair::Status;

/// Whether a command failed because its server is a standby, or is waiting to serve.
pub(crate) fn is_inactive(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| cause.downcast_ref().is_some_and(granta_client::Error::is_inactive))
}

/// Connects to the chosen server, or returns `None` if it is serving.
pub(crate) async fn inactive(options: &GlobalOptions) -> anyhow::Result<Option<Inactive>> {
    let Endpoint { server, capability, .. } = Workdir::current().endpoint(options)?;
    let [only] = &server.choices()[..] else {
        return Err(anyhow!("this needs one server, not {server}; give the standby's Unix socket"));
    };
    Ok(Inactive::open(only, capability.map(|capability| capability.claim.server)).await?)
}

/// The pair as the chosen server sees it, whatever its role. `None` if it has no standby.
pub(crate) async fn read_status(options: &GlobalOptions) -> anyhow::Result<Option<Status>> {
    let workdir = Workdir::current();
    let endpoint = workdir.endpoint(options)?;
    match Session::connect(workdir, endpoint).await {
        Err(error) if is_inactive(&error) => {
            let server = inactive(options).await?.context("its role is changing; try again")?;
            Ok(Some(serde_json::from_str(&server.status().await?.or(Err(error))?)?))
        }
        session => Ok(status::read(&session?.root).await?.pair),
    }
}
