//! `durability replicated`. Keys tagged `{b}` belong to node 0, whose replica is node 3.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use slotwise_resp::Slot;
use slotwise_testkit::{Client, Cluster, Proxy, Server, Setup, Signal, Value, command, until};

use crate::load::Load;
use crate::{NO_TIMEOUT, NODE, wait_until_follows};

pub const DURABLE: &str = "--durability replicated --appendonly yes --repl-diskless-sync-delay 0";

fn start(directives: &str) -> Cluster {
    let cluster = Cluster::start(NODE, 3, 1, &format!("{DURABLE} {directives}"));
    wait_until_protected(&cluster);
    cluster
}

fn wait_for_state(node: &Server, state: &str) {
    until(state, || node.info().get("durability_state") == Some(state));
}

pub fn wait_until_protected(cluster: &Cluster) {
    for node in &cluster.nodes {
        until("the in-sync sets", || {
            let info = node.info();
            info.get("durability_state").is_none_or(|state| state == "ok")
                && info.get("durability_electable") == Some("1")
        });
    }
}

/// Sends a command, and sees that its reply has not come by the time that the node has run it and answered another.
fn send_unanswered(node: &Server, line: &str) -> Client {
    let mut client = node.client();
    let id = client.int("CLIENT ID");
    client.send(line);
    let ran = format!("cmd={}", line.split(' ').next().unwrap_or_default().to_lowercase());
    until("the command", || node.client().text(command!["CLIENT", "LIST", "ID", id]).contains(&ran));
    client.socket().set_nonblocking(true).unwrap();
    assert!(client.socket().peek(&mut [0]).is_err(), "{line} was answered");
    client.socket().set_nonblocking(false).unwrap();
    client
}

#[test]
fn writes_and_reads_wait_for_the_replica_and_reads_add_nothing_to_its_stream() {
    let cluster = start(&format!("{NO_TIMEOUT} --repl-ping-replica-period 3600"));
    cluster[3].signal(Signal::Stop);
    let (mut writer, mut reader) = (send_unanswered(&cluster[0], "SET {b} 1"), send_unanswered(&cluster[0], "GET {b}"));
    let offset = cluster[0].info().int("master_repl_offset");
    cluster[3].signal(Signal::Cont);
    assert_eq!((writer.read(), reader.read()), (Value::Status("OK".into()), Value::bulk("1")));
    assert_eq!(reader.text("GET {b}"), "1");
    assert_eq!([0, 3].map(|node| cluster[node].info().int("master_repl_offset")), [offset; 2]);
}

#[test]
fn a_node_that_waits_can_be_watched_while_it_evicts() {
    let cluster = start(NO_TIMEOUT);
    let mut client = cluster[0].client();
    client.run_all((0..100).map(|key| command!["SET", format!("{{b}}{key}"), key]));
    cluster[3].signal(Signal::Stop);
    // In one piece, so that PING is the first to meet the limit.
    client.write_raw("CONFIG SET maxmemory-policy allkeys-random maxmemory 1\r\nPING\r\n");
    assert_eq!([client.read(), client.read()], ["OK", "PONG"].map(|status| Value::Status(status.into())));
    until("evictions", || cluster[0].info().int("evicted_keys") == 100);
    let mut reader = send_unanswered(&cluster[0], "EXISTS {b}0");
    cluster[3].signal(Signal::Cont);
    assert_eq!(reader.read(), Value::Integer(0));
}

#[test]
fn member_with_no_whole_aof_serves_nothing_as_a_successor_and_a_restart_of_both_loses_nothing() {
    let mut cluster = start(&format!("{NO_TIMEOUT} --appendfsync always"));
    let mut client = cluster[0].client();
    client.run_all(["SET {b} old", "SET {b}1 1", "SET {b}2 2", "WAITAOF 0 1 0"]);
    let full_syncs = cluster[0].info().int("sync_full");
    cluster[3].client().ok("CONFIG SET rdb-key-save-delay 1000000000");
    client.run_all(["DEBUG CHANGE-REPL-ID", "CLIENT KILL TYPE replica"]);
    until("the full sync", || cluster[0].info().int("sync_full") > full_syncs);
    until("the rewrite", || cluster[3].info().int("aof_rewrite_in_progress") == 1);
    client.ok("SET {b} new");
    cluster[3].wait_in_sync_with(&cluster[0]);
    wait_until_protected(&cluster);

    cluster[0].kill();
    until("the promotion", || cluster[3].info().get("durability_state") == Some("waiting"));
    let _writer = send_unanswered(&cluster[3], "SET {b} unconfirmed");
    cluster[3].kill();
    cluster[3].restart();
    cluster[0].restart();
    wait_until_follows(&cluster, 3, 0);
    wait_until_protected(&cluster);
    cluster.wait_settled();
    assert_eq!(cluster.client().call("GET {b}"), Value::bulk("new"));
}

