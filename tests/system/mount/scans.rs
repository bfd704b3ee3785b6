//! Files that the mount fetches before a program asks for them.

use super::*;

const FILES: usize = 200;

fn text_of(number: usize, version: &str) -> String {
    format!("{version} {number:03}\n").repeat(1 + number * number % 3000)
}

/// Makes `/d`, and returns a new mount with the names of `d` in the order of its listing.
fn listed(server: &Server, flags: &[&str]) -> (Mount, Vec<String>) {
    server.shell("granta mkdir /d");
    let mut raw = Raw::linux(server, 0);
    (0..FILES)
        .for_each(|number| raw.save(&format!("d/{number}"), &text_of(number, "old")).unwrap());
    let mount = Mount::new(server, "m", flags);
    // Nothing is cached until the mount has its lease.
    std::thread::sleep(std::time::Duration::from_millis(300));
    let entries = fs::read_dir(mount.path("d")).unwrap();
    let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    (mount, names)
}

fn check(mount: &Mount, name: &str, version: &str) {
    let wanted = text_of(name.parse().unwrap(), version);
    assert!(mount.text(&format!("d/{name}")).unwrap() == wanted, "{name} is not {version}");
}

#[test]
fn a_scan_fetches_files_ahead_and_each_only_once() {
    need_fuse!();
    for flags in [&[][..], &["--read-only", "--local-locks"]] {
        let mut server = Server::new();
        let (mount, names) = listed(&server, flags);
        let before = requests(&mut server, "lopen");
        check(&mount, &names[0], "old");
        assert_eq!(requests(&mut server, "lopen") - before, 1.0, "one read is no scan");
        names[1..20].iter().for_each(|name| check(&mount, name, "old"));
        assert!(requests(&mut server, "lopen") - before > 22.0, "nothing was fetched ahead");
        names[20..].iter().for_each(|name| check(&mount, name, "old"));
        let bytes: usize = (0..FILES).map(|number| text_of(number, "old").len()).sum();
        let read = server.metric("granta_read_bytes_total");
        assert!(read < 1.1 * bytes as f64, "{read} of {bytes}");
    }
}

#[test]
fn a_file_that_changes_after_it_was_fetched_ahead_is_read_afresh() {
    need_fuse!();
    let server = Server::new();
    let (mount, names) = listed(&server, &[]);
    let mut raw = Raw::linux(&server, 0);
    // Each file keeps its size, and is changed just before it is read.
    for (position, name) in names.iter().enumerate() {
        let (path, text) = (format!("d/{name}"), text_of(name.parse().unwrap(), "new"));
        match position % 8 {
            3 => raw.save(&path, &text).unwrap(),
            7 => {
                let file = File::options().write(true).open(mount.path(&path)).unwrap();
                file.write_all_at(text.as_bytes(), 0).unwrap()
            }
            _ => {
                check(&mount, name, "old");
                continue;
            }
        }
        check(&mount, name, "new");
    }
}
