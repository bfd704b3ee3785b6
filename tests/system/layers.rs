//! Checks that the folders of the four large crates are layers whose imports go one way.
//!
//! A crate's root lists its layers from the bottom up, in lines such as ``//! 1. `base`: ...``.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

const ROOTS: [&str; 4] =
    ["lib/store/src/lib.rs", "lib/mount/src/lib.rs", "fsd/main.rs", "tools/main.rs"];

/// A module's path from the crate's root, such as `["engine", "cache"]`.
type Module = Vec<String>;

/// What one file names and declares.
#[derive(Default)]
struct Source {
    /// The paths that it names within its crate, each from the root.
    paths: Vec<Module>,
    types: BTreeSet<String>,
    /// The types to which it adds methods of their own, as opposed to those of a trait.
    extends: BTreeSet<String>,
}

/// The paths that `tokens` begin with, each after `prefix`: one for `a::b`, and two for `a::{b,
/// c}`.
fn expand(tokens: &[TokenTree], mut prefix: Module) -> Vec<Module> {
    match tokens {
        [TokenTree::Group(group), ..] if group.delimiter() == Delimiter::Brace => {
            let inner = Vec::from_iter(group.stream());
            let parts =
                inner.split(|token| token.to_string() == ",").filter(|part| !part.is_empty());
            return parts.flat_map(|part| expand(part, prefix.clone())).collect();
        }
        [TokenTree::Ident(name), rest @ ..] => {
            match name.to_string().as_str() {
                "crate" => prefix.clear(),
                "super" => drop(prefix.pop()),
                "self" => {}
                name => prefix.push(name.into()),
            }
            if starts_with_colons(rest) {
                return expand(&rest[2..], prefix);
            }
        }
        _ => {}
    }
    vec![prefix]
}

fn starts_with_colons(tokens: &[TokenTree]) -> bool {
    matches!(tokens, [TokenTree::Punct(a), TokenTree::Punct(b), ..] if [a.as_char(), b.as_char()] == [':'; 2])
}

/// The type that `impl<T> Type<T> {` is for, given what follows `impl`. `None` for a trait's
/// `impl`.
fn extended(tokens: &[TokenTree]) -> Option<String> {
    let (mut depth, mut name) = (0, None);
    for word in tokens.iter().map(ToString::to_string) {
        match word.as_str() {
            "<" => depth += 1,
            ">" => depth -= 1,
            "for" => return None,
            _ if word == "where" || word.starts_with('{') => break,
            _ if depth == 0 && word.starts_with(char::is_uppercase) => name = Some(word),
            _ => {}
        }
    }
    name
}

impl Source {
    fn scan(&mut self, stream: TokenStream, module: &Module, modules: &BTreeSet<Module>) {
        let tokens = Vec::from_iter(stream);
        for (place, token) in tokens.iter().enumerate() {
            let before =
                |back| place.checked_sub(back).map_or(String::new(), |at| tokens[at].to_string());
            let (word, rest) = (token.to_string(), &tokens[place + 1..]);
            let child = [&module[..], std::slice::from_ref(&word)].concat();
            let is_own =
                ["crate", "super", "self"].contains(&word.as_str()) || modules.contains(&child);
            let goes_on = place >= 2 && starts_with_colons(&tokens[place - 2..]);
            match token {
                TokenTree::Group(_) if goes_on => {}
                TokenTree::Group(group) if before(2) == "mod" => {
                    self.scan(group.stream(), &[&module[..], &[before(1)]].concat(), modules);
                }
                TokenTree::Group(group) => self.scan(group.stream(), module, modules),
                _ if is_own && !goes_on && starts_with_colons(rest) => {
                    self.paths.extend(expand(&tokens[place..], module.clone()));
                }
                _ if ["struct", "enum"].contains(&before(1).as_str()) => self.types.extend([word]),
                _ if word == "impl" && (before(1).ends_with([';', '}', ']']) || place == 0) => {
                    self.extends.extend(extended(rest));
                }
                _ => {}
            }
        }
    }
}

