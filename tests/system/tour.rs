//! Runs `docs/tour.md` in one shell, as an ordinary user, and checks what the page says it prints.
//!
//! In the page's indented blocks, a line that starts with `$ ` is a command, and the lines after it
//! are its standard output and error. A command must succeed, unless it ends in `# fails`. Output
//! is compared word by word: `<anything>` matches one word, and `...` matches one or more.

use crate::{harness::*, user::*};

/// The script prints this before each command's exit status and output.
const SEPARATOR: &str = "=== next command ===\n";

struct Example<'a> {
    command: &'a str,
    output: Vec<&'a str>,
}

fn examples(page: &str) -> Vec<Example<'_>> {
    let mut examples = Vec::new();
    for line in page.lines().filter_map(|line| line.strip_prefix("    ")) {
        match line.strip_prefix("$ ") {
            Some(command) => examples.push(Example { command, output: Vec::new() }),
            None => examples.last_mut().unwrap().output.extend(line.split_whitespace()),
        }
    }
    examples
}

/// A script that runs every command, and then prints the exit status and the output of each.
fn script(examples: &[Example<'_>]) -> String {
    let mut script = String::new();
    for (number, Example { command, .. }) in examples.iter().enumerate() {
        let file = format!("/tmp/{number:03}");
        script += &format!(
            "status=0; {{ {command}\n}} >{file}.out 2>&1 || status=$?; echo $status >{file}.status\n"
        );
        // The page tells its reader to wait until a command in the background has printed its line.
        if command.ends_with('&') {
            script += &format!("eventually test -s {file}.out\n");
        }
    }
    script
        + &format!(
            "for out in /tmp/*.out; do printf '{SEPARATOR}'; cat ${{out%out}}status $out; done\n"
        )
}

fn matches(pattern: &[&str], words: &[&str]) -> bool {
    match (pattern, words) {
        ([], _) | (_, []) => pattern.is_empty() && words.is_empty(),
        (["...", rest @ ..], _) => (1..=words.len()).any(|skip| matches(rest, &words[skip..])),
        ([wanted, rest @ ..], [word, more @ ..]) => {
            let is_placeholder = wanted.starts_with('<') && wanted.ends_with('>');
            (is_placeholder || wanted == word) && matches(rest, more)
        }
    }
}

#[test]
fn the_tour_prints_what_it_shows() {
    need_user!();
    let page = std::fs::read_to_string("docs/tour.md").unwrap();
    let examples = examples(&page);
    let printed = as_user(&script(&examples));
    let results = Vec::from_iter(printed.split(SEPARATOR).skip(1));
    assert!(!examples.is_empty() && results.len() == examples.len(), "{printed}");
    for (Example { command, output }, result) in examples.iter().zip(results) {
        let (status, text) = result.split_once('\n').unwrap();
        assert!(
            (status != "0") == command.ends_with("# fails")
                && matches(output, &Vec::from_iter(text.split_whitespace())),
            "`{command}` exited with {status} and printed:\n{text}\nThe tour shows: {}",
            output.join(" ")
        );
    }
}

#[test]
fn wildcards_match_only_what_they_should() {
    let check = |pattern: &str, text: &str| {
        let [pattern, words] = [pattern, text].map(|text| Vec::from_iter(text.split_whitespace()));
        matches(&pattern, &words)
    };
    assert!(check("", "") && check("at <time>", "at 12:00") && check("a ... d", "a b c d"));
    assert!(!check("", "a warning") && !check("one", "two") && !check("one", "one two"));
    assert!(!check("at <time>", "at") && !check("...", "") && !check("a ... d", "a b c"));
}
