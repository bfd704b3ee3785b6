//! Gives a counterpart the bytes, the attributes and the settings of its source. Data blocks are
//! borrowed, not copied. Only the bytes of a small file, which are in the catalog, are copied.

use crate::base::block::BLOCK_BYTES;
use crate::base::error::{Refusal, Result};
use crate::base::sabotage::Sabotage;
use crate::base::units::ObjectId;
use crate::features::tree_copy::options::{Guard, Purpose};
use crate::features::tree_copy::state::TreeCopy;
use crate::features::tree_copy::task::{Pair, Task};
use crate::format::attr::{Attr, Class};
use crate::mvcc::step::Step;
use crate::mvcc::view::View;
use crate::objects::account::{self, Quota};
use crate::objects::contents::Contents;
use crate::objects::settings::{self, Setting};
use crate::objects::{file, object, xattr};

/// How many extents of the source one step lends to its counterpart.
const EXTENTS_PER_STEP: usize = if cfg!(test) { 2 } else { 16 };

/// Empties the file `to` of a draft, and gives it the size of `from`, whose attributes are `attr`.
/// A small file gets its bytes too.
pub(crate) fn begin_copy(
    step: &mut Step<'_>,
    (view, from): (View, ObjectId),
    attr: &Attr,
    to: ObjectId,
) -> Result<()> {
    file::truncate(step, to, 0)?;
    if attr.inline {
        let bytes =
            step.within(view, |step| Contents::of(step, from).inline(step).map(<[u8]>::to_vec))?;
        file::write(step, to, 0, &bytes)?;
    }
    file::truncate(step, to, attr.size)
}

/// Has `to` borrow a few of the extents of `from`, from the page `first` on. Returns the page to go
/// on from, if there may be more.
pub(crate) fn share_some(
    step: &mut Step<'_>,
    (view, from): (View, ObjectId),
    to: ObjectId,
    first: u64,
) -> Result<Option<u64>> {
    let size = step.within(view, |step| object::find(step, from))?.ok_or(Refusal::Gone)?.size;
    let range = first..size.div_ceil(BLOCK_BYTES);
    let extents =
        Contents::in_view(step, view, from)?.extents(step, range.clone(), EXTENTS_PER_STEP)?;
    let extents: Vec<_> =
        extents.iter().filter_map(|extent| extent.clipped(range.clone())).collect();
    let Some(end) = extents.last().map(|last| last.pages().end) else { return Ok(None) };
    let mut attr = object::attr(step, to)?;
    Contents::of(step, to).borrow(step, &mut attr, from, extents)?;
    object::save(step, to, &attr)?;
    Ok((end < range.end).then_some(end))
}

