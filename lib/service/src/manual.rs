//! Writes a program's man pages and shell completions, for `--generate`.

use clap::Command;
use clap_complete::Shell;
use std::{fs, io, path::Path};

/// Writes the files below `share`, in the places where they would be below `/usr/share`.
pub(crate) fn generate(mut command: Command, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    let folder = |below: &str| fs::create_dir_all(share.join(below)).map(|()| share.join(below));
    clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
    for (shell, below, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::write(folder(below)?.join(file), script)?;
    }
    Ok(())
}
