//! Files and payloads that cross between this server and real ones.

use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use slotwise_testkit::*;

use crate::data::{self, LIBRARY};
use crate::{MANIFEST, NODE, wait_for_background_work};

fn both_ways() -> [(Program, Program); 2] {
    [(NODE.into(), Peer::Redis72.into()), (Peer::Redis72.into(), NODE.into())]
}

fn filled(program: &Program, directives: &str) -> Server {
    let server = Server::start(program, directives);
    data::fill(&mut server.client(), 1);
    server.client().run(["FUNCTION", "LOAD", LIBRARY]);
    server
}

/// Redis's own checker and ours must both find nothing wrong.
#[track_caller]
pub fn assert_valid(checker: &str, file: &Path) {
    for (program, option) in [(Peer::Redis72.tool(checker), None), (NODE.into(), Some("--check"))] {
        let output = Command::new(program).args(option).arg(file).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&[output.stdout, output.stderr].concat()));
    }
}

#[track_caller]
fn assert_loads_the_same(writer: &Server, reader: &Program, directives: &str) {
    let reader = Setup::new(reader).files_from(writer.dir()).directives(directives).start();
    assert_same_data(writer, &reader);
    assert_eq!(reader.client().int("FCALL answer 0"), 42);
}

#[test]
fn each_loads_the_others_rdb_file() {
    for (writer, reader) in both_ways() {
        let writer = filled(&writer, "");
        writer.client().ok("SAVE");
        assert_valid("redis-check-rdb", &writer.dir().join("dump.rdb"));
        assert_loads_the_same(&writer, &reader, "");
    }
}

#[test]
fn each_loads_the_others_aof_with_either_kind_of_base() {
    for (writer, reader) in both_ways() {
        let writer = filled(&writer, "--appendonly yes --aof-timestamp-enabled yes --auto-aof-rewrite-percentage 0");
        let (mut client, rng) = (writer.client(), &mut Rng::with_seed(2));
        assert_loads_the_same(&writer, &reader, "--appendonly yes");
        for preamble in ["yes", "no"] {
            client.ok(["CONFIG", "SET", "aof-use-rdb-preamble", preamble]);
            client.run("BGREWRITEAOF");
            client.run_all((0..500).map(|_| data::random_write(rng)));
            client.run_all(["MULTI", "INCR counter", "SELECT 3", "INCR counter", "SELECT 0", "EXEC"]);
            wait_for_background_work(&writer);
            assert_valid("redis-check-aof", &writer.dir().join(MANIFEST));
            assert_loads_the_same(&writer, &reader, "--appendonly yes");
        }
    }
}

fn restore_all(from: &Server, to: &Server) {
    let (mut from, mut to) = (from.client(), to.client());
    for db in [0, 11] {
        from.ok(command!["SELECT", db]);
        to.ok(command!["SELECT", db]);
        for key in from.texts("KEYS *") {
            let deadline = from.call(["PEXPIRETIME", &key]).as_integer().unwrap_or(0).max(0);
            to.ok(command!["RESTORE", key, deadline, from.bytes(["DUMP", &key]), "ABSTTL"]);
        }
    }
}

#[test]
fn each_restores_the_others_dump_payloads() {
    for (writer, reader) in both_ways() {
        let (writer, reader) = (filled(&writer, ""), Server::start(reader, "--sanitize-dump-payload yes"));
        restore_all(&writer, &reader);
        assert_same_data(&writer, &reader);
    }
}

#[test]
fn files_and_payloads_of_newer_servers_load() {
    for peer in [Peer::Redis74, Peer::Redis8, Peer::Valkey9] {
        let writer = filled(&peer.into(), "");
        // Leaves a hash in the encoding for fields that expire, though none does.
        for key in ["hash:small", "hash:big"] {
            writer.client().run(["HSET", key, "field", "value"]);
            writer.client().run(["HEXPIRE", key, "1000", "FIELDS", "1", "field"]);
            writer.client().run(["HPERSIST", key, "FIELDS", "1", "field"]);
        }
        writer.client().ok("SAVE");
        assert_loads_the_same(&writer, &NODE.into(), "");
        let restored = Server::start(NODE, "");
        restore_all(&writer, &restored);
        assert_same_data(&writer, &restored);
    }
}

#[test]
fn files_of_newer_cluster_nodes_load() {
    for peer in [Peer::Redis74, Peer::Redis8, Peer::Valkey9] {
        let writer = Server::start(peer, "--cluster-enabled yes");
        writer.client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
        until("the cluster to serve", || writer.client().cluster_info().text("cluster_state") == "ok");
        writer.client().run_all(["SET a 1", "SET b 2 EX 1000", "SAVE"]);
        assert_same_data(&writer, &Setup::new(NODE).files_from(writer.dir()).start());
    }
}

#[test]
fn fields_that_expire_are_refused_rather_than_made_permanent() {
    for peer in [Peer::Redis74, Peer::Redis8, Peer::Valkey9] {
        let writer = Server::start(peer, "");
        writer.client().run_all(["HSET session a 1", "HEXPIRE session 1000 FIELDS 1 a", "SAVE"]);
        let log = Setup::new(NODE).files_from(writer.dir()).refused();
        assert!(log.contains("can't hold a hash with fields that expire") && log.contains("\"session\""), "{log}");
    }
}

#[test]
fn the_rdb_file_and_the_single_file_aof_of_redis_6_load() {
    let writer = Server::start(Peer::Redis62, "--appendonly yes");
    let (mut client, rng) = (writer.client(), &mut Rng::with_seed(3));
    data::fill(&mut client, 1);
    client.run("BGREWRITEAOF");
    wait_for_background_work(&writer);
    client.run_all((0..500).map(|_| data::random_write(rng)));
    client.ok("SAVE");
    for directives in ["", "--appendonly yes"] {
        // Redis 6.2 can't show all that its files hold, so Redis 7.2 says what they mean.
        let [ours, oracle] = [Setup::new(NODE), Setup::new(Peer::Redis72)]
            .map(|setup| setup.files_from(writer.dir()).directives(directives).start());
        assert_eq!(ours.client().int("DBSIZE"), client.int("DBSIZE"));
        Dataset::of(&ours).without_expiry_times().assert_same(&Dataset::of(&oracle).without_expiry_times());
        assert_eq!(ours.dir().join("appendonlydir/appendonly.aof").exists(), !directives.is_empty());
    }
}
