//! A pair's metrics and health, from the status that either of its servers has.

use granta_service::metrics::Condition;
use granta_wire::pair::{Role, Status};

/// Each gauge's name, help and value.
pub(crate) fn gauges(pair: Option<&Status>) -> [(&'static str, &'static str, u64); 7] {
    let flag = |test: fn(&Status) -> bool| pair.is_some_and(test).into();
    [
        ("granta_pair", "1 if the server is one of a pair.", flag(|_| true)),
        (
            "granta_pair_active",
            "1 on the server of a pair that serves.",
            flag(|pair| pair.role == Role::Active),
        ),
        ("granta_pair_standby", "1 on a standby.", flag(|pair| pair.role == Role::Standby)),
        (
            "granta_pair_current",
            "1 while the standby is connected and could take over.",
            flag(|pair| pair.current && pair.connected),
        ),
        ("granta_pair_epoch", "The epoch of the pair's record.", pair.map_or(0, |pair| pair.epoch)),
        (
            "granta_pair_lag_seconds",
            "For how long the standby has not been current.",
            pair.map_or(0, |pair| pair.lag_seconds),
        ),
        (
            "granta_pair_lag_bytes",
            "What is left to copy to a standby that is being brought up to date.",
            pair.and_then(|pair| pair.lag_bytes).unwrap_or(0),
        ),
    ]
}

/// The pair's problem, for the health check.
pub(crate) fn condition(pair: &Status) -> Option<Condition> {
    match pair {
        Status { role: Role::Paused, .. } => {
            Some(Condition::Failed("the server has no lease, and may not serve"))
        }
        Status { connected: false, .. } => {
            Some(Condition::Degraded("the active server and the standby are not connected"))
        }
        Status { current: false, .. } => Some(Condition::Degraded("the standby is not current")),
        _ => None,
    }
}
