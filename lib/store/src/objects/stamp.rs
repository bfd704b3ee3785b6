//! Stamps: telling a client which of its changes have survived a crash of the server.
//!
//! A client that reconnects after a restart has a *session*, and numbers its changes. The number of
//! its last change, the *stamp*, is written in the same step as the change. So after a crash, the
//! stored stamp says exactly which changes were kept.

use crate::base::error::Result;
use crate::base::units::ObjectId;
use crate::format::key::{Field, Key, PREFIX_BYTES, Space};
use crate::format::record::birth_of;
use crate::mvcc::step::Step;

/// The most sessions that have records. To make room for another, the one that has been idle
/// longest is forgotten. After a restart, its client must assume that its unsynced changes are
/// lost.
const SESSIONS_MAX: usize = 4096;

/// The name that a client has chosen for its session.
pub type Session = [u8; 16];

fn key(session: &[u8]) -> Key {
    Key::new(Space::Stamp, ObjectId::default(), Field::Main).with(session)
}

/// Begins or resumes a session, and returns its last stamp, or 0 if it is new.
///
/// If `may_write`, a new session gets its record now. Setting a stamp then never takes more space,
/// so the client can still delete files in a full store.
pub fn begin(step: &mut Step<'_>, session: &Session, may_write: bool) -> Result<u64> {
    let known = step.get(&key(session))?;
    if known.is_none() && may_write && !step.state().is_read_only() {
        let all = step.gather(&key(&[]), PREFIX_BYTES, SESSIONS_MAX, |key, value| {
            Ok((birth_of(value)?, key.to_vec()))
        })?;
        if let Some((_, oldest)) = all.iter().min().filter(|_| all.len() == SESSIONS_MAX) {
            step.delete(Key::from(&oldest[..]))?;
        }
        step.effects.uses_reserve = true;
        step.put(key(session), &0u64, &[])?;
    }
    Ok(known.unwrap_or_default())
}

/// Records `stamp` as the session's last change. Call it in the step that makes the change. It does
/// nothing for a session that has no record.
pub fn set(step: &mut Step<'_>, session: &Session, stamp: u64) -> Result<()> {
    step.in_present(|step| {
        if step.get_bytes(&key(session))?.is_some() {
            step.put(key(session), &stamp, &[])
        } else {
            Ok(())
        }
    })
}

/// Forgets a session.
pub fn end(step: &mut Step<'_>, session: &Session) -> Result<()> {
    if step.get_bytes(&key(session))?.is_some() { step.delete(key(session)) } else { Ok(()) }
}
