fn main() -> std::process::ExitCode {
    slotwise_operator::main()
}
