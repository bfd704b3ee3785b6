//! Whatever an image holds, checking, serving and repairing it must end without a panic.
//!
//! The input is a list of edits to the blocks of a sample image, which has compressed files. The
//! first edit also says whether the image is encrypted. When fuzzing, the store ignores
//! checksums, so the edits reach the code behind them.

use granta_store::{
    BLOCK_SIZE, Disk, Gid, ObjectId, Options, Result, Slot, Store, Timestamp, Uid, check,
    compression::{self, Compression},
    encryption::{self, Key},
    file,
    index::{self, Removal},
    object::{Kind, Template},
    repair, xattr,
};
use std::{
    collections::BTreeMap,
    io::{self, IoSlice, IoSliceMut},
    sync::{Arc, LazyLock, Mutex},
};

const SIZE: u64 = 8 << 20;
const OPTIONS: Options = Options {
    cache_bytes: 1 << 20,
    clock: Timestamp::default,
    ladder: granta_store::history::RetentionPolicy::DEFAULT,
};

type Blocks = BTreeMap<u64, Arc<[u8]>>;

#[derive(Default)]
struct Memory(Mutex<Blocks>);

impl Disk for Memory {
    fn name(&self) -> &str {
        "memory"
    }

    fn size_bytes(&self) -> io::Result<u64> {
        Ok(SIZE)
    }

    fn grow(&self, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn read(&self, offset: u64, buffers: &mut [IoSliceMut<'_>]) -> io::Result<()> {
        let blocks = self.0.lock().unwrap();
        let chunks = buffers.iter_mut().flat_map(|buffer| buffer.chunks_mut(BLOCK_SIZE));
        for (number, chunk) in (offset / BLOCK_SIZE as u64..).zip(chunks) {
            chunk.copy_from_slice(blocks.get(&number).map_or(&[0; BLOCK_SIZE], |block| block));
        }
        Ok(())
    }

    fn write(&self, offset: u64, buffers: &mut [IoSlice<'_>]) -> io::Result<()> {
        let chunks = buffers.iter().flat_map(|buffer| buffer.chunks(BLOCK_SIZE));
        self.0.lock().unwrap().extend((offset / BLOCK_SIZE as u64..).zip(chunks.map(Arc::from)));
        Ok(())
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }

    fn preallocate(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }

    fn release(&self, _: u64, _: u64) {}
}

fn populate(store: &Store, name: &[u8]) -> Result<()> {
    store.run(|step| {
        let template = |kind| Template::new(kind, 0o700, Uid(0), Gid(0));
        let folder = index::create(step, ObjectId::ROOT, name, &template(Kind::Index))?.0.target;
        index::preserve(step, folder, b"up", ObjectId::ROOT)?;
        for (letter, len) in [(b'a', 10), (b'b', 1900), (b'c', 9000), (b'd', 30_000)] {
            let file = index::create(step, folder, &[letter; 100], &template(Kind::File))?.0.target;
            file::write(step, file, 0, &vec![0; len])?;
            xattr::set(step, file, b"user.x", Some(b"value"))?;
        }
        Ok(())
    })?;
    store.sync()
}

fn key() -> Key {
    Key::new(&[0xff; 32]).unwrap()
}

/// An image with a checkpoint and a log after it, less its blank blocks.
fn sample(is_encrypted: bool) -> Blocks {
    let memory = Arc::new(Memory::default());
    let disk = encryption::encrypt(memory.clone(), SIZE, is_encrypted.then(key).as_ref()).unwrap();
    let root = Template::new(Kind::Index, 0o700, Uid(0), Gid(0));
    granta_store::format(disk.clone(), SIZE, &root, OPTIONS).unwrap();
    let store = granta_store::open(vec![disk.clone()], OPTIONS).unwrap();
    for (name, method) in [(b"one", Compression::Zstd), (b"two", Compression::Lz4)] {
        store.run(|step| compression::set(step, ObjectId::ROOT, Some(method))).unwrap();
        populate(&store, name).unwrap();
        assert!(compression::catch_up(&store, &mut || true).unwrap().freed_blocks > 0);
        store
            .run(|step| {
                let folder = index::lookup(step, ObjectId::ROOT, name)?.target;
                let split = index::lookup(step, folder, &[b'd'; 100])?.target;
                file::write(step, split, 9000, b"in the middle of a unit")
            })
            .unwrap();
    }
    store.checkpoint().unwrap();
    populate(&store, b"logged").unwrap();
    let mut blocks = memory.0.lock().unwrap().clone();
    blocks.retain(|number, _| {
        let mut block = [1; BLOCK_SIZE];
        disk.read(number * BLOCK_SIZE as u64, &mut [IoSliceMut::new(&mut block)]).unwrap();
        block != [0; BLOCK_SIZE]
    });
    blocks
}

static SAMPLES: LazyLock<[Blocks; 2]> = LazyLock::new(|| [false, true].map(sample));

fn exercise(store: &Store) -> Result<()> {
    for folder in store.run(|step| index::edges(step, ObjectId::ROOT, Slot::default(), 8))? {
        for edge in store.run(|step| index::edges(step, folder.target, Slot::default(), 8))? {
            let _ = store.run(|step| file::read_to_vec(step, edge.target, 0, 20_000));
            let _ = store.run(|step| xattr::get(step, edge.target, b"user.x"));
            let _ = store.run(|step| index::path_to(step, ObjectId::ROOT, edge.target));
            let _ = store.run(|step| file::write(step, edge.target, 1000, &[1; 5000]));
            let _ = store.run(|step| file::truncate(step, edge.target, 100));
            let _ = store.run(|step| index::rehome(step, &edge));
        }
        store.run(|step| index::remove(step, &folder, Removal::Force))?;
    }
    granta_store::reclaim(store)?;
    compression::compress_tree(store, ObjectId::ROOT, &mut || true)?;
    populate(store, b"new")?;
    store.checkpoint()
}

/// Says whether the check found the edited image sound.
pub(crate) fn image(edits: &[u8]) -> bool {
    let sample = &SAMPLES[usize::from(edits.get(2).is_some_and(|high| *high >= 0xc0))];
    let mut blocks = sample.clone();
    for &[which, low, high, value] in edits.as_chunks().0.iter().take(16) {
        let block = blocks.values_mut().nth(usize::from(which) % sample.len()).unwrap();
        Arc::make_mut(block)[usize::from(u16::from_le_bytes([low, high])) % BLOCK_SIZE] = value;
    }
    let disk = || {
        let raw: Arc<dyn Disk> = Arc::new(Memory(Mutex::new(blocks.clone())));
        vec![encryption::unlock(raw.clone(), Some(&key())).unwrap_or(raw)]
    };
    let sound = check::run(disk(), OPTIONS).is_ok_and(|report| report.is_sound());
    if let Ok(store) = granta_store::open(disk(), OPTIONS) {
        let _ = exercise(&store);
    }
    if !sound {
        let _ = repair::run(disk(), OPTIONS);
    }
    sound
}
