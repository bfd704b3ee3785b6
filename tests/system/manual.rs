//! Checks that every relative link in the project's Markdown files leads to a file, and to a
//! heading in it if the link has an anchor. The paths in `ARCHITECTURE.md` must exist too.

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The Markdown files below `folder`, leaving out hidden folders and what Cargo has built.
fn pages(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().to_string_lossy().into_owned();
        if entry.file_type().unwrap().is_dir() && !name.starts_with('.') && name != "target" {
            found.extend(pages(&entry.path()));
        } else if name.ends_with(".md") {
            found.push(entry.path());
        }
    }
    found
}

/// A page without its fenced code blocks, where `#` starts a comment and not a heading.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The target of each `[text](target)` that is not a URL.
fn relative_links(text: &str) -> impl Iterator<Item = &str> {
    let targets = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
    targets.filter(|target| !target.contains(':'))
}

/// The anchor that GitHub gives a heading: "The `ctl` file" becomes `the-ctl-file`.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|&c| c.is_alphanumeric() || c == '-' || c == '_').collect()
}

fn resolves(page: &Path, link: &str) -> bool {
    let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.into() } else { page.parent().unwrap().join(file) };
    let is_wanted = |line: &str| line.starts_with('#') && anchor(line) == wanted;
    target.exists() && (wanted.is_empty() || prose(&target).lines().any(is_wanted))
}

#[test]
fn every_relative_link_resolves() {
    let (mut checked, mut broken) = (0, Vec::new());
    for page in pages(Path::new(".")) {
        for link in relative_links(&prose(&page)) {
            checked += 1;
            if !resolves(&page, link) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(checked > 0, "no links were found");
    assert!(broken.is_empty(), "these links lead nowhere:\n{}", broken.join("\n"));
}

#[test]
fn every_source_path_that_the_architecture_names_exists() {
    let page = prose(Path::new("ARCHITECTURE.md"));
    let tops = ["lib/", "fsd/", "tools/", "tests/"];
    let code = page.split('`').skip(1).step_by(2);
    let paths = Vec::from_iter(code.filter(|span| tops.iter().any(|top| span.starts_with(top))));
    let missing = Vec::from_iter(paths.iter().filter(|path| !Path::new(path).exists()));
    assert!(paths.len() > 10 && missing.is_empty(), "{missing:?}");
}
