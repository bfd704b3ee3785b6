//! A cache of the host's user and group databases.
//!
//! A lookup in those may block, on LDAP for example. So a miss fails with [`Fault::RetryAfter`],
//! whose job fills the cache on another thread before the request is run again.

use super::fault::{Fault, Result};
use foldhash::HashMap;
use granta_store::{Gid, Uid};
use nix::unistd;
use parking_lot::Mutex;
use std::{
    ffi::CString,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

/// The conventional user with no privileges.
pub(crate) const NOBODY: Uid = Uid(65534);
/// The primary group of a user that the host does not know.
const NOGROUP: Gid = Gid(65534);
/// How long an entry is trusted, and so how long a change to the databases can go unnoticed.
const LIFETIME: Duration = Duration::from_secs(5);
/// A cache that reaches this size is emptied, since clients choose what is looked up.
const ENTRIES_MAX: usize = 4096;

/// The results of one kind of lookup, each with the time at which it was fetched.
struct Cache<K, V>(Arc<Mutex<HashMap<K, (Instant, V)>>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Eq + Hash + Send + 'static, V: Clone + Send + 'static> Cache<K, V> {
    /// Returns the cached value, or else a fault whose job calls `fetch` and caches the result.
    fn get(&self, key: K, fetch: fn(&K) -> V) -> Result<V> {
        if let Some((_, value)) = self.0.lock().get(&key).filter(|(at, _)| at.elapsed() < LIFETIME)
        {
            return Ok(value.clone());
        }
        let entries = self.0.clone();
        Err(Fault::RetryAfter(Box::new(move |_| {
            let value = fetch(&key);
            let mut entries = entries.lock();
            if entries.len() >= ENTRIES_MAX {
                entries.clear();
            }
            entries.insert(key, (Instant::now(), value));
            Ok(())
        })))
    }
}

/// What the host knows of one user.
pub(crate) struct Account {
    /// The login name, or the uid in decimal if the host has no name for it.
    pub name: String,
    /// The primary group.
    pub primary: Gid,
    /// Every group that the user is in, the primary one included.
    groups: Vec<Gid>,
}

/// Looks up users and groups. Any method may fail with [`Fault::RetryAfter`].
#[derive(Default)]
pub(crate) struct Users {
    accounts: Cache<Uid, Arc<Account>>,
    group_names: Cache<Gid, Arc<str>>,
    uids: Cache<String, Option<Uid>>,
    gids: Cache<String, Option<Gid>>,
}

/// Turns a name from a client into a cache key, cut to 256 bytes to bound the cache's memory.
fn cache_key(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(256)]).into()
}

impl Users {
    /// The account with this uid. An unknown user gets one that is in no group.
    pub(crate) fn account(&self, uid: Uid) -> Result<Arc<Account>> {
        self.accounts.get(uid, |uid| {
            let Ok(Some(user)) = unistd::User::from_uid(uid.0.into()) else {
                return Arc::new(Account {
                    name: uid.to_string(),
                    primary: NOGROUP,
                    groups: Vec::new(),
                });
            };
            let groups = CString::new(&*user.name)
                .ok()
                .and_then(|name| unistd::getgrouplist(&name, user.gid).ok());
            let groups =
                groups.unwrap_or(vec![user.gid]).into_iter().map(|gid| Gid(gid.as_raw())).collect();
            Arc::new(Account { name: user.name, primary: Gid(user.gid.as_raw()), groups })
        })
    }

    /// Whether the user is in the group.
    pub(crate) fn is_member(&self, uid: Uid, gid: Gid) -> Result<bool> {
        Ok(self.account(uid)?.groups.contains(&gid))
    }

    /// The group's name, or its gid in decimal if the host has no name for it.
    pub(crate) fn group_name(&self, gid: Gid) -> Result<Arc<str>> {
        self.group_names.get(gid, |gid| {
            let group = unistd::Group::from_gid(gid.0.into()).ok().flatten();
            group.map_or(gid.to_string(), |group| group.name).into()
        })
    }

    /// The user with this name. If there is none, the name is read as a decimal uid.
    pub(crate) fn uid(&self, name: &[u8]) -> Result<Option<Uid>> {
        self.uids.get(cache_key(name), |name| {
            let user = unistd::User::from_name(name).ok().flatten();
            user.map(|user| user.uid.as_raw()).or(name.parse().ok()).map(Uid)
        })
    }

    /// The group with this name. If there is none, the name is read as a decimal gid.
    pub(crate) fn gid(&self, name: &[u8]) -> Result<Option<Gid>> {
        self.gids.get(cache_key(name), |name| {
            let group = unistd::Group::from_name(name).ok().flatten();
            group.map(|group| group.gid.as_raw()).or(name.parse().ok()).map(Gid)
        })
    }
}
