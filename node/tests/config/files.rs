//! redis.conf, sentinel.conf and ACL files as people save them, and what a rewrite makes of them.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use slotwise_testkit::{Peer, Server, Setup, command};

use crate::NODE;

/// The same lines, saved in other ways. Each line has a keyword and then a space.
fn ways_to_save(clean: &str) -> Vec<String> {
    let each_line = |change: fn(&str, &str) -> String| -> String {
        clean
            .lines()
            .map(|line| line.split_once(' ').unwrap())
            .map(|(first, rest)| change(first, rest) + "\n")
            .collect()
    };
    vec![
        clean.replace('\n', "\r\n"),
        format!("# it's a comment\n{clean}").replace('\n', "\r"),
        format!("\u{feff}{clean}"),
        clean.replace(' ', "\t"),
        clean.trim_end().to_owned(),
        clean.replace("1gb", "1GB").replace("replica", "slave"),
        each_line(|first, rest| format!("  {}   {rest} \n", first.to_uppercase())),
        each_line(|first, rest| format!("{first} \"{}\"", rest.replace(' ', "\" \""))),
        each_line(|first, rest| format!("{first} '{}'", rest.replace(' ', "' '"))),
    ]
}

/// Each way gives what `clean` gives: at the start, and after a change that was written to the file.
fn check_ways(
    clean: &str,
    file: &str,
    setup: impl Fn(&str) -> Setup,
    change_and_save: &[&str],
    state: impl Fn(&Server) -> Vec<String>,
) {
    let story = |text: &str| {
        let mut node = setup(text).start();
        let first = state(&node);
        node.client().run_all(change_and_save.iter().copied());
        let changed = state(&node);
        assert_ne!(changed, first);
        node.restart();
        assert_eq!(state(&node), changed, "{text:?}");
        let saved = fs::read_to_string(node.dir().join(file)).unwrap();
        let returns = saved.matches("\r\n").count();
        assert_eq!(returns, if text.contains("\r\n") { saved.lines().count() } else { 0 }, "{saved:?}");
        [first, changed]
    };
    let expected = story(clean);
    ways_to_save(clean).iter().for_each(|text| assert_eq!(story(text), expected, "{text:?}"));
}

/// The lines in a file that the main one includes.
fn included(text: &str) -> Setup {
    Setup::new(NODE).file("more.conf", text).config(if text.contains("\r\n") {
        "include more.conf\r\n"
    } else {
        "include more.conf"
    })
}

#[test]
fn a_config_file_means_the_same_however_it_was_saved_and_after_a_rewrite() {
    let clean = "maxmemory 1gb\nreplica-priority 7\nsave 900 1\nsave 60 5\nuser app on >pw ~k +get\nhz 20\n";
    let change = ["CONFIG SET maxmemory 2gb hz 10", "ACL SETUSER app +set", "CONFIG REWRITE"];
    let state = |node: &Server| {
        ["CONFIG GET maxmemory replica-priority save hz", "ACL LIST"].map(|it| node.client().texts(it)).concat()
    };
    check_ways(clean, "redis.conf", |text| Setup::new(NODE).config(text), &change, state);
    check_ways(clean, "redis.conf", included, &change, state);
}

#[test]
fn a_sentinels_file_means_the_same_however_it_was_saved_and_after_a_rewrite() {
    let (primary, other) = (Server::start(NODE, ""), Server::start(NODE, ""));
    let clean = format!(
        "sentinel monitor main 127.0.0.1 {} 2\nsentinel known-replica main 127.0.0.1 {}\nsentinel parallel-syncs main 3\n",
        primary.port(),
        other.port()
    );
    let change = ["SENTINEL SET main quorum 4 parallel-syncs 5"];
    let state = |sentinel: &Server| {
        let fields = sentinel.client().texts("SENTINEL MASTER main");
        let is_set = |pair: &&[String]| ["port", "quorum", "parallel-syncs", "num-slaves"].contains(&pair[0].as_str());
        fields.chunks(2).filter(is_set).flatten().cloned().collect()
    };
    check_ways(&clean, "redis.conf", |text| Setup::new(NODE).config(text).directives("--sentinel"), &change, state);
    check_ways(&clean, "redis.conf", |text| included(text).directives("--sentinel"), &change, state);
}

