//! The one trait through which the layers below `cluster` reach the other members.
//!
//! Nothing here is on the path of an ordinary request. The cluster's router intercepts requests for
//! remote objects before they reach those layers.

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

/// A callback that makes a portal, the local stand-in for a remote object. It is given the portal's
/// object id, the member that has the object, and a description of the object.
pub(crate) type MakePortal<'a> = &'a dyn Fn(ObjectId, MemberId, TargetInfo) -> Result<()>;

/// The operations that involve other members.
///
/// Every server has an implementation. If fsd was started without `--cluster`, an operation that
/// needs another member fails with EHOSTDOWN and a message that says why.
pub(crate) trait Cluster: Any + Send + Sync {
    /// Whether this server has joined a cluster.
    fn is_member(&self) -> bool;

    /// Closes the connections to other members that were made on behalf of a client.
    fn disconnect(&self, client: ClientId);

    /// Opens the file through which gcd, the garbage collector, collects cycles that span members.
    fn open_collector(&self, client: ClientId) -> Result<Box<dyn CollectorFile>>;

    /// Commits a transaction that was opened in the directory `top`, and that the members in
    /// `others` have joined. Returns the path of a conflict, if there is one. This blocks.
    fn commit(
        &self,
        draft: Arc<Draft>,
        top: ObjectId,
        others: &[MemberId],
    ) -> Result<Option<String>>;

    /// Asks etcd and every member for their status. This blocks.
    fn survey(&self, shows_addresses: bool) -> Result<report::Cluster>;

    /// Removes a member that has gone for good. This blocks.
    fn forget(&self, name: Vec<u8>) -> Result<()>;

    /// Moves the tree below `top` to the member that is called `name`. This blocks.
    fn move_tree(&self, top: ObjectId, name: &[u8], cancel: &Cancel) -> Result<()>;

    /// Links to a remote object: has the member that issued `capability` keep the object alive for
    /// this one, and then calls `make` to make its portal. This blocks.
    fn import(&self, capability: Capability, make: MakePortal<'_>) -> Result<()>;

    /// The other member that issued a grant. `None` if this server did, or if no member did.
    fn grant_issuer(&self, grant: &Which) -> Option<MemberId>;

    /// Has another member revoke a grant, for this server's administrator. This blocks.
    fn revoke(&self, maker: MemberId, grant: &Which) -> Result<()>;

    /// Makes a snapshot on every member, such that a transaction that spans members is either in
    /// all of the snapshots or in none. This blocks.
    fn create_snapshot(&self, name: &[u8]) -> Result<Snapshot>;

    /// Deletes a snapshot on every member. This blocks.
    fn delete_snapshot(&self, snapshot: &Snapshot) -> Result<()>;

    /// Erases from history the files (`subjects`) that the paths in `routes` have named here, and
    /// whatever those paths have named on other members. This works without a cluster too. It
    /// blocks.
    fn purge(
        &self,
        routes: &[Route],
        subjects: &Subjects,
        cancel: &Cancel,
    ) -> Result<report::Purge>;
}
