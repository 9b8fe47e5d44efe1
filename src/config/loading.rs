//! Reads the configuration file and its keys.

use std::path::Path;

use super::privacy::Privacy;
use super::section::Section;
use super::text::{FileError, Text};
use super::{ServerConfig, key_lines, keys, tables};

impl ServerConfig {
    /// The file's own content; `load_keys` completes it.
    pub fn read(path: &Path) -> Result<Self, FileError> {
        let mut config = Self::parse(&Text::read(path)?)?;
        if !config.policy.keys.0.is_empty() || matches!(config.privacy, Privacy::Pseudonym(..)) {
            config.warnings.extend(keys::exposure(path));
        }
        Ok(config)
    }

    pub fn parse(text: &Text) -> Result<Self, FileError> {
        let mut config = Self::default();
        let mut top = Section::parse(text)?;
        top.table("server", |section| tables::server(section, &mut config))?;
        top.table("datapath", |section| tables::datapath(section, &mut config.datapath))?;
        top.table("limits", |section| tables::limits(section, &mut config.policy.limits))?;
        top.table("quota", |section| tables::quota(section, &mut config.policy.quotas))?;
        top.table("privacy", |section| tables::privacy(section, &mut config.privacy))?;
        top.table("metrics", |section| tables::metrics(section, &mut config))?;
        top.table("log", |section| tables::log(section, &mut config))?;
        keys::read_key_tables(&mut top, &mut config.policy.keys)?;
        top.finish()?;
        let folder = text.path.parent().unwrap_or(Path::new(""));
        for path in [&mut config.key_file, &mut config.result_log].into_iter().flatten() {
            *path = folder.join(&path);
        }
        Ok(config)
    }

    /// Adds the key file's keys, and checks that the server has keys or is meant to have none.
    pub fn load_keys(mut self) -> anyhow::Result<Self> {
        if let Some(path) = &self.key_file {
            let text = Text::read(path)?;
            for key in keys::parse_key_file(&text)?.0 {
                let clash = |problem| FileError {
                    path: path.clone(),
                    line: None,
                    message: format!("{problem}: here and in the configuration"),
                };
                keys::add_key(&mut self.policy.keys, key).map_err(clash)?;
            }
            self.warnings.extend(keys::exposure(path));
            self.warnings.extend(key_lines::warnings(&text));
        }
        if self.policy.keys.get(0).is_some_and(|key| key.operator)
            && self.policy.dialects.iter().any(|dialect| !dialect.has_multi_connection())
        {
            self.warnings.push(
                "key 0 is an operator's, and versions 8 and 9 let anyone who sees its use replay it"
                    .to_owned(),
            );
        }
        match (self.policy.keys.0.is_empty(), self.no_auth) {
            (true, false) => anyhow::bail!(
                "the server has no key. Make one with `udpstx keygen > keys.toml` and pass --key-file keys.toml, \
                 or pass --no-auth to let anyone test"
            ),
            (false, true) => {
                anyhow::bail!(
                    "the server has keys, and also --no-auth or server.no_auth; choose one, or set server.serve_keyless to serve both kinds of client"
                )
            }
            _ => Ok(self),
        }
    }
}
