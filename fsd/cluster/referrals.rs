//! Referrals, by which a mount that reaches a directory here through another member may come to
//! this server itself.
//!
//! The mount sends Trefer on a fid that its own server forwards. The answer is a secret, with which
//! the mount can attach here and get exactly the authority of that fid.
//!
//! Invariants: a referral ends when that fid is clunked, when the other member's connection closes,
//! or when it has not been renewed. So it outlives no grant that the mount relies on there.

use super::membership::{ClusterService, HasMembership, Referral};
use crate::{
    base::fault::{Result, require},
    namespace::{attachment::Attachment, handle::Handle, remote, rights},
    services::{mounts::digest, server::Server},
};
use foldhash::HashMap;
use granta_store::{ClientId, View};
use granta_wire::{
    Errno, Fid,
    capability::Rights,
    extension::{Key, REFERRAL},
};
use parking_lot::MutexGuard;
use ring::rand::{SystemRandom, generate};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tokio::time::Instant;

/// How the aname of a referral starts.
const PREFIX: &str = "granta-referral_";
/// The most referrals at once.
const REFERRALS_MAX: usize = 4096;

/// What the answer to a Trefer says.
pub(super) struct Directions {
    pub address: String,
    pub key: Key,
    pub aname: String,
}

fn referrals(server: &Server) -> MutexGuard<'_, HashMap<(ClientId, Fid), Referral>> {
    ClusterService::of(server).referrals.lock()
}

/// Makes or renews the referral for a forwarded fid.
pub(super) fn refer(server: &Arc<Server>, fid: Fid, handle: &Handle) -> Result<Directions> {
    let forwarded = &handle.attachment;
    forwarded.authority.confirm().and(rights::has(forwarded, Rights::READ))?;
    require(remote::is_root(handle) && forwarded.view == View::Present, Errno::INVAL)?;
    let (id, me) = ((forwarded.client.id, fid), server.membership()?.me.record());
    let (mut all, expires) = (referrals(server), Instant::now() + REFERRAL);
    if !all.contains_key(&id) {
        require(all.len() < REFERRALS_MAX, Errno::NFILE)?;
        let secret: Key = generate(&SystemRandom::new()).or(Err(Errno::IO))?.expose();
        let aname = format!("{PREFIX}{:032x}", u128::from_le_bytes(secret));
        let mut attachment = Attachment::clone(forwarded);
        attachment.authority.referral = Some(Arc::new(AtomicBool::new(false)));
        all.insert(id, Referral { aname, attachment: attachment.into(), expires });
        tokio::spawn(end_when_expired(server.clone(), id));
    }
    let referral = all.get_mut(&id).ok_or(Errno::IO)?;
    referral.expires = expires;
    let address = Vec::from_iter([me.address].into_iter().chain(me.standby)).join(",");
    Ok(Directions { address, key: me.key, aname: referral.aname.clone() })
}

async fn end_when_expired(server: Arc<Server>, id: (ClientId, Fid)) {
    let expiry = || referrals(&server).get(&id).map(|referral| referral.expires);
    while let Some(expires) = expiry().filter(|&expires| expires > Instant::now()) {
        tokio::time::sleep_until(expires).await;
    }
    end(&server, id.0, Some(id.1));
}

/// The attachment that an aname stands for, if it is a referral's. Fails if that has ended.
pub(super) fn redeem(server: &Server, aname: &[u8]) -> Result<Option<Arc<Attachment>>> {
    if !aname.starts_with(PREFIX.as_bytes()) {
        return Ok(None);
    }
    // Comparing digests keeps the time taken from revealing a secret.
    let (all, wanted) = (referrals(server), digest(aname));
    let found = all.values().find(|referral| digest(referral.aname.as_bytes()) == wanted);
    Ok(Some(found.ok_or(Errno::KEYREVOKED)?.attachment.clone()))
}

/// Ends the referral of one fid of a forwarded client, or with `None` of all its fids.
pub(super) fn end(server: &Server, client: ClientId, fid: Option<Fid>) {
    let mut all = referrals(server);
    let ended = match fid {
        Some(fid) => Vec::from_iter(all.remove(&(client, fid))),
        None => all.extract_if(|id, _| id.0 == client).map(|(_, referral)| referral).collect(),
    };
    for flag in ended.iter().flat_map(|referral| &referral.attachment.authority.referral) {
        flag.store(true, Ordering::Release);
        server.grants().announce_ending();
    }
}
