//! What a member tells another of the client that it attaches for. It is the aname, on their connections.

use super::transactions;
use crate::{
    base::fault::{Result, require},
    namespace::{
        attach::{Credential, Visitor},
        attachment::Attachment,
        portals::{self, Crossing, Scene},
    },
    services::{
        grants::authority::{Authority, Lineage, Visit},
        server::Server,
    },
};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{
    Instant, Keeper, MemberId, ObjectId, Uid, View, history::calendar, portal::Portal,
};
use granta_wire::{Errno, capability::Rights};
use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

/// The edges between servers that one path may cross.
const HOPS_MAX: u8 = 8;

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
    /// Heeded only if there is no rider.
    is_steward: bool,
    pub is_mount: bool,
    pub hops: u8,
    /// The attach then fails unless it is of an empty directory.
    pub wants_empty: bool,
    #[borsh(serialize_with = "put_rider", deserialize_with = "take_rider")]
    rider: Option<Rider>,
}

/// The part of an [`Authority`] that members of version 0.1.0 neither send nor take.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct Rider {
    steward: Option<Uid>,
    /// By the host's clock, as is the time of a scene.
    since: Instant,
    lineage: Option<Lineage>,
}

fn put_rider(rider: &Option<Rider>, out: &mut impl io::Write) -> io::Result<()> {
    rider.iter().try_for_each(|rider| rider.serialize(out))
}

fn take_rider(from: &mut impl io::Read) -> io::Result<Option<Rider>> {
    let mut rest = Vec::new();
    from.read_to_end(&mut rest)?;
    (!rest.is_empty()).then(|| borsh::from_slice(&rest)).transpose()
}

/// Adds this server's grants to those that an authority has relied on elsewhere.
fn lineage(server: &Server, authority: &Authority) -> Option<Lineage> {
    if authority.grants().next().is_none() {
        return authority.lineage();
    }
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    hash.update(&authority.lineage().unwrap_or_default().0);
    hash.update(&server.grants().keys().fingerprint.0);
    authority.grants().for_each(|grant| hash.update(&grant.0.to_le_bytes()));
    let digest = hash.finish();
    Some(Lineage(std::array::from_fn(|index| digest.as_ref()[index])))
}

impl Passport {
    pub fn new(
        server: &Server,
        holder: &Attachment,
        Crossing { portal, since, .. }: Crossing,
    ) -> Result<Self> {
        let authority = &holder.authority;
        let time_of = |at| calendar::time_of(server.store(), at);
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
                View::Past(at, _) => Scene::Time(holder.moment.unwrap_or_else(|| time_of(at))),
                View::Draft(id) => Scene::Transaction(transactions::ballot_of(server, id)?),
            },
            uid: holder.uid,
            is_pinned: authority.uid.is_some(),
            rights: authority.rights.0 & !withheld.0,
            is_steward: false,
            is_mount: holder.client.is_mount.load(Relaxed),
            hops: hops + 1,
            wants_empty: false,
            rider: Some(Rider {
                steward: authority.steward,
                since: if portals::is_a_time(since) { time_of(since) } else { since },
                lineage: lineage(server, authority),
            }),
        })
    }

    /// For a member that takes no rider. What the rider would have limited is withheld whole.
    pub fn without_rider(&self) -> Self {
        let Authority { steward, since, .. } = self.authority();
        let withheld = if since > Instant::default() { Rights::HISTORY } else { Rights::NONE };
        let is_steward = steward.is_some_and(|steward| [steward, Uid(0)].contains(&self.uid));
        Self {
            rights: self.rights & !withheld.0,
            // That member would take every user of a mount for the one that attached.
            is_steward: is_steward && !self.is_mount,
            rider: None,
            ..self.clone()
        }
    }

    /// What the client brings to the member that it comes to.
    pub fn authority(&self) -> Authority {
        let mut authority = Authority::inherent(Rights(self.rights));
        let rider = self.rider.unwrap_or_else(|| {
            // All that tells of a grant on the way is that the right to grant has been withheld.
            let is_borrowed = !authority.rights.includes(Rights::GRANT);
            Rider {
                steward: authority.steward.filter(|_| self.is_steward),
                since: if is_borrowed { Instant::NEVER } else { Instant::default() },
                lineage: is_borrowed.then(Lineage::default),
            }
        });
        authority.visit = Some(Visit { hops: self.hops, lineage: rider.lineage });
        authority.uid = self.is_pinned.then_some(self.uid);
        (authority.steward, authority.since) = (rider.steward, rider.since);
        authority
    }
}

/// Takes apart the aname that `member` has sent for one of its clients, into a credential and a path.
pub fn read(server: &Arc<Server>, member: MemberId, aname: &[u8]) -> Result<(Credential, Vec<u8>)> {
    let passport: Passport = borsh::from_slice(aname).or(Err(Errno::PROTO))?;
    let authority = passport.authority();
    let Passport { portal, path, scene, uid, is_mount, wants_empty, .. } = passport;
    let draft = match (scene, portal) {
        (Scene::Transaction(ballot), Some(id)) => {
            Some(transactions::view(server, ballot, Portal { holder: member, id })?)
        }
        _ => None,
    };
    let visitor = Visitor { member, portal, uid, authority, is_mount, scene, draft, wants_empty };
    Ok((Credential::Visitor(visitor), path))
}
