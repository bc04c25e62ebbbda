//! Damaged files are refused with their name and the offset, and stay as they are. A cut-off AOF loads.

use std::fs;
use std::process::Command;

use slotwise_testkit::*;

use crate::{MANIFEST, NODE};

const INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";
const ONE_INCREMENT: &str = "file appendonly.aof.1.incr.aof seq 1 type i\n";
const INCR: &str = "*2\r\n$4\r\nINCR\r\n$1\r\na\r\n";
const MULTI: &str = "*1\r\n$5\r\nMULTI\r\n";
const EXEC: &str = "*1\r\n$4\r\nEXEC\r\n";

/// A start on these files fails with all of `words`, and leaves them untouched.
#[track_caller]
fn assert_refused(files: &[(&str, &[u8])], directives: &str, words: &[&str]) -> Server {
    let setup = files.iter().fold(Setup::new(NODE), |setup, (name, content)| setup.file(name, content));
    let mut server = setup.directives(directives).spawn();
    assert_eq!(server.wait_for_exit().code(), Some(1));
    assert!(words.iter().all(|word| server.log().contains(word)), "{words:?}");
    for (name, content) in files {
        assert_eq!(fs::read(server.dir().join(name)).unwrap(), *content, "{name} was changed");
    }
    server
}

#[track_caller]
fn assert_check_finds(server: &Server, file: &str, words: &str) {
    let output = Command::new(NODE).arg("--check").arg(server.dir().join(file)).output().unwrap();
    let report = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && report.contains(words), "{report}");
}

#[test]
fn a_new_increment_survives_an_old_one_of_its_name_in_the_history() {
    let manifest = "file base.aof seq 2 type b\nfile appendonly.aof.1.incr.aof seq 1 type h\n";
    let setup = Setup::new(NODE).file(MANIFEST, manifest).file("appendonlydir/base.aof", INCR).file(INCREMENT, INCR);
    let mut server = setup.directives("--appendonly yes").start();
    assert_eq!(server.client().int("INCR a"), 2);
    server.restart();
    assert_eq!(server.client().int("INCR a"), 3);
}

#[test]
fn a_damaged_rdb_file_is_refused() {
    let writer = Server::start(NODE, "");
    writer.client().run_all(["SET key value", "SAVE"]);
    let sound = fs::read(writer.dir().join("dump.rdb")).unwrap();
    let (mut changed, size) = (sound.clone(), sound.len());
    changed[size - 10] ^= 1;
    for (content, fault) in [
        (&changed[..], format!("at offset {}", size - 8)),
        (&sound[..size - 11], format!("unexpected end of file at offset {}, in key \"key\"", size - 11)),
        (b"", "unexpected end of file at offset 0".into()),
        (b"something else", "wrong signature at offset 0".into()),
        (b"REDIS0042", "format version 42".into()),
    ] {
        let server = assert_refused(&[("dump.rdb", content)], "--save 1 0", &["dump.rdb", &fault]);
        assert_check_finds(&server, "dump.rdb", &fault);
    }
}

#[test]
fn a_cut_off_aof_loads_up_to_its_last_whole_command_or_transaction() {
    for tail in [&INCR[..9], &format!("{MULTI}{INCR}"), "#REPL:12"] {
        let content = format!("{INCR}{tail}");
        let files = [(MANIFEST, ONE_INCREMENT.as_bytes()), (INCREMENT, content.as_bytes())];
        let place = format!("whole up to offset {}", INCR.len());
        let strict = assert_refused(&files, "--appendonly yes --aof-load-truncated no", &[INCREMENT, &place]);
        assert_check_finds(&strict, MANIFEST, &place);

        let mut server = Setup::new(NODE).files_from(strict.dir()).directives("--appendonly yes").start();
        assert!(server.log().contains(&place));
        assert_eq!(server.client().int("INCR a"), 2);
        server.kill();
        server.restart();
        assert_eq!(server.client().text("GET a"), "2");
    }
}

#[test]
fn damage_before_the_end_of_an_aof_is_refused() {
    let offset = format!("offset {}", INCR.len());
    for (middle, words) in [
        ("\0\0\0", "Bad file format"),
        ("*1\r\n$4\r\nWHAT\r\n", "Unknown command 'WHAT'"),
        ("*2\r\n$6\r\nSELECT\r\n$2\r\n99\r\n", "out of range"),
    ] {
        let content = format!("{INCR}{middle}{INCR}");
        let files = [(MANIFEST, ONE_INCREMENT.as_bytes()), (INCREMENT, content.as_bytes())];
        assert_refused(&files, "--appendonly yes", &[INCREMENT, words, &offset]);
    }
}

