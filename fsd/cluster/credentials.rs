//! Peer credentials: what one member tells another about the client that it attaches for. They are
//! sent as the aname of the Tattach.
//!
//! Invariants: a client never gains rights by being forwarded. Where a member of version 0.1.0
//! cannot be told of a limit on a right, that right is withheld.

use super::transactions;
use crate::{
    base::fault::{Result, require},
    namespace::{
        attach::{Credential, PeerClient},
        attachment::Attachment,
        portals::{self, Crossing, RemoteView},
    },
    services::{
        grants::authority::{Authority, Forwarding, GrantDigest},
        server::Server,
    },
};
use borsh::{BorshDeserialize, BorshSerialize};
use granta_store::{
    Instant, MemberId, ObjectId, RetainedBy, Uid, View, history::calendar, portal::Portal,
};
use granta_wire::{Errno, capability::Rights};
use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

/// How many edges between members one path may cross.
const HOPS_MAX: u8 = 8;

/// Who a client is and what it may do, as its own server tells the member that it is crossing to.
/// The order of the fields is the wire format.
#[derive(Clone, BorshSerialize, BorshDeserialize)]
pub(crate) struct PeerCredentials {
    /// The sender's portal that the client is crossing. `None` for the collector's tree.
    pub portal: Option<ObjectId>,
    /// What to attach, below the portal's target.
    pub path: Vec<u8>,
    pub view: RemoteView,
    pub uid: Uid,
    /// Whether a grant has fixed the user.
    pub is_pinned: bool,
    /// The bits of a [`Rights`].
    pub rights: u8,
    /// Used only if `details` is `None`.
    is_administrator: bool,
    /// Whether the client is a `granta mount`, which acts for many users.
    pub is_mount: bool,
    /// How many edges between members the client has crossed, including this one.
    pub hops: u8,
    /// Makes the attach fail unless its target is an empty directory. Removing a portal uses this.
    pub wants_empty: bool,
    /// An extension at the end of the message. `None` is encoded as no bytes at all.
    #[borsh(serialize_with = "put_details", deserialize_with = "take_details")]
    details: Option<AuthorityDetails>,
}

/// The part of an [`Authority`] that members of version 0.1.0 neither send nor accept.
#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct AuthorityDetails {
    /// The user who, besides root, counts as the administrator. `None` if nobody does.
    administrator: Option<Uid>,
    /// From when on the client may see history. It is wall-clock time, since each store has its own
    /// clock.
    since: Instant,
    /// A hash of the grants that the client has relied on to get here, if any.
    remote_grants: Option<GrantDigest>,
    /// Whether the client has said that its kernel checks Unix permissions.
    checks_permissions: bool,
}

fn put_details(details: &Option<AuthorityDetails>, out: &mut impl io::Write) -> io::Result<()> {
    details.iter().try_for_each(|details| details.serialize(out))
}

fn take_details(from: &mut impl io::Read) -> io::Result<Option<AuthorityDetails>> {
    let mut rest = Vec::new();
    from.read_to_end(&mut rest)?;
    (!rest.is_empty()).then(|| borsh::from_slice(&rest)).transpose()
}

/// Hashes the grants that an authority relies on here, together with those on earlier members.
fn remote_grants(server: &Server, authority: &Authority) -> Option<GrantDigest> {
    if authority.grants().next().is_none() {
        return authority.remote_grants();
    }
    let mut hash = ring::digest::Context::new(&ring::digest::SHA256);
    hash.update(&authority.remote_grants().unwrap_or_default().0);
    hash.update(&server.grants().keys().fingerprint.0);
    authority.grants().for_each(|grant| hash.update(&grant.0.to_le_bytes()));
    let digest = hash.finish();
    Some(GrantDigest(std::array::from_fn(|index| digest.as_ref()[index])))
}

