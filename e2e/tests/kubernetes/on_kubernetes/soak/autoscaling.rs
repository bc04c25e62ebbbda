//! Kubernetes' own autoscaler on `/scale`.

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Shape, Story};
use slotwise_testkit::until_within;

use crate::on_kubernetes::{KEYS, KUBERNETES, namespace};

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn an_autoscaler_adds_shards_that_get_slots_and_then_rests() {
    const MOST: usize = 9;
    let namespace = namespace("autoscaler");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    // A volume's page cache would count as memory in use.
    let mut story = Story::begin_with(&cluster, Shape::new(3, 1), KEYS, json!({"storage": {"type": "Ephemeral"}}));
    KUBERNETES.lab(&["metrics"]);
    let memory = json!({"name": "memory", "target": {"type": "AverageValue", "averageValue": "100Mi"}});
    kubectl.apply(&json!({
        "apiVersion": "autoscaling/v2",
        "kind": "HorizontalPodAutoscaler",
        "metadata": {"name": "demo"},
        "spec": {
            "scaleTargetRef": {"apiVersion": "slotwise.dev/v1", "kind": "RedisCluster", "name": "demo"},
            "minReplicas": 3,
            "maxReplicas": MOST,
            "metrics": [{"type": "Resource", "resource": memory}],
        },
    }));

    story.application.start_writing();
    story.application.add_ballast(330);

    // At rest: it has judged two more readings of a cluster that is Ready, and wants no change.
    let mut readings = Vec::new();
    let shards = until_within(LONGEST_CHANGE, "the autoscaler to come to rest", || {
        let (autoscaler, status) = (kubectl.get("hpa/demo")["status"].take(), cluster.status());
        let shards = &status.0["shards"];
        let content = [&autoscaler["currentReplicas"], &autoscaler["desiredReplicas"]] == [shards; 2];
        if !(content && status.is("Ready") && shards != 3) {
            readings.clear();
        } else if !readings.contains(&autoscaler["currentMetrics"]) {
            readings.push(autoscaler["currentMetrics"].clone());
        }
        shards.as_u64().filter(|_| readings.len() > 2).ok_or(autoscaler)
    }) as usize;

    let changes = cluster.status().0["observedGeneration"].as_u64().unwrap() - 1;
    println!("    {shards} shards after {changes} changes");
    assert!(shards < MOST && changes <= shards as u64 - 3, "the autoscaler ran away or went to and fro");
    story.application.drop_ballast();
    story.recover(Shape::new(shards, 1)).assert_undisturbed();
    story.audit();
}