#[test]
fn replica_that_was_left_out_is_never_promoted_and_the_primary_comes_back_with_everything() {
    let mut cluster = start(NO_TIMEOUT);
    cluster[3].kill();
    wait_for_state(&cluster[0], "degraded");
    let mut client = cluster[0].client();
    client.ok("SET {b} alone");
    client.ok("CONFIG SET min-replicas-to-write 1");
    assert!(client.error("SET {b} refused").starts_with("NOREPLICAS"));
    cluster[0].kill();

    cluster[3].restart();
    assert_eq!(cluster[3].info().get("durability_electable"), Some("0"));
    assert!(cluster[3].client().error("CLUSTER FAILOVER FORCE").contains("not in its shard's in-sync set"));
    cluster[3].client().ok("CLUSTER FAILOVER TAKEOVER");
    wait_for_state(&cluster[3], "waiting");
    assert!(cluster[3].client().error("GET {b}").starts_with("CLUSTERDOWN"));

    cluster[0].restart();
    wait_until_follows(&cluster, 3, 0);
    wait_until_protected(&cluster);
    cluster.wait_settled();
    assert_eq!(cluster.client().call("GET {b}"), Value::bulk("alone"));
}

#[test]
fn shard_whose_only_copy_is_gone_serves_again_once_that_node_is_forgotten() {
    let mut cluster = start(NO_TIMEOUT);
    let mut client = cluster[0].client();
    client.ok("SET {b} old");
    // A replica that has just synced acknowledges from memory, before it has a whole AOF.
    client.run("WAITAOF 0 1 0");
    let lost = cluster.id(0);
    cluster[3].kill();
    cluster[0].client().ok("SET {b} new");
    cluster[0].kill();
    cluster[3].restart();
    cluster[3].client().ok("CLUSTER FAILOVER TAKEOVER");
    wait_for_state(&cluster[3], "waiting");
    cluster.nodes[1..].iter().for_each(|node| node.client().ok(["CLUSTER", "FORGET", &lost]));
    until("the old value", || cluster[3].client().call("GET {b}") == Value::bulk("old"));
}

#[test]
fn handover_costs_clients_no_error_and_the_promise_can_be_made_and_withdrawn_while_they_write() {
    let mut cluster = Cluster::start(NODE, 3, 1, NO_TIMEOUT);
    let load = Load::start(&cluster, "{b}");
    cluster.nodes.iter().for_each(|node| node.client().ok("CONFIG SET durability replicated"));
    wait_until_protected(&cluster);
    cluster[3].client().ok("CLUSTER FAILOVER");
    wait_until_follows(&cluster, 0, 3);
    wait_until_protected(&cluster);
    load.wait_for_more();
    cluster.nodes.iter().for_each(|node| node.client().ok("CONFIG SET durability async"));
    until("the end of the promise", || cluster[0].info().get("durability_electable").is_none());
    cluster[3].stop();
    assert_eq!(load.finish(&cluster), [""; 0]);
}

/// Sets `{b}` and opens its slot towards node 1. Gives a client of each end, and the key's DUMP.
fn open_move_of_b(cluster: &Cluster) -> (Client, Client, Vec<u8>) {
    let (mut source, mut target, slot) = (cluster[0].client(), cluster[1].client(), Slot::of_key(b"b"));
    source.ok("SET {b} old");
    let payload = source.bytes("DUMP {b}");
    target.ok(command!["CLUSTER", "SETSLOT", slot.index(), "IMPORTING", cluster.id(0)]);
    source.ok(command!["CLUSTER", "SETSLOT", slot.index(), "MIGRATING", cluster.id(1)]);
    (source, target, payload)
}

