//! TODO

use crate::base::units::{ClientId, ObjectId};
use crate::engine::undo::UndoLog;
use crate::format::key::{Field, Parts, Space};

/// The objects that a step has changed in the present, each alone or with a name that it holds.
pub struct Changes<'a> {
    pub(crate) undo: &'a UndoLog,
    /// The client that knows of them already.
    pub author: Option<ClientId>,
}

impl Changes<'_> {
    pub fn each(&self, mut visit: impl FnMut(ObjectId, Option<&[u8]>)) {
        let keys = self.undo.keys().filter_map(|key| Parts::of(key));
        for parts in keys.filter(|parts| parts.space == Space::Object) {
            match parts.field {
                Field::Main => visit(parts.object, None),
                Field::Name => visit(parts.object, Some(parts.rest)),
                _ => {}
            }
        }
    }
}

/// Is called after each step that changes anything, with the store locked.
pub type Observer = Box<dyn Fn(&Changes<'_>) + Send + Sync>;
