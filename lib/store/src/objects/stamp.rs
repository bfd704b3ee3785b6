//! For each client that outlives a restart, the number of its last change. That is written in the
//! same step as the change, so it tells which changes a crash has kept.

use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space};
use crate::format::record::birth_of;
use crate::mvcc::step::Step;

/// Beyond this the stalest is forgotten, and after a restart its client takes all for lost.
const SESSIONS_MAX: usize = 4096;

pub type Session = [u8; 16];

fn key(session: &[u8]) -> Key {
    Key::new(Space::Stamp, ObjectId::default(), Field::Main).with(session)
}

/// A session's last stamp. One that is new gets its record now, so that a full store can still delete.
pub fn begin(step: &mut Step<'_>, session: &Session, may_write: bool) -> Result<u64> {
    let known = step.get(&key(session))?;
    if known.is_none() && may_write && !step.state().is_read_only() {
        let all = step.gather(&key(&[]), PREFIX_BYTES, SESSIONS_MAX, |key, value| {
            Ok((birth_of(value)?, key.to_vec()))
        })?;
        if let Some((_, stalest)) = all.iter().min().filter(|_| all.len() == SESSIONS_MAX) {
            step.delete(Key::from(&stalest[..]))?;
        }
        step.effects.uses_reserve = true;
        step.put(key(session), &0u64, &[])?;
    }
    Ok(known.unwrap_or_default())
}

/// Does nothing for a session that has no record.
pub fn set(step: &mut Step<'_>, session: &Session, stamp: u64) -> Result<()> {
    step.in_present(|step| {
        if step.get_bytes(&key(session))?.is_some() {
            step.put(key(session), &stamp, &[])
        } else {
            Ok(())
        }
    })
}

pub fn end(step: &mut Step<'_>, session: &Session) -> Result<()> {
    if step.get_bytes(&key(session))?.is_some() { step.delete(key(session)) } else { Ok(()) }
}
