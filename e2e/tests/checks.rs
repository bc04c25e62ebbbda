//! The checks themselves, on a real Redis cluster that is damaged on purpose: one that can't fail proves nothing.

use slotwise_e2e::{Access, Application, Shape, examine};
use slotwise_testkit::{Cluster, Peer, Setup, command, until};

fn redis_cluster(shape: Shape) -> (Cluster, Access) {
    let node = |_| Setup::new(Peer::Redis72).password("secret").directives("--cluster-enabled yes").start();
    let cluster = Cluster::form((0..shape.members()).map(node).collect(), shape.shards);
    let access = Access::direct(cluster[0].address(), "secret");
    (cluster, access)
}

#[test]
fn the_audit_finds_keys_that_are_gone_changed_or_unknown() {
    let (cluster, access) = redis_cluster(Shape::new(2, 0));
    let mut application = Application::connect(&access);
    application.load(100);
    application.start_writing();
    let mut client = cluster.client();
    until("a write", || !client.call("GET new:1").is_null());
    application.stop_writing().assert_undisturbed();
    let sound = application.audit();
    assert_eq!((sound.lost, sound.strays), (0, 0));

    client.call("DEL new:1");
    client.ok("SET key:1 changed");
    client.ok("SET unknown 1");

    let damaged = application.audit();
    assert_eq!((damaged.keys, damaged.lost, damaged.strays), (sound.keys - 1, 2, 1));
}

#[test]
fn a_cluster_is_not_whole_in_another_shape_or_with_a_slot_in_mid_move() {
    let shape = Shape::new(2, 1);
    let (cluster, access) = redis_cluster(shape);
    assert_eq!(examine(&access, shape), Ok(vec![8192, 8192]));
    assert!(examine(&access, Shape::new(4, 0)).is_err());

    cluster[0].client().ok(command!["CLUSTER", "SETSLOT", 0, "MIGRATING", cluster.id(1)]);

    assert!(examine(&access, shape).is_err_and(|fault| fault.contains("migrating state")));
}
