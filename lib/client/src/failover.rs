//! Connecting to whichever of several servers is active, and noticing when another has become so.
//!
//! Only a server that may serve agrees to Tversion, so the first to do that is the active one.
//!
//! Invariant: a silent connection is closed only if another server answers and its own does not. So a
//! slow request is never cut off, however long it takes.

use crate::{
    address::Address,
    connection::{Connection, Observer},
    dial::Stream,
    error::{Error, Result},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use granta_wire::capability::Fingerprint;
use std::{io, time::Duration};
use tokio::time::{Instant, sleep, timeout, timeout_at};

/// How long to wait for one of the servers to take over.
const SEARCH_TIME: Duration = Duration::from_secs(10);
const RETRY_DELAY: Duration = Duration::from_millis(25);
/// How long a request may go unanswered before the other servers are tried. A mount's long poll is
/// answered sooner than this.
const SILENCE: Duration = Duration::from_millis(1250);
const WATCH_PERIOD: Duration = Duration::from_millis(250);
/// How long a connection's own server has to answer, once another address has.
const SECOND_CHANCE: Duration = Duration::from_millis(200);

impl Address {
    /// Opens a stream to this address, or to the active server of a list. If that is TCP and `server`
    /// is given, the stream uses TLS, and the server must prove that it has the key with that
    /// fingerprint. A Unix socket and a vsock ignore `server`.
    pub async fn dial(&self, server: Option<Fingerprint>) -> Result<Box<dyn Stream>> {
        match &self.choices()[..] {
            [only] => only.dial_one(server).await,
            choices => find_active(choices, server).await?.0.dial_one(server).await,
        }
    }
}

impl Connection {
    /// Connects to `address`, and agrees on 9P2000.L. [`Address::dial`] says what `server` does. With
    /// a list of addresses, the connection closes by itself when another server has taken over.
    pub async fn open(address: &Address, server: Option<Fingerprint>) -> Result<Self> {
        let choices = address.choices();
        if let [only] = &choices[..] {
            return Self::open_one(only, server).await;
        }
        let (own, connection) = find_active(&choices, server).await?;
        tokio::spawn(watch(connection.observer(), own, choices, server));
        Ok(connection)
    }
}

/// Tries all the addresses at once, and again and again. It gives up at once if none has a standby
/// that could take over, or a server that has yet to answer.
async fn find_active(
    choices: &[Address],
    server: Option<Fingerprint>,
) -> Result<(Address, Connection)> {
    let attempt = async |place: usize, delay| {
        sleep(delay).await;
        (place, Connection::open_one(&choices[place], server).await)
    };
    let mut attempts =
        FuturesUnordered::from_iter((0..choices.len()).map(|place| attempt(place, Duration::ZERO)));
    let mut errors = Vec::from_iter(choices.iter().map(|_| None));
    let deadline = Instant::now() + SEARCH_TIME;
    while let Ok(Some((place, opened))) = timeout_at(deadline, attempts.next()).await {
        match opened {
            Ok(connection) => return Ok((choices[place].clone(), connection)),
            Err(error) => errors[place] = Some(error),
        }
        if errors.iter().all(|error| error.as_ref().is_some_and(is_hopeless)) {
            break;
        }
        attempts.push(attempt(place, RETRY_DELAY));
    }
    Err(explain(choices, errors))
}

/// A connection that is lost before Tversion is answered may have met a server that is changing roles.
fn is_hopeless(error: &Error) -> bool {
    !error.is_inactive() && !matches!(error, Error::Disconnected)
}

/// One error that says what was found at each address.
fn explain(choices: &[Address], errors: Vec<Option<Error>>) -> Error {
    let causes = choices.iter().zip(errors).map(|(choice, error)| match error {
        None => format!("{choice} does not answer"),
        Some(error) if error.is_inactive() => format!("{choice} is a standby, or is waiting"),
        Some(Error::Connect { cause, .. }) => format!("{choice}: {cause}"),
        Some(error) => format!("{choice}: {error}"),
    });
    let cause = io::Error::other(format!("none is active ({})", Vec::from_iter(causes).join("; ")));
    let Ok(address) = Vec::from_iter(choices.iter().map(Address::to_string)).join(",").parse();
    Error::Connect { address, cause }
}

/// Closes the connection, which is to `own`, once another of `choices` has taken over.
async fn watch(
    connection: Observer,
    own: Address,
    choices: Vec<Address>,
    server: Option<Fingerprint>,
) {
    let (mut last, mut since) = (None, Instant::now());
    while !connection.is_closed() {
        sleep(WATCH_PERIOD).await;
        let awaited = connection.awaited();
        if awaited.is_none() || awaited != last {
            (last, since) = (awaited, Instant::now());
        } else if since.elapsed() >= SILENCE
            && let Ok((active, _)) = find_active(&choices, server).await
        {
            // Two addresses may lead to the same server.
            let answers = active == own
                || matches!(
                    timeout(SECOND_CHANCE, Connection::open_one(&own, server)).await,
                    Ok(Ok(_))
                );
            if !answers && connection.awaited() == last {
                connection.close();
            }
            since = Instant::now();
        }
    }
}
