//! The messages that members send each other, apart from their clients' 9P requests.
//!
//! A portal is the local stand-in for an object on another member. That member keeps the object
//! alive with an export, which is an edge named after the portal.
//!
//! Invariants: these types are encoded with Borsh, so the order of their variants and fields is the
//! wire format. Add variants only at the end. A call can be delivered twice, unless it is a `Move`.

use crate::base::fault::Result;
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{
    EdgeId, Instant, MemberId, ObjectId,
    account::Quota,
    collector::Border,
    freeze::Names,
    portal::{Portal, TargetInfo, aliases::Alias},
    two_phase::TransactionId,
};
use granta_wire::Errno;

/// A request from one member to another. Where a portal is given only by its `ObjectId`, it is one
/// of the caller's portals. The reply is `()` unless the variant says otherwise.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Rpc {
    /// Returns the `Option<TransactionId>` of the commit that the member is in doubt about.
    Ping,
    /// Like `Ping`, but replies only once all the member's changes so far are durable.
    Sync,
    /// Makes the export for a portal. Returns the target's `TargetInfo`, once the export is
    /// durable.
    Export(Portal, Source),
    /// Returns the next batch of the caller's exports, from this portal on, as a `Vec<Export>`.
    Exports(ObjectId),
    /// Removes the export for a portal that no longer exists, if it is still this edge.
    Release(ObjectId, EdgeId),
    /// For a portal whose target has moved on, returns the `MemberId` of where it went. If the
    /// caller names that same member, then that member is also asked to export the target directly.
    Refer(ObjectId, Option<MemberId>),
    /// Asks the member to check its exports on the caller soon, because a tree has moved.
    Reconcile,
    /// Asks the coordinator of a transaction to let the caller take part in it.
    Join(TransactionId),
    /// Asks the coordinator whether a transaction is still unfinished. Returns a `bool`.
    IsOpen(TransactionId),
    /// The first phase of a commit. Returns a [`Vote`], once what was prepared is durable.
    Prepare(TransactionId, Action),
    /// The second phase: commits at this time, or aborts if there is none.
    Decide(TransactionId, Option<Instant>),
    /// Deletes the snapshot with this name, if it was made at this time.
    DeleteSnapshot(Vec<u8>, Instant),
    /// One stage of moving a tree to the member. Returns an `ObjectId`, which only `Reserve` sets.
    Move(MoveRequest),
    /// Does nothing. A member of version 0.1.0 hangs up at this call and all later ones, which is
    /// how it is recognized.
    Greet,
    /// For a purge: returns a `Vec<Alias>` of further names for the files that have these aliases.
    Trace(Vec<Alias>),
    /// Purges the files that have these aliases. Returns a count of files, obstacles and notes.
    Erase(Vec<Alias>),
    /// Revokes a grant for the caller's administrator. The text is its capability or its number.
    Revoke(String),
}

/// The encoded result of an [`Rpc`], or an errno with its explanation.
pub(crate) type RpcReply = Result<Vec<u8>, (u16, String)>;

/// How an [`Rpc::Export`] names the object that is to be exported.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Source {
    /// The object of this capability.
    Capability(String),
    /// The target of this existing portal of the caller's.
    Like(ObjectId),
}

/// One entry in the reply to [`Rpc::Exports`].
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct Export {
    /// The caller's portal that this export was made for.
    pub portal: ObjectId,
    pub edge: EdgeId,
    /// Whether the target is itself a portal, so that the caller could go directly to where it
    /// leads.
    pub is_detour: bool,
}

/// What a member is to do if a two-phase commit succeeds.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) enum Action {
    /// Commit its part of the user's transaction that has the same transaction id.
    Commit,
    /// Make a snapshot with this name.
    Snapshot(Vec<u8>),
    /// Free these indices, which the collector has proposed as garbage.
    Condemn(Vec<ObjectId>),
}

/// A member's reply to [`Rpc::Prepare`].
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum Vote {
    /// The member has prepared, and the commit's time must be no earlier than this instant. For
    /// [`Action::Condemn`] it also gives the number of indices, and their edges to and from other
    /// members.
    For(Instant, u64, Border),
    /// The transaction conflicts with another change, at this path.
    Conflict(String),
}

/// What the member that receives a moving tree is asked to do. All the requests of one move go over
/// one connection. Each round of copying is a `Begin`, some `Take`s and a `Finish`.
#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) enum MoveRequest {
    /// Starts to load a dump of the tree, which is either whole or has only the latest changes.
    /// `top` is the sender's number for the tree's top directory.
    Begin { top: ObjectId, is_whole: bool },
    /// The next bytes of the dump.
    Take(Vec<u8>),
    /// Commits the load.
    Finish,
    /// Returns an unused object number, for the portal of an `Exit`.
    Reserve,
    /// Makes a portal back to the sender, for an edge that leaves the tree. `names` is that edge's
    /// path from the top.
    Exit { names: Names, is_home: bool, portal: ObjectId, target_info: TargetInfo },
    /// Exports objects that can be reached from outside the tree. Each is given by its number on
    /// the sender and its path from the top. Replies once everything is durable.
    Entrances(Vec<(ObjectId, Names)>),
    /// Sets a quota on the top of the tree.
    Quota(Quota),
}

pub(crate) fn encode(value: &impl BorshSerialize) -> Result<Vec<u8>> {
    Ok(borsh::to_vec(value).or(Err(Errno::NOMEM))?)
}

/// Puts a result in the form that is sent. Of a fault, only its errno and its text survive.
pub(super) fn to_reply(done: Result<Vec<u8>>) -> RpcReply {
    done.map_err(|fault| (fault.errno().raw_os_error() as u16, fault.explanation()))
}
