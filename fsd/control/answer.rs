//! The JSON object that a client reads from `ctl` after a command.

use crate::{
    base::{
        fault::{Fault, Result},
        json::json,
    },
    namespace::ctl::{Ctl, Stream},
};
use granta_wire::report::Outcome;
use serde::Serialize;
use std::sync::Arc;

/// Writes the JSON, given the text for its `error` field.
type Render = Box<dyn FnOnce(Option<String>) -> Vec<u8> + Send>;

/// What a handler has to report. If it sets nothing, the answer is `{}`, or only an `error`.
#[derive(Default)]
pub(crate) struct Answer {
    render: Option<Render>,
    /// What is to be read in place of the JSON, if the command succeeds.
    stream: Option<Arc<dyn Stream>>,
}

#[derive(Serialize)]
struct WithError<T> {
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(flatten)]
    fields: T,
}

impl Answer {
    /// Answers with the fields of any struct. If the command then fails, `error` is added to them.
    ///
    /// The commands of version 0.1.0 pass an [`Outcome`]. That type cannot grow, so a later command
    /// passes one of its own.
    pub(crate) fn set(&mut self, fields: impl Serialize + Send + 'static) {
        self.render = Some(Box::new(|error| json(&WithError { error, fields })));
    }

    /// Like [`Self::set`], for fields that already say what went wrong. No `error` is added.
    pub(crate) fn set_verbatim(&mut self, fields: impl Serialize + Send + 'static) {
        self.render = Some(Box::new(move |_| json(&fields)));
    }

    /// Answers with a stream, from background work.
    pub(crate) fn set_stream(&mut self, stream: Arc<dyn Stream>) {
        self.stream = Some(stream);
    }

    /// Makes this what `ctl` reads as, and passes on `done`, which is how the command ended.
    pub(crate) fn publish(self, ctl: &Ctl, done: Result<()>) -> Result<()> {
        if done.is_ok() && self.stream.is_some() {
            ctl.unread().replace(Vec::new());
            ctl.set_stream(self.stream);
            return done;
        }
        let error = done.as_ref().err().map(Fault::explanation);
        ctl.unread().replace(match self.render {
            Some(render) => render(error),
            None => json(&Outcome { error, ..Outcome::default() }),
        });
        done
    }

    /// Like [`Self::publish`], ahead of a stream. If nothing has been set, the stream comes first.
    pub(crate) fn publish_if_set(self, ctl: &Ctl) {
        ctl.unread().replace(self.render.map_or_else(Vec::new, |render| render(None)));
    }
}
