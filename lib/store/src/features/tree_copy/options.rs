//! What the caller of a tree copy supplies: where the copy goes, what it is for, and a [`Guard`]
//! that says what the user may do.

use crate::base::error::{Error, Result};
use crate::base::units::ObjectId;
use crate::format::attr::{Attr, Meta};
use crate::format::edge::Edge;
use crate::mvcc::step::Step;

/// The permission checks of a tree copy. The store knows nothing of users' rights, so it asks the
/// caller before it reads or changes an object, and an error fails the step. In each call, the step
/// is in the view that the object is in.
pub trait Guard {
    /// The caller's error type, which must be able to carry the store's errors too.
    type Error: From<Error>;

    /// Fails unless the user may read the bytes or the entries of an object of the source.
    fn read(&mut self, step: &mut Step<'_>, object: ObjectId) -> Result<(), Self::Error>;

    /// Fails unless the user may change the bytes or the entries of an object that existed before
    /// the copy began.
    fn change(&mut self, step: &mut Step<'_>, object: ObjectId) -> Result<(), Self::Error>;

    /// Fails unless the user may remove this entry of the destination.
    fn remove(&mut self, step: &mut Step<'_>, edge: &Edge) -> Result<(), Self::Error>;

    /// The owner, mode and times to give the copy of `source`. `existing` is present if an object
    /// is being reused. Returning `None` leaves that object's attributes as they are.
    fn meta(&mut self, source: &Attr, existing: Option<&Attr>)
    -> Result<Option<Meta>, Self::Error>;

    /// Whether the user may set or remove this extended attribute. If not, the copy skips it.
    fn may_set_xattr(&self, name: &[u8]) -> bool;

    /// Which stubs that lead out of the tree the user may copy as stubs.
    fn sharing(&self) -> Sharing;

    /// Whether the user can get at the entries of an index, and so could make links to them.
    fn may_reach(&mut self, _step: &mut Step<'_>, _index: ObjectId) -> Result<bool, Self::Error> {
        Ok(self.sharing() == Sharing::All)
    }

    /// Whether the user may set quotas, and may set keeps in a tree that has a quota.
    fn is_administrator(&self) -> bool {
        false
    }
}

/// Which of the stubs that lead out of the tree may be copied as stubs. Such a copy gives access to
/// the stub's target. Where that is not allowed the target is copied instead, or, if the stub was
/// made from a capability, the entry is left out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// No stub.
    None,
    /// Those that have not been removed since the instant of the source.
    Existing,
    /// Every stub whose target still exists.
    All,
}

/// What a tree copy is for. This decides whether it may replace anything, and the file class that
/// the copies get.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Makes new objects, under a name that must be free. The copy of an immutable file can be
    /// written once more.
    Clone,
    /// Replaces what is at the destination, reusing the objects that are there where it can.
    Restore,
    /// Like a clone, but each copy takes the class of its directory. If that is immutable, the copy
    /// cannot be written again.
    Attach,
}

/// Where the top of a copy goes.
#[derive(Clone)]
pub enum Destination {
    /// Under this name in this index.
    Name(ObjectId, Vec<u8>),
    /// Into an index that exists, which is itself made equal to the top of the source.
    Index(ObjectId),
}
