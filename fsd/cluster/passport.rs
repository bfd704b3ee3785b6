//! What a member tells another of the client that it attaches for. It is the aname, on their connections.

use super::transactions;
use crate::{
    fault::{Result, require},
    namespace::Attachment,
    server::Server,
};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{Instant, Keeper, MemberId, ObjectId, Uid, View, doubt::Ballot};
use granta_wire::{Errno, capability::Rights};
use std::sync::atomic::Ordering::Relaxed;

/// The edges between servers that one path may cross.
const HOPS_MAX: u8 = 8;

/// Where a place leads that is on another server.
#[derive(Clone, Copy)]
pub struct Crossing {
    pub member: MemberId,
    /// `None` for the collector's tree.
    pub portal: Option<ObjectId>,
}

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
pub enum Scene {
    Present,
    Time(Instant),
    /// The one that was made at this time.
    Snapshot(Instant),
    Transaction(Ballot),
}

#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub struct Passport {
    pub portal: Option<ObjectId>,
    /// What to attach, below the portal's target.
    pub path: Vec<u8>,
    pub scene: Scene,
    pub uid: Uid,
    /// Whether a grant has fixed the user.
    pub is_pinned: bool,
    pub rights: u8,
    pub is_steward: bool,
    pub is_mount: bool,
    pub hops: u8,
    /// The attach then fails unless it is of an empty directory.
    pub wants_empty: bool,
}

impl Passport {
    pub fn new(server: &Server, holder: &Attachment, portal: Option<ObjectId>) -> Result<Self> {
        let authority = &holder.authority;
        let hops = authority.visit.map_or(0, |visit| visit.hops);
        require(hops < HOPS_MAX, Errno::LOOP)?;
        // A grant made there would not end with those that this rests on.
        let withheld =
            if authority.grants().next().is_some() { Rights::GRANT } else { Rights::NONE };
        Ok(Self {
            portal,
            path: Vec::new(),
            scene: match holder.view {
                View::Present => Scene::Present,
                View::Past(at, Keeper::Snapshot) => Scene::Snapshot(holder.moment.unwrap_or(at)),
                View::Past(at, _) => Scene::Time(holder.moment.unwrap_or(at)),
                View::Draft(id) => Scene::Transaction(transactions::ballot_of(server, id)?),
            },
            uid: holder.uid,
            is_pinned: authority.uid.is_some(),
            rights: authority.rights.0 & !withheld.0,
            is_steward: holder.is_steward(),
            is_mount: holder.client.is_mount.load(Relaxed),
            hops: hops + 1,
            wants_empty: false,
        })
    }
}
