//! The limits that all clients count against together.

use crate::base::limits::{self, Budget};

/// Counts the connections and fids (9P file handles) of the whole server. Each listener has its own
/// budget, so that TCP clients cannot shut out those of the Unix socket.
pub(crate) struct Budgets {
    unix_connections: Budget,
    tcp_connections: Budget,
    fids: Budget,
}

impl Default for Budgets {
    fn default() -> Self {
        Self {
            unix_connections: Budget::new(limits::CONNECTIONS),
            tcp_connections: Budget::new(limits::CONNECTIONS),
            fids: Budget::new(limits::FIDS),
        }
    }
}

impl Budgets {
    pub(crate) fn unix_connections(&self) -> &Budget {
        &self.unix_connections
    }

    pub(crate) fn tcp_connections(&self) -> &Budget {
        &self.tcp_connections
    }

    pub(crate) fn fids(&self) -> &Budget {
        &self.fids
    }

    /// How many connections are open, on both listeners.
    pub(crate) fn connections(&self) -> usize {
        self.unix_connections.used() + self.tcp_connections.used()
    }
}
