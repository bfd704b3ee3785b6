//! Gives an object the bytes, the attributes and the settings of its source.

use super::{Graft, Guard, Pair, Purpose, Task};
use crate::{
    Instant, Refusal, Result, Txn, View,
    account::{self, Quota},
    catalog::{Extent, Holding},
    class::Class,
    draft::Overlay,
    file,
    index::settings::{self, Setting},
    object::{self, Attr},
    objects::{Layer, pages},
    sabotage::Sabotage,
    xattr,
};

const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 16 };

impl Graft {
    /// Empties a file, unless it has the bytes already, and returns the task that fills it.
    pub(super) fn refill<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        pair: Pair,
        attr: &Attr,
    ) -> Result<Option<Task>, G::Error> {
        let Pair { from, to, is_new } = pair;
        // Another file is kept only if it is equal.
        if !is_new && (from != to || object::attr(tx, to)?.version == attr.version) {
            return Ok(None);
        }
        tx.within(self.source, |tx| guard.read(tx, from))?;
        if !is_new {
            guard.change(tx, to)?;
        }
        file::truncate(tx, to, 0)?;
        if attr.inline {
            let bytes =
                tx.within(self.source, |tx| file::inline_bytes(tx, from).map(<[u8]>::to_vec))?;
            file::write(tx, to, 0, &bytes)?;
        }
        file::truncate(tx, to, attr.size)?;
        Ok((attr.pages > 0).then_some(Task::Pages(pair, 0)))
    }

    pub(super) fn pages(&self, tx: &mut Txn<'_>, pair: Pair, first: u64) -> Result<Vec<Task>> {
        let range = first..self.source_attr(tx, pair.from)?.size.div_ceil(crate::BLOCK_BYTES);
        let at = if let View::Past(at, _) = self.source { at } else { Instant::NEVER };
        let layer = Layer { file: pair.from, at: Some(at) };
        layer.require_placed(tx, range.clone())?;
        let extents = layer.extents(tx, range.clone(), EXTENTS_PER_STEP)?;
        let extents: Vec<_> =
            extents.iter().filter_map(|extent| extent.clipped(range.clone())).collect();
        let Some(end) = extents.last().map(|last| last.pages().end) else { return Ok(Vec::new()) };
        let mut attr = object::attr(tx, pair.to)?;
        Overlay::prepare(tx, pair.to, &mut attr)?;
        Overlay::extend(tx, pair.to, &mut attr, end, |tx, shadow, own| {
            extents.into_iter().try_for_each(|extent| {
                let holding = match extent.holding {
                    Holding::Own => Holding::Borrowed(pair.from),
                    Holding::Erased => return Err(Refusal::Gone.into()),
                    borrowed => borrowed,
                };
                pages::attach(tx, shadow, own, Extent { holding, ..extent })
            })
        })?;
        object::save(tx, pair.to, &attr)?;
        Ok(Vec::from_iter((end < range.end).then_some(Task::Pages(pair, end))))
    }

    /// The tasks that copy the settings and the extended attributes.
    pub(super) fn properties<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        pair: Pair,
        attr: &Attr,
    ) -> Result<Vec<Task>, G::Error> {
        let (now, mut tasks) = (object::attr(tx, pair.to)?, Vec::new());
        if !pair.is_new && guard.meta(attr, Some(&now))?.is_none() {
            return Ok(tasks);
        } else if attr.is_index() && pair.from != pair.to && !Sabotage::LostSettings.is_on() {
            let settings = self.settings(tx, guard.is_administrator(), pair)?.into_iter();
            tasks.extend(settings.map(|setting| Task::Setting(pair, Box::new(setting))));
        }
        if (attr.xattr_bytes, now.xattr_bytes) != (0, 0) {
            let own = xattr::all(tx, pair.to)?;
            let wanted = tx.within(self.source, |tx| xattr::all(tx, pair.from))?;
            // Those that differ go first, since there is a limit on all together.
            for (these, those, is_set) in [(&own, &wanted, false), (&wanted, &own, true)] {
                let differing =
                    these.iter().filter(|one| !those.contains(one) && guard.may_set_xattr(&one.0));
                tasks.extend(differing.map(|(name, _)| Task::Xattr(pair, name.clone(), is_set)));
            }
        }
        Ok(tasks)
    }

    /// The source's settings that its counterpart lacks, and that the user may give it. Accounts do
    /// not nest and kept versions are not charged, so either would be a way round a quota.
    fn settings(
        &self,
        tx: &mut Txn<'_>,
        is_administrator: bool,
        pair: Pair,
    ) -> Result<Vec<Setting>> {
        let mut wanted = settings::list(tx, pair.from)?;
        if !wanted.is_empty() {
            let own = Vec::from_iter(settings::list(tx, pair.to)?.iter().map(Setting::topic));
            let limits = account::of(tx, pair.to)?.unwrap_or_default().quota;
            wanted.retain(|setting| match setting {
                _ if own.contains(&setting.topic()) => false,
                _ if is_administrator => true,
                Setting::Quota(_) => self.purpose == Purpose::Restore && limits == Quota::default(),
                Setting::Keep { .. } => limits.bytes.is_none(),
                Setting::Paranoia(_) => true,
            });
        }
        Ok(wanted)
    }

    pub(super) fn xattr(
        &self,
        tx: &mut Txn<'_>,
        pair: Pair,
        name: &[u8],
        is_set: bool,
    ) -> Result<()> {
        let value = tx.within(self.source, |tx| xattr::get(tx, pair.from, name))?;
        xattr::set(tx, pair.to, name, value.filter(|_| is_set).as_deref())
    }

    pub(super) fn finish<G: Guard>(
        &self,
        tx: &mut Txn<'_>,
        guard: &mut G,
        pair: Pair,
    ) -> Result<(), G::Error> {
        let (attr, now) = (self.source_attr(tx, pair.from)?, object::attr(tx, pair.to)?);
        let meta = match guard.meta(&attr, (!pair.is_new).then_some(&now))? {
            None if !pair.is_new => return Ok(()),
            meta => meta.unwrap_or(now.meta),
        };
        let class = match self.purpose {
            Purpose::Attach if now.class == Class::Pliable => Class::Immutable,
            Purpose::Attach => now.class,
            Purpose::Clone => attr.class.bequest(attr.kind),
            Purpose::Restore
                if now.is_sealed() || now.class.portable() == attr.class.portable() =>
            {
                now.class
            }
            Purpose::Restore => attr.class.portable(),
        };
        if (meta, class) != (now.meta, now.class) {
            object::update(tx, pair.to, |attr, time| {
                (attr.meta, attr.class, attr.ctime) = (meta, class, time);
                Ok(())
            })?;
        }
        Ok(())
    }
}