#[test]
fn migrate_that_broke_off_can_neither_bring_a_key_back_nor_overwrite_it() {
    let cluster = start(NO_TIMEOUT);
    let (mut source, mut target, payload) = open_move_of_b(&cluster);
    let migrate = |ms| format!("MIGRATE 127.0.0.1 {} {{b}} 0 {ms} REPLACE", cluster[1].port());

    cluster[1].signal(Signal::Stop);
    assert!(source.error(migrate(1000).as_str()).starts_with("IOERR"));
    cluster[1].signal(Signal::Cont);
    assert!(source.error("DEL {b}").starts_with("TRYAGAIN"));
    assert!(source.error(["EVAL", "return redis.call('DEL', '{b}')", "0"]).contains("move was interrupted"));
    assert_eq!(source.text("GET {b}"), "old");

    source.ok(migrate(60_000).as_str());
    target.run_all(["ASKING", "SET {b} new"]);
    let late = || command!["RESTORE-ASKING", "{b}", 0, payload.as_slice(), "REPLACE"];
    assert!(target.error(late()).contains("A client may have written"));
    target.ok(command!["CLUSTER", "SETSLOT", Slot::of_key(b"b").index(), "NODE", cluster.id(1)]);
    assert!(target.error(late()).contains("being imported"));
    assert_eq!(target.text("GET {b}"), "new");
}

#[test]
fn neither_a_copy_nor_a_script_s_undeclared_key_gets_past_the_rules_of_a_move() {
    let cluster = start(NO_TIMEOUT);
    let (mut source, mut target, payload) = open_move_of_b(&cluster);
    source.ok(command!["MIGRATE", "127.0.0.1", cluster[1].port(), "{b}", 0, 60_000, "COPY"]);
    assert!(source.error("DEL {b}").starts_with("TRYAGAIN"));

    target.ok("ASKING");
    target.ok(["EVAL", "return redis.call('SET', '{b}', 'new')", "0"]);
    let late = command!["RESTORE-ASKING", "{b}", 0, payload.as_slice(), "REPLACE"];
    assert!(target.error(late).contains("A client may have written"));
}

#[test]
fn a_library_shows_only_once_the_replica_has_it() {
    let cluster = start(NO_TIMEOUT);
    cluster[3].signal(Signal::Stop);
    let mut loader = cluster[0].client();
    loader.send(["FUNCTION", "LOAD", "#!lua name=late\nredis.register_function('f', function() end)"]);
    until("the library", || cluster[0].info().int("number_of_libraries") == 1);
    let [mut list, mut dump] = ["FUNCTION LIST", "FUNCTION DUMP"].map(|line| send_unanswered(&cluster[0], line));
    cluster[3].signal(Signal::Cont);
    assert_eq!((loader.read(), list.read().as_slice().map(<[Value]>::len)), (Value::bulk("late"), Some(1)));
    assert!(!matches!(dump.read(), Value::Error(_)));
}

#[test]
fn promise_is_refused_outside_a_cluster_and_a_damaged_roster_stops_the_start() {
    assert!(Setup::new(NODE).directives(DURABLE).refused().contains("needs cluster-enabled yes"));
    let alone = Server::start(NODE, "");
    assert!(alone.client().error("CONFIG SET durability replicated").contains("needs cluster-enabled yes"));

    let mut node = Cluster::new_node(NODE, "");
    node.stop();
    let damaged = Setup::new(NODE).files_from(node.dir()).file("nodes.conf.durability", "claim nothing\n");
    assert!(damaged.directives("--cluster-enabled yes").refused().contains("nodes.conf.durability line 1"));
}

/// Pushes rising numbers onto `key` on whichever of `nodes` takes them, and gives those that were acknowledged.
fn push_until(is_over: &AtomicBool, nodes: &[SocketAddr], key: &str) -> Vec<u64> {
    let (mut acknowledged, mut next) = (Vec::new(), 0_u64);
    for &node in nodes.iter().cycle().take_while(|_| !is_over.load(Ordering::Relaxed)) {
        thread::sleep(Duration::from_millis(5));
        let Ok(mut client) = Client::try_connect(node, None) else { continue };
        client.set_timeout(Duration::from_millis(300));
        while !is_over.load(Ordering::Relaxed) {
            next += 1;
            let Ok(Value::Integer(_)) = client.try_call(command!["RPUSH", key, next]) else { break };
            acknowledged.push(next);
            thread::sleep(Duration::from_millis(2));
        }
    }
    acknowledged
}

