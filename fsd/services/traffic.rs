//! The Prometheus metrics that are updated as requests are served.

use granta_wire::message::Request;
use metrics::{Counter, Histogram, counter, describe_counter, describe_histogram, histogram};
use std::time::Duration;

/// The metrics of one type of request.
struct Operation {
    requests: Counter,
    errors: Counter,
    latency: Histogram,
}

/// Handles to the metrics, looked up once so that a request need not find them by name.
pub(crate) struct Traffic {
    /// Indexed by 9P message type. `None` for a number that is not a request.
    operations: Vec<Option<Operation>>,
    pub(super) read_bytes: Counter,
    pub(super) written_bytes: Counter,
    pub(super) protocol_errors: Counter,
    pub(super) forwarded: Counter,
}

/// Registers a counter with its help text.
pub(crate) fn described(name: &'static str, help: &'static str) -> Counter {
    describe_counter!(name, help);
    counter!(name)
}

impl Traffic {
    /// Registers every metric, so that each is reported from the start, even at zero.
    pub(crate) fn register() -> Self {
        describe_counter!("granta_requests_total", "Requests answered.");
        describe_counter!("granta_request_errors_total", "Requests answered with an error.");
        describe_histogram!(
            "granta_request_duration_seconds",
            "Time from a request's arrival to its reply."
        );
        let operation = |kind: u8| {
            let (_, name) = Request::KINDS.iter().find(|(known, _)| *known == kind)?;
            let labels = [("op", name.to_lowercase())];
            Some(Operation {
                requests: counter!("granta_requests_total", &labels),
                errors: counter!("granta_request_errors_total", &labels),
                latency: histogram!("granta_request_duration_seconds", &labels),
            })
        };
        Self {
            operations: (0..=u8::MAX).map(operation).collect(),
            read_bytes: described("granta_read_bytes_total", "Bytes returned by reads."),
            written_bytes: described("granta_written_bytes_total", "Bytes accepted by writes."),
            forwarded: described(
                "granta_forwarded_requests_total",
                "Requests sent on to another member, not counting path lookups.",
            ),
            protocol_errors: described(
                "granta_protocol_errors_total",
                "Connections closed for breaking the protocol.",
            ),
        }
    }

    /// Counts an answered request of the message type `kind`.
    pub(crate) fn record(&self, kind: u8, latency: Duration, succeeded: bool) {
        if let Some(operation) = &self.operations[usize::from(kind)] {
            operation.requests.increment(1);
            operation.errors.increment((!succeeded).into());
            operation.latency.record(latency);
        }
    }
}
