//! The one trait through which the layers below `cluster` reach the other members.
//!
//! Nothing here is on the path of an ordinary request. Requests for remote objects are caught above,
//! by the cluster's router, before they come down to the name space.

use super::collector::CollectorFile;
use crate::base::fault::{Cancel, Result};
use granta_store::{
    ClientId, MemberId, ObjectId,
    draft::Draft,
    history::{lineage::Route, purge::Subjects, snapshot::Snapshot},
    portal::TargetInfo,
};
use granta_wire::{capability::Capability, control::Which, report};
use std::{any::Any, sync::Arc};

/// Makes the portal with this number, to an object that this member now exports.
pub(crate) type MakePortal<'a> = &'a dyn Fn(ObjectId, MemberId, TargetInfo) -> Result<()>;

/// What a server can do together with others.
///
/// Every server has one. If fsd was started without `--cluster`, whatever needs another member
/// fails with EHOSTDOWN and says so.
pub(crate) trait Cluster: Any + Send + Sync {
    /// Whether this server has joined a cluster.
    fn is_member(&self) -> bool;

    /// Closes the connections to other members that were made on behalf of a client.
    fn disconnect(&self, client: ClientId);

    /// Opens the file through which a client's gcd collects cycles that span members.
    fn open_collector(&self, client: ClientId) -> Result<Box<dyn CollectorFile>>;

    /// Commits a transaction that was opened in the directory `top`, and that `others` have
    /// joined. Returns the path of a conflict, if there is one. This blocks.
    fn commit(
        &self,
        draft: Arc<Draft>,
        top: ObjectId,
        others: &[MemberId],
    ) -> Result<Option<String>>;

    /// Asks etcd and every member how they are. This blocks.
    fn survey(&self, shows_addresses: bool) -> Result<report::Cluster>;

    /// Removes a member that has gone for good. This blocks.
    fn forget(&self, name: Vec<u8>) -> Result<()>;

    /// Moves the tree below `top` to the member that is called `name`. This blocks.
    fn move_tree(&self, top: ObjectId, name: &[u8], cancel: &Cancel) -> Result<()>;

    /// Has the member that made a capability export its object, and then calls `make`. This blocks.
    fn import(&self, capability: Capability, make: MakePortal<'_>) -> Result<()>;

    /// The other member that has made a grant. `None` if it is this server's, or nobody's.
    fn grant_maker(&self, grant: &Which) -> Option<MemberId>;

    /// Has another member revoke a grant, for this server's administrator. This blocks.
    fn revoke(&self, maker: MemberId, grant: &Which) -> Result<()>;

    /// Makes a snapshot on every member, between the same two commits on all. This blocks.
    fn create_snapshot(&self, name: &[u8]) -> Result<Snapshot>;

    /// Deletes a snapshot on every member. This blocks.
    fn delete_snapshot(&self, snapshot: &Snapshot) -> Result<()>;

    /// Purges the `subjects` that `routes` name here, and whatever they have named on other
    /// members. This works on a lone server too. It blocks.
    fn purge(
        &self,
        routes: &[Route],
        subjects: &Subjects,
        cancel: &Cancel,
    ) -> Result<report::Purge>;
}
