//! The chart's PodMonitors, alerts and dashboard, under a real Prometheus.

use serde_json::{Value, json};
use slotwise_e2e::{Application, Deployment, LONGEST_CHANGE, Prometheus, monitoring_objects};
use slotwise_testkit::{promtool_passes, until_within};

use crate::on_kubernetes::{KUBERNETES, namespace};

const OURS: &str = r#"namespace="monitoring", redis_cluster="demo""#;

fn dashboard_queries(objects: &[Value]) -> Vec<String> {
    let text = objects.iter().find_map(|object| object["data"]["slotwise.json"].as_str()).unwrap();
    let dashboard: Value = serde_json::from_str(text).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().filter_map(|panel| panel["targets"].as_array());
    let variables = [("$namespace", "monitoring"), ("$redis_cluster", "demo"), ("$__rate_interval", "1m")];
    let fill = |query: &str| variables.iter().fold(query.to_owned(), |query, (name, value)| query.replace(name, value));
    targets.flatten().map(|target| fill(target["expr"].as_str().unwrap())).collect()
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn prometheus_fills_the_dashboard_and_alerts_on_a_lost_shard() {
    let namespace = namespace("monitoring");
    let (cluster, kubectl, operator) = (namespace.cluster("demo"), &namespace.kubectl, &KUBERNETES.operator);
    cluster.apply(&json!({"shards": 2, "config": {"log-format": "json"}}));
    let values = "monitoring.podMonitors.interval=3s,watchNamespace=monitoring";
    let objects = monitoring_objects(&operator.namespace, values).unwrap();
    let prometheus = Prometheus::start(&objects);
    let wait_for = |query: &str| {
        let has_data = || prometheus.query(query).iter().any(|(_, value)| !value.is_nan());
        until_within(LONGEST_CHANGE, &format!("data for {query}"), has_data);
    };
    cluster.wait_ready();
    Application::connect(&cluster.access()).load(1000);
    cluster.access().redis_cli(&format!("-h {} GET", cluster.ip_of("demo-0-0"))).unwrap();

    wait_for(&format!("sum(redis_up{{job=\"slotwise-nodes\", {OURS}}}) == 4"));
    wait_for("sum(up{job=\"slotwise-operator\"}) == 2 and sum(slotwise_operator_leader) == 1");
    wait_for(&format!("sum(slotwise_shard_keys{{{OURS}}}) == 1000 and sum(redis_db_keys{{{OURS}}}) == 2000"));
    let queries = dashboard_queries(&objects);
    assert!(queries.len() > 30);
    queries.iter().for_each(|query| wait_for(query));
    println!("{} queries of the dashboard have data", queries.len());

    let password = cluster.access().password;
    for kubectl in [kubectl, operator] {
        for pod in kubectl.names("pods --selector app.kubernetes.io/name") {
            let path = format!("/api/v1/namespaces/{}/pods/{}:9121/proxy/metrics", kubectl.namespace, &pod[4..]);
            let page = kubectl.run(&format!("get --raw {path}"));
            promtool_passes(&page);
            assert!(page.contains("_build_info{") && !page.contains(&password), "{page}");
        }
    }
    let log = kubectl.run("logs demo-0-0");
    let lines: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    assert!(lines.iter().any(|line| line["message"].as_str().unwrap().starts_with("Ready to accept")), "{log}");

    let firing = format!("ALERTS{{alertstate=\"firing\", {OURS}}}");
    assert_eq!(prometheus.query(&firing), []);
    cluster.lose(&["demo-1-0", "demo-1-1"]);
    wait_for(&format!("{firing} and ALERTS{{alertname=\"SlotwiseClusterUnavailable\"}}"));
    let incident = cluster.wait_for("the incident", |status| status.0["incident"].is_string()).0["incident"].take();
    cluster.patch(&json!({"recovery": {"acceptDataLoss": incident}}));
    wait_for(&format!("absent({firing})"));

    kubectl.run("delete rdc/demo");
    wait_for(&format!("absent(slotwise_cluster_condition{{{OURS}}})"));
}
