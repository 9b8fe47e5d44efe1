//! Compiles the XDP program, whose object the binary embeds.

use std::env;
use std::error::Error;
use std::path::PathBuf;

const SOURCE: &str = "bpf/steer.bpf.c";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=bpf");
    // Debian keeps asm/types.h in a folder for each architecture, which the BPF target does not search.
    let triplet = format!("{}-linux-gnu", env::var("CARGO_CFG_TARGET_ARCH")?);
    let system_headers = format!("-I/usr/include/{triplet}");
    let cross_headers = format!("-idirafter/usr/{triplet}/include");
    libbpf_cargo::SkeletonBuilder::new()
        .source(SOURCE)
        .obj(PathBuf::from(env::var("OUT_DIR")?).join("steer.bpf.o"))
        .clang_args(["-mcpu=v3", "-Wall", &system_headers, &cross_headers])
        .build()?;
    Ok(())
}