#[test]
fn a_command_that_fails_is_logged_and_counted_or_stops_the_start_as_in_redis() {
    const FAILING: &str = "*2\r\n$4\r\nLPOP\r\n$1\r\na\r\n";
    for middle in [FAILING.to_owned(), format!("{MULTI}{FAILING}{EXEC}")] {
        let content = format!("{INCR}{middle}{INCR}");
        let files = [(MANIFEST, ONE_INCREMENT.as_bytes()), (INCREMENT, content.as_bytes())];
        let directives = |behavior| format!("--appendonly yes --propagation-error-behavior {behavior}");
        let strict = assert_refused(&files, &directives("panic"), &[INCREMENT, "WRONGTYPE", "'LPOP'"]);
        for behavior in ["ignore", "panic-on-replicas"] {
            for setup in [Setup::new(NODE), Setup::new(Peer::Redis72)] {
                let server = setup.files_from(strict.dir()).directives(&directives(behavior)).start();
                assert_eq!(server.client().text("GET a"), "2");
                assert_eq!(server.info().int("unexpected_error_replies"), 1);
                assert!(server.log().contains("WRONGTYPE"));
            }
        }
    }
}

#[test]
fn a_select_that_fails_inside_a_transaction_stops_the_start() {
    let content = format!("{MULTI}*2\r\n$6\r\nSELECT\r\n$2\r\n99\r\n{INCR}{EXEC}");
    let files = [(MANIFEST, ONE_INCREMENT.as_bytes()), (INCREMENT, content.as_bytes())];
    assert_refused(&files, "--appendonly yes", &[INCREMENT, "out of range", "'SELECT'"]);
}

#[test]
fn check_finds_a_command_that_would_stop_the_start() {
    let content = format!("{INCR}{}", INCR.replace("INCR", "INC9"));
    let files = [(MANIFEST, ONE_INCREMENT.as_bytes()), (INCREMENT, content.as_bytes())];
    let server = assert_refused(&files, "--appendonly yes", &["Unknown command"]);
    assert_check_finds(&server, MANIFEST, &format!("Unknown command 'INC9' at offset {}", INCR.len()));
}

#[test]
fn a_missing_or_cut_off_file_before_the_last_is_refused() {
    let manifest = (MANIFEST, &b"file first seq 1 type i\nfile second seq 2 type i\n"[..]);
    let second = ("appendonlydir/second", INCR.as_bytes());
    assert_refused(&[manifest, second], "--appendonly yes", &["first", "No such file"]);
    assert_refused(
        &[manifest, ("appendonlydir/first", b"*2\r\n"), second],
        "--appendonly yes",
        &["first", "other files follow"],
    );
}

#[test]
fn a_damaged_payload_is_refused_and_the_key_keeps_its_value() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    client.run_all(["SADD source a b", "SET key old"]);
    let mut payload = client.bytes("DUMP source");
    payload[5] = payload[3];
    assert!(client.error(command!["RESTORE", "key", 0, payload, "REPLACE"]).contains("checksum"));
    client.ok("DEBUG SET-SKIP-CHECKSUM-VALIDATION 1");
    assert_eq!(client.error(command!["RESTORE", "key", 0, payload, "REPLACE"]), "ERR Bad data format");
    assert_eq!(client.text("GET key"), "old");
}

#[test]
fn a_snapshot_base_that_has_lost_all_its_bytes_is_refused() {
    let (base, manifest) = ("appendonlydir/base.rdb", format!("file base.rdb seq 1 type b\n{ONE_INCREMENT}"));
    let files = [(MANIFEST, manifest.as_bytes()), (base, b""), (INCREMENT, INCR.as_bytes())];
    let server = assert_refused(&files, "--appendonly yes", &[base, "unexpected end of file at offset 0"]);
    assert_check_finds(&server, MANIFEST, "unexpected end of file at offset 0");
}

#[test]
fn the_files_of_an_aof_whose_manifest_is_missing_are_refused() {
    for name in ["appendonly.aof.7.incr.aof", "appendonly.aof.3.base.aof", "appendonly.aof"] {
        let path = format!("appendonlydir/{name}");
        let server = assert_refused(&[(&path, INCR.as_bytes())], "--appendonly yes", &[MANIFEST, "is missing", name]);
        assert!(!server.dir().join(MANIFEST).exists());
    }
    let of_another_node = Setup::new(NODE).file("appendonlydir/other.aof.1.incr.aof", INCR);
    assert_eq!(of_another_node.directives("--appendonly yes").start().client().int("DBSIZE"), 0);
}

#[test]
fn a_crash_during_the_first_rewrite_does_not_pass_for_a_missing_manifest() {
    let mut server = Server::start(NODE, "--rdb-key-save-delay 1000000000");
    server.client().run_all(["SET a 1", "SET b 1", "CONFIG SET appendonly yes", "SET c 1"]);
    until("the increment", || server.dir().join(INCREMENT).exists());
    server.kill();
    server.restart_with("--appendonly yes --rdb-key-save-delay 0");
    assert_eq!(server.client().int("DBSIZE"), 0);
}
