//! `granta purge` in a tree that has had other homes.

use super::*;

const SECRET: &str = "the combination is 4 8 15 16 23 42";

impl Cluster {
    /// The members whose images have the text.
    fn keeping(&self, text: &str) -> Vec<&str> {
        let has = |server: &Server| {
            server.granta(&["mkdir", "-p", "synced"]);
            server.command("grep", &["-qF", text, "image"]).status().unwrap().success()
        };
        NAMES
            .into_iter()
            .zip(&self.servers)
            .filter(|(_, it)| has(it))
            .map(|(name, _)| name)
            .collect()
    }
}

/// Returns a path by which history has the file.
fn save(server: &Server, path: &str, text: &str) -> String {
    server.put(path, text.as_bytes());
    let then = format!(".granta/at/{}/{path}", now());
    assert_eq!(server.text(&then), text);
    then
}

fn rename(server: &Server, directory: &str, old: &str, new: &str) {
    let mut raw = server.raw();
    let (dfid, old_name, new_name) = (raw.walk(directory), old.as_bytes(), new.as_bytes());
    raw.ok(granta_wire::message::Request::Renameat {
        old_dfid: dfid,
        old_name,
        new_dfid: dfid,
        new_name,
    });
}

#[test]
fn purge_reaches_every_former_home_or_names_the_one_that_is_down() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.granta(&["mkdir", "-p", "t/d"]);
    let (first, other) = (save(a, "t/d/f", SECRET), save(a, "t/d/other", "harmless"));
    save(a, "t/d/early", "deleted before any move");
    a.shell("granta delete t/d/early; granta move t b");
    let second = save(a, "t/d/f", &format!("{SECRET}, still"));
    a.shell("granta move t c; granta delete t/d/f");
    eventually("b has let go", || cluster.servers[1].status("objects") == 2);

    cluster.servers[1].kill();
    cluster.servers[0].refused(&["purge", "t/d/f"], "member b at");
    cluster.servers[0].shell("granta put scratch local; granta delete local; granta purge local");
    cluster.start(Victim::Server(1));
    let a = &cluster.servers[0];
    a.refused(&["purge", "t/d/mistyped"], "");
    assert_eq!(cluster.keeping(SECRET), NAMES);
    a.shell("granta purge t/d/f; granta purge t/d/early");
    [first, second].iter().for_each(|then| drop(a.refused(&["cat", then], "")));
    assert!(cluster.keeping(SECRET).is_empty() && cluster.keeping("deleted before").is_empty());
    assert_eq!(a.text(&other), "harmless");
    cluster.stop_and_check();
}

#[test]
fn purge_follows_what_was_renamed_since_its_move_and_nothing_else() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.granta(&["mkdir", "-p", "t/d"]);
    save(a, "t/tmp", "an earlier tmp");
    let earlier = save(a, "t/f", "an earlier f");
    a.shell("granta delete t/f; granta delete t/tmp");
    save(a, "t/f", SECRET);
    save(a, "t/d/f", SECRET);
    a.granta(&["move", "t", "b"]);
    rename(a, "t", "f", "g");
    rename(a, "t", "d", "e");
    a.granta(&["mkdir", "t/d"]);
    let namesake = save(a, "t/d/f", "a namesake");
    save(a, "t/tmp", SECRET);
    rename(a, "t", "tmp", "h");
    a.shell("granta delete t/d/f; granta move t/e c; for f in g h e/f; do granta delete t/$f; granta purge t/$f; done");
    assert_eq!(cluster.keeping(SECRET), [""; 0]);
    assert_eq!([a.text(&earlier), a.text(&namesake)], ["an earlier f", "a namesake"]);
    assert_eq!(cluster.keeping("an earlier tmp"), ["a"]);
    cluster.stop_and_check();
}

#[test]
fn purge_reaches_a_moved_tree_that_is_deleted_and_heeds_the_old_homes_snapshots() {
    need_etcd!();
    let mut cluster = Cluster::new();
    let a = &cluster.servers[0];
    a.granta(&["mkdir", "t"]);
    save(a, "t/f", SECRET);
    a.shell("granta snapshot create --local old; granta move t b; granta delete t/f");
    a.refused(&["purge", "t/f"], "snapshot old has it (on a)");
    save(a, "t/g", SECRET);
    a.shell("granta snapshot delete --local old; granta delete t");
    cluster.await_objects([2, 2, 2]);
    a.shell("granta purge t/f; granta purge t/g");
    assert_eq!(cluster.keeping(SECRET), [""; 0]);
    cluster.stop_and_check();
}