fn with_acl_file(text: impl AsRef<[u8]>) -> Setup {
    Setup::new(NODE).file("users.acl", text).directives("--aclfile users.acl")
}

#[test]
fn an_acl_file_means_the_same_however_it_was_saved_and_after_a_save() {
    let clean = "user app on >pw ~k &news +get\nuser old off\n";
    let state = |node: &Server| node.client().texts("ACL LIST");
    check_ways(clean, "users.acl", |text| with_acl_file(text), &["ACL SETUSER app +set", "ACL SAVE"], state);
}

#[test]
fn a_file_in_utf16_is_refused_as_such() {
    for mark in ["", "\u{feff}"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let text: Vec<_> = format!("{mark}# mine\r\nuser app on\r\n").encode_utf16().flat_map(order).collect();
            for setup in [with_acl_file(&text), Setup::new(NODE).config("").file("redis.conf", &text)] {
                assert!(setup.refused().contains("1: the file is UTF-16: save it as UTF-8"));
            }
        }
    }
}

#[test]
fn a_rewritten_file_stays_private_and_behind_its_link() {
    let setup = Setup::new(NODE).config("").file("kept/real.conf", "masterauth secret\n");
    let (link, real) = (setup.dir().join("redis.conf"), setup.dir().join("kept/real.conf"));
    fs::set_permissions(&real, Permissions::from_mode(0o640)).unwrap();
    fs::remove_file(&link).and_then(|()| symlink(&real, &link)).unwrap();
    let node = setup.start();
    node.client().run_all(["CONFIG SET hz 77", "CONFIG REWRITE"]);
    assert!(link.is_symlink() && fs::read_to_string(&real).unwrap().contains("hz 77"));
    assert_eq!(fs::metadata(&real).unwrap().permissions().mode() & 0o777, 0o640);
}

fn stock(peer: Peer, name: &str) -> String {
    fs::read_to_string(peer.tool("redis-server").with_file_name("../etc").join(name)).unwrap()
}

/// The node stays in the foreground and in its own folder, whatever the file says.
fn start_and_rewrite(text: &str, origin: &str) -> Server {
    let mut node = Setup::new(NODE).config(text).directives(r#"--pidfile pid --daemonize no --logfile """#).start();
    let settings = node.client().texts("CONFIG GET *");
    node.client().ok("CONFIG REWRITE");
    node.restart();
    assert_eq!(node.client().texts("CONFIG GET *"), settings, "{origin}");
    node
}

#[test]
fn the_stock_files_of_redis_start_and_survive_a_rewrite() {
    // Only apt can fetch Debian's.
    if Path::new("/etc/debian_version").exists() {
        let path = Peer::Redis72.tool("redis-server").with_file_name("../../debian/redis.conf");
        start_and_rewrite(&fs::read_to_string(path).expect("run `scripts/install debian-conf`"), "Debian");
    }
    for peer in [Peer::Redis62, Peer::Redis72] {
        let node = start_and_rewrite(&stock(peer, "redis.conf"), peer.name());

        // It must watch no server but the test's own.
        let text = stock(peer, "redis-sentinel.conf");
        assert!(text.contains("\nsentinel monitor mymaster 127.0.0.1 6379 2"));
        let text = text.replace("mymaster 127.0.0.1 6379", &format!("mymaster 127.0.0.1 {}", node.port()));
        let mut sentinel = Setup::new(NODE).config(&text).directives("--sentinel --pidfile pid").start();
        sentinel.restart();
        let address = sentinel.client().texts(command!["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster"]);
        assert_eq!(address, ["127.0.0.1".to_owned(), node.port().to_string()]);
    }
}