impl PeerCredentials {
    /// The credentials with which `user` crosses a portal. Fails with ELOOP after too many
    /// crossings.
    pub(crate) fn new(
        server: &Server,
        user: &Attachment,
        Crossing { portal, since, .. }: Crossing,
    ) -> Result<Self> {
        let authority = &user.authority;
        let time_of = |at| calendar::time_of(server.store(), at);
        let hops = authority.forwarding.map_or(0, |forwarding| forwarding.hops);
        require(hops < HOPS_MAX, Errno::LOOP)?;
        // A client that relies on a grant here may not make grants there, since revoking this one
        // would not revoke those.
        let withheld =
            if authority.grants().next().is_some() { Rights::GRANT } else { Rights::NONE };
        Ok(Self {
            portal,
            path: Vec::new(),
            view: match user.view {
                View::Present => RemoteView::Present,
                View::Past(at, RetainedBy::Snapshot) => {
                    RemoteView::Snapshot(user.view_time.unwrap_or(at))
                }
                View::Past(at, _) => {
                    RemoteView::Time(user.view_time.unwrap_or_else(|| time_of(at)))
                }
                View::Draft(id) => RemoteView::Transaction(transactions::txid_of(server, id)?),
            },
            uid: user.uid,
            is_pinned: authority.uid.is_some(),
            rights: authority.rights.0 & !withheld.0,
            is_administrator: false,
            is_mount: user.client.is_mount.load(Relaxed),
            hops: hops + 1,
            wants_empty: false,
            details: Some(AuthorityDetails {
                administrator: authority.administrator,
                since: if portals::is_a_time(since) { time_of(since) } else { since },
                remote_grants: remote_grants(server, authority),
                checks_permissions: user.client.checks_permissions.load(Relaxed),
            }),
        })
    }

    /// The credentials for a member of version 0.1.0. A right that the details would have limited
    /// is withheld altogether.
    pub(crate) fn without_details(&self) -> Self {
        let Authority { administrator, since, .. } = self.authority();
        let withheld = if since > Instant::default() { Rights::HISTORY } else { Rights::NONE };
        let is_administrator =
            administrator.is_some_and(|administrator| [administrator, Uid(0)].contains(&self.uid));
        Self {
            rights: self.rights & !withheld.0,
            // An old member would treat every user of a mount as the user who attached.
            is_administrator: is_administrator && !self.is_mount,
            details: None,
            ..self.clone()
        }
    }

    /// The authority that these credentials give the client on the receiving member.
    pub(crate) fn authority(&self) -> Authority {
        let mut authority = Authority::without_grant(Rights(self.rights));
        let details = self.details.unwrap_or_else(|| {
            // An old member shows that its client relies on a grant only by withholding the right
            // to grant.
            let depends_on_grant = !authority.rights.includes(Rights::GRANT);
            AuthorityDetails {
                administrator: authority.administrator.filter(|_| self.is_administrator),
                since: if depends_on_grant { Instant::NEVER } else { Instant::default() },
                remote_grants: depends_on_grant.then(GrantDigest::default),
                checks_permissions: false,
            }
        });
        authority.forwarding =
            Some(Forwarding { hops: self.hops, remote_grants: details.remote_grants });
        authority.uid = self.is_pinned.then_some(self.uid);
        (authority.administrator, authority.since) = (details.administrator, details.since);
        authority
    }
}

/// Decodes the aname that `member` has sent for one of its clients, into a credential and a path.
pub(crate) fn read(
    server: &Arc<Server>,
    member: MemberId,
    aname: &[u8],
) -> Result<(Credential, Vec<u8>)> {
    let credentials: PeerCredentials = borsh::from_slice(aname).or(Err(Errno::PROTO))?;
    let authority = credentials.authority();
    let checks_permissions = credentials.details.is_some_and(|it| it.checks_permissions);
    let PeerCredentials { portal, path, view, uid, is_mount, wants_empty, .. } = credentials;
    let draft = match (view, portal) {
        (RemoteView::Transaction(txid), Some(id)) => {
            Some(transactions::view(server, txid, Portal { holder: member, id })?)
        }
        _ => None,
    };
    let peer = PeerClient {
        member,
        portal,
        uid,
        authority,
        is_mount,
        checks_permissions,
        view,
        draft,
        wants_empty,
    };
    Ok((Credential::PeerClient(peer), path))
}
