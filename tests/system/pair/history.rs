//! A record of what clients were told, and the checker of it.
//!
//! Each key is a counter that only grows, and whose every value is written once.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Mutex,
    time::Instant,
};

#[derive(Default)]
struct Key {
    /// When a sync or a commit of each value returned.
    acknowledged: Vec<(Instant, u64)>,
    /// When each read began, what it found, and who read.
    reads: Vec<(Instant, u64, &'static str)>,
}

#[derive(Default)]
pub(super) struct History {
    keys: Mutex<BTreeMap<String, Key>>,
    /// What clients saw to be wrong by themselves.
    complaints: Mutex<Vec<String>>,
}

impl History {
    pub(super) fn acknowledge(&self, key: &str, value: u64) {
        let now = Instant::now();
        self.keys.lock().unwrap().entry(key.into()).or_default().acknowledged.push((now, value));
    }

    pub(super) fn read(&self, key: &str, began: Instant, value: u64, reader: &'static str) {
        self.keys.lock().unwrap().entry(key.into()).or_default().reads.push((began, value, reader));
    }

    pub(super) fn complain(&self, complaint: String) {
        self.complaints.lock().unwrap().push(complaint);
    }

    /// When something was first acknowledged under each of `keys`, after `since`.
    pub(super) fn progress(&self, keys: &[String], since: Instant) -> Option<Instant> {
        let all = self.keys.lock().unwrap();
        let first = |key: &String| {
            let later = all.get(key)?.acknowledged.iter().rev().take_while(|(at, _)| *at > since);
            Some(later.last()?.0)
        };
        keys.iter().map(first).collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// How many acknowledgements and reads there have been.
    pub(super) fn counts(&self) -> (usize, usize) {
        let keys = self.keys.lock().unwrap();
        let sum = |count: fn(&Key) -> usize| keys.values().map(count).sum();
        (sum(|key| key.acknowledged.len()), sum(|key| key.reads.len()))
    }

    /// Checks a key of which every value is kept, given those that are there at the end.
    pub(super) fn check_kept(&self, key: &str, found: &[u64]) {
        let (keys, present) = (self.keys.lock().unwrap(), BTreeSet::from_iter(found));
        if present.len() < found.len() {
            self.complain(format!("made twice: a change of {key}"));
        }
        let mut acknowledged = keys[key].acknowledged.iter();
        if let Some((_, lost)) = acknowledged.find(|(_, value)| !present.contains(value)) {
            self.complain(format!("lost: {lost} of {key}, whose sync was acknowledged"));
        }
    }

    /// Everything that is wrong, with at most one fault of each kind for each key.
    pub(super) fn faults(&self) -> Vec<String> {
        let mut faults = self.complaints.lock().unwrap().clone();
        for (name, key) in &*self.keys.lock().unwrap() {
            let (mut acknowledged, mut seen) = (key.acknowledged.clone(), BTreeSet::new());
            acknowledged.sort();
            if let Some((_, value)) = acknowledged.iter().find(|(_, value)| !seen.insert(*value)) {
                faults.push(format!(
                    "lost: two writers were each told that they made {name} {value}"
                ));
            }
            // Make each value the greatest so far.
            (1..acknowledged.len())
                .for_each(|n| acknowledged[n].1 = acknowledged[n].1.max(acknowledged[n - 1].1));
            faults.extend(key.reads.iter().find_map(|&(began, value, reader)| {
                let earlier = acknowledged.partition_point(|(at, _)| *at < began);
                let least = acknowledged[..earlier].last()?.1;
                (value < least).then(|| {
                    format!(
                        "stale: {reader} read {value} of {name}, after {least}, {:?} ago",
                        began.elapsed()
                    )
                })
            }));
        }
        faults
    }
}
