//! Telling an observer what each step has changed. The server uses this to invalidate the caches of
//! its clients.

use crate::base::units::{ClientId, ObjectId};
use crate::engine::undo::UndoLog;
use crate::format::key::{Field, Key, Parts, Space};

/// The objects and names that one step has changed in the present.
pub struct Changes<'a> {
    /// The step's undo log, which has the key of every record that it wrote.
    pub(crate) undo: &'a UndoLog,
    /// Keys that a commit has changed, although its records are not in place yet.
    pub(crate) announced: &'a [Key],
    /// The client that made the changes, and so need not be told of them.
    pub author: Option<ClientId>,
}

impl Changes<'_> {
    /// Calls `visit` with `(object, None)` for each change of an object's attributes, and with
    /// `(index, Some(name))` for each change of a name. The same pair may come more than once.
    pub fn each(&self, mut visit: impl FnMut(ObjectId, Option<&[u8]>)) {
        let keys = self.undo.keys().chain(self.announced).filter_map(|key| Parts::of(key));
        for parts in keys.filter(|parts| parts.space == Space::Object) {
            match parts.field {
                Field::Main => visit(parts.object, None),
                Field::Name => visit(parts.object, Some(parts.rest)),
                _ => {}
            }
        }
    }
}

/// A callback for each step that changes anything. It runs with the store's main lock held, so it
/// must be quick and must not use the store.
pub type Observer = Box<dyn Fn(&Changes<'_>) + Send + Sync>;
