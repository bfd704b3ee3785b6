//! Three mounts and a stock client change one small tree at random, while mounts are killed and cut
//! off, delegations are recalled, and the server restarts.
//!
//! The model is a local directory that is given the same operations. Each must have the same
//! outcome in both, and the next open by any client must see what the model has.

use super::*;
use fastrand::Rng;
use granta_wire::{REMOVE_DIRECTORY, message::Request};
use std::{
    collections::BTreeSet,
    fs::Permissions,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    os::unix::fs::{MetadataExt, PermissionsExt},
    sync::Arc,
    thread::sleep,
    time::Duration,
};

const OPERATIONS: usize = 1500;
const DIRECTORIES: [&str; 4] = ["t", "t/d", "t/e", "t/d/e"];
/// The clients are the mounts, by their place, and then the stock client.
const STOCK: usize = 3;
/// The mount that reaches the server through a relay, and so must wait for it at each close.
const RELAYED: usize = 2;

#[derive(Debug)]
enum Op {
    Replace(String, Vec<u8>),
    Create(String, Vec<u8>),
    Patch(String, u64, Vec<u8>),
    Append(String, Vec<u8>),
    Truncate(String, u64),
    Chmod(String, u32),
    Link(String, String),
    Rename(String, String),
    Unlink(String),
    Mkdir(String),
    Rmdir(String),
}

impl Op {
    fn random(rng: &mut Rng) -> Self {
        let mut file = || format!("{}/{}", rng.choice(DIRECTORIES).unwrap(), rng.char('a'..='c'));
        let (path, other) = (file(), file());
        let mut directory = || DIRECTORIES[rng.usize(1..4)].to_string();
        let (directory, other_directory) = (directory(), directory());
        let len = rng.choice([9, 3000, 20_000]).unwrap();
        let data = vec![rng.alphanumeric() as u8; rng.usize(1..len)];
        match rng.u32(..24) {
            0..4 => Self::Replace(path, data),
            4..7 => Self::Create(path, data),
            7..9 => Self::Patch(path, rng.u64(..9000), data),
            9 => Self::Append(path, data[..data.len().min(500)].into()),
            10 => Self::Truncate(path, rng.u64(..9000)),
            11 => Self::Chmod(path, 0o600 | rng.u32(..0o100)),
            12..14 => Self::Link(path, other),
            14..16 => Self::Rename(path, other),
            16 => Self::Rename(directory, other_directory),
            17..21 => Self::Unlink(path),
            21..23 => Self::Mkdir(directory),
            _ => Self::Rmdir(directory),
        }
    }

    fn brief(&self) -> String {
        format!("{self:?}").chars().take(60).collect()
    }

    /// The path that shows the operation's effect.
    fn subject(&self) -> &str {
        match self {
            Self::Replace(path, _) | Self::Create(path, _) | Self::Append(path, _) => path,
            Self::Patch(path, ..) | Self::Truncate(path, _) | Self::Chmod(path, _) => path,
            Self::Link(_, path) | Self::Rename(_, path) => path,
            Self::Unlink(path) | Self::Mkdir(path) | Self::Rmdir(path) => path,
        }
    }

    fn run(&self, top: &Path) -> Result<(), Errno> {
        let (path, mut options) = (top.join(self.subject()), File::options());
        let options = options.write(true);
        errno(match self {
            Self::Replace(_, data) => fs::write(path, data),
            Self::Create(_, data) => File::create_new(path).and_then(|mut it| it.write_all(data)),
            Self::Patch(_, at, data) => {
                options.open(path).and_then(|it| it.write_all_at(data, *at))
            }
            Self::Append(_, data) => {
                options.append(true).open(path).and_then(|mut it| it.write_all(data))
            }
            Self::Truncate(_, size) => options.open(path).and_then(|it| it.set_len(*size)),
            Self::Chmod(_, mode) => fs::set_permissions(path, Permissions::from_mode(*mode)),
            Self::Link(from, _) => fs::hard_link(top.join(from), path),
            Self::Rename(from, _) => fs::rename(top.join(from), path),
            Self::Unlink(_) => fs::remove_file(path),
            Self::Mkdir(_) => fs::create_dir(path),
            Self::Rmdir(_) => fs::remove_dir(path),
        })
    }

    /// Whether it succeeded. `None` for an operation that the stock client leaves to the mounts.
    fn run_by(&self, raw: &mut Raw) -> Option<bool> {
        let (directory, name) = self.subject().rsplit_once('/')?;
        let (name, Ok(dfid)) = (name.as_bytes(), raw.try_walk(directory)) else { return None };
        let request = match self {
            Self::Replace(path, data) => {
                return Some(raw.save(path, str::from_utf8(data).unwrap()).is_ok());
            }
            Self::Unlink(_) => Request::Unlinkat { dfid, name, flags: 0 },
            Self::Rmdir(_) => Request::Unlinkat { dfid, name, flags: REMOVE_DIRECTORY },
            Self::Mkdir(_) => Request::Mkdir { dfid, name, mode: 0o755, gid: 0 },
            _ => return None,
        };
        Some(raw.call(request).is_ok())
    }
}

/// What an open of a path finds: a directory's names, or a file's mode, links and contents.
fn look(path: &Path) -> Result<String, Errno> {
    let mut file = errno(File::open(path))?;
    let stat = errno(file.metadata())?;
    if stat.is_dir() {
        let names = errno(fs::read_dir(path))?.map(|entry| entry.unwrap().file_name());
        return Ok(format!("{:?}", BTreeSet::from_iter(names)));
    }
    let text = errno(std::io::read_to_string(&mut file))?;
    let sum = BuildHasherDefault::<DefaultHasher>::new().hash_one(&text);
    Ok(format!("{:o} {} {} {} {sum}", stat.mode(), stat.nlink(), stat.size(), text.len()))
}

