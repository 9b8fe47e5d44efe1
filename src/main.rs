fn main() -> std::process::ExitCode {
    udpstx::main()
}
