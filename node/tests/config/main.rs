//! The table of directives against Redis 7.2's, and the node started as people start it.

mod files;

use std::fs::{self, File};
use std::process::Command;

use slotwise_config::{Config, DIRECTIVES, Directive, Mutability, SetRights};
use slotwise_testkit::{Peer, Server, Setup, Value, command};

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

/// What the test kit sets on every server.
const SET_BY_THE_KIT: &[&str] = &["port", "bind", "dir", "save", "repl-diskless-sync-delay", "enable-debug-command"];

#[test]
fn every_directive_of_redis_is_known_with_its_default() {
    let redis = Server::start(Peer::Redis72, "");
    let defaults = Config::default();
    for [name, value] in redis.client().texts("CONFIG GET *").as_chunks().0 {
        let directive = Directive::find(name).unwrap_or_else(|| panic!("{name} is unknown"));
        if !SET_BY_THE_KIT.contains(&directive.name) {
            assert_eq!(String::from_utf8_lossy(&directive.value(&defaults)), *value, "{name}");
        }
    }
}

#[test]
fn numbers_flags_and_choices_are_refused_as_redis_refuses_them() {
    let redis = Server::start(Peer::Redis72, "");
    let mut client = redis.client();
    let defaults = Config::default();
    for directive in DIRECTIVES {
        if client.array(command!["CONFIG", "GET", directive.name]).is_empty() {
            continue;
        }
        for value in ["not valid", "-9223372036854775808"] {
            // Only what we refuse is sent, since Redis would act on the rest.
            let Err(ours) = defaults.updated([(directive.name.as_bytes(), value.as_bytes())], SetRights::default())
            else {
                continue;
            };
            let is_stricter_here = directive.name.contains("announce") && directive.value(&defaults).is_empty();
            if !is_stricter_here || directive.mutability != Mutability::Live {
                assert_eq!(
                    Value::Error(ours.to_string()),
                    client.call(command!["CONFIG", "SET", directive.name, value])
                );
            }
        }
    }
}

#[test]
fn a_bad_directive_stops_the_start_and_names_its_line() {
    let log = Setup::new(NODE).config("hz 10\nmaxmemroy 1gb\n").refused();
    assert!(log.contains(r#"line 2: unknown directive "maxmemroy" (did you mean "maxmemory"?)"#), "{log}");
}

#[test]
fn secrets_can_come_from_an_included_file() {
    let setup = Setup::new(NODE).file("secret.conf", "masterauth \"a b\"\r\n");
    let include = format!("include {}/secret*.conf\n", setup.dir().display());
    let node = setup.config(&include).start();
    assert_eq!(node.client().texts("CONFIG GET masterauth"), ["masterauth", "a b"]);
}

#[test]
fn a_directive_without_effect_is_logged_once() {
    let node = Setup::new(NODE).config("io-threads 2\nio-threads 4\n").start();
    assert_eq!(node.log().matches("io-threads").count(), 1);
}

#[test]
fn a_directive_without_effect_is_logged_when_it_is_set() {
    let mut node = Server::start(NODE, "");
    node.client().ok("CONFIG SET hz 20 activedefrag yes");
    node.wait_for_log("The directive activedefrag has no effect");
    assert!(!node.log().contains("The directive hz"));
}

#[test]
fn a_missing_folder_is_refused_with_its_line() {
    let setup = Setup::new(NODE).file("redis.conf", "port 0\ndir missing\n");
    let output = Command::new(NODE).arg("redis.conf").current_dir(setup.dir()).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.contains("redis.conf line 2: dir missing: "), "{said}");
}

#[test]
fn output_that_cannot_be_written_is_an_error_and_no_crash() {
    for option in ["--help", "--version"] {
        let full = File::options().write(true).open("/dev/full").unwrap();
        let output = Command::new(NODE).arg(option).stdout(full).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert!(String::from_utf8_lossy(&output.stderr).contains("standard output: "), "{output:?}");
    }
}

#[test]
fn a_second_start_leaves_the_pid_file_of_the_first() {
    let node = Server::start(NODE, "--pidfile pid");
    // The file is written before the first command is served.
    node.client().ok("SET key value");
    let path = node.dir().join("pid");
    let log = Setup::new(NODE).directives(&format!("--port {} --pidfile {}", node.port(), path.display())).refused();
    assert!(log.contains("Address already in use"), "{log}");
    assert_eq!(fs::read_to_string(path).unwrap(), format!("{}\n", node.pid()));
}
