//! Directives on the command line.

use slotwise_config::Invocation;

use crate::{start, value};

#[test]
fn options_win_over_standard_input_which_wins_over_the_file() {
    let files = [("a.conf", "port 1\nhz 1\ntimeout 1"), ("-", "port 2\nhz 2")];
    let config = start(&["a.conf", "--port", "3", "-"], &files).unwrap().config;
    assert_eq!((config.port, config.hz, config.timeout.as_secs()), (3, 2, 1));
    assert_eq!(start(&["-"], &files).unwrap().config.port, 2);
}

#[test]
fn options_are_split_as_redis_server_splits_them() {
    let cases: [(&[&str], &str, &str); 8] = [
        (&["--replicaof", "host", "1", "--hz", "5"], "replicaof", "host 1"),
        (&["--replicaof", "host 1"], "slaveof", "host 1"),
        (&["--maxmemory 2kb", "--hz 5"], "maxmemory", "2048"),
        (&["--requirepass", "--dashes", "--hz", "5"], "requirepass", "--dashes"),
        (&["--requirepass", "a \"b\"\nport 1"], "requirepass", "a \"b\"\nport 1"),
        (&["--save", "--hz", "5"], "save", ""),
        (&["--hz", "5", "--save"], "save", ""),
        (&["--sentinel", "--hz", "5"], "hz", "5"),
    ];
    for (arguments, name, expected) in cases {
        assert_eq!(value(&start(arguments, &[]).unwrap().config, name), expected, "{arguments:?}");
    }
}

#[test]
fn a_bad_option_is_shown_as_it_was_understood() {
    assert_eq!(
        start(&["--port", "--hz", "5"], &[]).unwrap_err(),
        r#"command line: 'port "--hz" "5"': wrong number of arguments"#
    );
}

#[test]
fn help_and_version_run_nothing() {
    assert_eq!(Invocation::parse(["--help"]), Invocation::Help);
    assert_eq!(Invocation::parse(["-v"]), Invocation::Version);
    assert_eq!(Invocation::parse(["-V"]), Invocation::Version);
    assert_eq!(Invocation::parse(["--sentinel", "--help"]), Invocation::Help);
    assert_eq!(Invocation::parse(["a.conf", "--hz", "5", "--version"]), Invocation::Version);
    assert_eq!(value(&start(&["--requirepass", "--help"], &[]).unwrap().config, "requirepass"), "--help");
}

#[test]
fn a_value_after_an_equals_sign_is_refused_and_not_shown() {
    let reason = r#""requirepass" is followed by "=": put a space between a directive and its value"#;
    assert_eq!(start(&["--requirepass=s3cret"], &[]).unwrap_err(), format!("command line: {reason}"));
    let files = [("a.conf", "requirepass=s3cret")];
    assert_eq!(start(&["a.conf"], &files).unwrap_err(), format!("a.conf line 1: {reason}"));
}