/// Stops the writers, even if the test fails.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Six nodes that reach each other only through proxies, and each from an address of its own. Clients go straight in.
struct Wired {
    cluster: Cluster,
    /// For each node, those of its client port and its bus.
    proxies: Vec<[Proxy; 2]>,
}

impl Wired {
    fn source(node: usize) -> IpAddr {
        Ipv4Addr::new(127, 0, 0, 10 + node as u8).into()
    }

    fn start() -> Wired {
        let start = |node| {
            let setup = Setup::new(NODE).directives("--cluster-enabled yes --cluster-node-timeout 1000");
            let proxies = [0, 10_000].map(|above| Proxy::to((Ipv4Addr::LOCALHOST, setup.port() + above).into()));
            let (port, bus_port, source) = (proxies[0].port(), proxies[1].port(), Wired::source(node));
            let wiring = format!(
                "--cluster-announce-ip 127.0.0.1 --cluster-announce-port {port} --cluster-announce-bus-port {bus_port} \
                 --bind-source-addr {source} --protected-mode no"
            );
            (setup.directives(DURABLE).directives(&wiring).start(), proxies)
        };
        let (nodes, proxies) = (0..6).map(start).unzip();
        Wired { cluster: Cluster::form(nodes, 3), proxies }
    }

    /// Strikes the primary of the first shard, and waits until its replica has taken over and all is well again.
    fn fail_over(&mut self, round: usize) {
        let Wired { cluster, proxies } = self;
        cluster.wait_settled();
        wait_until_protected(cluster);
        let (old, new) = if cluster.primary_of("b") == 0 { (0, 3) } else { (3, 0) };
        match round % 4 {
            0 => cluster[old].kill(),
            // With writes that have not reached the replica, and never will.
            1 => {
                let offset = || cluster[old].info().int("master_repl_offset");
                proxies[old][0].stall();
                let before = offset();
                until("more writes", || offset() > before);
                cluster[old].kill();
                proxies[old][0].cut();
            }
            2 => cluster[old].signal(Signal::Stop),
            _ => {
                proxies[old].iter().for_each(Proxy::stall);
                proxies.iter().flatten().for_each(|proxy| proxy.stall_from(Wired::source(old)));
            }
        }
        // A proxy accepts for a process that has ended, so here even a kill shows only as silence.
        until("a write on the successor", || matches!(cluster[new].client().call("INCR {b}"), Value::Integer(_)));
        proxies.iter().flatten().for_each(Proxy::heal);
        match round % 4 {
            0 | 1 => cluster[old].restart(),
            2 => cluster[old].signal(Signal::Cont),
            _ => {}
        }
        until("the old primary to follow", || cluster.myself(old).primary.is_some());
    }
}

#[test]
#[ignore = "takes about 5 minutes"]
fn no_acknowledged_write_is_lost_in_120_failovers() {
    const KEYS: [&str; 3] = ["{b}0", "{b}1", "{b}2"];
    let mut wired = Wired::start();
    let (is_over, addresses) = (AtomicBool::new(false), [0, 3].map(|node| wired.cluster[node].address()));
    let acknowledged = thread::scope(|scope| {
        let (ending, is_over, addresses) = (Ending(&is_over), &is_over, &addresses);
        let writers = KEYS.map(|key| scope.spawn(move || push_until(is_over, addresses, key)));
        (0..120).for_each(|round| wired.fail_over(round));
        drop(ending);
        writers.map(|writer| writer.join().expect("the writer ends"))
    });
    let mut client = wired.cluster[wired.cluster.primary_of("b")].client();
    for (key, acknowledged) in KEYS.iter().zip(acknowledged) {
        let kept: BTreeSet<u64> =
            client.texts(["LRANGE", key, "0", "-1"]).iter().map(|it| it.parse().unwrap()).collect();
        let lost: Vec<_> = acknowledged.iter().filter(|number| !kept.contains(number)).collect();
        println!("{key}: {} writes acknowledged, {} lost", acknowledged.len(), lost.len());
        assert!(lost.is_empty() && acknowledged.len() > 120, "{key} lost {lost:?}");
    }
}
