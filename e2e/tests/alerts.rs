//! The chart's alert rules, with no Kubernetes.

use std::process::Command;

use serde_json::Value;
use slotwise_e2e::{monitoring_objects, repository_file};
use slotwise_testkit::prometheus_tool;

fn rules(values: &str) -> Result<Vec<Value>, String> {
    let objects = monitoring_objects("system", values)?;
    let groups = &objects.iter().find(|object| object["kind"] == "PrometheusRule").unwrap()["spec"]["groups"];
    Ok(groups.as_array().unwrap().iter().flat_map(|group| group["rules"].as_array().unwrap().clone()).collect())
}

#[test]
fn alerts_fire_when_they_should_and_only_then() {
    let mut promtool = Command::new(prometheus_tool("promtool"));
    let verdict = promtool.args(["test", "rules"]).arg(repository_file("e2e/alerts.test.yaml")).output().unwrap();
    assert!(verdict.status.success(), "{}", String::from_utf8_lossy(&verdict.stderr));
}

#[test]
fn each_alert_has_a_test_and_links_to_its_runbook() {
    let (runbooks, cases) = (include_str!("../../docs/runbooks.md"), include_str!("../alerts.test.yaml"));
    let rules = rules("monitoring.alerts.runbookUrl=https://wiki.example/runbooks").unwrap();
    assert_eq!(rules.len(), runbooks.matches("\n### Slotwise").count());
    for rule in rules {
        let name = rule["alert"].as_str().unwrap();
        assert!(runbooks.contains(&format!("\n### {name}\n")) && cases.contains(name), "{name}");
        assert_eq!(
            rule["annotations"]["runbook_url"],
            format!("https://wiki.example/runbooks#{}", name.to_lowercase())
        );
    }
}

#[test]
fn alerts_can_be_labelled_and_left_out_but_not_misspelt() {
    let chosen =
        rules("monitoring.alerts.disabled={SlotwiseNodeDown},monitoring.alerts.alertLabels.team=cache").unwrap();
    assert_eq!(chosen.len() + 1, rules("replicas=1").unwrap().len());
    assert!(chosen.iter().all(|rule| rule["alert"] != "SlotwiseNodeDown" && rule["labels"]["team"] == "cache"));
    assert!(rules("monitoring.alerts.disabled={NodeDown}").unwrap_err().contains("there is no alert \"NodeDown\""));
}