struct World {
    mounts: Vec<Mount>,
    raw: Raw,
    relay: Arc<Cuttable>,
    server: Server,
    rng: Rng,
}

impl World {
    fn new(seed: u64) -> Self {
        let server = Server::new();
        server.shell("mkdir -p model/t; granta mkdir t");
        let (relay, raw, rng) = (relay(&server), Raw::linux(&server, 0), Rng::with_seed(seed));
        let mut world = Self { mounts: Vec::new(), raw, relay, server, rng };
        world.mounts = (0..STOCK).map(|place| world.mount(place)).collect();
        world
    }

    fn mount(&self, place: usize) -> Mount {
        let address = if place == RELAYED { "relay" } else { "socket" };
        Mount::new(&self.server, &format!("m{place}"), &["--server", address])
    }

    fn change(&mut self, client: usize, op: &Op) {
        let model = self.server.path("model");
        if client != STOCK {
            let outcome = op.run(&self.mounts[client].dir);
            assert_eq!(outcome, op.run(&model), "mount {client}: {}", op.brief());
        } else if let Some(is_done) = op.run_by(&mut self.raw) {
            assert_eq!(is_done, op.run(&model).is_ok(), "the stock client: {}", op.brief());
        }
    }

    fn check(&mut self, client: usize, path: &str) {
        let model = self.server.path("model").join(path);
        if client != STOCK {
            assert_eq!(
                look(&self.mounts[client].path(path)),
                look(&model),
                "mount {client}: {path}"
            );
        } else if !model.is_dir() {
            assert!(self.raw.load(path).ok() == fs::read_to_string(model).ok(), "stock: {path}");
        }
    }

    /// The attributes that a mount gives before the server has its change must be the server's.
    fn check_prediction(&mut self, client: usize, path: &str) {
        let Ok(ours) = fs::metadata(self.mounts[client].path(path)) else { return };
        let fid = self.raw.walk(path);
        let theirs = self.raw.stat(fid);
        let time = |it: granta_wire::Time| (it.sec as i64, it.nsec as i64);
        assert_eq!(
            (ours.mode(), ours.nlink(), ours.size(), ours.blocks()),
            (theirs.mode, theirs.nlink, theirs.size, theirs.blocks),
            "{path}"
        );
        assert_eq!(
            [(ours.mtime(), ours.mtime_nsec()), (ours.ctime(), ours.ctime_nsec())],
            [time(theirs.mtime), time(theirs.ctime)],
            "{path}"
        );
    }

    /// Perhaps does harm, just after `client` has made a change. Returns the Tchange requests that
    /// the server had counted, if it is restarted.
    fn disturb(&mut self, client: usize, step: usize) -> f64 {
        match self.rng.u32(..600) {
            0..18 if client != STOCK => {
                self.mounts[client].process.signal(rustix::process::Signal::KILL);
                drop(self.mounts.remove(client));
                let odds = self.relay.odds.swap(0, Relaxed);
                self.mounts.insert(client, self.mount(client));
                self.relay.odds.store(odds, Relaxed);
            }
            20..32 => self.relay.odds.store(self.rng.choice([0, 25]).unwrap(), Relaxed),
            40..44 => drop(self.server.granta(&["snapshot", "create", &format!("s{step}")])),
            50 => {
                let deferred = self.deferred();
                self.server.stop();
                self.server.start();
                self.raw = Raw::linux(&self.server, 0);
                return deferred;
            }
            _ => {}
        }
        0.0
    }

    fn deferred(&mut self) -> f64 {
        self.server.metric(r#"granta_requests_total{op="change"}"#)
    }
}

fn run_seed(seed: u64) {
    println!("seed {seed}");
    let (mut world, mut client, mut deferred) = (World::new(seed), 0, 0.0);
    for step in 0..OPERATIONS {
        if world.rng.u32(..12) == 0 {
            client = world.rng.usize(..=STOCK);
            // For a moment after a recall, nothing is delegated.
            sleep(Duration::from_millis(world.rng.u64(..80)));
        }
        let op = Op::random(&mut world.rng);
        world.change(client, &op);
        deferred += world.disturb(client, step);
        let (path, other) = (op.subject(), world.rng.usize(..=STOCK));
        match world.rng.u32(..40) {
            0..3 => world.check(other, path),
            3 => world.check(other, path.rsplit_once('/').unwrap().0),
            4 | 5 if client != STOCK => world.check_prediction(client, path),
            6..16 => world.check(client, path),
            _ => {}
        }
    }
    world.relay.odds.store(0, Relaxed);
    world.server.shell("for m in m0 m1 m2; do diff -r model/t $m/t; sync $m/t; done");
    deferred += world.deferred();
    let cuts = world.relay.cuts.load(Relaxed);
    println!("{deferred} deferred changes, {cuts} cuts");
    assert!(deferred > 100.0, "too few changes were deferred for this to test anything");
    world.mounts.clear();
    world.server.stop_and_check();
}

/// `GRANTA_MODEL_SEEDS=FIRST..END` chooses other seeds.
#[test]
fn three_mounts_and_a_stock_client_agree_with_a_local_directory() {
    need_fuse!();
    let seeds = std::env::var("GRANTA_MODEL_SEEDS").unwrap_or("0..2".into());
    let (first, end) = seeds.split_once("..").unwrap();
    (first.parse().unwrap()..end.parse().unwrap()).for_each(run_seed);
}
