//! The programs that run on each mount while servers fail: they write, append, rename, lock and commit,
//! and read what the other mount's have done. An error is allowed, but a wrong answer is not.

use super::history::History;
use granta_client::{Address, Node};
use granta_wire::open_flag;
use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::FileExt,
    path::Path,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

const PAUSE: Duration = Duration::from_millis(25);

/// What the programs share.
#[derive(Default)]
pub(super) struct Workload {
    pub history: History,
    pub is_over: AtomicBool,
    pub errors: AtomicU64,
    /// The last file that each mount has renamed and synced.
    renamed: [AtomicU64; 2],
    /// The last value that a stock client has tried to write.
    served: AtomicU64,
}

/// Numbers have one width, so that a later one overwrites an earlier.
fn text(value: u64) -> String {
    format!("{value:019}\n")
}

fn number(bytes: &[u8]) -> u64 {
    String::from_utf8_lossy(bytes).trim().parse().unwrap_or(0)
}

fn save(path: &Path, value: u64) -> io::Result<()> {
    let mut file = File::create(path)?;
    file.write_all(text(value).as_bytes()).and_then(|()| file.sync_all())
}

impl Workload {
    pub(super) fn prepare(root: &Path) {
        for name in ["renamed0", "renamed1", "committed0", "committed1"] {
            fs::create_dir(root.join(name)).unwrap();
        }
        let files = "written0 written1 served locked log committed0/x committed0/y committed1/x committed1/y";
        files.split(' ').for_each(|name| save(&root.join(name), 0).unwrap());
    }

    /// The keys under which the programs of both mounts make progress.
    pub(super) fn keys(kinds: &[&str]) -> Vec<String> {
        kinds.iter().flat_map(|kind| [format!("{kind}0"), format!("{kind}1")]).collect()
    }

    /// Runs `work` with 1, 2, 3 and so on, until the test is over.
    fn repeat(&self, mut work: impl FnMut(u64) -> io::Result<()>) {
        for round in (1..).take_while(|_| !self.is_over.load(SeqCst)) {
            self.errors.fetch_add(work(round).is_err().into(), SeqCst);
            thread::sleep(PAUSE);
        }
    }

    /// Runs all the programs of mount number `own`.
    pub(super) fn run(&self, root: &Path, own: usize) {
        let programs =
            [Self::write, Self::append, Self::rename, Self::lock, Self::commit, Self::read];
        thread::scope(|scope| {
            programs
                .into_iter()
                .for_each(|program| drop(scope.spawn(move || program(self, root, own))))
        });
    }

    /// Overwrites a file that stays open for the whole test.
    fn write(&self, root: &Path, own: usize) {
        let key = format!("written{own}");
        let file = File::options().write(true).open(root.join(&key)).unwrap();
        self.repeat(|value| {
            let written = file.write_all_at(text(value).as_bytes(), 0);
            file.sync_data().and(written).map(|()| self.history.acknowledge(&key, value))
        });
    }

    /// Appends to a file that both mounts keep open, and syncs after every fourth line.
    fn append(&self, root: &Path, own: usize) {
        let (key, mut unsynced) = (format!("log{own}"), Vec::new());
        let mut file = File::options().append(true).open(root.join("log")).unwrap();
        self.repeat(|value| {
            let written = file.write_all(format!("{own} {value}\n").as_bytes());
            unsynced.extend(written.is_ok().then_some(value));
            if value % 4 == 0 {
                let lines = std::mem::take(&mut unsynced);
                file.sync_data()?;
                lines.into_iter().for_each(|value| self.history.acknowledge(&key, value));
            }
            written
        });
    }

