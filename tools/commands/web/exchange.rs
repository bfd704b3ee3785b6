//! What a handler takes and gives: a handle on the store's root, and an answer or a failure.

use crate::{
    client::ctl::{self, ControlCommand},
    session::reconnecting::Reconnecting,
};
use axum::{
    Json,
    extract::FromRequestParts,
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use granta_client::{Error, Node};
use granta_wire::Errno;
use std::{fmt::Display, sync::Arc};

pub(super) type Answer<T> = Result<Json<T>, Failure>;

/// A handle on the top directory that the user can see. It lasts for one request.
pub(super) struct Root(pub Node);

impl FromRequestParts<Arc<Reconnecting>> for Root {
    type Rejection = Failure;

    async fn from_request_parts(_: &mut Parts, link: &Arc<Reconnecting>) -> Result<Self, Failure> {
        let root = link.root().await;
        root.map(Self).map_err(|error| Failure::new(StatusCode::SERVICE_UNAVAILABLE, error))
    }
}

impl Root {
    /// Like [`ctl::open_stream`], for a command about the root or the whole store. A failure keeps
    /// its error number as well as its words, so the page can tell a lack of rights from a fault.
    pub(super) async fn start<C: ControlCommand>(&self, command: &C) -> Result<Node, Failure> {
        let ctl = ctl::open(&self.0).await?;
        let Err(error) = ctl.write(0, &command.to_line()).await else { return Ok(ctl) };
        let mut failure = Failure::from(error);
        if let Err(words) = ctl::read_outcome::<C>(&ctl, Ok(())).await {
            failure.words = words.to_string();
        }
        Err(failure)
    }

    /// Runs such a command, and reads its answer.
    pub(super) async fn ask<C: ControlCommand>(&self, command: &C) -> Result<C::Answer, Failure> {
        Ok(ctl::read_outcome::<C>(&self.start(command).await?, Ok(())).await?)
    }
}

/// Why a request failed. It is sent as plain text, which the page shows as it is.
pub(super) struct Failure {
    status: StatusCode,
    words: String,
}

impl Failure {
    pub(super) fn new(status: StatusCode, words: impl Display) -> Self {
        Self { status, words: words.to_string() }
    }
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        let error = error.into();
        let status = match error.downcast_ref() {
            Some(Error::Refused(Errno::NOENT | Errno::NOTDIR)) => StatusCode::NOT_FOUND,
            Some(Error::Refused(Errno::ACCESS | Errno::PERM | Errno::ROFS)) => {
                StatusCode::FORBIDDEN
            }
            // A control command explains its failure in words alone.
            Some(Error::Refused(_)) | None => StatusCode::CONFLICT,
            Some(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, format_args!("{error:#}"))
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, self.words).into_response()
    }
}
