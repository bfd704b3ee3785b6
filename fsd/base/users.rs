//! Users and groups, from the host's databases. A lookup may block, so one that is not cached makes
//! its request wait.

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

pub(crate) const NOBODY: Uid = Uid(65534);
const NOGROUP: Gid = Gid(65534);
/// How long a change to the databases can go unnoticed.
const LIFETIME: Duration = Duration::from_secs(5);
const ENTRIES_MAX: usize = 4096;

struct Cache<K, V>(Arc<Mutex<HashMap<K, (Instant, V)>>>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Eq + Hash + Send + 'static, V: Clone + Send + 'static> Cache<K, V> {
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

pub(crate) struct Account {
    /// The number, if the host has no name for it.
    pub name: String,
    pub primary: Gid,
    groups: Vec<Gid>,
}

#[derive(Default)]
pub(crate) struct Users {
    accounts: Cache<Uid, Arc<Account>>,
    group_names: Cache<Gid, Arc<str>>,
    uids: Cache<String, Option<Uid>>,
    gids: Cache<String, Option<Gid>>,
}

fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(&name[..name.len().min(256)]).into()
}

impl Users {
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

    pub(crate) fn is_member(&self, uid: Uid, gid: Gid) -> Result<bool> {
        Ok(self.account(uid)?.groups.contains(&gid))
    }

    pub(crate) fn group_name(&self, gid: Gid) -> Result<Arc<str>> {
        self.group_names.get(gid, |gid| {
            let group = unistd::Group::from_gid(gid.0.into()).ok().flatten();
            group.map_or(gid.to_string(), |group| group.name).into()
        })
    }

    /// The user with this name, or this number.
    pub(crate) fn uid(&self, name: &[u8]) -> Result<Option<Uid>> {
        self.uids.get(text(name), |name| {
            let user = unistd::User::from_name(name).ok().flatten();
            user.map(|user| user.uid.as_raw()).or(name.parse().ok()).map(Uid)
        })
    }

    pub(crate) fn gid(&self, name: &[u8]) -> Result<Option<Gid>> {
        self.gids.get(text(name), |name| {
            let group = unistd::Group::from_name(name).ok().flatten();
            group.map(|group| group.gid.as_raw()).or(name.parse().ok()).map(Gid)
        })
    }
}