    fn rename(&self, root: &Path, own: usize) {
        let key = format!("renamed{own}");
        let directory = root.join(&key);
        self.repeat(|value| {
            let (old, new) =
                (directory.join(format!("{value}.new")), directory.join(value.to_string()));
            save(&old, value)?;
            let renamed = fs::rename(&old, &new);
            if renamed.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
                self.history
                    .complain(format!("lost or made twice: the rename of {}", old.display()));
            }
            renamed.and_then(|()| File::open(&directory)?.sync_all())?;
            self.history.acknowledge(&key, value);
            self.renamed[own].store(value, SeqCst);
            thread::sleep(3 * PAUSE);
            Ok(())
        });
    }

    /// Increments a counter that both mounts share, under a lock.
    fn lock(&self, root: &Path, own: usize) {
        self.repeat(|round| {
            let (file, mut bytes) =
                (File::options().read(true).write(true).open(root.join("locked"))?, [0; 20]);
            file.lock()?;
            let began = Instant::now();
            file.read_exact_at(&mut bytes, 0)?;
            let value = number(&bytes);
            self.history.read("locked", began, value, "the holder of a lock");
            thread::sleep(PAUSE / 4);
            file.write_all_at(text(value + 1).as_bytes(), 0)?;
            file.sync_data()?;
            self.history.acknowledge("locked", value + 1);
            self.history.acknowledge(&format!("locker{own}"), round);
            file.unlock()
        });
    }

    /// Changes two files in a transaction, and checks that they were equal before.
    fn commit(&self, root: &Path, own: usize) {
        let key = format!("committed{own}");
        self.repeat(|value| {
            thread::sleep(3 * PAUSE);
            let transaction = root.join(format!("{key}/.granta/txn/t{value}"));
            let work = || {
                let (began, files) =
                    (Instant::now(), ["root/x", "root/y"].map(|it| transaction.join(it)));
                fs::create_dir(&transaction)?;
                let (x, y) = (number(&fs::read(&files[0])?), number(&fs::read(&files[1])?));
                if x != y {
                    self.history.complain(format!("half of a commit: {key} has {x} and {y}"));
                }
                self.history.read(&key, began, x, "a transaction");
                files.iter().try_for_each(|file| fs::write(file, text(value)))?;
                fs::write(transaction.join("ctl"), "commit")
            };
            work().inspect_err(|_| drop(fs::remove_dir(&transaction)))?;
            self.history.acknowledge(&key, value);
            Ok(())
        });
    }

    /// Reads what the other mount has written, through this one's cache.
    fn read(&self, root: &Path, own: usize) {
        let other = 1 - own;
        self.repeat(|_| {
            for (key, name) in [("written", ""), ("committed", "/y")] {
                let (key, began) = (format!("{key}{other}"), Instant::now());
                let value = number(&fs::read(root.join(format!("{key}{name}")))?);
                self.history.read(&key, began, value, "a mount");
            }
            let began = Instant::now();
            self.history.read("served", began, number(&fs::read(root.join("served"))?), "a mount");
            let last = self.renamed[other].load(SeqCst);
            let path = root.join(format!("renamed{other}/{last}"));
            if last > 0 && (!path.try_exists()? || path.with_extension("new").try_exists()?) {
                self.history.complain(format!(
                    "stale: a mount does not see the rename to {}",
                    path.display()
                ));
            }
            Ok(())
        });
    }

    /// Reads from one server, as a stock client would. It stays with that server whatever its role.
    pub(super) fn read_directly(&self, server: &Address) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let session = async || -> granta_client::Result<()> {
            let root = Node::connect(server, b"").await?;
            loop {
                for key in ["written0", "written1", "served"] {
                    let began = Instant::now();
                    let value = number(&root.read_file(key).await?);
                    self.history.read(key, began, value, "a stock client");
                }
                tokio::time::sleep(PAUSE).await;
            }
        };
        let is_over = async {
            while !self.is_over.load(SeqCst) {
                tokio::time::sleep(PAUSE).await;
            }
        };
        let sessions = async {
            while session().await.is_err() {
                tokio::time::sleep(4 * PAUSE).await;
            }
        };
        runtime.block_on(async {
            tokio::select! { () = is_over => {}, () = sessions => {} }
        });
    }

    /// Writes and syncs on one server, as a stock client would.
    pub(super) async fn write_directly(&self, server: &Address) -> granta_client::Result<()> {
        let value = self.served.fetch_add(1, SeqCst) + 1;
        let file =
            Node::connect(server, b"").await?.walk("served").await?.open(open_flag::WRITE).await?;
        file.write(0, text(value).as_bytes()).await?;
        file.fsync().await.map(|()| self.history.acknowledge("served", value))
    }

    /// At the end, looks for everything that was acknowledged. `root` is a new mount.
    pub(super) fn audit(&self, root: &Path) {
        let log = fs::read_to_string(root.join("log")).unwrap();
        for own in ["0", "1"] {
            let lines = log
                .lines()
                .filter_map(|line| line.strip_prefix(own)?.strip_prefix(' ')?.parse().ok());
            self.history.check_kept(&format!("log{own}"), &Vec::from_iter(lines));
            let key = format!("renamed{own}");
            let files = fs::read_dir(root.join(&key)).unwrap().map(Result::unwrap);
            let whole = files.filter_map(|file| {
                let value = file.file_name().to_str()?.parse().ok()?;
                (number(&fs::read(file.path()).unwrap()) == value).then_some(value)
            });
            self.history.check_kept(&key, &Vec::from_iter(whole));
        }
        for name in ["written0", "written1", "served", "locked", "committed0/x", "committed1/x"] {
            let value = number(&fs::read(root.join(name)).unwrap());
            self.history.read(name.trim_end_matches("/x"), Instant::now(), value, "the audit");
        }
    }
}
