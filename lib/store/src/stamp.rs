//! For each client that outlives a restart, the number of its last change. That is written in the
//! same step as the change, so it tells which changes a crash has kept.

use crate::{
    ClientId, ObjectId, Result, Txn,
    catalog::{
        Key, birth_of,
        key::{Field, PREFIX_BYTES, Parts, Space},
    },
    txn::Undo,
};

/// Beyond this the stalest is forgotten, and after a restart its client takes all for lost.
const SESSIONS_MAX: usize = 4096;

pub type Session = [u8; 16];

fn key(session: &[u8]) -> Key {
    Key::new(Space::Stamp, ObjectId::default(), Field::Main).with(session)
}

/// A session's last stamp. One that is new gets its record now, so that a full store can still delete.
pub fn begin(tx: &mut Txn<'_>, session: &Session, may_write: bool) -> Result<u64> {
    let known = tx.get(&key(session))?;
    if known.is_none() && may_write && !tx.state.read_only {
        let all = tx.gather(&key(&[]), PREFIX_BYTES, SESSIONS_MAX, |key, value| {
            Ok((birth_of(value)?, key.to_vec()))
        })?;
        if let Some((_, stalest)) = all.iter().min().filter(|_| all.len() == SESSIONS_MAX) {
            tx.delete(Key::from(&stalest[..]))?;
        }
        tx.uses_reserve = true;
        tx.put(key(session), &0u64, &[])?;
    }
    Ok(known.unwrap_or_default())
}

/// Does nothing for a session that has no record.
pub fn set(tx: &mut Txn<'_>, session: &Session, stamp: u64) -> Result<()> {
    tx.through(crate::view::Lens::default(), |tx| {
        if tx.get_bytes(&key(session))?.is_some() {
            tx.put(key(session), &stamp, &[])
        } else {
            Ok(())
        }
    })
}

pub fn end(tx: &mut Txn<'_>, session: &Session) -> Result<()> {
    if tx.get_bytes(&key(session))?.is_some() { tx.delete(key(session)) } else { Ok(()) }
}

/// The objects that a step has changed in the present, each alone or with a name that it holds.
pub struct Changes<'a> {
    pub(crate) undo: &'a [Undo],
    /// The client that knows of them already.
    pub author: Option<ClientId>,
}

impl Changes<'_> {
    pub fn each(&self, mut visit: impl FnMut(ObjectId, Option<&[u8]>)) {
        let keys = self.undo.iter().filter_map(|undo| {
            if let Undo::Record { key, .. } = undo { Parts::of(key) } else { None }
        });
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