impl TreeCopy {
    /// Empties a file and gives it its source's size, unless it has the right bytes already. A
    /// small file is filled at once. For a larger one, this returns the task that fills it.
    pub(super) fn replace_bytes<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        pair: Pair,
        attr: &Attr,
    ) -> Result<Option<Task>, G::Error> {
        let Pair { from, to, is_new } = pair;
        // A different file is reused only if it was found equal, and the same file is equal if its
        // version has not changed.
        if !is_new && (from != to || object::attr(step, to)?.version == attr.version) {
            return Ok(None);
        }
        step.within(self.source, |step| guard.read(step, from))?;
        if !is_new {
            guard.change(step, to)?;
        }
        begin_copy(step, (self.source, from), attr, to)?;
        Ok((attr.pages > 0).then_some(Task::Pages(pair, 0)))
    }

    /// Has the counterpart borrow a few of the source's extents, from the page `first` on. Returns
    /// the task for the rest, if there is any.
    pub(super) fn pages(&self, step: &mut Step<'_>, pair: Pair, first: u64) -> Result<Vec<Task>> {
        let next = share_some(step, (self.source, pair.from), pair.to, first)?;
        Ok(Vec::from_iter(next.map(|next| Task::Pages(pair, next))))
    }

    /// The tasks that copy the settings and the extended attributes.
    pub(super) fn properties<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        pair: Pair,
        attr: &Attr,
    ) -> Result<Vec<Task>, G::Error> {
        let (now, mut tasks) = (object::attr(step, pair.to)?, Vec::new());
        if !pair.is_new && guard.meta(attr, Some(&now))?.is_none() {
            return Ok(tasks);
        } else if attr.is_index() && pair.from != pair.to && !Sabotage::LostSettings.is_on() {
            let settings = self.settings(step, guard.is_administrator(), pair)?.into_iter();
            tasks.extend(settings.map(|setting| Task::Setting(pair, Box::new(setting))));
        }
        if (attr.xattr_bytes, now.xattr_bytes) != (0, 0) {
            let own = xattr::all(step, pair.to)?;
            let wanted = step.within(self.source, |step| xattr::all(step, pair.from))?;
            // Removals come before additions, since there is a limit on their total size.
            for (these, those, is_set) in [(&own, &wanted, false), (&wanted, &own, true)] {
                let differing =
                    these.iter().filter(|one| !those.contains(one) && guard.may_set_xattr(&one.0));
                tasks.extend(differing.map(|(name, _)| Task::Xattr(pair, name.clone(), is_set)));
            }
        }
        Ok(tasks)
    }

    /// The source's settings that its counterpart lacks, and that the user may give it.
    ///
    /// An ordinary user must not escape a quota. A new account would do that, because accounts do
    /// not nest, and so would a keep, because kept versions are not charged.
    fn settings(
        &self,
        step: &mut Step<'_>,
        is_administrator: bool,
        pair: Pair,
    ) -> Result<Vec<Setting>> {
        let mut wanted = settings::list(step, pair.from)?;
        if !wanted.is_empty() {
            let own = Vec::from_iter(settings::list(step, pair.to)?.iter().map(Setting::topic));
            let limits = account::of(step, pair.to)?.unwrap_or_default().quota;
            wanted.retain(|setting| match setting {
                _ if own.contains(&setting.topic()) => false,
                _ if is_administrator => true,
                Setting::Quota(_) => self.purpose == Purpose::Restore && limits == Quota::default(),
                Setting::Keep { .. } => limits.bytes.is_none(),
                Setting::Paranoia(_) | Setting::Compression(_) => true,
            });
        }
        Ok(wanted)
    }

    /// Copies one extended attribute from the source if `is_set`, and otherwise removes it.
    pub(super) fn xattr(
        &self,
        step: &mut Step<'_>,
        pair: Pair,
        name: &[u8],
        is_set: bool,
    ) -> Result<()> {
        let value = step.within(self.source, |step| xattr::get(step, pair.from, name))?;
        xattr::set(step, pair.to, name, value.filter(|_| is_set).as_deref())
    }

    /// Gives the counterpart its final owner, mode, times and class. This comes last, because
    /// filling an object changes its times, and its class may forbid writing.
    pub(super) fn finish<G: Guard>(
        &self,
        step: &mut Step<'_>,
        guard: &mut G,
        pair: Pair,
    ) -> Result<(), G::Error> {
        let (attr, now) = (self.source_attr(step, pair.from)?, object::attr(step, pair.to)?);
        let meta = match guard.meta(&attr, (!pair.is_new).then_some(&now))? {
            None if !pair.is_new => return Ok(()),
            meta => meta.unwrap_or(now.meta),
        };
        let class = match self.purpose {
            Purpose::Attach if now.class == Class::WRITE_ONCE => Class::Immutable,
            Purpose::Attach => now.class,
            Purpose::Clone => attr.class.inherited_by(attr.kind),
            Purpose::Restore
                if now.is_sealed() || now.class.portable() == attr.class.portable() =>
            {
                now.class
            }
            Purpose::Restore => attr.class.portable(),
        };
        if (meta, class) != (now.meta, now.class) {
            object::update(step, pair.to, |attr, time| {
                (attr.meta, attr.class, attr.ctime) = (meta, class, time);
                Ok(())
            })?;
        }
        Ok(())
    }
}
