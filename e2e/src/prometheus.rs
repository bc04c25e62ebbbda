//! A real Prometheus, set up from the chart's PodMonitors and rules as the Prometheus Operator would set it up.
//!
//! It finds and scrapes pods through `kubectl proxy`, so it needs no image and no way into the pod network.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use slotwise_testkit::{Port, Process, http_get, prometheus_tool, until};
use tempfile::TempDir;

use crate::shell::{or_fail, repository_file, try_run};

const ALL_ON: &str =
    "monitoring.podMonitors.enabled=true,monitoring.alerts.enabled=true,monitoring.dashboard.enabled=true";

/// What the chart makes with all of `monitoring` on, and with these values, as `--set` takes them.
pub fn monitoring_objects(namespace: &str, values: &str) -> Result<Vec<Value>, String> {
    let mut helm = Command::new("helm");
    helm.args(["template", "slotwise", "--namespace", namespace, "--show-only", "templates/monitoring.yaml"]);
    let yaml = try_run(helm.args(["--set", ALL_ON, "--set", values]).arg(repository_file("charts/slotwise")), "")?;
    let to_json = "patch --local --filename - --type merge --patch {} --output json";
    let json = try_run(Command::new("kubectl").args(to_json.split(' ')), &yaml)?;
    serde_json::Deserializer::from_str(&json).into_iter().collect::<Result<_, _>>().map_err(|error| error.to_string())
}

pub struct Prometheus {
    _processes: [Process; 2],
    port: Port,
    folder: TempDir,
}

impl Prometheus {
    pub fn start(objects: &[Value]) -> Prometheus {
        let (port, folder) = (Port::reserve(), TempDir::new().expect("a temporary folder"));
        let proxy_address = format!("127.0.0.1:{}", port.bus());
        let mut proxy = Command::new("kubectl");
        proxy.args(["proxy", "--port", &port.bus().to_string()]).stdout(Stdio::null()).stderr(Stdio::null());
        let proxy = Process::spawn(proxy);
        until("kubectl proxy", || std::net::TcpStream::connect(&proxy_address).is_ok());

        let of_kind = |kind: &'static str| objects.iter().filter(move |object| object["kind"] == kind);
        let rules = &of_kind("PrometheusRule").next().expect("the chart has rules")["spec"];
        let jobs: Vec<Value> = of_kind("PodMonitor").map(|monitor| scrape_config(monitor, &proxy_address)).collect();
        let config =
            json!({"global": {"evaluation_interval": "2s"}, "rule_files": ["rules.yml"], "scrape_configs": jobs});
        for (name, content) in [("rules.yml", rules), ("prometheus.yml", &config)] {
            fs::write(folder.path().join(name), content.to_string()).expect("a file is written");
        }
        let mut server = Command::new(prometheus_tool("prometheus"));
        server.current_dir(&folder).arg(format!("--web.listen-address=127.0.0.1:{}", port.number()));
        server.stderr(File::create(folder.path().join("log")).expect("a log is made"));
        let prometheus = Prometheus { _processes: [Process::spawn(server), proxy], port, folder };
        until("Prometheus to listen", || std::net::TcpStream::connect(prometheus.address()).is_ok());
        until("Prometheus to be ready", || http_get(prometheus.address(), "/-/ready").0 == 200);
        prometheus
    }

    /// The samples of an instant query, each as its labels and its value.
    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<(Value, f64)> {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let (status, body) = http_get(self.address(), &format!("/api/v1/query?query={encoded}"));
        assert_eq!(status, 200, "{query}: {body}");
        let answer: Value = or_fail(serde_json::from_str(&body).map_err(|error| error.to_string()));
        let number = |sample: &Value| sample["value"][1].as_str().and_then(|text| text.parse().ok()).expect("a number");
        let samples = answer["data"]["result"].as_array().expect("a vector");
        samples.iter().map(|sample| (sample["metric"].clone(), number(sample))).collect()
    }

    fn address(&self) -> (&'static str, u16) {
        ("127.0.0.1", self.port.number())
    }
}

impl Drop for Prometheus {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "---- prometheus ----\n{}",
                fs::read_to_string(self.folder.path().join("log")).unwrap_or_default()
            );
        }
    }
}

fn scrape_config(monitor: &Value, proxy: &str) -> Value {
    let (spec, endpoint) = (&monitor["spec"], &monitor["spec"]["podMetricsEndpoints"][0]);
    let text = |value: &Value| value.as_str().expect("a string").to_owned();
    let namespaces = match &spec["namespaceSelector"] {
        Value::Null => json!([monitor["metadata"]["namespace"]]),
        selector => selector["matchNames"].clone(),
    };
    let equal = spec["selector"]["matchLabels"].as_object().into_iter().flatten();
    let present = spec["selector"]["matchExpressions"].as_array().into_iter().flatten().map(|rule| {
        assert_eq!(rule["operator"], "Exists");
        text(&rule["key"])
    });
    let selector: Vec<String> = equal.map(|(key, value)| format!("{key}={}", text(value))).chain(present).collect();

    let meta = |name: &str| format!("__meta_kubernetes_{name}");
    let mut rules = vec![
        json!({"action": "keep", "source_labels": [meta("pod_container_port_name")], "regex": endpoint["port"]}),
        json!({"source_labels": [meta("namespace")], "target_label": "namespace"}),
        json!({"source_labels": [meta("pod_name")], "target_label": "pod"}),
    ];
    let own = endpoint["relabelings"].to_string().replace("sourceLabels", "source_labels");
    rules.extend(serde_json::from_str::<Vec<Value>>(&own.replace("targetLabel", "target_label")).expect("a list"));
    rules.extend([
        json!({"source_labels": ["__address__"], "target_label": "instance"}),
        json!({"target_label": "__address__", "replacement": proxy}),
        json!({
            "source_labels": ["namespace", "pod", meta("pod_container_port_number")],
            "regex": "(.*);(.*);(.*)",
            "target_label": "__metrics_path__",
            "replacement": "/api/v1/namespaces/$1/pods/$2:$3/proxy/metrics",
        }),
    ]);
    json!({
        "job_name": monitor["metadata"]["name"],
        "scrape_interval": endpoint["interval"],
        "honor_labels": endpoint["honorLabels"] == true,
        "kubernetes_sd_configs": [{
            "role": "pod",
            "api_server": format!("http://{proxy}"),
            "namespaces": {"names": namespaces},
            "selectors": [{"role": "pod", "label": selector.join(",")}],
        }],
        "relabel_configs": rules,
    })
}
