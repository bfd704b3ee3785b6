//! The objects that are delegated, and the space that has been promised to their holders.
//!
//! Invariants: an object has at most one holder, and is listed in that holder's [`Delegation`].

use crate::base::charge::Charge;
use crate::base::units::{ClientId, ObjectId};
use crate::base::would_block::{WaitFor, WouldBlock};
use foldhash::{HashMap, HashSet};

/// The least credit that making an object takes. So credit also bounds how many can be made.
pub const OBJECT_CREDIT: u64 = 8 << 10;

/// What one client holds.
#[derive(Default)]
pub(crate) struct Delegation {
    pub objects: HashSet<ObjectId>,
    /// The bytes that its changes may still take, of the store and of each of `accounts`.
    pub credit: u64,
    /// The quota accounts of its objects.
    pub accounts: Vec<ObjectId>,
}

#[derive(Default)]
pub(crate) struct Delegations {
    holders: HashMap<ObjectId, ClientId>,
    pub by_holder: HashMap<ClientId, Delegation>,
}

impl Delegations {
    pub(crate) fn holder(&self, object: ObjectId) -> Option<ClientId> {
        self.holders.get(&object).copied()
    }

    pub(crate) fn add(&mut self, holder: ClientId, object: ObjectId) {
        let earlier = self.holders.insert(object, holder);
        debug_assert!(earlier.is_none_or(|earlier| earlier == holder), "an object has two holders");
        self.by_holder.entry(holder).or_default().objects.insert(object);
    }

    pub(crate) fn remove(&mut self, holder: ClientId) {
        for object in self.by_holder.remove(&holder).unwrap_or_default().objects {
            self.holders.remove(&object);
        }
        if self.holders.is_empty() {
            self.holders.shrink_to_fit();
        }
    }

    /// The credit of all holders together.
    pub(crate) fn credit(&self) -> u64 {
        self.by_holder.values().map(|delegation| delegation.credit).sum()
    }

    /// The most that the holders' credit can still add to an account.
    pub(crate) fn promised(&self, account: ObjectId) -> Charge {
        let holders = self.by_holder.values().filter(|held| held.accounts.contains(&account));
        Self::worst_charge(account, holders.map(|held| held.credit).sum())
    }

    /// The most that `credit` can add to an account.
    pub(crate) fn worst_charge(account: ObjectId, credit: u64) -> Charge {
        let (bytes, objects) = (credit.cast_signed(), (credit / OBJECT_CREDIT).cast_signed());
        Charge { account, bytes, objects, draft: None }
    }

    /// Fails, so that the step waits for a recall, if anything is delegated.
    pub(crate) fn await_all(&self) -> Result<(), WouldBlock> {
        if self.by_holder.is_empty() { Ok(()) } else { Err(WouldBlock::new(WaitFor::Recall(None))) }
    }
}
