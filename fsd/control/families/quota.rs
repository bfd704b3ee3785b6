//! `quota`: limits the bytes and the objects of a tree.

use crate::{
    base::fault::{Fault, Result, require},
    control::family::{Family, Invocation, Next, text},
    namespace::{attachment::Attachment, rights},
};
use granta_store::account;
use granta_wire::{
    Errno,
    control::{BadCommand, Limit},
};

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    /// For each limit, `None` leaves it as it is, and `Limit(None)` removes it.
    bytes: Option<Limit>,
    objects: Option<Limit>,
}

impl Family for Command {
    const USAGES: &[&str] = &["quota PATH [bytes=SIZE|none] [objects=NUMBER|none]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, ref options @ ..] = *words else { return Ok(None) };
        let (mut bytes, mut objects) = (None, None);
        for option in options {
            match text(option).split_once('=') {
                Some(("bytes", value)) if bytes.is_none() => bytes = Some(Limit::bytes(value)?),
                Some(("objects", value)) if objects.is_none() => {
                    objects = Some(Limit::objects(value)?)
                }
                _ => return Ok(None),
            }
        }
        Ok(Some(Self { path: path.into(), bytes, objects }))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::tree_administrator(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let start = invocation.start();
        let top = invocation.step(|cx, gate| {
            let top = gate.resolve(cx, start, &self.path)?.index()?;
            account::set_quota(cx.step, top, |quota| {
                quota.bytes = self.bytes.map_or(quota.bytes, |limit| limit.0);
                quota.objects = self.objects.map_or(quota.objects, |limit| limit.0);
            })?;
            Ok(top)
        })?;
        // What the tree holds already has to be charged to the account.
        Ok(Next::background(move |server, cancel, _| {
            let is_whole = account::adopt_tree(server.store(), top, server.paced(cancel))?;
            require(is_whole, Errno::INTR).and(server.store().sync().map_err(Fault::from))
        }))
    }
}
