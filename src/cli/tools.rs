//! `udpstx keygen` and `udpstx doctor`.

use clap::{Args, ValueEnum, value_parser};

use super::exit::{self, Failure, Outcome};
use super::output::{self, Format};
use crate::config::keys::generate_secret;
use crate::doctor::{self, Grade};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum KeyFormat {
    /// A [[key]] table
    Toml,
    /// A line of OB-UDPST's key file
    Udpst,
}

#[derive(Args)]
pub struct KeygenArgs {
    /// Clients of protocol versions 8 to 10 can only use 0
    #[arg(long, value_name = "N", default_value_t = 0)]
    id: u8,
    /// A label for the result log
    #[arg(long)]
    name: Option<String>,
    /// Allow fixed rates, --verify and RFC 8337 tests
    #[arg(long)]
    operator: bool,
    /// Characters. OB-UDPST 7 takes at most 32, and mode 3 exactly 16
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u8).range(16..=64))]
    length: u8,
    /// The kind of key file that it is for
    #[arg(long, value_enum, default_value = "toml")]
    format: KeyFormat,
}

pub fn keygen(args: &KeygenArgs) -> Outcome {
    let id = args.id;
    let secret = generate_secret(args.length.into())?;
    output::print(match args.format {
        KeyFormat::Udpst if args.operator || args.name.is_some() => {
            return Err(Failure::usage("--operator and --name need --format toml"));
        }
        KeyFormat::Udpst => format!("{id},{}\n", *secret),
        KeyFormat::Toml => {
            let name = args
                .name
                .as_deref()
                .map(|name| format!("name = {}\n", toml::Value::from(name)))
                .unwrap_or_default();
            format!("[[key]]\nid = {id}\n{name}secret = \"{}\"\noperator = {}\n", *secret, args.operator)
        }
    })?;
    Ok(exit::FINISHED)
}

#[derive(Args)]
pub struct DoctorArgs {
    /// The interface to check [default: every Ethernet interface that is up]
    #[arg(long, value_name = "IF")]
    interface: Vec<String>,
    /// Also measure how fast this host sends and receives, in memory and on loopback
    #[arg(long)]
    calibrate: bool,
    /// Either way, the exit status is 1 if a check fails
    #[arg(long, value_enum, default_value = "text")]
    format: Format,
}

pub fn doctor(args: &DoctorArgs) -> Outcome {
    let mut groups = doctor::examine(&args.interface)?;
    if args.calibrate {
        groups.push(doctor::calibration::calibrate()?);
    }
    if args.format == Format::Json {
        output::print_json(&groups)
    } else {
        output::print(doctor::text(&groups))
    }?;
    let failed = groups.iter().flat_map(|group| &group.checks).any(|check| check.grade == Grade::Fail);
    Ok(if failed { exit::LOCAL } else { exit::FINISHED })
}
