//! Tells a client that floods the store from one that does not, so that the store can make the first
//! wait for the disk and let the second through.

use super::requests::mostly_reads;
use crate::namespace::call::Load;
use granta_store::RetryState;
use granta_wire::message::Request;

/// A request of this size is part of a flood.
const LARGE_BYTES: usize = 16 << 10;
/// So is one that has this much of the client's other requests waiting with it.
const COMPANY_BYTES: usize = 1 << 10;
/// The most that a client may send in floods between two fsyncs, and still count as light.
const LIGHT_BYTES: usize = 128 << 10;

/// What one connection has asked for lately.
#[derive(Default)]
pub(super) struct Demand {
    /// The bytes of changes that have come in floods since its last fsync.
    flooded_bytes: usize,
}

impl Demand {
    /// Notes a new request of `bytes`, and says how its steps are to run. `other_bytes` is the size
    /// of the client's other requests that came with it or are parked.
    pub(super) fn note(
        &mut self,
        request: &Request<'_>,
        bytes: usize,
        other_bytes: usize,
    ) -> RetryState {
        if mostly_reads(request) {
            RetryState::for_reading()
        } else if bytes >= LARGE_BYTES || other_bytes >= COMPANY_BYTES {
            self.flooded_bytes = self.flooded_bytes.saturating_add(bytes);
            RetryState::for_flood()
        } else {
            RetryState::default()
        }
    }

    /// How a request is to wait for the disk. `is_alone` says that the server has no other.
    pub(super) fn load(&mut self, request: &Request<'_>, is_alone: bool) -> Load {
        let is_light = self.flooded_bytes <= LIGHT_BYTES;
        if let Request::Fsync { .. } = request {
            self.flooded_bytes = 0;
        }
        match (is_alone, is_light) {
            (true, _) => Load::Alone,
            (_, true) => Load::Light,
            _ => Load::Heavy,
        }
    }
}
