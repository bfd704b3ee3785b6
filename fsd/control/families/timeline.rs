//! `timeline`: counts the instants of history in each of some equal intervals, for a chart.

use crate::{
    base::fault::{Result, require},
    control::{
        family::{Family, Invocation, Next, text},
        shared::past::{self, When},
    },
    namespace::{attachment::Attachment, rights, time},
};
use granta_store::{Instant, history};
use granta_wire::{
    Errno,
    control::BadCommand,
    past::{Interval, Timeline},
};

const INTERVALS_MAX: u64 = 1000;
const INSTANTS_PER_STEP: usize = 2048;

#[derive(Clone)]
pub(super) struct Command {
    path: Vec<u8>,
    from: Option<Vec<u8>>,
    intervals: u64,
}

impl Family for Command {
    const USAGES: &[&str] = &["timeline PATH [from=WHEN] [intervals=1..1000]"];

    fn parse(words: &[&[u8]]) -> Result<Option<Self>, BadCommand> {
        let [_, path, ref options @ ..] = *words else { return Ok(None) };
        let mut it = Self { path: path.into(), from: None, intervals: 100 };
        for option in options {
            let count =
                option.strip_prefix(b"intervals=").and_then(|count| text(count).parse().ok());
            match (option.strip_prefix(b"from="), count) {
                (Some(from), _) => it.from = Some(from.into()),
                (_, Some(count @ 1..=INTERVALS_MAX)) => it.intervals = count,
                _ => return Ok(None),
            }
        }
        Ok(Some(it))
    }

    fn authorize(&self, user: &Attachment) -> Result<()> {
        rights::history(user)
    }

    fn defers_check(&self) -> bool {
        true
    }

    fn run(self, invocation: &mut Invocation<'_, '_>) -> Result<Next> {
        let (start, user, gate) =
            (invocation.start(), invocation.user().clone(), invocation.gate().clone());
        Ok(Next::background(move |server, cancel, answer| {
            let store = server.store();
            history::mark_if_possible(store)?;
            let (first, now) = gate.run(server, &user, |cx| {
                let anchor = past::anchors(cx, start, &self.path)?.0.pop().ok_or(Errno::NOENT)?;
                gate.check(&anchor.user).and_then(|()| cx.act_as(&anchor.user))?;
                let visible = cx.earliest(anchor.index)?..Instant::NEVER;
                let oldest = history::earliest_in(cx.step, &visible)?;
                let from =
                    match self.from.as_ref().map(|from| past::read_when(cx, from)).transpose()? {
                        Some(When::Snapshot(at) | When::Time(at)) => at,
                        None => Instant::default(),
                    };
                Ok((oldest.map(|oldest| oldest.max(from)), history::now(cx.step)))
            })?;
            let mut report = Timeline::default();
            report.end = time::name(store, now);
            if let Some(first) = first {
                let length = now.0.saturating_sub(first.0) / self.intervals + 1;
                report.intervals = Vec::from_iter((0..self.intervals).map(|number| {
                    let mut interval = Interval::default();
                    interval.start = time::name(store, Instant(first.0 + number * length));
                    interval
                }));
                let mut next = Some(now);
                while let Some(from) = next.take().filter(|from| *from >= first) {
                    require(server.may_continue(cancel), Errno::INTR)?;
                    let batch =
                        store.run(|step| history::back_from(step, from, INSTANTS_PER_STEP))?;
                    for at in batch.into_iter().filter(|at| (first..=from).contains(at)) {
                        let interval = &mut report.intervals[((at.0 - first.0) / length) as usize];
                        interval.instants += 1;
                        interval.last.get_or_insert_with(|| time::name(store, at));
                        next = at.0.checked_sub(1).map(Instant);
                    }
                }
            }
            answer.set(report);
            Ok(())
        }))
    }
}