/// Everything that is wrong with a crate, given its root's text and the text of its other modules.
fn faults(root: &str, files: &BTreeMap<Module, String>) -> BTreeSet<String> {
    let listed = root.lines().filter_map(|line| line.strip_prefix("//! ")?.split_once(". `"));
    let layers = listed.filter(|(number, _)| number.parse::<u8>().is_ok());
    let layers = Vec::from_iter(layers.filter_map(|(_, rest)| rest.split('`').next()));
    let height = |module: &Module| layers.iter().position(|layer| *layer == module[0]);
    let modules = BTreeSet::from_iter(files.keys().cloned());
    let is_folder = |module: &[String]| {
        modules.iter().any(|other| other.len() > module.len() && other.starts_with(module))
    };
    let sources = BTreeMap::from_iter(
        files.iter().filter(|(module, _)| module[0] != "deprecated").map(|(module, text)| {
            let mut source = Source::default();
            source.scan(text.parse().unwrap(), module, &modules);
            (module, source)
        }),
    );

    // Each import is an arrow between two children, files or folders, of one folder.
    let (mut faults, mut arrows) =
        (BTreeSet::new(), BTreeMap::<&[String], BTreeSet<&[String]>>::new());
    for (&module, source) in &sources {
        let name = module.join("::");
        if height(module).is_none() || !is_folder(&module[..1]) {
            faults.insert(format!("{name} is in no layer that the root lists"));
        }
        for path in &source.paths {
            let Some(target) = modules.iter().filter(|target| path.starts_with(target)).max()
            else {
                faults.insert(format!("{name} imports {} through the root", path.join("::")));
                continue;
            };
            if height(target) > height(module) {
                faults.insert(format!("{name} imports {} from a higher layer", path.join("::")));
            } else if target != module {
                let shared = module.iter().zip(target).take_while(|(a, b)| a == b).count();
                let [from, to] = [module, target].map(|end| &end[..end.len().min(shared + 1)]);
                arrows.entry(from).or_default().insert(to);
            }
        }
        let mut layer = sources.iter().filter(|(other, _)| other[0] == module[0]);
        let own = BTreeSet::from_iter(
            layer.by_ref().flat_map(|(_, source)| source.types.iter().cloned()),
        );
        let is_declared =
            |name: &&String| sources.values().any(|source| source.types.contains(*name));
        for foreign in source.extends.difference(&own).filter(is_declared) {
            faults.insert(format!("{name} adds methods to {foreign}, which is another layer's"));
        }
    }
    for &folder in arrows.keys().filter(|from| from.len() > 1 && is_folder(from)) {
        // A folder's own mod.rs has the folder's path too, but its arrows lead inwards.
        let is_outside = |to: &&[String]| to.len() <= folder.len();
        let (mut pending, mut seen) =
            (Vec::from_iter(arrows[folder].iter().copied().filter(is_outside)), BTreeSet::new());
        while let Some(next) = pending.pop() {
            if next == folder {
                faults.insert(format!("{} is in a circle of imports", folder.join("::")));
            } else if seen.insert(next) {
                let is_near =
                    |to: &&[String]| is_outside(to) && to.starts_with(&folder[..folder.len() - 1]);
                pending.extend(arrows.get(next).into_iter().flatten().copied().filter(is_near));
            }
        }
    }
    faults
}

fn read_modules(folder: &Path, module: &Module, files: &mut BTreeMap<Module, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let stem = path.file_stem().unwrap().to_str().unwrap();
        let child =
            if stem == "mod" { module.clone() } else { [&module[..], &[stem.into()]].concat() };
        if path.is_dir() {
            read_modules(&path, &child, files);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            files.insert(child, fs::read_to_string(&path).unwrap());
        }
    }
}

#[test]
fn imports_point_only_downwards() {
    for root in ROOTS.map(Path::new) {
        let mut files = BTreeMap::new();
        read_modules(root.parent().unwrap(), &Module::new(), &mut files);
        let text =
            files.remove(&vec![root.file_stem().unwrap().to_str().unwrap().to_owned()]).unwrap();
        assert!(files.len() > 10, "{} has lost its modules", root.display());
        let faults = Vec::from_iter(faults(&text, &files));
        assert!(faults.is_empty(), "in the crate of {}:\n{}", root.display(), faults.join("\n"));
    }
}

#[test]
fn each_way_round_the_rule_is_noticed() {
    let faults_with = |module: &str, text: &str| {
        let sound = [
            ("low", ""),
            ("low::a", "pub struct A; impl A {} mod tests { use super::*; }"),
            ("high", ""),
            ("high::b", "use crate::low::a::{self, A}; impl Clone for A {} // crate::high"),
            ("high::sub", ""),
            ("high::sub::c", "use super::super::b;"),
        ];
        let files = sound.into_iter().chain([(module, text)]);
        let files =
            files.map(|(module, text)| (module.split("::").map(Into::into).collect(), text.into()));
        Vec::from_iter(faults("//! 1. `low`: first.\n//! 2. `high`: second.", &files.collect()))
            .join("\n")
    };
    assert_eq!(faults_with("low::d", "use super::a::A;"), "");
    for (module, text, fault) in [
        (
            "low::d",
            "use crate::{low::a, high::{b::B}};",
            "low::d imports high::b::B from a higher layer",
        ),
        (
            "low::d",
            "fn f() { g!(super::super::high::b::f()) }",
            "low::d imports high::b::f from a higher layer",
        ),
        ("low::d", "use crate::B;", "low::d imports B through the root"),
        ("high::d", "impl<T> A<T> {}", "high::d adds methods to A, which is another layer's"),
        ("high::b", "use super::sub::c;", "high::sub is in a circle of imports"),
        ("loose", "", "loose is in no layer that the root lists"),
    ] {
        assert_eq!(faults_with(module, text), fault);
    }
}
