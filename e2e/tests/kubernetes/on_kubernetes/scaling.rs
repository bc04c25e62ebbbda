//! Changes of shape, which a client must not notice.

use slotwise_e2e::{Deployment, Shape, Story};

use super::namespace;

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn scaling_out_and_in_costs_no_request_and_no_key() {
    let namespace = namespace("shards");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin(&cluster, Shape::new(3, 1), 100_000);

    story.scale(5);
    for shard in 0..5 {
        assert_ne!(cluster.worker_of(&format!("demo-{shard}-0")), cluster.worker_of(&format!("demo-{shard}-1")));
    }
    story.scale(2);

    story.audit();
    assert_eq!(cluster.status().0["shards"], 2);
    assert_eq!(namespace.kubectl.names("statefulsets"), ["statefulset.apps/demo-0", "statefulset.apps/demo-1"]);
    assert_eq!(namespace.kubectl.names("poddisruptionbudgets").len(), 2);
    assert!(!namespace.kubectl.names("events --field-selector involvedObject.kind=RedisCluster").is_empty());
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn replicas_come_and_go_even_when_the_leaving_member_leads() {
    let namespace = namespace("replicas");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin(&cluster, Shape::new(2, 0), 10_000);

    let more = Shape::new(2, 2);
    story.change(more, |cluster| cluster.apply(&more.spec()));

    namespace.kubectl.run("annotate pod/demo-0-2 slotwise.dev/promote=true");
    cluster.wait_for("the promotion", |status| status.0["topology"][0]["primary"] == "demo-0-2");
    let fewer = Shape::new(2, 1);
    story.change(fewer, |cluster| cluster.apply(&fewer.spec()));

    story.audit();
}
