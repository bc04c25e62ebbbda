//! `/metrics` and the JSON log.

use std::collections::BTreeSet;

use slotwise_testkit::{Cluster, Server, Setup, command, http_get, promtool_passes, until};

use crate::NODE;

/// Outside a cluster, the port that is set aside for the bus is free.
fn serving_http(server: &Server) -> u16 {
    server.client().ok(command!["CONFIG", "SET", "http-port", server.bus_port()]);
    server.bus_port()
}

fn scrape(port: u16) -> String {
    let (status, page) = http_get(("127.0.0.1", port), "/metrics");
    assert_eq!(status, 200);
    page
}

#[track_caller]
fn value(page: &str, series: &str) -> f64 {
    let value = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {series} in:\n{page}")).parse().unwrap()
}

#[test]
fn metrics_count_what_clients_did() {
    let primary = Server::start(NODE, "--maxmemory 100mb --slowlog-log-slower-than 0");
    let replica = Server::start(NODE, &format!("--replicaof 127.0.0.1 {}", primary.port()));
    let mut client = primary.client();
    client.run_all(["SET a 1", "SET b 2 EX 1000", "GET a", "GET c", "GET d", "SELECT 3", "SET a x"]);
    client.error("INCR a");
    client.error("GET");
    replica.wait_in_sync_with(&primary);

    let page = scrape(serving_http(&primary));
    promtool_passes(&page);
    for (series, expected) in [
        ("redis_up", 1),
        ("redis_memory_max_bytes", 100 << 20),
        ("redis_keyspace_misses_total", 2),
        ("redis_connected_slaves", 1),
        ("redis_aof_last_write_status", 1),
        (r#"redis_db_keys{db="db0"}"#, 2),
        (r#"redis_db_keys_expiring{db="db0"}"#, 1),
        (r#"redis_db_keys{db="db3"}"#, 1),
        (r#"redis_commands_total{cmd="get"}"#, 3),
        (r#"redis_commands_rejected_calls_total{cmd="get"}"#, 1),
        (r#"redis_commands_failed_calls_total{cmd="incr"}"#, 1),
        (r#"redis_commands_latencies_usec_bucket{cmd="get",le="524288"}"#, 3),
        (r#"redis_latency_percentiles_usec_count{cmd="set"}"#, 3),
        (r#"redis_errors_total{err="ERR"}"#, 2),
    ] {
        assert_eq!(value(&page, series), f64::from(expected), "{series}");
    }
    assert!(value(&page, r#"redis_latency_percentiles_usec{cmd="get",quantile="0.999"}"#) > 0.0);
    assert!(value(&page, "redis_slowlog_length") >= 7.0);
    let labels = format!(r#"slave_ip="127.0.0.1",slave_port="{}",slave_state="online""#, replica.port());
    assert!(value(&page, &format!("redis_connected_slave_lag_seconds{{{labels}}}")) >= 0.0);

    let page = scrape(serving_http(&replica));
    promtool_passes(&page);
    let labels = format!(r#"master_host="127.0.0.1",master_port="{}""#, primary.port());
    assert_eq!(value(&page, &format!("redis_master_link_up{{{labels}}}")), 1.0);
    assert!(page.contains(r#"redis_instance_info{role="slave","#));
}

#[test]
fn metrics_of_a_cluster_node_have_its_view() {
    let (cluster, port) = (Cluster::start(NODE, 1, 0, ""), slotwise_testkit::Port::reserve());
    cluster.nodes[0].client().ok(command!["CONFIG", "SET", "http-port", port.number()]);
    let page = scrape(port.number());
    promtool_passes(&page);
    let series = ["redis_cluster_state", "redis_cluster_slots_ok", r#"redis_db_keys{db="db0"}"#];
    assert_eq!(series.map(|series| value(&page, series)), [1.0, 16384.0, 0.0]);
}

#[test]
fn text_from_clients_stays_inside_its_label_and_no_secret_shows() {
    let server = Setup::new(NODE).password("hush-hush").directives("--masterauth hush-hush").start();
    let mut client = server.client();
    for code in [r#"A"}\"#, "A:B", "A#B"] {
        client.error(command!["EVAL", "return redis.error_reply(ARGV[1] .. ' it failed')", 0, code]);
    }
    client.ok(command!["CONFIG", "SET", "latency-tracking-info-percentiles", "50 50"]);
    let twins = [server.client(), server.client()].map(|mut twin| {
        twin.ok(command!["REPLCONF", "ip-address", "twin.example"]);
        twin.send("PSYNC ? -1");
        twin
    });
    until("the twins to attach", || server.info().int("connected_slaves") == twins.len() as i64);

    let page = scrape(serving_http(&server));
    promtool_passes(&page);
    assert_eq!(value(&page, r#"redis_errors_total{err="A\"}\\"}"#), 1.0);
    assert!(page.contains(r#"{slave_ip="twin.example",slave_port="0","#), "{page}");
    assert!(!page.contains("hush-hush"));
    let mut seen = BTreeSet::new();
    for line in page.lines().filter(|line| !line.starts_with('#')) {
        assert!(seen.insert(line.rsplit_once(' ').unwrap().0), "{line} comes twice");
    }
}

#[test]
fn scrape_of_a_busy_node_is_answered_and_says_so() {
    let server = Server::start(NODE, "--busy-reply-threshold 1");
    let (port, mut spinner, mut other) = (serving_http(&server), server.client(), server.client());
    spinner.send(command!["EVAL", "while true do end", 0]);
    until("the script to run", || other.call("PING") != slotwise_testkit::Value::Status("PONG".into()));
    let page = scrape(port);
    assert!(value(&page, "redis_up") == 0.0 && !page.contains("redis_connected_clients"), "{page}");
    other.ok("SCRIPT KILL");
    assert_eq!(value(&scrape(port), "redis_up"), 1.0);
}

#[test]
fn json_log_has_one_object_a_line_whatever_is_logged() {
    let server = Server::start(NODE, "--log-format json");
    let text = "a \"quote\",\n{\"level\": \"ERROR\"} and a \\";
    server.client().call(command!["EVAL", "redis.log(redis.LOG_WARNING, ARGV[1])", 0, text]);
    let log = server.log();
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().all(|line| line["timestamp"].is_string() && line["level"] != "ERROR"), "{log}");
    let quoted = |line: &&serde_json::Value| line["message"].as_str().unwrap().ends_with("\"ERROR\"} and a \\");
    assert_eq!(lines.iter().find(quoted).expect(&log)["level"], "WARN");
}
