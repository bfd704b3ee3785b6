//! Reads that bypass the cache, among writes, holes, commits and checkpoints.

use crate::engine::bypass::BypassBuffer;
use crate::objects::file;
use crate::sim::sharing::store_with_file;
use fastrand::Rng;

#[test]
fn a_bypassing_read_gives_what_the_file_held_at_its_step() {
    const SIZE: usize = 300_000;
    let ((store, id), mut rng) = (store_with_file(), Rng::with_seed(1));
    let (mut model, mut buffer) = (b"old".to_vec(), BypassBuffer::default());
    let (mut offset, mut len, mut bypassed) = (0, 1, 0);
    for _ in 0..20_000 {
        if offset >= model.len() {
            (offset, len) = (rng.usize(..model.len()), rng.usize(1..30_000));
        }
        let bypass = store.read(|step| file::bypass(step, id, offset as u64, len)).unwrap();
        let expected = model[offset..model.len().min(offset + len)].to_vec();
        match rng.u32(..40) {
            0..4 => {
                let (at, mut data) = (rng.usize(..SIZE), vec![0; rng.usize(1..40_000)]);
                rng.fill(&mut data);
                store.run(|step| file::write(step, id, at as u64, &data)).unwrap();
                model.resize(model.len().max(at + data.len()), 0);
                model[at..][..data.len()].copy_from_slice(&data);
            }
            4 if rng.u32(..10) == 0 => {
                model.resize(rng.usize(1..SIZE), 0);
                store.run(|step| file::truncate(step, id, model.len() as u64)).unwrap();
            }
            5..7 => store.sync().unwrap(),
            7 => store.checkpoint().unwrap(),
            8..12 => store.state().drop_clean_pages(),
            _ => {}
        }
        if bypass.is_some_and(|bypass| store.read_bypassing(bypass, &mut buffer)) {
            assert!(buffer.bytes() == expected, "{len} bytes at {offset}");
            bypassed += 1;
        }
        store.read_ahead(&mut buffer);
        offset += len;
        // Sometimes make what has just been read ahead stale.
        if offset < model.len() && rng.u32(..10) == 0 {
            let at = rng.usize(offset..model.len().min(offset + len));
            model[at] = !model[at];
            store.run(|step| file::write(step, id, at as u64, &model[at..=at])).unwrap();
            store.checkpoint().unwrap();
            store.state().drop_clean_pages();
        }
    }
    assert!(bypassed > 1000, "only {bypassed} reads bypassed the cache");
}
