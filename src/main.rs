fn main() -> std::process::ExitCode {
    chunkvault::run(std::env::args_os())
}
