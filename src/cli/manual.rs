//! Man pages and shell completions, made from the same definitions as the help.

use std::path::Path;

use clap_complete::Shell;

use super::exit::{self, Outcome};

pub fn write(mut command: clap::Command, folder: &Path) -> Outcome {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(command.clone(), folder)?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        clap_complete::generate_to(shell, &mut command, "udpstx", folder)?;
    }
    Ok(exit::FINISHED)
}
